"""Find salt and pepper, and inpaint only those pixels."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.compile import summing_kernel
from ...engine.declare import declare
from ...engine.frames import Frame, Plan
from ...engine.monitor import Report, share
from ...engine.runner import run
from ...engine.tiles import load_tile, map_bands
from ...engine.value_ranges import UnitScale
from ...noise.impulse_density import Impulse, total_density
from ...noise.noise_model import frame_impulses
from .dct_shrinkage import shrink
from .impulse_detection import genuine_probability, local_mean

_REACH = 24
_DENSEST = 0.97  # Beyond this, windows stop growing.
_TRUSTED = 0.8  # A pixel that is less likely than this to be genuine is inpainted.
_DOUBTED = 0.3  # Above this probability, its own value is blended back in.
_OVERSHOOT = 1.5  # Over-relaxation of each round but the last, which speeds up convergence.
_SMOOTH_SHARE = 0.25  # Of the biharmonic fill in the result: it is the better one in noisy, flat areas.
_REFINING_SIGMAS = np.geomspace(0.05, 0.004, 10)  # Of the image's range.
# A round needs only some rows of patches, because the next takes others.
_REFINING_ROWS = [(first, 4) for first in (0, 2, 1, 3, 0, 2, 1, 3, 0, 2)]


@declare("Repair impulses", denoises=True)
def repair_impulses(image: ImageLike, *, axes: Axes | None = None, mask: ImageLike | None = None) -> Image:
    """Remove salt and pepper, up to 90 % dense, and leave every other pixel exactly as it is.

    Truly black or saturated regions are told apart from impulses. The holes are filled with the smoothest
    (biharmonic) surface, which is then sharpened along edges.

    Parameters
    ----------
    {image}
    {axes}
    {mask}

    {returns}

    References
    ----------
    Damelin and Hoang 2018, doi:10.1155/2018/3950312 (biharmonic inpainting)
    Yu and Sapiro 2011, doi:10.5201/ipol.2011.ys-dct (the DCT thresholding that sharpens it)

    Examples
    --------
    >>> noisy = mf.add_salt_and_pepper(image, 0.5, rng=0)
    >>> mf.psnr(image, mf.repair_impulses(noisy)) > mf.psnr(image, mf.adaptive_median(noisy))
    True
    """
    return run(Plan(_repair_impulses, _REACH, clips_outliers=True), image, axes, mask)


def _repair_impulses(frame: Frame) -> Report:
    impulses = frame_impulses(frame)
    frame.out[...] = frame.image
    if density := total_density(impulses):
        scale = UnitScale(frame.image)
        values, holes = repair(frame.image, frame.ndim, scale, impulses, refine=True)
        scale.store(values, frame.out)
        np.copyto(frame.out, frame.image, where=~holes)
        frame.accept_changed_outliers()
    return {"impulse_density": density}


def repair(
    raw: NDArray, ndim: int, scale: UnitScale, impulses: tuple[Impulse, ...], refine: bool
) -> tuple[NDArray, NDArray]:
    """The repaired image on the unit scale, and where it was repaired."""
    image, clean_share = scale.of(raw), 1 - min(_DENSEST, total_density(impulses))
    pepper, salt = impulses
    ends = scale.of(np.array([pepper.high, salt.low]))
    trust = genuine_probability(raw, image, impulses, ends, clean_share, ndim)
    holes, known = trust < _TRUSTED, trust >= _TRUSTED
    guess = image[known].mean() if known.any() else np.float32(0.5)
    for count in (
        40 / clean_share,
        3 / clean_share,
    ):  # A narrow mean where it has pixels to go on, else a wide one.
        weight = np.float32(1e-3 * clean_share)
        total, coverage = (local_mean(part, count, ndim) for part in (image * known, known))
        guess = (total + weight * guess) / (coverage + weight)
    with share(0.4 if refine else 1):
        values = _inpaint(np.where(holes, guess, image), holes, ndim, round(12 / clean_share))
    if refine:
        values += (1 - _SMOOTH_SHARE) * (_refined_by_dct(values, holes) - values)
    own_weight = np.where(trust > _DOUBTED, trust**2, 0)  # A blend has the least expected error.
    return values + own_weight * (image - values), holes


def _refined_by_dct(smooth: NDArray, holes: NDArray) -> NDArray:
    """Refill the holes by DCT thresholding at falling thresholds, which continues edges across them."""
    values, variance = smooth.copy(), np.empty_like(smooth)
    for done, (sigma, rows) in enumerate(zip(_REFINING_SIGMAS, _REFINING_ROWS, strict=True)):
        variance[...] = sigma**2
        with share(1 / (len(_REFINING_SIGMAS) - done)):
            sparse = shrink(values, variance, rows=rows)
        overshoot = _OVERSHOOT if done + 1 < len(_REFINING_SIGMAS) else 1
        _fill_holes(sparse.reshape(-1), holes.reshape(-1), np.float32(overshoot), values.reshape(-1))
    return values


@summing_kernel
def _fill_holes(source: NDArray, holes: NDArray, overshoot: float, values: NDArray) -> None:
    for index in range(len(values)):
        kept = values[index]
        step = overshoot * np.float32(holes[index]) * (source[index] - kept)
        values[index] = min(max(kept + step, np.float32(0)), np.float32(1))


def _inpaint(values: NDArray, holes: NDArray, ndim: int, steps: int) -> NDArray:
    """Minimise the squared Laplacian over the holes, by Nesterov's descent, which needs no global sums."""
    ahead, following = values.copy(), np.empty_like(values)
    radii = (2 if ndim == 3 else 0, 2, 2)

    def descend_band(momentum: float, z: int, start: int, stop: int) -> None:
        tile, rows = load_tile(ahead, (z, start, stop), radii, np.float32), (z, slice(start, stop))
        gradient = _laplacian(_laplacian(tile))[0]
        _descend(tile, gradient, holes[rows], np.float32(momentum), values[rows], following[rows])

    for step in range(steps):
        with share(1 / (steps - step)):
            map_bands(partial(descend_band, step / (step + 3)), values.shape, cost=1)
        ahead, following = following, ahead
    return values


