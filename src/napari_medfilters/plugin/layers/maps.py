"""Layers that show another quantity than their source: residuals, and maps of what a filter estimated."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import grey
from .contrast_limits import Limits
from .history import History
from .snapshot import LayerSnapshot

_RESIDUAL_SAMPLES = 100_000
_RESIDUAL_PERCENTILE = 98  # Of the changed pixels: where the colour scale ends.
_MAP_SAMPLES = 2**16
_MAP_SLIDER_ROOM = 4


def residual(before: NDArray, after: NDArray, rgb: bool) -> NDArray:
    """Return an input minus its result, in grey."""
    return grey(np.subtract(before, after, dtype=np.float32), rgb)


def residual_limits(residuals: Iterable[NDArray]) -> Limits:
    """Return one pair of contrast limits around zero for all these residuals."""
    samples = [np.zeros(1)]  # There may be no residual.
    for values in residuals:
        stride = 1 + values.size // _RESIDUAL_SAMPLES
        samples.append(values.reshape(-1)[::stride])
    changes = abs(np.concatenate(samples))
    changes = changes[np.isfinite(changes) & (changes > 0)]
    if not changes.size:
        return -1.0, 1.0
    top = float(np.percentile(changes, _RESIDUAL_PERCENTILE))
    return -top, top


def residual_layer(source: LayerSnapshot, values: NDArray, name: str, limits: Limits) -> LayerSnapshot:
    layer = source.as_map(values, name, limits)
    display = source.display | {"rgb": False, "colormap": "coolwarm", "gamma": 1}
    return replace(layer, display=display, history=History(is_view_only=True))


def map_layer(
    source: LayerSnapshot, values: NDArray, title: str, typical: float | None = None
) -> LayerSnapshot:
    """Return a map of a positive quantity, with its `typical` value in the middle of the colour scale."""
    if typical is None:
        typical = _positive_median(values)
    top = 2 * typical if typical else 1.0
    if source.rgb:
        values = values.mean(axis=-1)
    layer = source.as_map(values, name=f"{title} of {source.name}", limits=(0.0, top))
    display = {"rgb": False, "colormap": "viridis"}
    return replace(layer, display=display, slider=(0.0, _MAP_SLIDER_ROOM * top))


def _positive_median(values: NDArray) -> float:
    """Estimate the median of the positive values from a sample. 0 if that holds none."""
    stride = values.size // _MAP_SAMPLES
    if stride % 2 == 0:  # An even one could keep meeting the same few columns.
        stride += 1
    sample = np.asarray(values).reshape(-1)[::stride]
    positive = sample[sample > 0]
    if not positive.size:
        return 0.0
    return float(np.median(positive))
