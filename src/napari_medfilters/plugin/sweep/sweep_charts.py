"""A sweep's plots and its table, and which of its points is best."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..parts.findings_text import escape_label, number
from .run_sweep import CONTRAST_KEPT, NOISE_LEFT, UNFILTERED, SweepCurve, SweepPoint

WITH_REFERENCE = {"PSNR": ("PSNR (dB)",), "SSIM": ("SSIM",), "MSE": ("MSE",)}  # Each chart's columns.
WITHOUT_REFERENCE = {"Noise and contrast": (CONTRAST_KEPT, NOISE_LEFT)}
_CHART_INCHES = 3.2
_LONGEST_LABEL = 38

Place = tuple[int, int]  # The number of a curve, and of a point on it.


def charts_for(curves: Sequence[SweepCurve]) -> dict[str, tuple[str, ...]]:
    return dict(WITHOUT_REFERENCE if NOISE_LEFT in curves[0].points[0].scores else WITH_REFERENCE)


def _value(scores: dict[str, Any], column: str) -> float:
    return math.nan if scores[column] is None else scores[column]


def _merit(point: SweepPoint, chart: str) -> float:
    if chart in WITHOUT_REFERENCE:
        merit = _value(point.scores, CONTRAST_KEPT) - _value(point.scores, NOISE_LEFT)
    else:
        merit = _value(point.scores, WITH_REFERENCE[chart][0]) * (-1 if chart == "MSE" else 1)
    return -math.inf if math.isnan(merit) else merit


def best_place(curves: Sequence[SweepCurve], chart: str) -> Place:
    """The best point by this chart. Of a noise sweep, where less noise always wins, at the highest level."""

    def rank(place: Place) -> tuple[float, float]:
        curve, point = curves[place[0]], curves[place[0]].points[place[1]]
        return point.value if curve.option.is_noise else 0, _merit(point, chart)

    return max(((row, at) for row, curve in enumerate(curves) for at in range(len(curve.points))), key=rank)


def describe_point(curve: SweepCurve, point: SweepPoint, columns: Sequence[str]) -> str:
    scores = []
    for column in columns:
        name, _, unit = column.removesuffix(")").partition(" (")
        value = _value(point.scores, column)
        text = f"{value:.2f}" if unit == "dB" else f"{value:.4f}" if name == "SSIM" else number(value)
        scores.append(f"{name if name.isupper() else name.lower()} {text} {unit}".strip())
    return f"{curve.title} at {curve.option.name_in_text} {point.value:g}: {', '.join(scores)}."


def plot_sweep(
    axes: Axes, curves: Sequence[SweepCurve], chart: str, chosen: Place | None = None
) -> dict[Line2D, int]:
    """Draw a chart, and return the number of each line's curve."""
    columns, lines = charts_for(curves)[chart], {}
    headings = list(dict.fromkeys(curve.heading for curve in curves))
    shares_axis = len({curve.option.number.unit or curve.heading for curve in curves}) == 1
    best = best_place(curves, chart)
    for row, curve in enumerate(curves):
        values = np.array([point.value for point in curve.points], float)
        # Different units have no common scale, so each is spread over the width, and its points are named.
        xs = values if shares_axis else 100 * (values - values[0]) / (np.ptp(values) or 1)
        label = curve.title if len(headings) == 1 else f"{curve.title}, by {curve.option.name_in_text}"
        for column, style in zip(columns, ("o-", "s--"), strict=False):
            ys = [_value(point.scores, column) for point in curve.points]
            name = label[:_LONGEST_LABEL] if len(columns) == 1 else f"{column[:-4]}: {label}"[:_LONGEST_LABEL]
            (line,) = axes.plot(xs, ys, style, color=f"C{row}", markersize=4, label=escape_label(name))
            lines[line] = row
            for x, y, value in zip(xs, ys, values, strict=True) if not shares_axis else ():
                offset = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center"}
                axes.annotate(f"{value:.3g}", (x, y), color=f"C{row}", fontsize=6, **offset)  # type: ignore[arg-type]
            if best[0] == row:
                axes.plot(xs[best[1]], ys[best[1]], "*", color=f"C{row}", markersize=11)
            if chosen and chosen[0] == row:
                axes.plot(
                    xs[chosen[1]], ys[chosen[1]], "o", color="goldenrod", fillstyle="none", markersize=14
                )
    _plot_unfiltered(axes, curves, columns[0])
    if shares_axis and all(curve.option.is_whole for curve in curves):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(0.06, 0.14)
    xlabel = " or ".join(headings) if shares_axis else "Share of each option's range (%)"
    axes.set(xlabel=escape_label(xlabel), ylabel=columns[0] if len(columns) == 1 else "%")
    return lines


def _plot_unfiltered(axes: Axes, curves: Sequence[SweepCurve], column: str) -> None:
    first = curves[0].points[0]
    style: dict[str, Any] = {"color": "grey", "linestyle": ":", "label": UNFILTERED}
    if curves[0].option.is_noise:
        levels = _unfiltered_by_level(curves)
        axes.plot(list(levels), [_value(scores, column) for scores in levels.values()], **style)
    elif first.unfiltered and math.isfinite(level := _value(first.unfiltered, column)):
        axes.axhline(level, **style)


def _unfiltered_by_level(curves: Sequence[SweepCurve]) -> dict[float, dict[str, Any]]:
    return dict(sorted({point.value: point.unfiltered for each in curves for point in each.points}.items()))


def figure_of(curves: Sequence[SweepCurve]) -> Figure:
    """All charts side by side, on white."""
    charts = charts_for(curves)
    figure = Figure((_CHART_INCHES * max(2, len(charts)), _CHART_INCHES), layout="constrained")
    for axes, chart in zip(figure.subplots(1, len(charts), squeeze=False)[0], charts, strict=True):
        plot_sweep(axes, curves, chart)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=max(2, len(charts)),
        frameon=False,
    )
    return figure


def table_of(curves: Sequence[SweepCurve]) -> list[list[Any]]:
    """A header, and a row for each point. Each swept option has a column."""
    first, heading = curves[0].points[0], curves[0].heading
    if curves[0].option.is_noise:
        levels = _unfiltered_by_level(curves).items()
        rows = [{"Filter": UNFILTERED, heading: level, **scores} for level, scores in levels]
    else:
        rows = [{"Filter": UNFILTERED, **first.unfiltered}] if first.unfiltered else []
    rows += [
        {"Filter": curve.title, curve.heading: point.value, **point.scores}
        for curve in curves
        for point in curve.points
    ]
    header = ["Filter", *dict.fromkeys(curve.heading for curve in curves), *first.scores]
    return [header, *([row.get(column) for column in header] for row in rows)]
