"""`Scan`: an image with its kind, the roles of its axes, its geometry and its record."""
