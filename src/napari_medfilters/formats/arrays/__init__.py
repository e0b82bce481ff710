"""Pixels between a stream and an array: lazy loading, slab-wise writing, and lossless types."""
