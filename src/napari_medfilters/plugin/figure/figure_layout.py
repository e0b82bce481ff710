"""Lay out slices as a figure: lettered panels with captions, a scale bar, an inset and colour bars."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from ...scan.patient_space import INCH_MM
from ..parts.findings_text import escape_label
from ..viewer.screen_view import ShownSlice

_MOST_COLUMNS = 4
_FONT_POINTS = 8
_LINE_INCHES, _LETTER_INCHES = 0.145, 0.068  # The room that a line and a letter of that font take.
_GAP_INCHES, _COLOUR_BAR_INCHES = 0.04, 0.48
_INSET_SHARE, _MARGIN_SHARE = 0.42, 0.02  # Of a panel's shorter side.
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


@dataclass(frozen=True)
class FigureOptions:
    captions: Sequence[str] | None = None  # One for each panel. None gives neither captions nor letters.
    scale_bar: bool = True
    inset: tuple[float, float] | None = None  # Its centre, as shares of a panel's height and width.
    magnification: float = 3
    width_mm: float = 170


def draw_figure(figure: Figure, panels: Sequence[Panel], options: FigureOptions) -> list[Axes]:
    """Size and fill the figure, and return the axes of the pictures. They run from 0 to each panel's size."""
    columns = math.ceil(len(panels) / math.ceil(len(panels) / _MOST_COLUMNS))
    width = options.width_mm / INCH_MM
    tile_width = (width - (columns - 1) * _GAP_INCHES) / columns
    tile_height = tile_width * max(panel.size[0] / panel.size[1] for panel in panels)
    captions = _captions(len(panels), options.captions, int(tile_width / _LETTER_INCHES))
    caption_height = max(text.count("\n") + 1.3 if text else 0 for text in captions) * _LINE_INCHES
    bands = 2 if any(panel.below for panel in panels) else 1
    row_height = caption_height + bands * (tile_height + _GAP_INCHES)
    scaled = next(
        (each for panel in panels for each in (panel, panel.below) if each and each.colour_bar), None
    )
    height = math.ceil(len(panels) / columns) * row_height + (_COLOUR_BAR_INCHES if scaled else -_GAP_INCHES)
    figure.clear()
    figure.set_size_inches(width, height, forward=False)

    def axes_at(left: float, top: float, across: float, down: float) -> Axes:
        return figure.add_axes((left / width, 1 - (top + down) / height, across / width, down / height))

    pictures = []
    for place, (panel, caption) in enumerate(zip(panels, captions, strict=True)):
        row, column = divmod(place, columns)
        left, top = column * (tile_width + _GAP_INCHES), row * row_height + caption_height
        for band, each in enumerate(filter(None, (panel, panel.below))):
            pictures.append(
                axes := axes_at(left, top + band * (tile_height + _GAP_INCHES), tile_width, tile_height)
            )
            shares_scale = each is not panels[0] and np.allclose(each.size, panels[0].size)
            _draw_panel(axes, each, replace(options, scale_bar=False) if shares_scale else options)
            if not band:
                axes.set_title(escape_label(caption), fontsize=_FONT_POINTS, pad=3, color="black")
    if scaled:
        _draw_colour_bar(axes_at(width / 4, height - _COLOUR_BAR_INCHES, width / 2, 0.1), scaled)
    return pictures


def _captions(count: int, texts: Sequence[str] | None, letters_in_line: int) -> list[str]:
    if texts is None:
        return [""] * count
    letters = [f"({chr(ord('a') + place % 26)}) " if count > 1 else "" for place in range(count)]
    return [
        "\n".join(textwrap.fill(line, max(letters_in_line, 1)) for line in (letter + text).splitlines())
        for letter, text in zip(letters, [*texts, *[""] * count], strict=False)
    ]


def _draw_picture(axes: Axes, panel: Panel) -> None:
    height, width = panel.size
    axes.imshow(panel.colours, extent=(0, width, height, 0))


def _draw_panel(axes: Axes, panel: Panel, options: FigureOptions) -> None:
    _draw_picture(axes, panel)
    axes.set_axis_off()
    inset_is_left = options.inset is not None and options.inset[1] > 0.5
    if options.inset is not None:
        _draw_inset(axes, panel, options.inset, options.magnification)
    if options.scale_bar:
        _draw_scale_bar(axes, panel, on_right=inset_is_left)


def _draw_inset(axes: Axes, panel: Panel, centre: tuple[float, float], magnification: float) -> None:
    """Enlarge a square, in the corner that is farthest from it."""
    size = panel.size
    side, margin = _INSET_SHARE * size.min(), _MARGIN_SHARE * size.min()
    small = side / magnification
    top, left = np.clip(size * centre - small / 2, 0, size - small)
    axes.add_patch(Rectangle((left, top), small, small, fill=False, edgecolor=_INSET_COLOUR, linewidth=0.8))
    y, x = np.where(np.greater(centre, 0.5), margin, size - side - margin)
    inset = axes.inset_axes((x, y, side, side), transform=axes.transData, xticks=[], yticks=[])
    _draw_picture(inset, panel)
    inset.set(xlim=(left, left + small), ylim=(top + small, top))
    inset.spines[:].set_color(_INSET_COLOUR)


def scale_bar_length(width: float) -> float:
    """The longest length of 1, 2 or 5 times a power of ten that suits a panel of this width."""
    power = 10.0 ** math.floor(math.log10(_SCALE_BAR_SHARE * width))
    return max(step * power for step in (1, 2, 5) if step == 1 or step * power <= _SCALE_BAR_SHARE * width)


def _draw_scale_bar(axes: Axes, panel: Panel, on_right: bool) -> None:
    (height, width), shown = panel.size, panel.shown
    length, margin = scale_bar_length(width), 2 * _MARGIN_SHARE * panel.size.min()
    left, y = width - margin - length if on_right else margin, height - margin
    style = {"color": "white", "solid_capstyle": "butt", "scalex": False, "scaley": False}
    outline = withStroke(linewidth=3, foreground="black")  # So that it shows on any grey.
    axes.plot([left, left + length], [y, y], linewidth=2, path_effects=[outline], **style)  # type: ignore[arg-type]
    axes.annotate(
        f"{length:g} {'mm' if shown.image.is_in_mm(shown.index) else 'px'}",
        (left + length if on_right else left, y),
        xytext=(0, 4),
        textcoords="offset points",
        ha="right" if on_right else "left",
        color="white",
        fontsize=_FONT_POINTS,
        path_effects=[withStroke(linewidth=1.5, foreground="black")],
    )


def _draw_colour_bar(axes: Axes, panel: Panel) -> None:
    low, high = panel.shown.image.limits
    axes.imshow(
        panel.shown.colour_of(np.linspace(low, high, 256)[None]), aspect="auto", extent=(low, high, 0, 1)
    )
    axes.set_yticks([])
    axes.tick_params(labelsize=_FONT_POINTS - 1, length=2, pad=1)
    axes.set_xlabel(escape_label(panel.colour_bar), fontsize=_FONT_POINTS, labelpad=1)
