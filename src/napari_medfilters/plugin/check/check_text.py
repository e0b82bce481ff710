"""A check in plain sentences, and as a table."""

import math
from collections.abc import Iterator
from functools import partial

from ...core.measure.edge_response import EdgeResponse
from ...core.measure.model_observer import LesionResult
from ...pipeline.steps import describe
from ...scan.model import RELEASE
from ..parts.findings_text import number
from .run_check import Check, Lesion

CsvRow = list[object]

_SLIGHT = 0.05  # Relative changes of d′ that the verdict calls slight, and clear.
_CLEAR = 0.15
_HARDER = "harder to detect"


def with_unit(value: float, unit: str) -> str:
    return f"{value:g} {unit}".strip()


def heading(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def frequency_unit(check: Check) -> str:
    return f"1/{check.length_unit}"


def power_unit(check: Check) -> str:
    area = f"{check.length_unit}²"
    return f"{check.units}² {area}" if check.units else area


def with_interval(value: float, interval: tuple[float, float]) -> str:
    low, high = interval
    return f"{value:.2f} ({low:.2f} to {high:.2f})"


def _main_lesion(check: Check) -> Lesion:
    """The lesion of the chosen size and contrast, or the nearest size that fitted in the slice."""
    lesions = check.of_contrast(check.contrast)  # From small to large.
    fitting = [lesion for lesion in lesions if lesion.diameter <= check.diameter]
    return fitting[-1] if fitting else lesions[0]


def _name(lesion: Lesion, check: Check) -> str:
    """Such as "4 mm spots"."""
    shape = "spheres" if check.spheres else "spots"
    return f"{lesion.diameter:g} {check.length_unit} {shape}"


def verdict(check: Check) -> str:
    """Say how the main lesion's detectability changed, and name other sizes that became clearly harder."""
    main = _main_lesion(check)
    found = main.result
    subject = _name(main, check)
    low, high = (round(100 * end) for end in found.kept_interval)
    contrast = f"{_percent(found.kept)} ({low} to {high}) of their contrast"
    if math.isnan(found.detectability_ratio):
        return f"Verdict: {subject} keep {contrast}. This slice has no noise to judge detection by."
    ratio = with_interval(found.detectability_ratio, found.detectability_ratio_interval)
    text = f"Verdict: {subject} are {_change(found)}, with {ratio} times their d′ and {contrast}."

    harder = []
    for lesion in check.of_contrast(check.contrast):
        if lesion is not main and _change(lesion.result) == _HARDER:
            harder.append(f"{lesion.diameter:g} {check.length_unit}")
    if harder:
        text += f" Those of {' and '.join(harder)} are clearly harder."
    return text


def _change(found: LesionResult) -> str:
    ratio = found.detectability_ratio
    low, high = found.detectability_ratio_interval
    if low > 1 and ratio > 1 + _SLIGHT:
        return "easier to detect"
    if high < 1 and ratio < 1 - _CLEAR:
        return _HARDER
    if high < 1 and ratio < 1 - _SLIGHT:
        return f"slightly {_HARDER}"
    if low > 1 - _CLEAR:
        return "about as easy to detect"
    return f"perhaps harder to detect, but {found.count} of them are too few to tell"


def headline(check: Check) -> str:
    """Say how much contrast the main lesion keeps, and the next smaller one."""
    main = _main_lesion(check)
    contrast = with_unit(main.contrast, check.units)
    text = f"{_name(main, check)} of {contrast} keep {_percent(main.result.kept)} of their contrast"
    smaller = [lesion for lesion in check.of_contrast(check.contrast) if lesion.diameter < main.diameter]
    if smaller:
        next_smaller = smaller[-1]
        text += f"; {_name(next_smaller, check)} keep {_percent(next_smaller.result.kept)}"
    return f"{text}."


def details(check: Check) -> list[str]:
    found = _main_lesion(check).result
    per_length = frequency_unit(check)
    sentences = [
        f"A channelised Hotelling observer's d′ goes from "
        f"{found.detectability_before:.1f} to {found.detectability_after:.1f}."
    ]
    if check.spectra:
        before, after = check.spectra
        left = f"{number(after.sigma)} {check.units}".strip()
        sentences.append(
            f"The noise goes from {number(before.sigma)} to {left}, "
            f"and its peak from {before.peak_frequency:.2g} to {after.peak_frequency:.2g} {per_length}."
        )
    if check.edges:
        start, end = (_f50(edge) for edge in check.edges)
        sentences.append(f"The edge's f50 goes from {start} to {end} {per_length}.")
    return sentences + check.notes


def _f50(edge: EdgeResponse) -> str:
    return "off the scale" if math.isnan(edge.f50) else f"{edge.f50:.2g}"


def _percent(share: float) -> str:
    return f"{round(100 * share)} %"


def figures(check: Check, note: str) -> Iterator[CsvRow]:
    """Yield the CSV rows in long format, one value to a row, so that any program can read them."""
    yield [
        "Measure",
        heading("Diameter", check.length_unit),
        heading("Contrast", check.units),
        heading("Frequency", frequency_unit(check)),
        "Value",
        "95 % low",
        "95 % high",
    ]
    yield _row("Version", RELEASE)
    yield _row("Steps", describe(check.steps))
    yield _row("Note", note)
    yield _row("Verdict", verdict(check))
    for lesion in check.lesions:
        found = lesion.result
        row = partial(_row, diameter=lesion.diameter, contrast=lesion.contrast)
        yield row("Lesions", found.count)
        yield row("Contrast kept", found.kept, found.kept_interval)
        yield row("Detectability before", found.detectability_before, found.detectability_before_interval)
        yield row("Detectability after", found.detectability_after, found.detectability_after_interval)
        yield row("Detectability ratio", found.detectability_ratio, found.detectability_ratio_interval)
    if check.spectra:
        for when, spectrum in zip(("before", "after"), check.spectra, strict=True):
            yield _row(heading(f"Noise sigma {when}", check.units), spectrum.sigma)
            yield _row(heading(f"Noise peak {when}", frequency_unit(check)), spectrum.peak_frequency)
            for frequency, power in zip(spectrum.frequency.tolist(), spectrum.power.tolist(), strict=True):
                yield _row(heading(f"Noise power {when}", power_unit(check)), power, frequency=frequency)
    if check.edges:
        for when, edge in zip(("before", "after"), check.edges, strict=True):
            yield _row(heading(f"f50 {when}", frequency_unit(check)), edge.f50)
            yield _row(heading(f"f10 {when}", frequency_unit(check)), edge.f10)
            for frequency, transfer in zip(edge.frequency.tolist(), edge.transfer.tolist(), strict=True):
                yield _row(f"Edge transfer {when}", transfer, frequency=frequency)


def _row(
    measure: str,
    value: object,
    interval: tuple[object, object] = ("", ""),
    *,
    diameter: object = "",
    contrast: object = "",
    frequency: object = "",
) -> CsvRow:
    low, high = interval
    return [measure, diameter, contrast, frequency, value, low, high]
