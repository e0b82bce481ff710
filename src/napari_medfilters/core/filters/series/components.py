"""Denoise the volumes of a series together: each principal component is filtered as a volume."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import share
from ...engine.threads import parallel_map
from ...noise.model import NoiseModel
from ...noise.patches import SIDE, coefficients, corners, cut
from ...noise.slices import garrote_error
from ...noise.survey import evenly_spaced
from ..denoising.slabs import cut_slabs, with_margin
from ..denoising.stages import remove_noise
from .repeats import SeriesNoise

_FAINT = 1.15  # With a variance of under this many times the noise's, patch groups would find nothing.
_MOST_PLANES = 6
_MOST_PATCHES = 512  # Of a plane.
_SPREAD_VOXELS = 1 << 19  # Up to here, threads take a component each.


def filter_components(
    components: NDArray, source: NDArray, variances: NDArray, noise: SeriesNoise, strength: float
) -> None:
    """Fill them from `source`. `variances` are its own, over the noise's."""
    model, slabs = NoiseModel(1.0, noise.spectrum), cut_slabs(noise.variance.shape)

    def filter_one(number: int) -> None:
        for done, own in enumerate(slabs):
            planes = with_margin(own)
            values, quick = source[number, planes], bool(variances[number] < _FAINT)
            with share(1 / (len(slabs) - done)):
                result, _ = remove_noise(
                    values, noise.variance[planes], [model] * len(values), strength, quick
                )
            components[number, own] = result[own.start - planes.start : own.stop - planes.start]

    if noise.variance.size <= _SPREAD_VOXELS and len(components) >= 8:
        parallel_map(filter_one, range(len(components)))
        return
    for number in range(len(components)):
        with share(1 / (len(components) - number)):
            filter_one(number)


def expected_errors(
    plane_of: Callable[[int, int], NDArray], count: int, noise: SeriesNoise, tissue: NDArray
) -> NDArray:
    """What a simple filter would leave of the noise of `count` volumes: how hard each is."""
    if min(tissue.shape[1:]) < SIDE or not tissue.any():
        return np.zeros(count)
    rows, columns, _ = corners(tissue.shape[1:], _MOST_PATCHES)
    errors = np.zeros(count)
    for z in evenly_spaced(np.flatnonzero(tissue.any(axis=(1, 2))), _MOST_PLANES):
        inside = cut(tissue[z], rows, columns).any(axis=1)
        at = rows[inside], columns[inside]
        expected = (
            cut(noise.variance[z], *at).mean(axis=1, keepdims=True, dtype=float) * noise.spectrum.ravel()
        )
        for number in range(count if inside.any() else 0):
            power = coefficients(cut(plane_of(number, z), *at)) ** 2
            errors[number] += garrote_error(power[None], expected[None], slice(None))
    return errors
