name: napari-medfilters
display_name: napari-medfilters
