"""An estimate that is marked unsure is far more often wrong than one that is not."""

from collections import Counter

from tests.noise_cases import real_cases, simulated_cases, verdicts


def test_unsure_estimates_are_far_more_often_wrong():
    counts = Counter(verdicts(simulated_cases() | real_cases()).values())
    wrong_if_sure, wrong_if_unsure = (
        counts[unsure, True] / (counts[unsure, True] + counts[unsure, False]) for unsure in (False, True)
    )
    assert wrong_if_sure < 0.1
    assert wrong_if_unsure > max(0.25, 3 * wrong_if_sure)
    assert counts[True, False] + counts[True, True] < 0.2 * counts.total()
