"""Opening and saving: napari's reader and writer, and our own dialogs."""
