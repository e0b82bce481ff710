"""Branch-free networks: for the median, minimum, maximum or mean of any footprint, and to sort 3x3 windows.

A `Network` computes several vertically adjacent outputs at once. Their windows overlap, so most of the
sorting is done once and shared.

References
----------
Adams 2021, "Fast median filters using separable sorting networks"
"""

from functools import reduce
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .compile import finite_kernel, inlined

Offset = tuple[int, int, int]
Statistic = Literal["median", "min", "max", "mean"]
Node = tuple[str, int, int] | tuple[str, int, int, int]

# The distance between the nine rows of sorted 3x3 windows, in one flat array. As a constant, it shows LLVM
# that none overlap.
PITCH = 544
WIDEST = 512


class Network:
    """`nodes` lists ("load", z, y, x), and ("min", a, b), "max" or "add" of earlier nodes.

    A mean's outputs are its sums.
    """

    def __init__(self, statistic: Statistic, offsets: tuple[Offset, ...], rows: int) -> None:
        self._numbers: dict[Node, int] = {}
        windows = [frozenset((z, y + row, x) for z, y, x in offsets) for row in range(rows)]
        if statistic == "median":
            self.outputs = self._medians(windows, seen=frozenset(), candidates=[], rank=len(offsets) // 2)
        else:
            operation = "add" if statistic == "mean" else statistic
            self.outputs = [self._folded(operation, window) for window in windows]
        self.nodes = list(self._numbers)

    def needed(self) -> list[int]:
        """The nodes that an output depends on, in order. Sorting leaves many that none does."""
        live = set(self.outputs)
        for number in reversed(range(len(self.nodes))):
            operation, *operands = self.nodes[number]
            if number in live and operation != "load":
                live.update(operands)
        return sorted(live)

    def _node(self, node: Node) -> int:
        """Asking twice for the same operation gives the same node: this is how work is shared."""
        return self._numbers.setdefault(node, len(self._numbers))

    def _rows(self, offsets: frozenset[Offset]) -> list[list[int]]:
        """Loads by row, each from its middle outwards, so that short rows are prefixes of long ones."""
        middle = sum(x for _, _, x in offsets) / max(len(offsets), 1)

        def loading_order(offset: Offset) -> tuple[float, ...]:
            z, y, x = offset
            return y, z, abs(x - middle), x

        rows: dict[int, list[int]] = {}
        for z, y, x in sorted(offsets, key=loading_order):
            rows.setdefault(y, []).append(self._node(("load", z, y, x)))
        return list(rows.values())

    def _folded(self, operation: str, window: frozenset[Offset]) -> int:
        """Combine the pixels of each row, and then the rows."""

        def combine(a: int, b: int) -> int:
            return self._node((operation, a, b))

        rows = [reduce(combine, row) for row in self._rows(window)]
        return reduce(combine, rows)

    def _merge(self, a: list[int], b: list[int]) -> list[int]:
        """Batcher's odd-even merge of two sorted lists of any length."""
        if not a or not b:
            return a + b
        if len(a) == len(b) == 1:
            return [self._node(("min", a[0], b[0])), self._node(("max", a[0], b[0]))]
        even = self._merge(a[::2], b[::2])
        odd = self._merge(a[1::2], b[1::2])
        merged = [even[0]]
        for index in range(max(len(even) - 1, len(odd))):
            merged += self._merge(odd[index : index + 1], even[index + 1 : index + 2])
        return merged

    def _merge_all(self, lists: list[list[int]]) -> list[int]:
        if not lists:
            return []
        if len(lists) == 1:
            return lists[0]
        half = len(lists) // 2
        return self._merge(self._merge_all(lists[:half]), self._merge_all(lists[half:]))

    def _sorted(self, nodes: list[int]) -> list[int]:
        return self._merge_all([[node] for node in nodes])

    def _medians(
        self, windows: list[frozenset[Offset]], seen: frozenset[Offset], candidates: list[int], rank: int
    ) -> list[int]:
        """Merge in what all `windows` share, forget what cannot be a median, then halve the group."""
        shared = frozenset.intersection(*windows)
        rows = [self._sorted(row) for row in self._rows(shared - seen)]
        candidates = self._merge(candidates, self._merge_all(rows))
        unseen = len(windows[0]) - len(shared)
        too_low = max(0, rank - unseen)
        candidates = candidates[too_low : rank + 1]
        if len(windows) == 1:
            return candidates
        half = len(windows) // 2
        upper = self._medians(windows[:half], shared, candidates, rank - too_low)
        lower = self._medians(windows[half:], shared, candidates, rank - too_low)
        return upper + lower


@inlined
def at(row: int, x: int) -> np.uint64:
    """A flat index. Unsigned, because a test for negative ones would turn vector loads into gathers."""
    return np.uint64(row * PITCH + x)


@inlined
def sorted_three(a: float, b: float, c: float) -> tuple[float, float, float]:
    a, b = min(a, b), max(a, b)
    b, c = min(b, c), max(b, c)
    return min(a, b), max(a, b), c


@finite_kernel
def sort_windows(up: NDArray, row: NDArray, down: NDArray, count: int, ordered: NDArray) -> None:
    """Sort `count` windows, at most `WIDEST`, into the nine rows of `ordered`, by 25 exchanges each."""
    for x in range(count):
        a, b, c = sorted_three(up[x], up[x + 1], up[x + 2])
        d, e, f = sorted_three(row[x], row[x + 1], row[x + 2])
        g, h, i = sorted_three(down[x], down[x + 1], down[x + 2])
        a, d, g = sorted_three(a, d, g)
        b, e, h = sorted_three(b, e, h)
        c, f, i = sorted_three(c, f, i)
        b, d = min(b, d), max(b, d)
        f, h = min(f, h), max(f, h)
        c, e, g = sorted_three(c, e, g)
        c, d = min(c, d), max(c, d)
        f, g = min(f, g), max(f, g)
        for rank, value in enumerate((a, b, c, d, e, f, g, h, i)):
            ordered[at(rank, x)] = value
