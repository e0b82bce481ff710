"""Non-local means."""

from functools import partial
from itertools import product
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.compile import summing_kernel
from ...engine.declare import declare
from ...engine.frames import Frame, Plan
from ...engine.monitor import Report, checkpoint, share
from ...engine.options import IMAGE_UNITS, Choice, Number, NumberOrMap
from ...engine.runner import run
from ...engine.simd import exp2_negative
from ...engine.tiles import load_tile, map_bands, scratch_rows
from ...engine.value_ranges import UnitScale
from ...noise.impulse_density import impulse_pixels
from ...noise.patch_sampling import SIDE
from ...noise.patch_spectrum import WHITE
from ...noise.variance_map import (
    Sigma,
    given_sigma,
    local_levels,
    mean_spectrum,
    modelled_variance,
    split_sigma,
)
from ...noise.volume_noise import SURROUNDINGS, model_volume_noise
from .dct_shrinkage import shrink

DEFAULT_SIZES = {2: (5, 6), 3: (3, 3)}  # Patch size and distance. A volume has far more neighbours.
_H_SIGMAS = 0.7
_CENTRE_SHARE = 0.7  # Of the distance between two patches; the rest is their mean squared difference.


@declare("Non-local means", denoises=True)
def nl_means(
    image: ImageLike,
    sigma: Annotated[Sigma, NumberOrMap(unit=IMAGE_UNITS, suggested=20)] = None,
    *,
    patch_size: Annotated[int | None, Number(3, 15, "px", odd=True, advanced=True, suggested=5)] = None,
    patch_distance: Annotated[int | None, Number(1, 30, "px", whole=True, advanced=True, suggested=6)] = None,
    noise: Annotated[str, Choice(("gaussian", "rician"))] = "gaussian",
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Average each pixel with those whose surroundings look alike. Keeps fine, repeated structure.

    A pixel weighs exp(-d / (0.7 sigma)^2), where d mixes the squared differences of the two pixels and
    of their patches. These are taken on a pre-filtered copy, so that noise does not decide what is alike.

    Parameters
    ----------
    {image}
    sigma : float or array, optional
        Standard deviation of the noise; by default estimated for each place. More smooths more.
    patch_size : int, optional
        Width of the patches; odd. By default 5, or 3 in 3-D.
    patch_distance : int, optional
        How far to look for similar patches. By default 6, or 3 in 3-D.
    noise : str
        Rician, for MR magnitude images, also removes the lift that noise gives to dark regions.
    {axes}
    {mask}

    {returns}

    References
    ----------
    Buades, Coll and Morel 2011, doi:10.5201/ipol.2011.bcm_nlm
    Wiest-Daesslé et al. 2008, "Rician noise removal by non-local means filtering for low signal-to-noise
        ratio MRI"

    Examples
    --------
    >>> noisy = mf.add_gaussian_noise(np.zeros((64, 64)), 10, rng=0)
    >>> bool(mf.nl_means(noisy).std() < 2)
    True
    """
    number, sigmas = split_sigma(sigma, image)
    process = partial(
        _nl_means, sigma=number, size=patch_size, distance=patch_distance, rician=noise == "rician"
    )
    default_size, default_distance = DEFAULT_SIZES[2]
    reach = (patch_size or default_size) // 2 + (patch_distance or default_distance) + SIDE
    if sigma is None:
        reach = max(reach, SURROUNDINGS)
    return run(Plan(process, reach, clips_outliers=True), image, axes, mask, companion=sigmas)


def _nl_means(
    frame: Frame, *, sigma: float | None, size: int | None, distance: int | None, rician: bool
) -> Report:
    default_size, default_distance = DEFAULT_SIZES[frame.ndim]
    size = size or default_size
    distance = distance or default_distance
    scale = UnitScale(frame.image)
    image = scale.of(frame.image)
    given = given_sigma(sigma, frame)
    if given is None:
        noise = model_volume_noise(frame, every_slice=True)
        sigma = noise.sigma
        unsure = noise.unsure
        spectrum = mean_spectrum(noise.models)
        levels = local_levels(image, holes=impulse_pixels(frame.image, noise.impulses))
        variance = modelled_variance(noise.models, levels, scale)
    else:
        sigma = given.typical
        unsure = False
        spectrum = WHITE
        variance = given.variance(scale)
    report: Report = {"sigma": sigma, "unsure": unsure, "patch_size": size, "patch_distance": distance}
    if sigma == 0 or scale.span == 0:
        frame.out[...] = frame.image
        return report

    with share(0.3):
        guide = shrink(image, variance, spectrum)
    average = partial(
        _weighted_means, guide=guide, variance=variance, ndim=frame.ndim, size=size, distance=distance
    )
    if rician:  # The mean of a squared magnitude is the signal's square plus 2 sigma^2.
        zero = scale.of(min(scale.low, 0))
        mean_squares = average((image - zero) ** 2)
        result = zero + np.sqrt(np.maximum(mean_squares - 2 * variance, 0))
    else:
        result = average(image)
    scale.store(result, frame.out)
    return report


def _weighted_means(
    values: NDArray, guide: NDArray, variance: NDArray, ndim: int, size: int, distance: int
) -> NDArray:
    """Average `values` by how alike the patches of `guide` are. All are float32."""
    margin = distance + size // 2
    radii = (margin if ndim == 3 else 0, margin, margin)
    patch_factor = np.float32((1 - _CENTRE_SHARE) / _CENTRE_SHARE / size**ndim)
    steps = range(-distance, distance + 1)
    plane_steps = steps if ndim == 3 else [0]
    patch = (0,) * size
    out = np.empty_like(values)

    def average_band(z: int, start: int, stop: int) -> None:
        tile = load_tile(guide, (z, start, stop), radii, np.float32)
        sources = load_tile(values, (z, start, stop), radii, np.float32)
        falloff = np.float32(_CENTRE_SHARE / _H_SIGMAS**2 / np.log(2)) / variance[z, start:stop]
        sums = np.zeros((2, *falloff.shape), np.float32)
        scratch = scratch_rows(2, falloff.shape[1] + size - 1)
        for dz, dy in product(plane_steps, steps):
            checkpoint()
            _accumulate(patch, tile, sources, falloff, patch_factor, dz, dy, distance, scratch, sums)
        out[z, start:stop] = sums[0] / sums[1]

    map_bands(average_band, values.shape, cost=50, fewest_rows=32)
    return out


@summing_kernel
def _accumulate(
    patch: tuple[int, ...],
    tile: NDArray,
    sources: NDArray,
    falloff: NDArray,
    patch_factor: float,
    dz: int,
    dy: int,
    distance: int,
    scratch: NDArray,
    sums: NDArray,
) -> None:
    """Add one row of offsets to the weighted sums and to the weights.

    Offset by offset, patch distances are box sums of one squared difference, and vectorise along rows.
    A row takes all its offsets in turn, so that what they read stays in the L1 cache.
    """
    size, middle = len(patch), len(tile) // 2  # A tuple's length is a constant, so loops over it unroll.
    radius, (_, height, width) = size // 2, sums.shape
    depth, margin = min(radius, middle), distance + radius
    columns, weights = scratch[0, : width + size - 1], scratch[1]
    for y in range(height):
        centre, scale = tile[middle, y + margin, margin:], falloff[y]
        value_sums, weight_sums = sums[0, y], sums[1, y]
        for dx in range(-distance, distance + 1):
            for z in range(middle - depth, middle + depth + 1):
                here, there = tile[z, y + distance :], tile[z + dz, y + distance + dy :]
                # Unsigned indices need no test for wrapping.
                left, shifted = np.uint64(distance), np.uint64(distance + dx)
                for x in range(np.uint64(len(columns))):
                    total = columns[x] if z > middle - depth else np.float32(0)
                    for k in range(size):
                        difference = here[k, left + x] - there[k, shifted + x]
                        total += difference * difference
                    columns[x] = total
            other = tile[middle + dz, y + margin + dy, margin + dx :]
            for x in range(width):
                total = np.float32(0)
                for k in range(size):
                    total += columns[x + k]
                difference = centre[x] - other[x]
                weights[x] = exp2_negative((patch_factor * total + difference * difference) * scale[x])
            source = sources[middle + dz, y + margin + dy, margin + dx :]
            for x in range(width):
                value_sums[x] += weights[x] * source[x]
                weight_sums[x] += weights[x]
