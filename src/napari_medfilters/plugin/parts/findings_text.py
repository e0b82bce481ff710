"""Format the values that a filter estimated or chose, for the status line."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.engine.monitor import Report
from ...core.noise.impulse_density import FEWEST_IMPULSES

_IN_IMAGE_UNITS = {
    "kappa": "K",
    "sigma": "noise sigma",
    "split": "split",
    "merge": "merge",
    "threshold": "threshold",
}
_MOST_NAMED = 4
UNSURE = "too little plain tissue shows the noise alone"
IF_UNSURE = "Draw a region in uniform tissue, and give its deviation as Sigma."
NOISE_KINDS = {"gaussian": "Gaussian", "rician": "Rician", "signal-dependent": "signal-dependent"}


def median_of(reports: Sequence[Report], key: str) -> Any:
    """Return the median of one value over the slices' reports."""
    in_order = sorted(_values(reports, key))
    return in_order[len(in_order) // 2]


def _values(reports: Sequence[Mapping[str, Any]], key: str) -> list[Any]:
    return [report[key] for report in reports]


def _commonest(reports: Sequence[Report], key: str) -> Any:
    return statistics.mode(_values(reports, key))


def _range_of(reports: Sequence[Report], key: str, unit: str = "", factor: float = 1) -> str:
    """Return one value's range over the slices, such as "3 to 5 HU", or "3 HU" if its ends read the same."""
    values = _values(reports, key)
    low = number(factor * min(values))
    high = number(factor * max(values))
    text = low if low == high else f"{low} to {high}"
    return f"{text} {unit}".strip()


def _in_slices(count: int, total: int) -> str:
    """Return the words to add for something that was not found in all slices."""
    if count < total:
        return f" in {count} of {total} slices"
    return ""


def summarise_reports(reports: Sequence[Report], units: str) -> str:
    """Summarise the reports in a sentence or two. A value that differs between slices is given as a range."""
    if not reports:
        return ""
    reported = reports[0].keys()
    if "steps" in reported:
        return _summarise_denoising(reports, units)

    parts = []
    for key, label in _IN_IMAGE_UNITS.items():
        if key in reported:
            parts.append(f"{label} {_range_of(reports, key, units)}")
    if "low" in reported:
        parts.append(f"low end {_range_of(reports, 'low', units)}")
        parts.append(f"high end {_range_of(reports, 'high', units)}")
    if "iterations" in reported:
        is_always_one = all(report["iterations"] == 1 for report in reports)
        parts.append(_range_of(reports, "iterations", "step" if is_always_one else "steps"))
    if "weights" in reported:
        mean_weights = np.mean(_values(reports, "weights"), axis=0)
        parts.append("disk weights " + ", ".join(f"{weight:.2f}" for weight in mean_weights))
    if "field_ratio" in reported:
        parts.append(f"the field's highest value is {_range_of(reports, 'field_ratio')} times its lowest")
    if "zero_filled" in reported:
        parts.append(_zero_filling(reports))
    if "impulse_density" in reported:
        impulses = _impulses(reports)
        parts.append(f"found {impulses}" if impulses else "found no impulses")
    text = ", ".join(parts)
    sentence = f"{text[:1].upper()}{text[1:]}."  # str.capitalize would lower the K and the units.
    return f"{sentence} {unsure_note(reports)}".strip()


def _zero_filling(reports: Sequence[Report]) -> str:
    filled = [factors for factors in _values(reports, "zero_filled") if max(factors) > 1]
    if not filled:
        return "found no zero filling"
    factors = " x ".join(f"{factor:.2g}" for factor in np.median(filled, axis=0))
    return f"zero-filled by {factors}{_in_slices(len(filled), len(reports))}"


def _impulses(reports: Sequence[Report]) -> str:
    """Return the share of impulses in words, or nothing if no slice has enough to count."""
    if not any(report.get("impulse_density", 0) > FEWEST_IMPULSES for report in reports):
        return ""
    return f"{_range_of(reports, 'impulse_density', unit='%', factor=100)} impulses"


def _summarise_denoising(reports: Sequence[Report], units: str) -> str:
    found = []
    noise = _commonest(reports, "noise")
    if noise != "none":
        kind = " ".join(NOISE_KINDS.get(word, word) for word in noise.split())
        found.append(f"{kind} noise of sigma {_range_of(reports, 'sigma', units)}")
    impulses = _impulses(reports)
    if impulses:
        found.append(impulses)
    if not found:
        found.append("no noise")
    sentences = [f"Found {' and '.join(found)}."]

    steps = _commonest(reports, "steps")
    if steps:
        sentences.append(f"Used: {', '.join(steps)}.")
    else:
        sentences.append("Nothing was changed.")

    alone = sorted({volume for report in reports for volume in report.get("alone", ())})
    if alone:
        which = ", ".join(str(volume) for volume in alone)
        if len(alone) > _MOST_NAMED:
            which = f"{len(alone)} of them"
        sentences.append(f"Volumes that the others would hardly help got Auto denoise: {which}.")

    sentences.append(unsure_note(reports))
    return " ".join(sentences).strip()


def unsure_note(reports: Sequence[Report]) -> str:
    """Return what to say if noise estimates were unsure, or nothing."""
    verdicts = [report["unsure"] for report in reports if "unsure" in report]
    if not any(verdicts):
        return ""
    where = _in_slices(sum(verdicts), len(verdicts))
    return f"Unsure{where}: {UNSURE}, so less was removed. {IF_UNSURE}"


def number(value: float) -> str:
    """Three significant digits, without an exponent for everyday sizes."""
    if 100 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:.3g}"


def escape_label(text: str) -> str:
    """Escape text for Matplotlib, which reads $...$ as a formula and hides labels that start with _."""
    return " " + text.replace("$", r"\$")
