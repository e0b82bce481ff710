"""List a study's scans from their headers, and then load the pixels of those chosen."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...core.engine.monitor import share
from ...core.engine.sampling import middle_plane
from ...formats.arrays.pixel_loading import Loader
from ...formats.dicom import reload_scan
from ...formats.file_discovery import read_file
from ...formats.file_formats import format_of
from ...formats.header_listing import Identity, identity_of
from ...formats.metadata.conversion import leading_axes
from ...formats.reading import announce, read_found
from ...formats.storage.errors import FormatError
from ...scan.model import Scan, steps_in_patient
from ...scan.pictures import WHITE, grey_levels, thumbnail
from ...scan.problems import Problem
from ..layers.contrast_limits import fitting_limits
from .napari_io import find_scans

THUMBNAIL_SIDE = 56  # Pixels.


@dataclass(frozen=True)
class ListedScan:
    scan: Scan  # Lazy.
    identity: Identity
    thumbnail: NDArray | None  # Bytes of red, green and blue.


def list_scans(paths: list[Path]) -> list[Scan]:
    """Return lazy scans, reading only headers. A scan's own warnings wait until it is loaded."""
    scans, skipped = read_found(paths, find_scans(paths), Loader(lazy=True))
    announce([], skipped)
    return scans


def were_named(scans: Sequence[Scan], paths: list[Path]) -> bool:
    """Whether the user has picked each by its file, so that there is nothing left to choose."""
    named = {path.absolute() for path in paths}
    return all(
        scan.files[0] in named and (format_of(scan.files[0]) or len(scan.files) == 1) for scan in scans
    )


def describe(scans: Sequence[Scan]) -> list[ListedScan]:
    entries = []
    for done, scan in enumerate(scans):
        identity, picture = Identity(), None
        with share(1 / (len(scans) - done)), suppress(FormatError):  # Opening it will say what is wrong.
            identity = identity_of(scan)
            picture = _thumbnail(scan)
        entries.append(ListedScan(scan, identity, picture))
    return entries


def _thumbnail(scan: Scan) -> NDArray:
    plane = middle_plane(scan.data, scan.rgb, first_of=leading_axes(scan))
    directions = steps_in_patient(scan)[-2:] if scan.affine is not None else []
    small = thumbnail(plane, scan.spacing[-2:], directions, THUMBNAIL_SIDE)
    shades = grey_levels(small, scan.window or fitting_limits(small, scan.rgb))
    if scan.inverted:
        shades = WHITE - shades
    return np.ascontiguousarray(shades[..., :3] if scan.rgb else np.dstack([shades] * 3))


def load(scans: Sequence[Scan]) -> list[Scan]:
    loader = Loader(None)
    loaded: list[Scan] = []
    skipped: list[Problem] = []
    for done, scan in enumerate(scans):
        with share(1 / (len(scans) - done)):
            if kind := format_of(scan.files[0]):
                loaded.append(read_file(scan.files[0], kind, loader))
            else:
                loaded += reload_scan(scan, loader, skipped)
    return announce(loaded, skipped)
