"""NIfTI and Analyze, in one file or a pair, with their BIDS and FSL sidecars.

The reader and writer are imported on first use, because looking for sidecars must not wait for nibabel.
"""

from pathlib import Path

from ...scan.model import Derivation, Scan
from ..arrays.pixel_loading import Loader
from .pairs import data_files_of

__all__ = ["data_files_of", "read", "write"]


def read(path: Path, load: Loader) -> Scan:
    from . import reader

    return reader.read(path, load)


def write(path: Path, scan: Scan, derivation: Derivation) -> None:
    from . import writer

    writer.write(path, scan, derivation)
