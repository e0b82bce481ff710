"""Saved chains of steps, and batches that run them. Nothing here knows of Qt or napari."""
