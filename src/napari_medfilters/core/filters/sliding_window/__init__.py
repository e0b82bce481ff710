"""Filters that make each pixel from a window around it."""
