"""Save what is on screen as a figure for print."""
