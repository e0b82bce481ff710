"""Numbers about images: quality, noise and padding."""
