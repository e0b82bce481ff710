"""Branch-free networks for the median, minimum, maximum or mean of any footprint.

A network computes several vertically adjacent outputs at once. Their windows overlap, so most of the
sorting is done once and shared.

References
----------
Adams 2021, "Fast median filters using separable sorting networks"
"""

from itertools import groupby
from typing import Literal

Offset = tuple[int, int, int]
Statistic = Literal["median", "min", "max", "mean"]
Node = tuple[str, int, int] | tuple[str, int, int, int]


class Network:
    """`nodes` lists ("load", z, y, x), and ("min", a, b), "max" or "add" of earlier nodes.

    A mean's outputs are its sums.
    """

    def __init__(self, statistic: Statistic, offsets: tuple[Offset, ...], rows: int) -> None:
        self._numbers: dict[Node, int] = {}
        windows = [frozenset((z, y + row, x) for z, y, x in offsets) for row in range(rows)]
        if statistic == "median":
            self.outputs = self._medians(windows, frozenset(), [], len(offsets) // 2)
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
        ordered = sorted(offsets, key=lambda at: (at[1], at[0], abs(at[2] - middle), at[2]))
        rows = groupby(ordered, key=lambda at: at[1])
        return [[self._node(("load", *at)) for at in row] for _, row in rows]

    def _folded(self, operation: str, window: frozenset[Offset]) -> int:
        def fold(nodes: list[int]) -> int:
            return nodes[0] if len(nodes) == 1 else self._node((operation, fold(nodes[:-1]), nodes[-1]))

        return fold([fold(row) for row in self._rows(window)])

    def _merge(self, a: list[int], b: list[int]) -> list[int]:
        """Batcher's odd-even merge of two sorted lists of any length."""
        if not a or not b:
            return a or b
        if len(a) == len(b) == 1:
            return [self._node(("min", a[0], b[0])), self._node(("max", a[0], b[0]))]
        even, odd = self._merge(a[::2], b[::2]), self._merge(a[1::2], b[1::2])
        merged = even[:1]
        for index in range(max(len(even) - 1, len(odd))):
            merged += self._merge(odd[index : index + 1], even[index + 1 : index + 2])
        return merged

    def _merge_all(self, lists: list[list[int]]) -> list[int]:
        if len(lists) < 2:
            return lists[0] if lists else []
        half = len(lists) // 2
        return self._merge(self._merge_all(lists[:half]), self._merge_all(lists[half:]))

    def _medians(
        self, windows: list[frozenset[Offset]], seen: frozenset[Offset], candidates: list[int], rank: int
    ) -> list[int]:
        """Merge in what all `windows` share, forget what cannot be a median, then halve the group."""
        shared = frozenset.intersection(*windows)
        rows = [self._merge_all([[node] for node in row]) for row in self._rows(shared - seen)]
        candidates = self._merge(candidates, self._merge_all(rows))
        too_low = max(0, rank - (len(windows[0]) - len(shared)))
        candidates = candidates[too_low : rank + 1]
        if len(windows) == 1:
            return candidates
        halves = windows[: len(windows) // 2], windows[len(windows) // 2 :]
        return [node for half in halves for node in self._medians(half, shared, candidates, rank - too_low)]
