"""Compare's plots and the panels of its figure. They show the slice on screen."""

import math
from collections.abc import Sequence

import napari
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ..figure.figure_dialog import caption_of
from ..figure.figure_layout import Panel
from ..layers.snapshot import SliceIndex, plane_axes
from ..parts.findings_text import escape_label, number
from ..parts.line_profile import LineProfile, plot_profiles
from ..viewer.screen_view import ShownSlice
from .comparison import ComparedImage


def plot_profile(
    axes: Axes, entries: Sequence[ComparedImage], index: SliceIndex, line: NDArray | None
) -> None:
    """Plot intensity profiles along `line`, given in the slice's pixels, or else along the middle row."""
    height, width = (entries[0].image.shape[axis] for axis in plane_axes(index))
    line = np.array([[height // 2, 0], [height // 2, width - 1]]) if line is None else line
    corners = np.tile([0.0 if isinstance(at, slice) else float(at) for at in index], (len(line), 1))
    corners[:, plane_axes(index)] = line
    plot_profiles(axes, [LineProfile(entry.image, corners, entry.title) for entry in entries])


def plot_histograms(axes: Axes, entries: Sequence[ComparedImage], index: SliceIndex) -> None:
    """Plot the slice's histograms over the displayed window."""
    source = entries[0].image
    low, high = source.limits
    width = (high - low) / 100
    if source.data.dtype.kind != "f":  # Bins of whole levels, or the histogram would be a comb.
        low, width = math.floor(low) - 0.5, math.ceil(width)
    edges = np.arange(low, high + width, width)
    for entry in entries:
        values = entry.image.plane_of(index).astype(float)
        counts, _ = np.histogram(values[np.isfinite(values)], edges)
        axes.stairs(counts + 0.1, edges, label=escape_label(entry.title[:28]))
    axes.set(xlabel=source.units or "Value", ylabel="Pixels", yscale="log", ylim=(0.8, None))


def panels(entries: Sequence[ComparedImage], viewer: napari.Viewer) -> list[Panel]:
    """Return the images as displayed, with their scores and any residuals below them."""
    source, found = entries[0].image, list[Panel]()
    label = "Input minus result" + (f" ({source.units})" if source.units else "")
    for entry in entries:
        below = Panel(ShownSlice.zoomed(entry.removed, viewer), "", label) if entry.removed else None
        title = caption_of(entry.image, source) if found else entry.title
        found.append(
            Panel(ShownSlice.zoomed(entry.image, viewer), f"{title}\n{_caption(entry)}".strip(), "", below)
        )
    return found


def _caption(entry: ComparedImage) -> str:
    if "PSNR (dB)" not in entry.row:
        sigma = entry.row["Noise sigma"]
        return "" if sigma is None else f"noise {number(sigma)} {entry.image.units}"
    return f"PSNR {entry.row['PSNR (dB)']:.1f} dB" + (
        f", SSIM {entry.row['SSIM']:.3f}" if entry.row["SSIM"] else ""
    )
