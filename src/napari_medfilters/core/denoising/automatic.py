"""One-click denoising: estimate the noise, then pick and tune the steps."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ..engine.declare import declare
from ..engine.geometry import Axes
from ..engine.monitor import share
from ..engine.options import Number
from ..engine.runner import Frame, Image, Plan, Report, run
from ..engine.threads import parallel_map
from ..filters.gaussian import smooth
from ..measure.padding import padding_limit
from ..noise.model import NoiseModel, clipped_moments, model_noise, rician_moments
from .cosine import WHITE, grain_spectrum, shrink
from .nonlocal_means import DEFAULT_SIZES, weighted_means
from .repair import REACH, repair
from .scaling import UnitScale

# A scan's own grain cannot be told surely from texture, so at strength 1 the part removed is held
# under this share of the range, as a root mean square (37 dB).
_MOST_GRAIN = 0.014
FEWEST_IMPULSES = 0.0002


@declare("Auto denoise")
def denoise(
    image: Image,
    strength: Annotated[float, Number(0, 4)] = 1.0,
    *,
    axes: Axes = (-2, -1),
    mask: Image | None = None,
) -> Image:
    """Find out what noise the image has, and remove it. Start here.

    Impulses are repaired first. Other noise is removed by non-local means and a Wiener filter, tuned to
    its level at each grey value and frequency. The lift that clipped or Rician noise gives is undone.

    Parameters
    ----------
    {image}
    strength : float
        Scales the noise that is assumed. Less keeps more texture, more smooths more, 0 does nothing.
    {axes}
    {mask}

    {returns}

    Notes
    -----
    A `Monitor` receives the ``noise`` that was found, its ``sigma`` and ``impulse_density``, and the
    ``steps`` taken, for each slice.

    Examples
    --------
    >>> noisy = mf.add_salt_and_pepper(mf.add_gaussian_noise(image, 40, rng=0), 0.1, rng=1)
    >>> mf.psnr(image, mf.denoise(noisy)) > mf.psnr(image, mf.median_filter(noisy))
    True
    """
    return run(Plan(partial(denoise_frame, strength, False), REACH), image, axes, mask)


def denoise_frame(strength: float, quick: bool, frame: Frame) -> Report:
    """`quick` takes only the cheapest steps: enough for a diffusion to tell when it has done its best."""
    noise, scale = model_noise(frame.image, frame.valid), UnitScale(frame.image)
    steps: list[str] = []
    values = None
    if strength and noise.impulse_density > FEWEST_IMPULSES:
        with share(0.4):
            values, _ = repair(frame, scale, noise, refine=not quick)
        steps.append("impulse repair")
    if strength and noise.sigma:
        values = scale.of(frame.image) if values is None else values
        if noise.correlated:
            values = _remove_grain(values, frame, scale, noise, strength, quick)
            steps.append("Wiener filter matched to the grain")
        else:
            values = _remove_white(values, frame.ndim, scale, noise, strength, quick)
            steps += ["non-local means", "Wiener filter"]
            if noise.kind == "rician" or noise.floor is not None or noise.ceiling is not None:
                values = _remove_bias(values, scale, noise, min(strength, 1))
                steps.append("bias removal")
    if values is None:
        frame.out[...] = frame.image
    else:
        scale.store(
            np.clip(values, scale.of(min(scale.low, 0)) if noise.kind == "rician" else 0, 1), frame.out
        )
    if np.array_equal(frame.out, frame.image):
        steps = []
    found = ("correlated " * noise.correlated + noise.kind) if noise.sigma else "none"
    return {
        "noise": found,
        "sigma": noise.sigma,
        "impulse_density": noise.impulse_density,
        "steps": tuple(steps),
    }


def _relative_variance(values: NDArray, scale: UnitScale, noise: NoiseModel) -> NDArray:
    """How the noise's variance varies over the image, with 1 for the typical."""
    if np.ptp(noise.relative_sigmas) == 0:
        return np.ones_like(values)
    with share(0.02):
        level = smooth(values, np.empty_like(values), (1.5, 1.5))
    return _interpolate(level, scale.of(noise.levels), noise.relative_sigmas**2)


