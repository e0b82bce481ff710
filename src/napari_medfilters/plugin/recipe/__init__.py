"""The Recipe and Batch docks."""
