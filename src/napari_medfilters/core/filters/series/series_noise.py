"""Estimate the noise of a series from its weakest principal components.

Motion and anatomy show in those too, so the noise model of one volume serves as an upper bound.
"""

import numpy as np
from numpy.typing import NDArray

from ...engine.fast_numpy import apply_curve
from ...engine.sampling import evenly_spaced
from ...engine.smoothing import blurred
from ...noise.clipping import ValueLimit
from ...noise.patch_sampling import SIDE, coefficients, corners, cut
from ...noise.patch_spectrum import MEDIAN_SQUARE, WHITE
from ...noise.variance_map import LEAST_VARIANCE
from ..denoising.shrinkage_stages import KnownNoise

_MOST_COMPONENTS = 8
_MOST_PLANES = 8
_MOST_PATCHES = 2048  # Of each component.
_COMPUTED = 0.3  # A component with under this share of the others' variance comes from a derived volume.
_ALIKE = 1.2  # Volumes whose noise is within this factor of the usual count as equally noisy.
# How far the weak components' variances differ, and by how much they may then exceed one volume's model.
_SLOPES, _CEILINGS = (1.1, 1.35), (3.0, 1.0)
# Unless the first component is this much stronger, the others may be as many different subjects.
_DOMINANT = 4
_WIDEST, _NARROWEST = 4.0, 1.5  # The smoothing of the map, in pixels.
_CHANCE = 6  # Over the number of patches: the variance of a spectrum's logarithm that chance explains.
_NEARLY_WHITE = 0.01
_USUAL_SLICES = 0.75  # Tuned: a quantile over the slices.


def relative_sigmas(series: NDArray, live: NDArray, own: NDArray) -> NDArray:
    """Each volume's sigma relative to the median, given the sigma of its `own` noise model.

    The finest detail that the other volumes cannot predict is another upper bound.
    """
    planes = evenly_spaced(np.flatnonzero(live.any(axis=(1, 2))), _MOST_PLANES)
    inside = live[planes, 1:, 1:] & live[planes, :-1, :-1]
    steps = np.diff(np.diff(series[:, planes], axis=2), axis=3)[:, inside]
    sigmas = own / np.median(own)
    if steps.shape[1] > 10 * len(series):
        steps = steps[:, :: steps.shape[1] // (1 << 15) + 1].astype(np.float64)
        products = steps @ steps.T
        precision = np.linalg.pinv(products + 1e-9 * np.trace(products) * np.eye(len(series)) / len(series))
        unpredicted = np.median(abs(precision @ steps), axis=1) / (precision.diagonal() + 1e-300) + 1e-30
        # The nearer to the usual of the two, and the usual if they disagree.
        sigmas = np.median([unpredicted / np.median(unpredicted), sigmas, np.ones(len(own))], axis=0)
    return np.where(abs(np.log(sigmas)) < np.log(_ALIKE), 1, sigmas)


def _measured(variances: NDArray) -> NDArray:
    """The numbers of the components, without those that a computed volume, such as a mean, leaves empty."""
    numbers = np.arange(len(variances))
    if len(numbers) < 4:
        return numbers
    return numbers[variances >= _COMPUTED * variances[-1 - len(numbers) // 4]]


def variance_ceiling(variances: NDArray, voxels: int) -> float:
    """The factor by which the measured noise variance may exceed one volume's model.

    It is high if the weak components are equally strong, as pure noise is, and 1 if motion makes them differ.
    """
    real = variances[_measured(variances)]
    weak = real[-max(2, len(real) // 3) :]
    if len(real) < 3 or real[0] < _DOMINANT * weak[0]:
        return 1.0
    slope = weak[0] / max(weak[-1], 1e-300) / (1 + 2 * np.sqrt(len(real) / voxels))
    return float(np.interp(slope, _SLOPES, _CEILINGS))


def quiet_components(variances: NDArray) -> NDArray:
    """The indices of a sample of the weakest third of the components."""
    real = _measured(variances)
    return evenly_spaced(real[-max(1, len(real) // 3) :], _MOST_COMPONENTS)


def measure_noise(
    quiet: list[NDArray], live: NDArray, tissue: NDArray, bound: KnownNoise, most: float
) -> KnownNoise:
    """The variance map of the `quiet` components over the `live` voxels, and their spectrum in `tissue`.

    At no place or frequency is it more than `most` times the `bound`.
    """
    width = max(_NARROWEST, _WIDEST / len(quiet) ** 0.5)
    sigmas = 0.6, width, width
    weights, squares = live.astype(np.float32), np.zeros_like(quiet[0])
    for component in quiet:
        squares += (component - component[live].mean()) ** 2
    measured = blurred(squares * weights, sigmas) / (len(quiet) * blurred(weights, sigmas) + np.float32(1e-6))
    measured = np.maximum(measured, np.float32(LEAST_VARIANCE))
    # Some slices' models can be far too low. If the components look like pure noise, the others count too.
    usual = np.quantile(bound.variance, _USUAL_SLICES, axis=0, method="nearest")
    highest = np.maximum(bound.variance, usual) if most > 1 else bound.variance
    ceiling = most * highest
    spectrum, powers = bound.spectrum, _powers(quiet, measured, tissue)
    if len(powers) >= SIDE:
        spectrum = _spectrum(powers, bound.spectrum * np.median((ceiling / measured)[tissue]))
        measured *= np.float32(min(spectrum.mean(), 1))
        is_white = np.log(spectrum).var() < _NEARLY_WHITE + _CHANCE / len(powers)
        spectrum = WHITE if is_white else (spectrum / spectrum.mean()).astype(np.float32)
    return KnownNoise(np.minimum(measured, ceiling), spectrum)


def _spectrum(powers: NDArray, ceiling: NDArray) -> NDArray:
    spectrum = np.median(powers, axis=0).reshape(SIDE, SIDE) / MEDIAN_SQUARE
    spectrum[0, 0] = (spectrum[0, 1] + spectrum[1, 0]) / 2
    return np.maximum(np.minimum(spectrum, np.maximum(ceiling, 0.1 * spectrum.mean())), 1e-6)


def _powers(quiet: list[NDArray], variance: NDArray, tissue: NDArray) -> NDArray:
    """The squared cosine coefficients of patches in tissue, over their variance."""
    planes = evenly_spaced(np.flatnonzero(tissue.any(axis=(1, 2))), _MOST_PLANES)
    powers = [np.empty((0, SIDE**2), np.float32)]
    for z in planes if min(tissue.shape[1:]) >= SIDE else []:
        rows, columns, _ = corners(tissue.shape[1:], min(_MOST_PATCHES // len(planes), tissue[z].size // 32))
        inside = cut(tissue[z], rows, columns).mean(axis=1) > 0.9
        for component in quiet if inside.any() else []:
            patches = cut(component[z] / np.sqrt(variance[z]), rows[inside], columns[inside])
            powers.append(coefficients(patches) ** 2)
    return np.concatenate(powers)


def before_floor(seen: NDArray, heights: list[NDArray], floor: ValueLimit) -> NDArray:
    """The noise variance before a Rician floor reduced it. `heights` are local means above that floor."""
    _, means, deviations = floor.moments
    variance = seen
    for _ in range(4):
        sigmas = np.sqrt(variance)
        kept = sum(apply_curve(np.minimum(each / sigmas, 1e3), means, deviations**2) for each in heights)
        variance = seen * len(heights) / kept
    return variance
