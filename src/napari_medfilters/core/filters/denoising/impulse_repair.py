"""Tell salt and pepper from pixels that are truly black or saturated, and inpaint only impulses and hits."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.compile import finite_kernel, summing_kernel
from ...engine.declare import declare
from ...engine.frames import Frame, Plan
from ...engine.monitor import Report, checkpoint, share
from ...engine.runner import run
from ...engine.smoothing import gaussian_weights, smooth
from ...engine.tiles import load_tile, map_bands
from ...engine.value_ranges import UnitScale
from ...noise.detector_hits import without_hits
from ...noise.impulse_density import Impulse, total_density
from ...noise.volume_noise import frame_impulses
from .dct_shrinkage import shrink

_REACH = 24
_DENSEST = 0.97  # Beyond this, windows stop growing.

# For telling impulses from true pixels:
_ROUNDS = 6
_HEIGHT_BINS = 10  # Octaves below the full range.
_SHARE_BINS = 8
_LINE_BINS = 4
_LINE_REACH = 4

# For filling the holes:
_TRUSTED = 0.8  # A pixel that is less likely than this to be genuine is inpainted.
_DOUBTED = 0.3  # Above this probability, its own value is blended back in.
_OVERSHOOT = 1.5  # Over-relaxation of each round but the last, which speeds up convergence.
_SMOOTH_SHARE = 0.25  # Of the biharmonic fill in the result: it is the better one in noisy, flat areas.
_REFINING_SIGMAS = np.geomspace(0.05, 0.004, 10)  # Of the image's range.
# A round needs only some rows of patches, because the next takes others.
_REFINING_ROW_STEP = 4
_REFINING_FIRST_ROWS = 0, 2, 1, 3, 0, 2, 1, 3, 0, 2


@declare("Repair impulses", denoises=True)
def repair_impulses(image: ImageLike, *, axes: Axes | None = None, mask: ImageLike | None = None) -> Image:
    """Remove salt and pepper, detector hits and dead lines, and leave every other pixel exactly as it is.

    It finds out which of those the image has. Salt and pepper may be 90 % dense, and impulses of other values
    30 %. Black or saturated regions, and spots that the detector has blurred, are no impulses. The holes are
    filled with the smoothest (biharmonic) surface, which is then sharpened along edges.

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
    return run(Plan(_repair_impulses, reach=_REACH, clips_outliers=True), image, axes, mask)


def _repair_impulses(source: Frame) -> Report:
    frame, hit_density = without_hits(source, inpaint_hits)
    impulses = frame_impulses(frame)
    density = total_density(impulses)
    frame.out[...] = frame.image
    if density:
        scale = UnitScale(frame.image)
        values, holes = repair(frame.image, frame.ndim, scale, impulses, refine=True)
        scale.store(values, frame.out)
        np.copyto(frame.out, frame.image, where=~holes)
        frame.accept_changed_outliers()
    return {"impulse_density": min(1.0, density + hit_density)}


def inpaint_hits(guess: NDArray, holes: NDArray, refine: bool = True) -> NDArray:
    """For `without_hits`: fill them as salt and pepper is filled."""
    scale = UnitScale(guess)
    clean_share = 1 - min(_DENSEST, float(holes.mean()))
    return scale.back(_filled(scale.of(guess), holes, 2, clean_share, refine))


def repair(
    raw: NDArray, ndim: int, scale: UnitScale, impulses: tuple[Impulse, ...], refine: bool
) -> tuple[NDArray, NDArray]:
    """The repaired image on the unit scale, and where it was repaired."""
    image = scale.of(raw)
    clean_share = 1 - min(_DENSEST, total_density(impulses))
    pepper, salt = impulses
    ends = scale.of(np.array([pepper.high, salt.low]))
    trust = _genuine_probability(raw, image, impulses, ends=ends, clean_share=clean_share, ndim=ndim)
    holes = trust < _TRUSTED
    values = np.where(holes, _first_guess(image, trust >= _TRUSTED, clean_share, ndim), image)
    values = _filled(values, holes, ndim, clean_share, refine)
    own_weight = np.where(trust > _DOUBTED, trust**2, 0)  # A blend has the least expected error.
    return values + own_weight * (image - values), holes


def _filled(guess: NDArray, holes: NDArray, ndim: int, clean_share: float, refine: bool) -> NDArray:
    """Improve a first guess at the holes, on the unit scale."""
    with share(0.4 if refine else 1):
        values = _inpaint(guess, holes, ndim, steps=round(12 / clean_share))
    if refine:
        values += (1 - _SMOOTH_SHARE) * (_refined_by_dct(values, holes) - values)
    return values


