"""NumPy's `quantile` and `median` for finite values, at a fraction of the cost of a call.

The noise model takes dozens of them for each slice, most of few values. Sorting is vectorised, and NumPy's
partitioning at several places is not.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def quantiles(values: NDArray, *shares: float) -> list[Any]:
    ordered, found = np.sort(values, axis=None), []
    for share in shares:
        below, beyond = divmod(share * (len(ordered) - 1), 1)
        low, high = ordered[int(below)], ordered[int(below) + (beyond > 0)]
        found.append(low + (high - low) * beyond)
    return found


def quantile(values: NDArray, share: float) -> Any:
    return quantiles(values, share)[0]


def median(values: NDArray) -> Any:
    return quantile(values, 0.5)
