"""From an array and its source to a new series."""
