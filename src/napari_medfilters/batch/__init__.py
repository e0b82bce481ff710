"""Run a recipe over many files, resumably, here or on a cluster."""
