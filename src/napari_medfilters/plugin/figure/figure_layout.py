"""Lay out and write a figure: lettered panels with captions, a scale bar, an inset and colour bars."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from ...formats.storage.disk import replacing
from ...scan.patient_space import INCH_MM
from ..parts.findings_text import escape_label
from ..viewer.screen_view import ShownSlice

_MOST_COLUMNS = 4
_FONT_POINTS = 8
_LINE_INCHES = 0.145  # The room that a line of that font takes.
_LETTER_INCHES = 0.068
_GAP_INCHES = 0.04
_COLOUR_BAR_INCHES = 0.48  # With its ticks and label.
_INSET_SHARE = 0.42  # Of a panel's shorter side.
_MARGIN_SHARE = 0.02
_SCALE_BAR_SHARE = 0.3  # Of a panel's width, at most.
_INSET_COLOUR = "gold"


@dataclass(frozen=True)
class Panel:
    shown: ShownSlice
    caption: str
    colour_bar: str = ""  # Its label, if it has one.
    below: "Panel | None" = None

    @cached_property
    def colours(self) -> NDArray:
        return self.shown.colours()

    @property
    def size(self) -> NDArray:
        """Its height and width, in millimetres or else in pixels."""
        return np.multiply(self.colours.shape[:2], self.shown.pixel_size)

    @property
    def stack(self) -> list["Panel"]:
        """This panel, and any below it."""
        return [self, self.below] if self.below else [self]


@dataclass(frozen=True)
class FigureOptions:
    captions: Sequence[str] | None = None  # One for each panel. None gives neither captions nor letters.
    scale_bar: bool = True
    inset: tuple[float, float] | None = None  # Its centre, as shares of a panel's height and width.
    magnification: float = 3
    width_mm: float = 170


def draw_figure(figure: Figure, panels: Sequence[Panel], options: FigureOptions) -> list[Axes]:
    """Size and fill the figure, and return the axes of the pictures. They run from 0 to each panel's size."""
    rows = math.ceil(len(panels) / _MOST_COLUMNS)
    columns = math.ceil(len(panels) / rows)
    width = options.width_mm / INCH_MM
    tile_width = (width - (columns - 1) * _GAP_INCHES) / columns
    tile_height = tile_width * max(panel.size[0] / panel.size[1] for panel in panels)

    captions = _captions(len(panels), options.captions, tile_width)
    caption_height = max(_height_of(caption) for caption in captions)
    band_height = tile_height + _GAP_INCHES
    bands = 2 if any(panel.below for panel in panels) else 1
    row_height = caption_height + bands * band_height
    with_colour_bar = _first_with_colour_bar(panels)
    height = rows * row_height
    if with_colour_bar:
        height += _COLOUR_BAR_INCHES
    else:
        height -= _GAP_INCHES
    figure.clear()
    figure.set_size_inches(width, height, forward=False)

    pictures = []
    for place, (panel, caption) in enumerate(zip(panels, captions, strict=True)):
        row, column = divmod(place, columns)
        left = column * (tile_width + _GAP_INCHES)
        top = row * row_height + caption_height
        for band, each in enumerate(panel.stack):
            axes = _add_axes(figure, left, top + band * band_height, tile_width, tile_height)
            shares_first_scale = each is not panels[0] and np.allclose(each.size, panels[0].size)
            _draw_panel(axes, each, options, scale_bar=options.scale_bar and not shares_first_scale)
            if each is panel:
                axes.set_title(escape_label(caption), fontsize=_FONT_POINTS, pad=3, color="black")
            pictures.append(axes)
    if with_colour_bar:
        axes = _add_axes(figure, left=width / 4, top=height - _COLOUR_BAR_INCHES, width=width / 2, height=0.1)
        _draw_colour_bar(axes, with_colour_bar)
    return pictures


