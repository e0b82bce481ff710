"""Format the values that a filter estimated or chose, for the status line."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.engine.monitor import Report
from ...core.filters.denoising.slab_denoising import FEWEST_IMPULSES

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
    return sorted(_values(reports, key))[len(reports) // 2]


def _values(reports: Sequence[Mapping[str, Any]], key: str) -> list[Any]:
    return [report[key] for report in reports]


def summarise_reports(reports: Sequence[Report], units: str) -> str:
    """Summarise the reports in a sentence or two. A value that differs between slices is given as a range."""
    if not reports:
        return ""

    def span(key: str, factor: float = 1, unit: str = units) -> str:
        values = [factor * value for value in _values(reports, key)]
        ends = dict.fromkeys(number(end) for end in (min(values), max(values)))
        return f"{' to '.join(ends)} {unit}".strip()

    first = reports[0]
    impulses = f"{span('impulse_density', 100, '%')} impulses" if "impulse_density" in first else ""
    has_impulses = any(report.get("impulse_density", 0) > FEWEST_IMPULSES for report in reports)
    if "steps" in first:
        return _summarise_denoising(reports, span("sigma"), impulses if has_impulses else "")
    parts = [f"{label} {span(key)}" for key, label in _IN_IMAGE_UNITS.items() if key in first]
    if "low" in first:
        parts.append(f"low end {span('low')}, high end {span('high')}")
    if "iterations" in first:
        parts.append(
            span("iterations", unit="step" if all(r["iterations"] == 1 for r in reports) else "steps")
        )
    if "weights" in first:
        parts.append(
            "disk weights " + ", ".join(f"{w:.2f}" for w in np.mean([r["weights"] for r in reports], axis=0))
        )
    if "field_ratio" in first:
        parts.append(f"the field's highest value is {span('field_ratio', unit='')} times its lowest")
    if "zero_filled" in first:
        filled = [factors for factors in _values(reports, "zero_filled") if max(factors) > 1]
        by = " x ".join(f"{factor:.2g}" for factor in np.median(filled or [[1]], axis=0))
        where = f" in {len(filled)} of {len(reports)} slices" if len(filled) < len(reports) else ""
        parts.append(f"zero-filled by {by}{where}" if filled else "found no zero filling")
    if impulses:
        parts.append(f"found {impulses}" if has_impulses else "found no impulses")
    text = ", ".join(parts)
    return f"{text[:1].upper()}{text[1:]}."


def _summarise_denoising(reports: Sequence[Report], sigma: str, impulses: str) -> str:
    kind, steps = (Counter(_values(reports, key)).most_common(1)[0][0] for key in ("noise", "steps"))
    found = []
    if kind != "none":
        found.append(
            f"{' '.join(NOISE_KINDS.get(word, word) for word in kind.split())} noise of sigma {sigma}"
        )
    if impulses:
        found.append(impulses)
    sentences = [f"Found {' and '.join(found) or 'no noise'}."]
    sentences.append(f"Used: {', '.join(steps)}." if steps else "Nothing was changed.")
    if alone := sorted({volume for report in reports for volume in report.get("alone", ())}):
        which = ", ".join(map(str, alone)) if len(alone) <= _MOST_NAMED else f"{len(alone)} of them"
        sentences.append(f"Volumes that the others would hardly help got Auto denoise: {which}.")
    if unsure := sum(report["unsure"] for report in reports):
        where = f" in {unsure} of {len(reports)} slices" if unsure < len(reports) else ""
        sentences.append(f"Unsure{where}: {UNSURE}, so less was removed. {IF_UNSURE}")
    return " ".join(sentences)


def number(value: float) -> str:
    """Three significant digits, without an exponent for everyday sizes."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def escape_label(text: str) -> str:
    """Escape text for Matplotlib, which reads $...$ as a formula and hides labels that start with _."""
    return " " + text.replace("$", r"\$")
