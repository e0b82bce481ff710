"""Layers as the work needs them: snapshots, regions, units, and what each was made from."""
