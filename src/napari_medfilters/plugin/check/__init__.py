"""What a filter would hide, measured on the scan that it was applied to."""
