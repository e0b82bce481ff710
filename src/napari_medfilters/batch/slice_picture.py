"""A scan's small picture for the overview: one slice before, after, and what was removed."""

import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..scan.model import Scan
from .slice_samples import SlicePairs

PANEL_SIDE = 192  # Pixels. With the quality, it makes about 15 kB a scan.
_JPEG_QUALITY = 70
_WINDOW_PERCENTILES, _RESIDUAL_PERCENTILE = (1, 99.5), 99
# Down and right on the page, in patient coordinates (LPS), for a sagittal, a coronal and an axial slice.
_RADIOLOGICAL = (((0, 0, -1), (0, 1, 0)), ((0, 0, -1), (1, 0, 0)), ((0, 1, 0), (1, 0, 0)))


def picture(pairs: SlicePairs, scan: Scan) -> bytes:
    """A JPEG of three square panels. The third is black if the steps have changed the units."""
    before, after = (_as_shown(stack[0], pairs) for stack in (pairs.before, pairs.after))
    window = scan.window or _window(before, scan.padding)
    panels = [_levels(before, window), _levels(after, window if pairs.same_units else _window(after, None))]
    panels = [255 - panel for panel in panels] if scan.inverted else panels
    if pairs.same_units:
        removed = before - after
        sizes = abs(removed[np.isfinite(removed) & (removed != 0)])
        reach = float(np.percentile(sizes, _RESIDUAL_PERCENTILE)) if sizes.size else 1.0
        panels.append(_levels(removed, (-reach, reach)))
    page, (height, width) = Image.new("L", (3 * PANEL_SIDE, PANEL_SIDE)), before.shape
    for number, panel in enumerate(panels):
        corner = number * PANEL_SIDE + (PANEL_SIDE - width) // 2, (PANEL_SIDE - height) // 2
        page.paste(Image.fromarray(panel), corner)
    page.save(content := io.BytesIO(), "JPEG", quality=_JPEG_QUALITY)
    return content.getvalue()


def _as_shown(plane: NDArray, pairs: SlicePairs) -> NDArray:
    """The plane at a panel's size, upright. Pixels are picked, since averaging would hide the noise."""
    extents = np.multiply(plane.shape, pairs.spacing)
    sides = np.maximum(1, np.rint(PANEL_SIDE * extents / extents.max())).astype(int)
    picked = (
        (2 * np.arange(side) + 1) * own // (2 * side) for side, own in zip(sides, plane.shape, strict=True)
    )
    plane = plane[np.ix_(*picked)]
    if len(pairs.directions) < 2:
        return plane
    vertical, horizontal = (way / np.linalg.norm(way) for way in pairs.directions)
    down, right = _RADIOLOGICAL[int(np.argmax(abs(np.cross(vertical, horizontal))))]
    if abs(horizontal @ down) > abs(vertical @ down):
        plane, vertical, horizontal = plane.T, horizontal, vertical
    return plane[:: 1 if vertical @ down > 0 else -1, :: 1 if horizontal @ right > 0 else -1]


def _window(plane: NDArray, padding: float | None) -> tuple[float, float]:
    values = plane[np.isfinite(plane) & (plane != padding)]
    low, high = np.percentile(values, _WINDOW_PERCENTILES) if values.size else (0, 1)
    return float(low), float(high)


def _levels(plane: NDArray, window: tuple[float, float]) -> NDArray:
    low, high = window
    shares = np.nan_to_num((plane.astype(float) - low) / (high - low or 1))
    return np.rint(255 * shares.clip(0, 1)).astype(np.uint8)
