"""Compare's plots and its exported panel. They show the slice on screen."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray
from scipy import ndimage

from ..layers.snapshot import LayerSnapshot, SliceIndex, plane_axes
from ..parts.findings_text import escape_label, number
from ..viewer.orientation import View
from .comparison import ComparedImage

_TILE_INCHES = 2.4
_MOST_COLUMNS = 4


def _plane(image: LayerSnapshot, index: SliceIndex) -> NDArray:
    return image.plane_of(index).astype(float)


def plot_profile(
    axes: Axes, entries: Sequence[ComparedImage], index: SliceIndex, line: NDArray | None
) -> None:
    """Plot intensity profiles along `line`, given in pixels, or else along the middle row."""
    source = entries[0].image
    height, width = _plane(source, index).shape
    line = np.array([[height // 2, 0], [height // 2, width - 1]]) if line is None else line
    spacing, is_in_mm = source.pixel_size(index), source.is_in_mm(index)
    corners = np.r_[0, np.linalg.norm(np.diff(line, axis=0) * spacing, axis=1).cumsum()]
    distance = np.linspace(0, corners[-1], min(round(corners[-1] / min(spacing)), 10_000) + 1)
    points = [np.interp(distance, corners, coordinates) for coordinates in line.T]
    for entry in entries:
        values = ndimage.map_coordinates(_plane(entry.image, index), points, order=1, mode="nearest")
        axes.plot(distance, values, linewidth=0.9, label=escape_label(entry.title[:28]))
    axes.set(xlabel="Distance (mm)" if is_in_mm else "Distance (pixels)", ylabel=source.units or "Value")


def plot_histograms(axes: Axes, entries: Sequence[ComparedImage], index: SliceIndex) -> None:
    """Plot the slice's histograms over the displayed window."""
    source = entries[0].image
    low, high = source.limits
    width = (high - low) / 100
    if source.data.dtype.kind != "f":  # Bins of whole levels, or the histogram would be a comb.
        low, width = math.floor(low) - 0.5, math.ceil(width)
    edges = np.arange(low, high + width, width)
    for entry in entries:
        values = _plane(entry.image, index)
        counts, _ = np.histogram(values[np.isfinite(values)], edges)
        axes.stairs(counts + 0.1, edges, label=escape_label(entry.title[:28]))
    axes.set(xlabel=source.units or "Value", ylabel="Pixels", yscale="log", ylim=(0.8, None))


def panel(entries: Sequence[ComparedImage], index: SliceIndex, view: View) -> Figure:
    """Return a figure of lettered images as displayed, with their scores and any residuals below them."""
    columns = math.ceil(len(entries) / math.ceil(len(entries) / _MOST_COLUMNS))
    bands = 2 if any(entry.removed for entry in entries) else 1
    rows, source = bands * math.ceil(len(entries) / columns), entries[0].image
    (height, dy), (width, dx) = ((source.shape[axis], source.spacing[axis]) for axis in plane_axes(index))
    if view.vertical > view.horizontal:
        (height, dy), (width, dx) = (width, dx), (height, dy)
    tile_height = _TILE_INCHES * np.clip(height * dy / (width * dx), 0.3, 2)
    figure = Figure(
        (_TILE_INCHES * columns, tile_height * rows + 0.5 * rows / bands), dpi=300, layout="compressed"
    )
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    picture = None
    for place, entry in enumerate(entries):
        row, column = divmod(place, columns)
        _draw(grid[bands * row, column], entry.image, index, view, dy / dx)
        title = textwrap.fill(f"({chr(ord('a') + place % 26)}) {entry.title}", 40)
        grid[bands * row, column].set_title(escape_label(f"{title}\n{_caption(entry)}"), fontsize=7.5)
        if entry.removed:
            picture = _draw(grid[bands * row + 1, column], entry.removed, index, view, dy / dx)
    if picture is not None:  # The input removed nothing, so its place is free for the scale.
        bar = figure.colorbar(picture, cax=grid[1, 0].inset_axes((0.6, 0.1, 0.05, 0.8)), location="left")
        bar.set_label(f"Input minus result {f'({source.units})' if source.units else ''}", fontsize=7.5)
        bar.ax.tick_params(labelsize=7)
    return figure


def _caption(entry: ComparedImage) -> str:
    if "PSNR (dB)" not in entry.row:
        sigma = entry.row["Noise sigma"]
        return "" if sigma is None else f"noise {number(sigma)} {entry.image.units}"
    return f"PSNR {entry.row['PSNR (dB)']:.1f} dB" + (
        f", SSIM {entry.row['SSIM']:.3f}" if entry.row["SSIM"] else ""
    )


def _draw(axes: Axes, image: LayerSnapshot, index: SliceIndex, view: View, aspect: float) -> AxesImage:
    from napari.utils.colormaps import ensure_colormap

    gamma = image.display["gamma"]
    norm = Normalize(*image.limits) if gamma == 1 else PowerNorm(gamma, *image.limits, clip=True)
    if image.rgb:
        return axes.imshow(
            np.interp(view.applied_to(image.data[index])[..., :3], image.limits, (0, 1)), aspect=aspect
        )
    colours = ListedColormap(ensure_colormap(image.display["colormap"]).map(np.linspace(0, 1, 256)))
    return axes.imshow(view.applied_to(_plane(image, index)), colours, norm, aspect=aspect)
