"""The noise model can be audited: its constants are labelled, and "unsure" goes with being wrong."""

import ast
import re
from collections import Counter
from pathlib import Path

import pytest

from napari_medfilters.core import noise
from tests.noise_cases import real_cases, simulated_cases, verdicts

MODULES = [path for path in sorted(Path(noise.__file__).parent.glob("*.py")) if path.stem != "generators"]


@pytest.mark.parametrize("path", MODULES, ids=lambda path: path.stem)
def test_every_constant_is_named_and_says_where_it_comes_from(path):
    source = path.read_text("utf-8")
    lines = source.splitlines()
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.Constant) or type(node.value) not in (int, float):
            continue
        line = lines[node.lineno - 1]
        is_plain = node.value in (0, 0.5, 1, 2) or node.value < 1e-8  # The last guards a division.
        assert is_plain or "share(" in line or re.match(r"\w+ = \S+  # (Derived|Budget|Tuned)", line), line


def test_unsure_estimates_are_far_more_often_wrong():
    counts = Counter(verdicts(simulated_cases() | real_cases()).values())
    wrong_if_sure, wrong_if_unsure = (
        counts[unsure, True] / (counts[unsure, True] + counts[unsure, False]) for unsure in (False, True)
    )
    assert wrong_if_sure < 0.1
    assert wrong_if_unsure > max(0.25, 3 * wrong_if_sure)
    assert counts[True, False] + counts[True, True] < 0.2 * counts.total()
