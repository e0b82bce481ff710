"""The napari plugin. No other part of the package imports napari or Qt."""
