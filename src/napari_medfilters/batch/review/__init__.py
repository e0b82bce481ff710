"""Measure the outputs of a batch, and report on them."""
