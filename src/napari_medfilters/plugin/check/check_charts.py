"""The charts of a check, for the dock and the report alike."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..parts.findings_text import escape_label, number
from .check_text import frequency_unit, heading, power_unit, with_unit
from .run_check import Check, Lesion, WholeSlice

Chart = Callable[[Check, Axes], None]

_SIDES = "Before", "After"
_MARKERS = "vo^"  # So that the contrasts differ in more than colour.
_GAP = 0.06  # Between pictures, as a share of one.

SPOTS = "Spots"  # The one chart that shows pixels of the scan.


def charts_of(check: Check) -> dict[str, Chart]:
    charts: dict[str, Chart] = {"Kept": _kept, SPOTS: _spots, "d′": _detectability}
    if check.spectra:
        charts["Noise"] = _spectra
    if check.edges:
        charts["Edge"] = _edges
    return charts


def whole_slice_figure(shown: WholeSlice, units: str) -> Figure:
    """Before, after, and the residual in a window of its own."""
    residual = shown.before.astype(float) - shown.after
    sizes = abs(residual[np.isfinite(residual) & (residual != 0)])
    reach = float(np.percentile(sizes, 99)) if sizes.size else 1.0
    rows, columns = residual.shape
    height_over_width = np.clip(shown.aspect * rows / columns, 0.3, 2)
    figure = Figure((10, 3.3 * height_over_width + 0.3), layout="constrained")
    residual_title = escape_label(f"Residual (before minus after), ±{number(reach)} {units}")
    panels = [
        ("Before", shown.before, shown.window),
        ("After", shown.after, shown.window),
        (residual_title, residual, (-reach, reach)),
    ]
    for axes, (title, picture, (low, high)) in zip(figure.subplots(1, 3), panels, strict=True):
        axes.imshow(picture, "gray", vmin=low, vmax=high, aspect=shown.aspect)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return figure


def _kept(check: Check, axes: Axes) -> None:
    contrasts = sorted({lesion.contrast for lesion in check.lesions})
    for contrast, marker in zip(contrasts, _MARKERS, strict=False):
        lesions = check.of_contrast(contrast)
        percents = 100 * np.array([(each.result.kept, *each.result.kept_interval) for each in lesions])
        label = with_unit(contrast, check.units) if check.units else f"Contrast {contrast:g}"
        _by_diameter(axes, lesions, percents, marker, label)
    _label_diameters(check, axes)
    bottom, top = axes.get_ylim()
    axes.set(ylabel="Contrast kept (%)", ylim=(min(0, bottom), max(105, top)))


def _detectability(check: Check, axes: Axes) -> None:
    lesions = check.of_contrast(check.contrast)
    results = [each.result for each in lesions]
    before = [(each.detectability_before, *each.detectability_before_interval) for each in results]
    after = [(each.detectability_after, *each.detectability_after_interval) for each in results]
    for figures, marker, side in zip((before, after), _MARKERS, _SIDES, strict=False):
        finite = np.where(np.isfinite(figures), figures, np.nan)
        _by_diameter(axes, lesions, finite, marker, label=side)
    _label_diameters(check, axes)
    contrast = with_unit(check.contrast, check.units)
    axes.set(ylabel=escape_label(f"Hotelling d′ at {contrast}"), ylim=(0, None))


def _by_diameter(axes: Axes, lesions: list[Lesion], figures: np.ndarray, marker: str, label: str) -> None:
    """`figures` has each lesion's value and the ends of its interval."""
    values, lows, highs = figures.T
    diameters = [each.diameter for each in lesions]
    errors = values - lows, highs - values
    axes.errorbar(diameters, values, errors, marker=marker, markersize=4, label=escape_label(label))


def _label_diameters(check: Check, axes: Axes) -> None:
    diameters = sorted({each.diameter for each in check.lesions})
    axes.set(xscale="log", xlabel=heading("Diameter", check.length_unit))
    axes.set_xticks(diameters, [f"{diameter:g}" for diameter in diameters])
    axes.minorticks_off()
    axes.grid(alpha=0.25)


def _spots(check: Check, axes: Axes) -> None:
    """Show a typical lesion of each size, each windowed around the level of its tissue."""
    lesions = check.of_contrast(check.contrast)
    pitch = 1 + _GAP
    reach = 2.5 * abs(check.contrast)
    for column, lesion in enumerate(lesions):
        level = np.nanmedian(lesion.before)
        for row, picture in enumerate((lesion.before, lesion.after, lesion.signal + level)):
            x = column * pitch
            y = row * pitch
            extent = x - 0.5, x + 0.5, y + 0.5, y - 0.5
            axes.imshow(picture, "gray", vmin=level - reach, vmax=level + reach, extent=extent)
    axes.set(xlim=(-0.5, len(lesions) * pitch - 0.5 - _GAP), ylim=(2 * pitch + 0.5, -0.5), frame_on=False)

    diameters = [f"{lesion.diameter:g} {check.length_unit}" for lesion in lesions]
    axes.set_xticks(pitch * np.arange(len(lesions)), diameters)
    axes.set_yticks([0, pitch, 2 * pitch], (*_SIDES, "Left of it"), rotation=90, verticalalignment="center")
    contrast = with_unit(check.contrast, check.units)
    axes.set_xlabel(escape_label(f"A spot of {contrast} is in the middle of each"))
    axes.tick_params(length=0)


def _spectra(check: Check, axes: Axes) -> None:
    assert check.spectra is not None
    before, after = check.spectra
    for side, spectrum in zip(_SIDES, check.spectra, strict=True):
        axes.plot(spectrum.frequency, spectrum.power, label=side)
    if 0 < after.power.max() < before.power.max() / 2:  # Rescale, to show a change of shape.
        scaled = after.power * (before.power.max() / after.power.max())
        axes.plot(after.frequency, scaled, ":", color="C1", label="After, enlarged")
    _label_frequencies(check, axes, heading("Noise power", power_unit(check)))


def _edges(check: Check, axes: Axes) -> None:
    assert check.edges is not None
    for side, edge in zip(_SIDES, check.edges, strict=True):
        axes.plot(edge.frequency, edge.transfer, label=side)
    _label_frequencies(check, axes, "Edge transfer")


def _label_frequencies(check: Check, axes: Axes, measure: str) -> None:
    axes.set(xlabel=heading("Frequency", frequency_unit(check)), ylabel=escape_label(measure))
    nyquist = 0.5 / max(check.pixel_size)
    axes.set(xlim=(0, nyquist), ylim=(0, None))
    axes.grid(alpha=0.25)
