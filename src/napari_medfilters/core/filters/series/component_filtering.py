"""Denoise the volumes of a series together: each principal component is filtered as a volume."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import share
from ...engine.sampling import evenly_spaced
from ...engine.smoothing import blurred
from ...engine.threads import parallel_map
from ...noise.noise_model import NoiseModel
from ...noise.patch_sampling import SIDE, coefficients, corners, cut
from ...noise.slice_correlation import garrote_error
from ..denoising.shrinkage_stages import Effort, KnownNoise, remove_noise
from ..denoising.slab_denoising import cut_slabs, with_margin

FAINT = 1.15  # With a variance of under this many times the noise's, a component is nearly all noise.
_MOST_PLANES = 6
_MOST_PATCHES = 512  # Of a plane.
_SPREAD_VOXELS = 1 << 19  # Up to here, threads take a component each.
# Tuned: a component with up to ten times the noise's variance is filtered gently, and from forty in full.
_WEAK_VARIANCES, _WEAK_STRENGTHS = (10, 40), (0.58, 1.0)
_COARSER_THAN_NOISE = 1.5  # Tuned: of the share of a component's variance that smoothing leaves.
_TINY = 1e-30


def component_strengths(components: NDArray, variances: NDArray, tissue: NDArray) -> NDArray:
    """A factor on each component's strength. Shrinkage biases weak signal most, such as anisotropy.

    Pure noise is filtered in full. It is recognised by its spectrum, since its variance can be high too.
    """
    coarse = np.array([blurred(each, (1, 1))[tissue].var() for each in components])
    coarse /= [each[tissue].var() + _TINY for each in components]
    coarse, ratios = (each / (np.median(each[len(each) // 2 :]) + _TINY) for each in (coarse, variances))
    is_signal = (coarse > _COARSER_THAN_NOISE) & (ratios > FAINT)
    return np.where(is_signal, np.interp(ratios, _WEAK_VARIANCES, _WEAK_STRENGTHS), 1)


def filter_components(
    components: NDArray,
    source: NDArray,
    variances: NDArray,
    noise: KnownNoise,
    strengths: NDArray,
    effort: Effort,
) -> None:
    """Denoise `source` into `components`. `variances` are those of `source`, in units of the noise's."""
    model, slabs = NoiseModel(1.0, noise.spectrum), cut_slabs(noise.variance.shape)

    def filter_one(number: int) -> None:
        strength, is_faint = float(strengths[number]), variances[number] < FAINT
        own_effort = "quick" if is_faint and effort == "everywhere" else effort
        for done, own in enumerate(slabs):
            planes = with_margin(own)
            values, variance = source[number, planes], noise.variance[planes]
            with share(1 / (len(slabs) - done)):
                result, _ = remove_noise(values, variance, [model] * len(values), strength, own_effort)
            components[number, own] = result[own.start - planes.start : own.stop - planes.start]

    if noise.variance.size <= _SPREAD_VOXELS and len(components) >= 8:
        parallel_map(filter_one, range(len(components)))
        return
    for number in range(len(components)):
        with share(1 / (len(components) - number)):
            filter_one(number)


def expected_errors(
    plane_of: Callable[[int, int], NDArray], count: int, noise: KnownNoise, tissue: NDArray
) -> NDArray:
    """For each of `count` volumes, the error that DCT shrinkage would leave, by Stein's risk estimate."""
    if min(tissue.shape[1:]) < SIDE or not tissue.any():
        return np.zeros(count)
    rows, columns, _ = corners(tissue.shape[1:], _MOST_PATCHES)
    errors = np.zeros(count)
    for z in evenly_spaced(np.flatnonzero(tissue.any(axis=(1, 2))), _MOST_PLANES):
        inside = cut(tissue[z], rows, columns).any(axis=1)
        at = rows[inside], columns[inside]
        variance = cut(noise.variance[z], *at).mean(axis=1, keepdims=True, dtype=np.float32)
        expected = variance * noise.spectrum.ravel()
        for number in range(count if inside.any() else 0):
            power = coefficients(cut(plane_of(number, z), *at)) ** 2
            errors[number] += garrote_error(power[None], expected[None], slice(None))
    return errors
