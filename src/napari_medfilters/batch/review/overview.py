"""overview.html: a cohort's figures and pictures in one file, which needs no network and runs no script.

The scans that deserve a look come first: those unlike their peers, and those with a warning sign.
This module finds them, and overview.html.jinja lays out the page.

References
----------
Esteban et al. 2017, doi:10.1371/journal.pone.0184661 (MRIQC's group report, which the layout follows)
Iglewicz and Hoaglin 1993, "How to detect and handle outliers" (the modified z-score)
"""

import base64
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import jinja2
import numpy as np

from ...core.measure.residual_edges import FOLLOWS_EDGES
from ...scan.model import RELEASE, SOFTWARE
from ..ledger.receipts import QualityFigures, Receipt
from .measuring import PANEL_SIDE

# By these first bytes, a later run knows the page for its own.
OPENING = f'<!DOCTYPE html>\n<html lang="en">\n<meta name="generator" content="{SOFTWARE}">\n'
PICTURES_CAUTION = (
    "Some pictures may show burned-in names. Check them before you share the page, "
    "or run the batch again without --all-pictures."
)

_TITLES = {
    "noise_before": "Noise before",
    "noise_after": "Noise after",
    "noise_left": "Noise left",
    "mean_shift": "Shift of the mean",
    "residual_edges": "Anatomy in the residual",
}
# Of the figures that are not in the scan's units.
_OWN_UNITS = {"noise_left": "%", "residual_edges": ""}
_OWN_SCALES = {"noise_left": 100, "residual_edges": 1}

_OUTLYING = 3.5  # The modified z-score that Iglewicz and Hoaglin recommend.
_FEWEST_PEERS = 4  # Tuned. Among fewer, none is the odd one.
_SIGMAS_PER_MAD = 1.4826  # Derived, for a Gaussian.
# Tuned: the least spread, as a share of a figure's scale. In a uniform cohort, trifles would else stand out.
_LEAST_SPREAD = 0.05

_MANY_DOTS = 80  # From here, smaller ones keep the box visible.
_GOLDEN = 0.618034  # Its multiples scatter dots evenly.
_LONGEST_NUMBER = 9  # Characters, without an exponent.

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__, package_path=""),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)


def overview(
    receipts: Mapping[str, Receipt],
    failures: Sequence[str],
    picture_of: Callable[[str], Path],
    methods: str,
) -> Iterator[str]:
    """Yield the page in parts, so that one picture at a time is in memory. Names are the outputs'."""
    filtered = {name: receipt.figures for name, receipt in receipts.items() if receipt.steps}
    groups = []
    remarks: dict[str, dict[str, float]] = {name: {} for name in receipts}
    for title, peers in peer_groups(filtered).items():
        among = distributions(peers)
        for name, figures in peers.items():
            remarks[name] = findings(name, figures, among)
        if among:
            groups.append(_Group(title, len(peers), [_BoxPlot(distribution) for distribution in among]))

    sections = _sections(receipts, remarks)
    in_page_order = chain.from_iterable(sections.values())
    unsafe = [name for name, receipt in receipts.items() if not receipt.is_safe_to_show]
    return _TEMPLATES.get_template("overview.html.jinja").generate(
        opening=OPENING,
        receipts=receipts,
        remarks=remarks,
        sections=sections,
        numbers={name: number for number, name in enumerate(in_page_order, 1)},
        groups=groups,
        failures=failures,
        methods=methods,
        pictures_unsafe_scans=any(picture_of(name).exists() for name in unsafe),
        has_unsafe_scans=any(name in filtered for name in unsafe),
        encoded_picture=lambda name: _base64(picture_of(name)),
        amount=_amount,
        titles=_TITLES,
        pictures_caution=PICTURES_CAUTION,
        follows_edges=FOLLOWS_EDGES,
        panel_side=PANEL_SIDE,
        release=RELEASE,
    )


@dataclass(frozen=True)
class Distribution:
    """One figure, among scans of one protocol or modality."""

    figure: str  # A key of `_TITLES`.
    units: str  # Of the scans.
    values: dict[str, float]  # By the outputs' names.
    scores: dict[str, float]  # Their modified z-scores.


def peer_groups(scans: Mapping[str, QualityFigures]) -> dict[str, dict[str, QualityFigures]]:
    """The scans by protocol, the largest group first. Those of rare protocols are pooled by modality."""
    counts = Counter((each.modality, each.protocol, each.units) for each in scans.values())
    groups: dict[str, dict[str, QualityFigures]] = defaultdict(dict)
    for name, figures in scans.items():
        title = figures.modality
        if counts[figures.modality, figures.protocol, figures.units] >= _FEWEST_PEERS:
            title += f" {figures.protocol}"
        title = title.strip() or "Images"
        if figures.units:
            title += f" ({figures.units})"
        groups[title][name] = figures
    largest_first = sorted(groups, key=lambda title: len(groups[title]), reverse=True)
    return {title: groups[title] for title in largest_first}


