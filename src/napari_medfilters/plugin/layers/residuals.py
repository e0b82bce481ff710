"""Residuals: an input minus its result, on a colour scale around zero."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import grey
from .history import History
from .snapshot import LayerSnapshot

_SAMPLES = 100_000
_PERCENTILE = 98  # Of the changed pixels: where the colour scale ends.


def residual(before: NDArray, after: NDArray, rgb: bool) -> NDArray:
    return grey(np.subtract(before, after, dtype=np.float32), rgb)


def residual_limits(residuals: Iterable[NDArray]) -> tuple[float, float]:
    """Return one pair of contrast limits for all these residuals."""
    samples = [each.reshape(-1)[:: 1 + each.size // _SAMPLES] for each in residuals]
    sizes = abs(np.concatenate([[0], *samples]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    top = float(np.percentile(sizes, _PERCENTILE)) if sizes.size else 1.0
    return -top, top


def residual_layer(
    source: LayerSnapshot, values: NDArray, name: str, limits: tuple[float, float]
) -> LayerSnapshot:
    display = source.display | {"rgb": False, "colormap": "coolwarm", "gamma": 1}
    return replace(source.as_map(values, name, limits), display=display, history=History(is_view_only=True))
