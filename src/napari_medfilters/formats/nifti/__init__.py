"""NIfTI and Analyze, in one file or a pair, with their BIDS and FSL sidecars."""

import lazy_loader

# Looking for sidecars must not wait for nibabel.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submod_attrs={"reader": ["read"], "writer": ["write"], "pairs": ["data_files_of"]}
)
