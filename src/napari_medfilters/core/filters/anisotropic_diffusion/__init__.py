"""Anisotropic diffusion: one solver, three edge guides."""
