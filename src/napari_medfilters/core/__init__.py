"""Arrays in, arrays out. Nothing here knows of files, Qt or napari."""