def _remove_white(
    values: NDArray, ndim: int, scale: UnitScale, noise: NoiseModel, strength: float, quick: bool
) -> NDArray:
    variance = _relative_variance(values, scale, noise) * np.float32(
        max(strength * noise.sigma / scale.span, 1e-9) ** 2
    )
    if quick:
        return shrink(values, variance)
    with share(0.75):
        result = _filter_twice(values, variance, ndim)
    # Blotches wider than a patch survive that. At half the size they fit into one.
    with share(0.9):
        correction = _filter_twice(_halve(values), _halve(variance) / 4, ndim) - _halve(result)
    correction = correction.repeat(2, axis=1).repeat(2, axis=2)[:, : values.shape[1], : values.shape[2]]
    return result + smooth(np.ascontiguousarray(correction), np.empty_like(result), (2, 2))


def _filter_twice(values: NDArray, variance: NDArray, ndim: int) -> NDArray:
    with share(0.15):
        pilot = shrink(values, variance)
    with share(0.7):
        means = weighted_means(values, pilot, variance, ndim, *DEFAULT_SIZES[ndim])
    # The two methods err in different places, so their mean is better than either.
    return 0.4 * means + 0.6 * shrink(values, variance, WHITE, (pilot + means) / 2)


def _halve(volume: NDArray) -> NDArray:
    even = np.pad(volume, ((0, 0), (0, volume.shape[1] % 2), (0, volume.shape[2] % 2)), "edge")
    rows = even[:, ::2] + even[:, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _remove_grain(
    values: NDArray, frame: Frame, scale: UnitScale, noise: NoiseModel, strength: float, quick: bool
) -> NDArray:
    limit = padding_limit(frame.whole)
    scanned = np.ones(values.shape, bool) if limit is None else values > scale.of(limit)
    inside = scanned if frame.valid is None or not (scanned & frame.valid).any() else scanned & frame.valid
    sample = values[inside][::7]
    darkest, bright = np.quantile(sample, [0.02, 0.95])
    spectrum = grain_spectrum(values, inside & (values > darkest + 0.15 * (bright - darkest)) & (values < 1))
    if spectrum is None:
        spectrum = WHITE * np.float32((noise.sigma / scale.span) ** 2)
    filled = np.where(scanned, values, np.float32(darkest))  # Or the scan circle's rim would ring.
    variance = np.minimum(_relative_variance(filled, scale, noise), 1) * np.float32(strength**2)
    with share(0.4):
        pilot = shrink(filled, variance, spectrum)
    removed = (filled - (pilot if quick else shrink(filled, variance, spectrum, pilot))) * scanned
    size = np.sqrt(
        np.mean(np.square(removed if frame.valid is None else removed[frame.valid]), dtype=np.float64)
    )
    return values - removed * np.float32(min(1, strength * _MOST_GRAIN / max(size, 1e-30)))


def _remove_bias(values: NDArray, scale: UnitScale, noise: NoiseModel, amount: float) -> NDArray:
    """Denoising finds the mean of what was seen. Near black or white, that mean is not the signal."""
    sigma = noise.sigma / scale.span
    ends = [(noise.floor, 1, clipped_moments), (noise.ceiling, -1, clipped_moments)]
    if noise.kind == "rician":
        ends[0] = min(scale.low, 0), 1, rician_moments
    for end, direction, moments in ends:
        if end is not None:
            signal, mean, _ = moments()
            local = sigma * np.interp(end, noise.levels, noise.relative_sigmas)
            height = direction * (values - scale.of(end)) / np.float32(local)
            values = values - _interpolate(
                height, np.r_[0, mean], direction * amount * local * np.r_[0, mean - signal]
            )
    return values


def _interpolate(volume: NDArray, xs: NDArray, ys: NDArray) -> NDArray:
    out = np.empty_like(volume)
    source, target = volume.reshape(-1), out.reshape(-1)

    def interpolate_block(start: int) -> None:
        target[start : start + 65536] = np.interp(source[start : start + 65536], xs, ys)

    with share(0.02):
        parallel_map(interpolate_block, range(0, len(source), 65536))
    return out
