"""Compile a filter in the background, before its first use."""
