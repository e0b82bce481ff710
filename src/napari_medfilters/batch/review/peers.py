"""Find the scans of a cohort that deserve a look: those unlike their peers, and those with a warning sign.

References
----------
Iglewicz and Hoaglin 1993, "How to detect and handle outliers" (the modified z-score)
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...core.measure.residual_edges import FOLLOWS_EDGES
from ..ledger.receipts import QualityFigures

TITLES = {
    "noise_before": "Noise before",
    "noise_after": "Noise after",
    "noise_left": "Noise left",
    "mean_shift": "Shift of the mean",
    "residual_edges": "Anatomy in the residual",
}
OUTLYING = 3.5  # The modified z-score that Iglewicz and Hoaglin recommend.
FEWEST_PEERS = 4  # Tuned. Among fewer, none is the odd one.
_SIGMAS_PER_MAD = 1.4826  # Derived, for a Gaussian.
# Tuned: the least spread, as a share of a figure's scale. In a uniform cohort, trifles would else stand out.
_LEAST_SPREAD = 0.05


@dataclass(frozen=True)
class Distribution:
    """One figure, among scans of one protocol or modality."""

    figure: str  # A key of `TITLES`.
    values: dict[str, float]  # By the outputs' names.
    scores: dict[str, float]  # Their modified z-scores.


def peer_groups(scans: Mapping[str, QualityFigures]) -> dict[str, dict[str, QualityFigures]]:
    """The scans by protocol, the largest group first. Those of rare protocols are pooled by modality."""
    counts = Counter((each.modality, each.protocol, each.units) for each in scans.values())
    groups = defaultdict[str, dict[str, QualityFigures]](dict)
    for name, each in scans.items():
        is_common = counts[each.modality, each.protocol, each.units] >= FEWEST_PEERS
        title = f"{each.modality} {each.protocol if is_common else ''}".strip() or "Images"
        groups[f"{title} ({each.units})" if each.units else title][name] = each
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))


def distributions(peers: Mapping[str, QualityFigures]) -> list[Distribution]:
    found = []
    noise = float(np.median([each.noise_before or 0 for each in peers.values()]))
    for figure in TITLES:
        stated = ((name, getattr(each, figure)) for name, each in peers.items())
        values = {name: value for name, value in stated if value is not None and math.isfinite(value)}
        if len(values) < 2:
            continue
        numbers = np.array(list(values.values()))
        offsets = numbers - np.median(numbers)
        scale = {"noise_left": 100, "residual_edges": 1}.get(figure, noise)
        spread = max(_SIGMAS_PER_MAD * np.median(abs(offsets)), _LEAST_SPREAD * scale)
        scores = offsets / spread if spread and len(values) >= FEWEST_PEERS else 0 * offsets
        if figure == "residual_edges":  # Only more than noise explains is a fault.
            scores = np.where(numbers > 1, scores.clip(0), 0)
        found.append(Distribution(figure, values, dict(zip(values, scores.tolist(), strict=True))))
    return found


def findings(name: str, figures: QualityFigures, among: list[Distribution]) -> dict[str, float]:
    """What is remarkable about a scan, each with a weight. Any outlier weighs more than a warning sign."""
    scores = {TITLES[each.figure]: each.scores.get(name, 0) for each in among}
    found = {
        f"{title} is unusually {'high' if score > 0 else 'low'}": abs(score)
        for title, score in scores.items()
        if abs(score) > OUTLYING
    }
    if (figures.residual_edges or 0) >= FOLLOWS_EDGES:
        found["The removed part follows the edges"] = 2
    if figures.unsure:
        found["The noise estimate is unsure"] = 1
    return found
