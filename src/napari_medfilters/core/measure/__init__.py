"""Measures of image quality: scores, noise power spectrum, task transfer function and detectability."""
