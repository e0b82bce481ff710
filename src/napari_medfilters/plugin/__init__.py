"""The napari plugin: dock widgets, reader, writer and additions to the viewer."""
