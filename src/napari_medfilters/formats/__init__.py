"""Files to `Scan` and back. Nothing here knows of Qt or napari."""
