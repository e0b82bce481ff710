"""The `Scan` that every format reads into and writes like: its geometry, gradients and kind."""
