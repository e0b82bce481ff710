"""A check in plain sentences, and as a table."""

import math
from collections.abc import Iterator

from ...core.measure.model_observer import LesionResult
from ...pipeline.steps import describe
from ...scan.model import RELEASE
from ..parts.findings_text import number
from .run_check import Check, Lesion

CsvRow = list[object]

_SLIGHT, _CLEAR = 0.05, 0.15  # Relative changes of d′ that the verdict calls slight, and clear.
_HARDER = "harder to detect"


def with_unit(value: float, unit: str) -> str:
    return f"{value:g} {unit}".strip()


def heading(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def frequency_unit(check: Check) -> str:
    return f"1/{check.length_unit}"


def power_unit(check: Check) -> str:
    return f"{check.units}² {check.length_unit}²" if check.units else f"{check.length_unit}²"


def _headline_lesions(check: Check) -> list[Lesion]:
    """Return the main lesion, or the nearest size that fitted in the slice, and the next smaller."""
    lesions = check.of_contrast(check.contrast)
    return ([lesion for lesion in lesions if lesion.diameter <= check.diameter] or lesions[:1])[::-1][:2]


def _spots(check: Check) -> str:
    return "spheres" if check.spheres else "spots"


def with_interval(value: float, interval: tuple[float, float]) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(value, *interval)


def verdict(check: Check) -> str:
    """Say how the main lesion's detectability changed, and name other sizes that became clearly harder."""
    main, unit = _headline_lesions(check)[0], check.length_unit
    found, subject = main.result, f"{main.diameter:g} {unit} {_spots(check)}"
    low, high = (round(100 * end) for end in found.kept_interval)
    contrast = f"{_percent(found.kept)} ({low} to {high}) of their contrast"
    if math.isnan(found.detectability_ratio):
        return f"Verdict: {subject} keep {contrast}. This slice has no noise to judge detection by."
    ratio = with_interval(found.detectability_ratio, found.detectability_ratio_interval)
    text = f"Verdict: {subject} are {_change(found)}, with {ratio} times their d′ and {contrast}."
    others = [each for each in check.of_contrast(check.contrast) if each is not main]
    if harder := [f"{each.diameter:g} {unit}" for each in others if _change(each.result) == _HARDER]:
        text += f" Those of {' and '.join(harder)} are clearly harder."
    return text


def _change(found: LesionResult) -> str:
    ratio, (low, high) = found.detectability_ratio, found.detectability_ratio_interval
    if low > 1 and ratio > 1 + _SLIGHT:
        return "easier to detect"
    if high < 1 and ratio < 1 - _SLIGHT:
        return _HARDER if ratio < 1 - _CLEAR else f"slightly {_HARDER}"
    if low > 1 - _CLEAR:
        return "about as easy to detect"
    return f"perhaps harder to detect, but {found.count} of them are too few to tell"


def headline(check: Check) -> str:
    main, *smaller = _headline_lesions(check)
    parts = [
        f"{main.diameter:g} {check.length_unit} {_spots(check)} of {with_unit(main.contrast, check.units)} "
        f"keep {_percent(main.result.kept)} of their contrast"
    ]
    parts += [
        f"{each.diameter:g} {check.length_unit} {_spots(check)} keep {_percent(each.result.kept)}"
        for each in smaller
    ]
    return "; ".join(parts) + "."


def details(check: Check) -> list[str]:
    found, per_length = _headline_lesions(check)[0].result, frequency_unit(check)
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
        start, end = ("off the scale" if math.isnan(edge.f50) else f"{edge.f50:.2g}" for edge in check.edges)
        sentences.append(f"The edge's f50 goes from {start} to {end} {per_length}.")
    return sentences + check.notes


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
    texts = {"Version": RELEASE, "Steps": describe(check.steps), "Note": note, "Verdict": verdict(check)}
    for name, value in texts.items():
        yield [name, "", "", "", value, "", ""]
    for lesion in check.lesions:
        found, kind = lesion.result, (lesion.diameter, lesion.contrast, "")
        yield ["Lesions", *kind, found.count, "", ""]
        yield ["Contrast kept", *kind, found.kept, *found.kept_interval]
        before = found.detectability_before, *found.detectability_before_interval
        yield ["Detectability before", *kind, *before]
        yield ["Detectability after", *kind, found.detectability_after, *found.detectability_after_interval]
        yield ["Detectability ratio", *kind, found.detectability_ratio, *found.detectability_ratio_interval]
    for name, frequency, figure in _noise_and_edges(check):
        yield [name, "", "", frequency, figure, "", ""]


def _noise_and_edges(check: Check) -> Iterator[tuple[str, float | str, float]]:
    for when, spectrum in zip(("before", "after"), check.spectra or (), strict=False):
        yield heading(f"Noise sigma {when}", check.units), "", spectrum.sigma
        yield heading(f"Noise peak {when}", frequency_unit(check)), "", spectrum.peak_frequency
        for frequency, power in zip(spectrum.frequency.tolist(), spectrum.power.tolist(), strict=True):
            yield heading(f"Noise power {when}", power_unit(check)), frequency, power
    for when, edge in zip(("before", "after"), check.edges or (), strict=False):
        yield heading(f"f50 {when}", frequency_unit(check)), "", edge.f50
        yield heading(f"f10 {when}", frequency_unit(check)), "", edge.f10
        for frequency, transfer in zip(edge.frequency.tolist(), edge.transfer.tolist(), strict=True):
            yield f"Edge transfer {when}", frequency, transfer
