"""Read napari layers for background jobs: snapshots, region masks, units and provenance."""
