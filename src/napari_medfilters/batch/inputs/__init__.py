"""Find and choose the inputs of a batch."""
