"""Find the patches that are most like a given one.

A patch is named by the position of its first pixel in the flattened volume. `rows` holds the distance from
there to each of its rows, and `run` is a tuple as long as a row, which makes that length a constant.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import helper, inlined
from ...engine.vectors import LANES, fill, load, load_one, store, total

_BISECTIONS = 24


@helper
def measure_distances(
    run: tuple[int, ...], rows: NDArray, image: NDArray, patch: int, starts: NDArray, left: int, out: NDArray
) -> None:
    """Summed squared differences to 16 patches side by side, from `left` beyond each of `starts`."""
    for index in range(0, len(starts), 2):  # Two at a time, which hides the latency of adding.
        first, second = left + starts[index], left + starts[np.minimum(index + 1, len(starts) - 1)]
        a = b = fill(0)
        for row in rows:
            for column in range(len(run)):
                own = load_one(image, patch + row + column)
                difference = load(image, first + row + column) - own
                a += difference * difference
                difference = load(image, second + row + column) - own
                b += difference * difference
        store(out, index * LANES, a)
        store(out, (index + 1) * LANES, b)


@inlined
def _count_under(distances: NDArray, vectors: int, limit: float) -> Any:
    counts = fill(0)
    for index in range(vectors):
        counts += load(distances, index * LANES) < limit
    return np.intp(total(counts))


@helper
def choose_nearest(
    distances: NDArray, starts: NDArray, left: int, patch: int, alike: float, fewest: int, most: int,
    members: NDArray,
) -> int:  # fmt: skip
    """List `patch` and its nearest: those within `alike`, but from `fewest` to `most`. Returns how many.

    Bisecting for the distance that admits just enough only counts, which unlike sorting has no branches.
    """
    count = _count_under(distances, len(starts), alike)
    wanted, limit = np.minimum(np.maximum(count, fewest), most), alike
    low: Any = np.float32(0)
    high: Any = np.float32(np.inf)
    for _ in range(_BISECTIONS):
        if count == wanted:
            high = limit
            break
        low, high = (low, limit) if count > wanted else (limit, high)
        limit = np.float32(4) * low if high == np.inf else (low + high) / np.float32(2)
        count = _count_under(distances, len(starts), limit)
    members[0], found = patch, 1
    for index in range(len(starts)):
        if total(load(distances, index * LANES) < high):
            for lane in range(LANES):
                members[found] = other = left + starts[index] + lane
                is_member = (distances[index * LANES + lane] < high) & (other != patch) & (found < wanted)
                found += 1 if is_member else 0
    return found
