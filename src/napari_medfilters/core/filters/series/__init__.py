"""Denoising of volumes that repeat one anatomy."""