def _laplacian(tile: NDArray) -> NDArray:
    """The Laplacian of all but the outermost pixels. A single plane has no neighbours in depth."""
    edge = 1 if len(tile) > 1 else 0
    out = np.empty((len(tile) - 2 * edge, tile.shape[1] - 2, tile.shape[2] - 2), np.float32)
    _second_differences(tile, edge, out)
    return out


@summing_kernel
def _second_differences(tile: NDArray, edge: int, out: NDArray) -> None:
    for z in range(len(out)):
        for y in range(out.shape[1]):
            row, up, down = tile[z + edge, y + 1], tile[z + edge, y, 1:], tile[z + edge, y + 2, 1:]
            front, back = tile[z, y + 1, 1:], tile[z + 2 * edge, y + 1, 1:]
            for x in range(out.shape[2]):
                out[z, y, x] = (
                    row[x] + row[x + 2] + up[x] + down[x] + front[x] + back[x] - np.float32(6) * row[x + 1]
                )


@summing_kernel
def _descend(
    tile: NDArray, gradient: NDArray, holes: NDArray, momentum: float, values: NDArray, following: NDArray
) -> None:
    middle = tile[len(tile) // 2]
    rate = np.float32(1 / 144 if len(tile) > 1 else 1 / 64)  # One over the largest eigenvalue.
    for y in range(len(values)):
        for x in range(values.shape[1]):
            moved = min(max(middle[y + 2, x + 2] - rate * gradient[y, x], np.float32(0)), np.float32(1))
            moved = moved if holes[y, x] else values[y, x]
            following[y, x] = moved + momentum * (moved - values[y, x])
            values[y, x] = moved
