"""A scan's small picture for the overview: one slice before, after, and what was removed."""

import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ...scan.model import Scan
from ...scan.pictures import WHITE, grey_levels, thumbnail
from .samples import SlicePairs

PANEL_SIDE = 192  # Pixels. With the quality, it makes about 15 kB a scan.
_JPEG_QUALITY = 70
_WINDOW_PERCENTILES, _RESIDUAL_PERCENTILE = (1, 99.5), 99


def picture(pairs: SlicePairs, scan: Scan) -> bytes:
    """A JPEG of three square panels. The third is black if the steps have changed the units."""
    middle = len(pairs.before) // 2
    before = thumbnail(pairs.before[middle], pairs.spacing, pairs.directions, PANEL_SIDE)
    after = thumbnail(pairs.after[middle], pairs.spacing, pairs.directions, PANEL_SIDE)
    window = scan.window or _window(before, scan.padding)
    panels = [
        grey_levels(before, window),
        grey_levels(after, window if pairs.same_units else _window(after, None)),
    ]
    panels = [WHITE - panel for panel in panels] if scan.inverted else panels
    if pairs.same_units:
        removed = before - after
        sizes = abs(removed[np.isfinite(removed) & (removed != 0)])
        reach = float(np.percentile(sizes, _RESIDUAL_PERCENTILE)) if sizes.size else 1.0
        panels.append(grey_levels(removed, (-reach, reach)))
    page, (height, width) = Image.new("L", (3 * PANEL_SIDE, PANEL_SIDE)), before.shape
    for number, panel in enumerate(panels):
        corner = number * PANEL_SIDE + (PANEL_SIDE - width) // 2, (PANEL_SIDE - height) // 2
        page.paste(Image.fromarray(panel), corner)
    page.save(content := io.BytesIO(), "JPEG", quality=_JPEG_QUALITY)
    return content.getvalue()


def _window(plane: NDArray, padding: float | None) -> tuple[float, float]:
    values = plane[np.isfinite(plane) & (plane != padding)]
    low, high = np.percentile(values, _WINDOW_PERCENTILES) if values.size else (0, 1)
    return float(low), float(high)
