"""Noise: adding it, and modelling what an image has."""