def _local_mean(values: NDArray, count: float, ndim: int) -> NDArray:
    """The mean over a Gaussian window that holds about `count` pixels."""
    values = values.astype(np.float32, copy=False)
    with share(0.01):
        return smooth(values, np.empty(values.shape, np.float32), [_window_sigma(count, ndim)] * ndim)


def _window_sigma(count: float, ndim: int) -> float:
    return max(0.6, count ** (1 / ndim) / (2 * math.sqrt(math.pi)))


def _genuine_probability(
    raw: NDArray, image: NDArray, impulses: tuple[Impulse, ...], ends: NDArray, clean_share: float, ndim: int
) -> NDArray:
    """For each pixel, the probability that it is not an impulse.

    Impulses are equally likely everywhere. So pixels are binned by their surroundings, and where a bin has
    more black ones than the density of pepper explains, the excess is truly black; likewise for salt. `image`
    and the impulses' values `ends` are on the unit scale. `clean_share` of the pixels are not hit.
    """
    hits = [impulse.matches(raw) for impulse in impulses]
    others = ~(hits[0] | hits[1])
    trusted = others | _saturated(hits, others, impulses, clean_share, ndim)
    count = 4 / clean_share
    own_weight = np.float32(gaussian_weights(_window_sigma(count, ndim)).max() ** ndim)

    def surroundings(selected: NDArray) -> NDArray:
        """The mean of each pixel's selected neighbours, without the pixel itself, as a flat array."""
        weights = selected.astype(np.float32)
        total = _local_mean(image * weights, count, ndim).reshape(-1)
        weight = _local_mean(weights, count, ndim).reshape(-1)
        _mean_without_centre(image.reshape(-1), weights.reshape(-1), own_weight, total, weight)
        return total

    ordinary = surroundings(others)
    trust = trusted.astype(np.float32)
    lines = [_line_strength(hit).reshape(-1) for hit in hits]
    places = [np.flatnonzero(hit) for hit in hits]
    bins = np.empty(image.size, np.uint16)
    for _ in range(_ROUNDS):
        expected = surroundings(trusted)
        for at, line, end, impulse in zip(places, lines, ends, impulses, strict=True):
            checkpoint()
            _find_bins(expected, ordinary, end, line, bins)
            hit_bins = bins.take(at)
            genuine = _genuine_shares(_histogram(bins), _histogram(hit_bins), impulse.density, clean_share)
            trust.put(at, genuine.take(hit_bins))
        trusted_before = trusted
        trusted = trust > 0.3
        if np.array_equal(trusted_before, trusted):  # Another round would give the same.
            break
    return trust


def _saturated(
    hits: list[NDArray], others: NDArray, impulses: tuple[Impulse, ...], clean_share: float, ndim: int
) -> NDArray:
    """The pixels that are surely black or saturated, which seed the iteration."""
    pepper, salt = impulses
    black, white = hits
    # Such a region shows as a lack of other values that chance does not explain...
    lacking = _local_mean(others, 8 / clean_share, ndim) < 0.1 * clean_share
    # ...but dense noise leaves black only a small majority over white, so that takes a wider look.
    count = 24 / clean_share**2
    lead = black.astype(np.float32) - white - np.float32(pepper.density - salt.density)
    lead = _local_mean(lead * lacking, count, ndim)
    chance = 3.5 * np.sqrt(_local_mean(lacking, count, ndim) * np.float32((1 - clean_share) / count))
    truly_black = black & (lead > chance)
    truly_white = white & (-lead > chance)
    return lacking & (truly_black | truly_white)


def _line_strength(hit: NDArray) -> NDArray:
    """How many neighbours are no hits, on the line through each pixel that has the fewest.

    It is 0 on a thin saturated edge, and at most the number of the last bin.
    """
    _, height, width = hit.shape
    reach = _LINE_REACH
    padded = np.pad(hit.view(np.uint8), ((0, 0), (reach, reach), (reach, reach)))

    def shifted(down: int, across: int) -> NDArray:
        return padded[:, reach + down : reach + down + height, reach + across : reach + across + width]

    distances = [distance for distance in range(-reach, reach + 1) if distance != 0]
    most_hits = np.full(hit.shape, len(distances) - (_LINE_BINS - 1), np.uint8)
    for dy, dx in (0, 1), (1, 0), (1, 1), (1, -1):
        hits_on_line = sum(shifted(distance * dy, distance * dx) for distance in distances)
        np.maximum(most_hits, hits_on_line, out=most_hits)
    return len(distances) - most_hits


def _histogram(bins: NDArray) -> NDArray:
    counts = np.zeros((4, _HEIGHT_BINS * _SHARE_BINS * _LINE_BINS), np.int64)
    _count_bins(bins, counts)
    return counts.sum(axis=0)


