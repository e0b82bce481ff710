"""A sweep's plots and its table, and which of its points is best."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..parts.findings_text import escape_label
from ..parts.score_table import ScoreRow, score_text
from .run_sweep import CONTRAST_KEPT, NOISE_LEFT, SweepCurve, SweepPoint

Place = tuple[int, int]  # The number of a curve, and of a point on it.


class Score(NamedTuple):
    column: str
    name: str
    unit: str = ""
    higher_is_better: bool = True

    def value_in(self, scores: ScoreRow) -> float:
        value = scores[self.column]
        return math.nan if value is None else value


# The scores that each chart shows.
_WITH_REFERENCE = {
    "PSNR": [Score("PSNR (dB)", "PSNR", "dB")],
    "SSIM": [Score("SSIM", "SSIM")],
    "MSE": [Score("MSE", "MSE", higher_is_better=False)],
}
_WITHOUT_REFERENCE = {
    "Noise and contrast": [
        Score(CONTRAST_KEPT, "Contrast kept", "%"),
        Score(NOISE_LEFT, "Noise left", "%", higher_is_better=False),
    ]
}
_UNFILTERED = "No filter"
_LINE_STYLES = ("o-", "s--")  # For a chart's first and second score.
_CHART_INCHES = 3.2
_LONGEST_LABEL = 38


def charts_for(curves: Sequence[SweepCurve]) -> dict[str, list[Score]]:
    if NOISE_LEFT in curves[0].points[0].scores:
        return _WITHOUT_REFERENCE
    return _WITH_REFERENCE


def best_place(curves: Sequence[SweepCurve], chart: str) -> Place:
    """The best point by this chart. Of a noise sweep, where less noise always wins, at the highest level."""
    scores = charts_for(curves)[chart]
    ranks: dict[Place, tuple[float, float]] = {}
    for row, curve in enumerate(curves):
        for at, point in enumerate(curve.points):
            noise_level = point.value if curve.option.is_noise else 0
            ranks[row, at] = (noise_level, _merit(point, scores))
    return max(ranks, key=lambda place: ranks[place])


def _merit(point: SweepPoint, scores: Sequence[Score]) -> float:
    merit = 0.0
    for score in scores:
        if score.higher_is_better:
            merit += score.value_in(point.scores)
        else:
            merit -= score.value_in(point.scores)
    return -math.inf if math.isnan(merit) else merit


def describe_point(curve: SweepCurve, point: SweepPoint, scores: Sequence[Score]) -> str:
    texts = []
    for score in scores:
        name = score.name if score.name.isupper() else score.name.lower()
        value = score_text(score.value_in(point.scores), score.column)
        texts.append(f"{name} {value} {score.unit}".strip())
    return f"{curve.title} at {curve.option.name_in_text} {point.value:g}: {', '.join(texts)}."


def plot_sweep(
    axes: Axes, curves: Sequence[SweepCurve], chart: str, chosen: Place | None = None
) -> dict[Line2D, int]:
    """Draw a chart, and return the number of each line's curve."""
    scores = charts_for(curves)[chart]
    headings = _headings(curves)
    # Different units have no common scale, so each is then spread over the width, and its points are named.
    shares_axis = len({curve.option.number.unit or curve.heading for curve in curves}) == 1
    best_row, best_at = best_place(curves, chart)

    lines = {}
    for row, curve in enumerate(curves):
        colour = f"C{row}"
        values = np.array([point.value for point in curve.points], float)
        xs = values if shares_axis else _percent_of_range(values)
        for score, style in zip(scores, _LINE_STYLES, strict=False):
            ys = [score.value_in(point.scores) for point in curve.points]
            label = curve.title
            if len(headings) > 1:
                label = f"{label}, by {curve.option.name_in_text}"
            if len(scores) > 1:
                label = f"{score.name}: {label}"
            label = escape_label(label[:_LONGEST_LABEL])
            (line,) = axes.plot(xs, ys, style, color=colour, markersize=4, label=label)
            lines[line] = row
            if not shares_axis:
                _name_points(axes, line, values)
            if row == best_row:
                axes.plot(xs[best_at], ys[best_at], "*", color=colour, markersize=11)
            if chosen is not None and row == chosen[0]:
                at = chosen[1]
                axes.plot(xs[at], ys[at], "o", color="goldenrod", fillstyle="none", markersize=14)
    _plot_unfiltered(axes, curves, scores[0])

    if shares_axis and all(curve.option.is_whole for curve in curves):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(0.06, 0.14)
    xlabel = " or ".join(headings) if shares_axis else "Share of each option's range (%)"
    ylabel = scores[0].column if len(scores) == 1 else scores[0].unit
    axes.set(xlabel=escape_label(xlabel), ylabel=ylabel)
    return lines