def distributions(peers: Mapping[str, QualityFigures]) -> list[Distribution]:
    """One for each figure that at least two of the peers have."""
    units = next(iter(peers.values())).units
    typical_noise = float(np.median([figures.noise_before or 0 for figures in peers.values()]))
    found = []
    for figure in _TITLES:
        values = {}
        for name, figures in peers.items():
            value = getattr(figures, figure)
            if value is not None and math.isfinite(value):
                values[name] = value
        if len(values) < 2:
            continue
        numbers = np.array(list(values.values()))
        scores = _modified_z_scores(numbers, scale=_OWN_SCALES.get(figure, typical_noise))
        if figure == "residual_edges":  # Only more than noise explains is a fault.
            scores = np.where(numbers > 1, scores.clip(0), 0)
        scores_by_name = dict(zip(values, scores.tolist(), strict=True))
        found.append(Distribution(figure, units, values, scores_by_name))
    return found


def _modified_z_scores(numbers: np.ndarray, scale: float) -> np.ndarray:
    offsets = numbers - np.median(numbers)
    spread = max(_SIGMAS_PER_MAD * np.median(abs(offsets)), _LEAST_SPREAD * scale)
    if spread == 0 or len(numbers) < _FEWEST_PEERS:
        return np.zeros(len(numbers))
    return offsets / spread


def findings(name: str, figures: QualityFigures, among: list[Distribution]) -> dict[str, float]:
    """What is remarkable about a scan, each with a weight. Any outlier weighs more than a warning sign."""
    found = {}
    for distribution in among:
        score = distribution.scores.get(name, 0)
        if abs(score) > _OUTLYING:
            direction = "high" if score > 0 else "low"
            found[f"{_TITLES[distribution.figure]} is unusually {direction}"] = abs(score)
    if figures.residual_edges is not None and figures.residual_edges >= FOLLOWS_EDGES:
        found["The removed part follows the edges"] = 2
    if figures.unsure:
        found["The noise estimate is unsure"] = 1
    return found


def _sections(
    receipts: Mapping[str, Receipt], remarks: Mapping[str, Mapping[str, float]]
) -> dict[str, list[str]]:
    """The scans under their headings, the most remarkable first."""
    weights = {name: max(remarks[name].values(), default=0) for name in receipts}
    sections: dict[str, list[str]] = {"Outliers": [], "Warning signs": [], "Unremarkable": [], "Copied": []}
    for name in sorted(receipts, key=lambda name: weights[name], reverse=True):
        if not receipts[name].steps:
            sections["Copied"].append(name)
        elif weights[name] > _OUTLYING:
            sections["Outliers"].append(name)
        elif weights[name] > 0:
            sections["Warning signs"].append(name)
        else:
            sections["Unremarkable"].append(name)
    return sections


@dataclass(frozen=True)
class _Dot:
    name: str
    value: float
    y: int
    is_outlier: bool


class _BoxPlot:
    """The geometry of a box plot with a dot for each scan, in pixels."""

    width = 220
    height = 56
    margin = 8
    box_height = height - 2 * margin

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution
        values = list(distribution.values.values())
        self.low, self.high = np.percentile(values, (0, 100))
        self.lower_quartile, self.median, self.upper_quartile = np.percentile(values, (25, 50, 75))
        self.dot_radius = 3 if len(values) < _MANY_DOTS else 1.5

    def x(self, value: float) -> float:
        share = 0.5
        if self.high > self.low:
            share = (value - self.low) / (self.high - self.low)
        return round(self.margin + share * (self.width - 2 * self.margin), 1)

    def label(self, value: float) -> str:
        return _amount(self.distribution.figure, value, self.distribution.units)

    def dots(self) -> Iterator[_Dot]:
        """Outliers come last, so that they lie on top."""
        scores = self.distribution.scores
        band_height = self.box_height - 10  # So that the dots stay inside the box.
        for turn, name in enumerate(sorted(scores, key=lambda name: abs(scores[name]))):
            scatter = (0.5 + turn * _GOLDEN) % 1
            y = round(self.margin + scatter * band_height)
            yield _Dot(name, self.distribution.values[name], y, is_outlier=abs(scores[name]) > _OUTLYING)


@dataclass(frozen=True)
class _Group:
    title: str
    scan_count: int
    plots: list[_BoxPlot]


def _amount(figure: str, value: float, units: str) -> str:
    """A figure's value, rounded and with its units."""
    digits = 2 if abs(value) < 1 else 3
    number = np.format_float_positional(value, digits, fractional=False, trim="-")
    if len(number) > _LONGEST_NUMBER:
        number = f"{value:.2g}"
    return f"{number} {_OWN_UNITS.get(figure, units)}".strip()


def _base64(file: Path) -> str:
    """Empty if there is no such file."""
    try:
        return base64.b64encode(file.read_bytes()).decode()
    except FileNotFoundError:
        return ""
