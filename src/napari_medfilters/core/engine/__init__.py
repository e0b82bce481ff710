"""What all filters share: declaration, axes, types, masks, threads, progress and cancelling."""
