"""Tell impulses from pixels that are truly black or saturated."""

import math

import numpy as np
from numpy.typing import NDArray

from ...engine.compile import finite_kernel
from ...engine.monitor import checkpoint, share
from ...engine.smoothing import gaussian_weights, smooth
from ...noise.impulse_density import Impulse

_ROUNDS = 6
_HEIGHT_BINS = 10  # Octaves below the full range.
_SHARE_BINS = 8
_LINE_BINS = 4
_LINE_REACH = 4


def local_mean(values: NDArray, count: float, ndim: int) -> NDArray:
    """The mean over a Gaussian window that holds about `count` pixels."""
    values = values.astype(np.float32, copy=False)
    with share(0.01):
        return smooth(values, np.empty(values.shape, np.float32), [_sigma(count, ndim)] * ndim)


def _sigma(count: float, ndim: int) -> float:
    return max(0.6, count ** (1 / ndim) / (2 * math.sqrt(math.pi)))


def genuine_probability(
    raw: NDArray, image: NDArray, impulses: tuple[Impulse, ...], ends: NDArray, clean_share: float, ndim: int
) -> NDArray:
    """For each pixel, the probability that it is not an impulse.

    Impulses are equally likely everywhere. So pixels are binned by their surroundings, and where a bin has
    more black ones than the density of pepper explains, the excess is truly black; likewise for salt. `image`
    and the impulses' values `ends` are on the unit scale. `clean_share` of the pixels are not hit.
    """
    hits = [impulse.matches(raw) for impulse in impulses]
    others = ~(hits[0] | hits[1])
    sure = others | _saturated(hits, others, impulses, clean_share, ndim)
    count = 4 / clean_share
    own_weight = np.float32(gaussian_weights(_sigma(count, ndim)).max() ** ndim)

    def surroundings(weights: NDArray) -> NDArray:
        """The mean of the neighbours that `weights` selects, without the pixel itself."""
        weights = weights.astype(np.float32)
        total, weight = (local_mean(part, count, ndim) for part in (image * weights, weights))
        _mean_without_centre(
            image.reshape(-1), weights.reshape(-1), own_weight, total.reshape(-1), weight.reshape(-1)
        )
        return total

    ordinary, trust, trusted = surroundings(others), sure.astype(np.float32), sure
    lines, places = [_line_strength(hit) for hit in hits], [np.flatnonzero(hit) for hit in hits]
    bins = np.empty(image.size, np.uint16)
    for _ in range(_ROUNDS):
        expected = surroundings(trusted)
        for at, line, end, impulse in zip(places, lines, ends, impulses, strict=True):
            checkpoint()
            _find_bins(expected.reshape(-1), ordinary.reshape(-1), end, line.reshape(-1), bins)
            hit_bins = bins.take(at)
            genuine = _genuine_shares(_histogram(bins), _histogram(hit_bins), impulse.density, clean_share)
            trust.put(at, genuine.take(hit_bins))
        before, trusted = trusted, trust > 0.3
        if np.array_equal(before, trusted):  # Another round would give the same.
            break
    return trust


def _histogram(bins: NDArray) -> NDArray:
    counts = np.zeros((4, _HEIGHT_BINS * _SHARE_BINS * _LINE_BINS), np.int64)
    _count_bins(bins, counts)
    return counts.sum(axis=0)


def _genuine_shares(sizes: NDArray, found: NDArray, density: float, clean_share: float) -> NDArray:
    """For each bin, the share of the extreme pixels `found` in it that are not impulses."""
    by_chance = density * sizes
    excess = np.maximum(found - by_chance - np.sqrt(by_chance) - (1 if density else 0), 0)
    # Pepper that falls on a black pixel does no harm, so that pixel counts as true, too.
    return np.minimum(excess * (1 + density / clean_share) / np.maximum(found, 1), 1).astype(np.float32)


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


def _line_strength(hit: NDArray) -> NDArray:
    """How nearly the neighbours on some line through each pixel are all hits, as on a thin saturated edge."""
    _, height, width = hit.shape
    padded = np.pad(hit.view(np.uint8), ((0, 0), (_LINE_REACH,) * 2, (_LINE_REACH,) * 2))
    most = np.full(hit.shape, 2 * _LINE_REACH - _LINE_BINS + 1, np.uint8)
    for dy, dx in (0, 1), (1, 0), (1, 1), (1, -1):
        starts = [
            (_LINE_REACH + n * dy, _LINE_REACH + n * dx) for n in range(-_LINE_REACH, _LINE_REACH + 1) if n
        ]
        np.maximum(most, sum(padded[:, y : y + height, x : x + width] for y, x in starts), out=most)
    return 2 * _LINE_REACH - most


def _saturated(
    hits: list[NDArray], others: NDArray, impulses: tuple[Impulse, ...], clean_share: float, ndim: int
) -> NDArray:
    """The pixels that are surely black or saturated, which seed the iteration."""
    # Such a region shows as a lack of other values that chance does not explain...
    lacking = local_mean(others, 8 / clean_share, ndim) < 0.1 * clean_share
    # ...but dense noise leaves black only a small majority over white, so that takes a wider look.
    count = 24 / clean_share**2
    lead = hits[0].astype(np.float32) - hits[1] - np.float32(impulses[0].density - impulses[1].density)
    lead = local_mean(lead * lacking, count, ndim)
    chance = 3.5 * np.sqrt(local_mean(lacking, count, ndim) * np.float32((1 - clean_share) / count))
    return lacking & ((hits[0] & (lead > chance)) | (hits[1] & (-lead > chance)))
