"""Steps and recipes, and how they are fitted to a scan and run. Nothing here knows of Qt or napari."""
