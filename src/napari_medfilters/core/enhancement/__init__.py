"""Contrast and sharpness."""