def _headings(curves: Sequence[SweepCurve]) -> list[str]:
    """The headings of the swept options, in order and without repeats."""
    return list(dict.fromkeys(curve.heading for curve in curves))


def _percent_of_range(values: NDArray) -> NDArray:
    span = np.ptp(values)
    if not span:
        return np.zeros_like(values)
    return 100 * (values - values[0]) / span


def _name_points(axes: Axes, line: Line2D, values: NDArray) -> None:
    for (x, y), value in zip(np.asarray(line.get_xydata()), values, strict=True):
        axes.annotate(
            f"{value:.3g}",
            (x, y),
            xytext=(0, 5),
            textcoords="offset points",
            ha="center",
            color=line.get_color(),
            fontsize=6,
        )


def _plot_unfiltered(axes: Axes, curves: Sequence[SweepCurve], score: Score) -> None:
    first = curves[0].points[0]
    style: dict[str, Any] = {"color": "grey", "linestyle": ":", "label": _UNFILTERED}
    if curves[0].option.is_noise:
        by_level = _unfiltered_by_level(curves)
        ys = [score.value_in(scores) for scores in by_level.values()]
        axes.plot(list(by_level), ys, **style)
    elif first.unfiltered:
        y = score.value_in(first.unfiltered)
        if math.isfinite(y):
            axes.axhline(y, **style)


def _unfiltered_by_level(curves: Sequence[SweepCurve]) -> dict[float, ScoreRow]:
    """The scores of the noisy input, by rising level of noise."""
    by_level = {point.value: point.unfiltered for curve in curves for point in curve.points}
    return dict(sorted(by_level.items()))


def figure_of(curves: Sequence[SweepCurve]) -> Figure:
    """All charts side by side, on white."""
    charts = charts_for(curves)
    width_in_charts = max(2, len(charts))
    figure = Figure((_CHART_INCHES * width_in_charts, _CHART_INCHES), layout="constrained")
    (row_of_axes,) = figure.subplots(1, len(charts), squeeze=False)
    for axes, chart in zip(row_of_axes, charts, strict=True):
        plot_sweep(axes, curves, chart)
    handles, labels = row_of_axes[-1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=width_in_charts, frameon=False)
    return figure


def table_of(curves: Sequence[SweepCurve]) -> list[list[Any]]:
    """A header, and a row for each point. Each swept option has a column."""
    first = curves[0].points[0]
    rows = []
    if curves[0].option.is_noise:
        for level, scores in _unfiltered_by_level(curves).items():
            rows.append({"Filter": _UNFILTERED, curves[0].heading: level, **scores})
    elif first.unfiltered:
        rows.append({"Filter": _UNFILTERED, **first.unfiltered})
    for curve in curves:
        for point in curve.points:
            rows.append({"Filter": curve.title, curve.heading: point.value, **point.scores})

    header = ["Filter", *_headings(curves), *first.scores]
    table: list[list[Any]] = [header]
    for row in rows:
        table.append([row.get(column) for column in header])
    return table