def _add_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Add axes at a place in inches from the top left. Matplotlib counts in shares, from the bottom."""
    full_width, full_height = figure.get_size_inches()
    bottom = 1 - (top + height) / full_height
    return figure.add_axes((left / full_width, bottom, width / full_width, height / full_height))


def _first_with_colour_bar(panels: Sequence[Panel]) -> Panel | None:
    for panel in panels:
        for each in panel.stack:
            if each.colour_bar:
                return each
    return None


def _captions(count: int, texts: Sequence[str] | None, width_inches: float) -> list[str]:
    """One caption for each panel, lettered if there are several, and wrapped to the width."""
    if texts is None:
        return [""] * count
    letters_in_line = max(int(width_inches / _LETTER_INCHES), 1)
    captions = []
    for place in range(count):
        text = texts[place] if place < len(texts) else ""
        if count > 1:
            letter = ascii_lowercase[place % len(ascii_lowercase)]
            text = f"({letter}) {text}"
        lines = [textwrap.fill(line, letters_in_line) for line in text.splitlines()]
        captions.append("\n".join(lines))
    return captions


def _height_of(caption: str) -> float:
    """In inches, with some room below it."""
    if not caption:
        return 0
    return (caption.count("\n") + 1.3) * _LINE_INCHES


def _draw_picture(axes: Axes, panel: Panel) -> None:
    height, width = panel.size
    axes.imshow(panel.colours, extent=(0, width, height, 0))


def _draw_panel(axes: Axes, panel: Panel, options: FigureOptions, scale_bar: bool) -> None:
    _draw_picture(axes, panel)
    axes.set_axis_off()
    inset_is_left = options.inset is not None and options.inset[1] > 0.5
    if options.inset is not None:
        _draw_inset(axes, panel, options.inset, options.magnification)
    if scale_bar:
        _draw_scale_bar(axes, panel, on_right=inset_is_left)


def _draw_inset(axes: Axes, panel: Panel, centre: tuple[float, float], magnification: float) -> None:
    """Enlarge a square, in the corner that is farthest from it."""
    size = panel.size
    inset_side = _INSET_SHARE * size.min()
    side = inset_side / magnification
    top, left = np.clip(size * centre - side / 2, 0, size - side)
    axes.add_patch(Rectangle((left, top), side, side, fill=False, edgecolor=_INSET_COLOUR, linewidth=0.8))

    margin = _MARGIN_SHARE * size.min()
    is_past_middle = np.greater(centre, 0.5)
    y, x = np.where(is_past_middle, margin, size - inset_side - margin)
    inset = axes.inset_axes((x, y, inset_side, inset_side), transform=axes.transData, xticks=[], yticks=[])
    _draw_picture(inset, panel)
    inset.set(xlim=(left, left + side), ylim=(top + side, top))
    inset.spines[:].set_color(_INSET_COLOUR)


def scale_bar_length(width: float) -> float:
    """The longest length of 1, 2 or 5 times a power of ten that suits a panel of this width."""
    longest = _SCALE_BAR_SHARE * width
    power = 10.0 ** math.floor(math.log10(longest))
    for step in 5, 2:
        if step * power <= longest:
            return step * power
    return power


def _draw_scale_bar(axes: Axes, panel: Panel, on_right: bool) -> None:
    height, width = panel.size
    length = scale_bar_length(width)
    margin = 2 * _MARGIN_SHARE * panel.size.min()
    y = height - margin
    left = width - margin - length if on_right else margin
    right = left + length
    axes.plot(
        [left, right],
        [y, y],
        color="white",
        linewidth=2,
        solid_capstyle="butt",
        path_effects=[withStroke(linewidth=3, foreground="black")],  # So that it shows on any grey.
        scalex=False,
        scaley=False,
    )
    unit = "mm" if panel.shown.image.is_in_mm(panel.shown.index) else "px"
    axes.annotate(
        f"{length:g} {unit}",
        (right if on_right else left, y),
        xytext=(0, 4),
        textcoords="offset points",
        ha="right" if on_right else "left",
        color="white",
        fontsize=_FONT_POINTS,
        path_effects=[withStroke(linewidth=1.5, foreground="black")],
    )


def _draw_colour_bar(axes: Axes, panel: Panel) -> None:
    low, high = panel.shown.image.limits
    ramp = np.linspace(low, high, 256)[np.newaxis]
    axes.imshow(panel.shown.colour_of(ramp), aspect="auto", extent=(low, high, 0, 1))
    axes.set_yticks([])
    axes.tick_params(labelsize=_FONT_POINTS - 1, length=2, pad=1)
    axes.set_xlabel(escape_label(panel.colour_bar), fontsize=_FONT_POINTS, labelpad=1)


PRINT_DPI = 300
_SUFFIXES = ".png", ".tif", ".tiff", ".pdf", ".svg"


def write_figure(figure: Figure, path: Path, dpi: int = PRINT_DPI) -> None:
    """Write the format that the suffix names. The file appears whole or not at all."""
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(f"{path.name}: a figure's name must end in one of {', '.join(_SUFFIXES)}")
    with replacing(path) as temporary:
        figure.savefig(temporary, format=suffix.removeprefix("."), dpi=dpi, facecolor="white")
