"""Noise generators, for trying filters against a known truth."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ..engine.arrays import Image, ImageLike, as_image
from ..engine.declare import declare
from ..engine.dtypes import store
from ..engine.frames import Frame, Plan
from ..engine.image_kinds import ANY_KIND
from ..engine.options import IMAGE_UNITS, Flag, Interval, Number, Option
from ..engine.padding import padding_value
from ..engine.runner import run
from ..engine.threads import parallel_map
from ..engine.value_ranges import default_range

_BLOCK = 1 << 18  # Pixels per random stream, so that threads and chunks do not change the draw.

Draw = Callable[[NDArray, Generator, float, float], NDArray]


class Seed(Option):
    def check(self, name: str, value: Any) -> int | Generator:
        if isinstance(value, Generator):
            return value
        return Number(whole=True).check(name, value)


Rng = Annotated[int | Generator | None, Seed(label="Seed", unset="Random")]
ValueRange = Annotated[tuple[float, float] | None, Interval(advanced=True)]
AddedSigma = Annotated[float, Number(unit=IMAGE_UNITS, suggested=20)]

_DOCS = {
    "shared": """
    rng : int or Generator, optional
        The same seed gives the same noise.
    value_range : (float, float), optional
        Black and white. By default 0..255 for uint8, else the range of the image without a CT's padding.
    mask : array of bool, optional
        Where to add noise. Padding gets none.""",
}
_declare = partial(declare, suits=ANY_KIND, docs=_DOCS)


@_declare("Salt and pepper")
def add_salt_and_pepper(
    image: ImageLike,
    density: Annotated[float, Number(0, 1, suggested=0.1)],
    *,
    rng: Rng = None,
    value_range: ValueRange = None,
    mask: ImageLike | None = None,
) -> Image:
    """Set random pixels to black or white, half to each.

    Parameters
    ----------
    {image}
    density : float
        Expected share of pixels that are hit, from 0 to 1.
    {shared}

    {returns}

    Examples
    --------
    >>> np.unique(mf.add_salt_and_pepper(np.full((9, 9), 7, np.uint8), 0.5, rng=0)).tolist()
    [0, 7, 255]
    """
    return _add(partial(_salt_and_pepper, density), image, rng, value_range, mask)


@_declare("Detector hits")
def add_detector_hits(
    image: ImageLike,
    density: Annotated[float, Number(0, 1, suggested=0.01)],
    *,
    dark: Annotated[bool, Flag(label="Dark hits too")] = False,
    rng: Rng = None,
    value_range: ValueRange = None,
    mask: ImageLike | None = None,
) -> Image:
    """Raise random pixels by a random amount, as photons do that hit a detector directly.

    Parameters
    ----------
    {image}
    density : float
        Expected share of pixels that are hit, from 0 to 1. Each gets a value between its own and white.
    dark : bool
        Give each any value from black to white instead. That is called random-valued impulse noise.
    {shared}

    {returns}

    Examples
    --------
    >>> hit = mf.add_detector_hits(np.full((99, 99), 100, np.uint8), 0.05, rng=0)
    >>> round(float((hit != 100).mean()), 2), int(hit.min())
    (0.05, 100)
    """
    return _add(partial(_detector_hits, density, dark), image, rng, value_range, mask)


@_declare("Gaussian noise")
def add_gaussian_noise(
    image: ImageLike,
    sigma: AddedSigma,
    *,
    rng: Rng = None,
    value_range: ValueRange = None,
    mask: ImageLike | None = None,
) -> Image:
    """Add white Gaussian noise. The result is clipped to the value range only if one is given.

    Parameters
    ----------
    {image}
    sigma : float
        Standard deviation, in the image's units.
    {shared}

    {returns}

    Examples
    --------
    >>> round(mf.add_gaussian_noise(np.zeros((99, 99)), 5, rng=0).std())
    5
    """
    if value_range is None:
        value_range = (-np.inf, np.inf)
    return _add(partial(_gaussian, sigma), image, rng, value_range, mask)


@_declare("Rician noise")
def add_rician_noise(
    image: ImageLike,
    sigma: AddedSigma,
    *,
    rng: Rng = None,
    value_range: ValueRange = None,
    mask: ImageLike | None = None,
) -> Image:
    """Add the noise of an MR magnitude image, which lifts dark regions.

    The result is sqrt((image + n1)^2 + n2^2), measured from 0 or from black if that is negative.

    Parameters
    ----------
    {image}
    sigma : float
        Standard deviation of n1 and n2, in the image's units.
    {shared}

    {returns}

    Examples
    --------
    >>> round(mf.add_rician_noise(np.zeros((99, 99)), 8, rng=0).mean())
    10
    """
    return _add(partial(_rician, sigma), image, rng, value_range, mask)


@_declare("Speckle noise")
def add_speckle_noise(
    image: ImageLike,
    variance: Annotated[float, Number(0, 100, suggested=0.01)],
    *,
    rng: Rng = None,
    value_range: ValueRange = None,
    mask: ImageLike | None = None,
) -> Image:
    """Multiply each pixel's height above black by 1 + n, with n uniform around 0.

    Parameters
    ----------
    {image}
    variance : float
        Variance of n.
    {shared}

    {returns}

    Examples
    --------
    >>> round(mf.add_speckle_noise(np.full((99, 99), 100, np.uint8), 0.01, rng=0).std())
    10
    """
    return _add(partial(_speckle, variance), image, rng, value_range, mask)


Peak = Annotated[float, Number(0, 1e12, "counts", above_low=True, suggested=255)]


@_declare("Poisson noise")
def add_poisson_noise(
    image: ImageLike,
    peak: Peak,
    *,
    rng: Rng = None,
    value_range: ValueRange = None,
    mask: ImageLike | None = None,
) -> Image:
    """Add photon noise, which grows with the signal.

    Parameters
    ----------
    {image}
    peak : float
        Photons counted at white. Fewer means more noise.
    {shared}

    {returns}

    Examples
    --------
    >>> round(mf.add_poisson_noise(np.full((99, 99), 100, np.uint8), 255, rng=0).std())
    10
    """
    return _add(partial(_poisson, peak), image, rng, value_range, mask)


@_declare("Mixed noise")
def add_mixed_noise(
    image: ImageLike,
    density: Annotated[float, Number(0, 1)] = 0.1,
    *,
    variance: Annotated[float, Number(0, 1)] = 0.0002,
    peak: Peak = 255,
    rng: Rng = None,
    value_range: ValueRange = None,
    mask: ImageLike | None = None,
) -> Image:
    """Add the test noise of Ouyang and Huang: Poisson, salt and pepper, speckle, then Gaussian.

    Each stage is clipped to the value range, as MATLAB's ``imnoise`` does.

    Parameters
    ----------
    {image}
    density : float
        Expected share of salt and pepper, from 0 to 1.
    variance : float
        Of the speckle, and of the Gaussian noise on a scale from 0 to 1.
    peak : float
        Photons counted at white.
    {shared}

    {returns}

    Examples
    --------
    >>> mf.add_mixed_noise(image, rng=0).dtype == image.dtype
    True
    """
    return _add(partial(_mixed, density, variance, peak), image, rng, value_range, mask)


def _add(draw: Draw, image: ImageLike, rng: Any, value_range: Any, mask: ImageLike | None) -> Image:
    image = as_image(image)
    if image.ndim < 2:
        return _add(draw, image.reshape(1, -1), rng, value_range, mask).reshape(image.shape)
    seed = rng
    if not isinstance(rng, int):
        seed = int(np.random.default_rng(rng).integers(2**63))
    if value_range is None:
        value_range = default_range(image)
    plan = Plan(partial(_add_to_frame, draw, seed, value_range), reach=0)
    return run(plan, image, axes=(-2, -1), mask=mask)


def _add_to_frame(draw: Draw, seed: int, value_range: tuple[float, float], frame: Frame) -> None:
    source = frame.image.reshape(-1)
    out = frame.out.reshape(-1)

    def add_to_block(start: int) -> None:
        block = slice(start, start + _BLOCK)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*frame.index, start)))
        values = source[block].astype(np.float64)
        noisy = draw(values, rng, *value_range)
        store(noisy, out[block])
        np.copyto(out[block], source[block], where=noisy == values)  # Exact even for 64-bit integers.

    parallel_map(add_to_block, range(0, source.size, _BLOCK))
    padding = padding_value(frame.whole)
    if padding is not None:
        np.copyto(out, source, where=source == padding)


def _salt_and_pepper(density: float, values: NDArray, rng: Generator, low: float, high: float) -> NDArray:
    chance = rng.random(values.size)
    impulses = np.where(chance < density / 2, low, high)
    return np.where(chance < density, impulses, values)


def _detector_hits(
    density: float, dark: bool, values: NDArray, rng: Generator, low: float, high: float
) -> NDArray:
    is_hit = rng.random(values.size) < density
    least = low if dark else values
    hits = least + rng.random(values.size) * np.maximum(high - least, 0)
    return np.where(is_hit, hits, values)


def _gaussian(sigma: float, values: NDArray, rng: Generator, low: float, high: float) -> NDArray:
    return np.clip(values + rng.normal(0, sigma, values.size), low, high)


def _rician(sigma: float, values: NDArray, rng: Generator, low: float, high: float) -> NDArray:
    if sigma == 0:
        return values
    real, imaginary = rng.normal(0, sigma, (2, values.size))
    zero = min(low, 0)
    return zero + np.hypot(values - zero + real, imaginary)


def _speckle(variance: float, values: NDArray, rng: Generator, low: float, high: float) -> NDArray:
    half_width = np.sqrt(3 * variance)
    return values + (values - low) * rng.uniform(-half_width, half_width, values.size)


def _poisson(peak: float, values: NDArray, rng: Generator, low: float, high: float) -> NDArray:
    if high == low:
        return values
    per_count = (high - low) / peak
    return low + per_count * rng.poisson(np.maximum(values - low, 0) / per_count)


def _mixed(
    density: float, variance: float, peak: float, values: NDArray, rng: Generator, low: float, high: float
) -> NDArray:
    sigma = np.sqrt(variance) * (high - low)
    stages = (_poisson, peak), (_salt_and_pepper, density), (_speckle, variance), (_gaussian, sigma)
    for stage, amount in stages:
        values = np.clip(stage(amount, values, rng, low, high), low, high)
    return values
