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
from ..viewer.screen_view import ShownSlice
from .comparison import ComparedImage
from .line_profile import LineProfile, plot_profiles


def plot_profile(
    axes: Axes, entries: Sequence[ComparedImage], index: SliceIndex, line: NDArray | None
) -> None:
    """Plot intensity profiles along `line`, given in the slice's pixels, or else along the middle row."""
    height, width = (entries[0].image.shape[axis] for axis in plane_axes(index))
    if line is None:
        line = np.array([[height // 2, 0], [height // 2, width - 1]])
    slice_origin = [0.0 if isinstance(at, slice) else float(at) for at in index]
    corners = np.tile(slice_origin, (len(line), 1))
    corners[:, plane_axes(index)] = line
    plot_profiles(axes, [LineProfile(entry.image, corners, entry.title) for entry in entries])


def plot_histograms(axes: Axes, entries: Sequence[ComparedImage], index: SliceIndex) -> None:
    """Plot the slice's histograms over the displayed window."""
    source = entries[0].image
    low, high = source.limits
    width = (high - low) / 100
    if source.data.dtype.kind != "f":  # Bins of whole levels, or the histogram would be a comb.
        low = math.floor(low) - 0.5
        width = math.ceil(width)
    edges = np.arange(low, high + width, width)
    for entry in entries:
        values = entry.image.plane_of(index).astype(float)
        counts, _ = np.histogram(values[np.isfinite(values)], edges)
        axes.stairs(counts + 0.1, edges, label=escape_label(entry.title[:28]))
    axes.set(xlabel=source.units or "Value", ylabel="Pixels", yscale="log", ylim=(0.8, None))


def panels(entries: Sequence[ComparedImage], viewer: napari.Viewer) -> list[Panel]:
    """Return the images as displayed, with their scores and any residuals below them."""
    source = entries[0].image
    colour_bar = "Input minus result"
    if source.units:
        colour_bar += f" ({source.units})"
    found = []
    for entry in entries:
        below = None
        if entry.removed:
            below = Panel(ShownSlice.zoomed(entry.removed, viewer), caption="", colour_bar=colour_bar)
        title = entry.title if entry is entries[0] else caption_of(entry.image, source)
        caption = f"{title}\n{_main_scores(entry)}".strip()
        found.append(Panel(ShownSlice.zoomed(entry.image, viewer), caption, below=below))
    return found


def _main_scores(entry: ComparedImage) -> str:
    row = entry.row
    if "PSNR (dB)" in row:
        text = f"PSNR {row['PSNR (dB)']:.1f} dB"
        if row["SSIM"]:
            text += f", SSIM {row['SSIM']:.3f}"
        return text
    if row["Noise sigma"] is None:
        return ""
    return f"noise {number(row['Noise sigma'])} {entry.image.units}"