def _genuine_shares(sizes: NDArray, found: NDArray, density: float, clean_share: float) -> NDArray:
    """For each bin, the share of the extreme pixels `found` in it that are not impulses."""
    by_chance = density * sizes
    excess = found - by_chance - np.sqrt(by_chance)
    if density:
        excess -= 1
    # Pepper that falls on a black pixel does no harm, so that pixel counts as true, too.
    genuine = np.maximum(excess, 0) * (1 + density / clean_share)
    return np.minimum(genuine / np.maximum(found, 1), 1).astype(np.float32)


@finite_kernel
def _mean_without_centre(
    image: NDArray, weights: NDArray, own: float, total: NDArray, weight: NDArray
) -> None:
    """Turn the weighted sums in `total` into means that leave out each pixel's own value."""
    least = np.float32(1e-5)
    for at in range(len(total)):
        rest = weight[at] - own * weights[at]
        mean = (total[at] - own * (image[at] * weights[at])) / max(rest, least)
        total[at] = mean if rest > least else np.float32(0.5)


@finite_kernel
def _find_bins(expected: NDArray, ordinary: NDArray, end: float, line: NDArray, bins: NDArray) -> None:
    """Bin by the trusted neighbours' distance from `end`, its ratio to that of `ordinary`, and `line`."""
    real = np.float32
    for at in range(len(bins)):
        height = abs(expected[at] - end)
        exponent = np.int32((real(height + real(1e-9)).view(np.int32) >> 23) - 126)  # As `frexp` gives it.
        octave = min(max(np.int32(exponent + _HEIGHT_BINS - 1), np.int32(0)), np.int32(_HEIGHT_BINS - 1))
        part = min(height * real(_SHARE_BINS) / (abs(ordinary[at] - end) + real(1e-6)), real(_SHARE_BINS - 1))
        bins[at] = (octave * _SHARE_BINS + np.int32(part)) * _LINE_BINS + line[at]


@finite_kernel
def _count_bins(bins: NDArray, counts: NDArray) -> None:
    """Count into four histograms in turn, so that consecutive increments do not wait for each other."""
    for at in range(len(bins)):
        counts[at & 3, bins[at]] += 1


def _first_guess(image: NDArray, known: NDArray, clean_share: float, ndim: int) -> NDArray:
    """A narrow mean of the known pixels where it has some to go on, and elsewhere a wide one."""
    guess = np.asarray(image[known].mean() if known.any() else 0.5, np.float32)
    guess_weight = np.float32(1e-3 * clean_share)
    for count in 40 / clean_share, 3 / clean_share:
        total = _local_mean(image * known, count, ndim)
        coverage = _local_mean(known, count, ndim)
        guess = (total + guess_weight * guess) / (coverage + guess_weight)
    return guess


def _inpaint(values: NDArray, holes: NDArray, ndim: int, steps: int) -> NDArray:
    """Minimise the squared Laplacian over the holes, by Nesterov's descent, which needs no global sums."""
    ahead = values.copy()
    following = np.empty_like(values)
    radii = (2, 2, 2) if ndim == 3 else (0, 2, 2)

    def descend_band(momentum: float, z: int, start: int, stop: int) -> None:
        tile = load_tile(ahead, (z, start, stop), radii, np.float32)
        gradient = _laplacian(_laplacian(tile))[0]
        rows = np.s_[z, start:stop]
        _descend(tile, gradient, holes[rows], np.float32(momentum), values[rows], following[rows])

    for step in range(steps):
        momentum = step / (step + 3)
        with share(1 / (steps - step)):
            map_bands(partial(descend_band, momentum), values.shape, cost=1)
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


def _refined_by_dct(filled: NDArray, holes: NDArray) -> NDArray:
    """Refill the holes by DCT thresholding at falling thresholds, which continues edges across them."""
    values = filled.copy()
    variance = np.empty_like(filled)
    for done, sigma in enumerate(_REFINING_SIGMAS):
        rounds_left = len(_REFINING_SIGMAS) - done
        variance[...] = sigma**2
        with share(1 / rounds_left):
            sparse = shrink(
                values, variance, first_row=_REFINING_FIRST_ROWS[done], row_step=_REFINING_ROW_STEP
            )
        overshoot = _OVERSHOOT if rounds_left > 1 else 1
        _fill_holes(sparse.reshape(-1), holes.reshape(-1), np.float32(overshoot), values.reshape(-1))
    return values


@summing_kernel
def _fill_holes(source: NDArray, holes: NDArray, overshoot: float, values: NDArray) -> None:
    for index in range(len(values)):
        kept = values[index]
        step = overshoot * np.float32(holes[index]) * (source[index] - kept)
        values[index] = min(max(kept + step, np.float32(0)), np.float32(1))
