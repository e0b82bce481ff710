"""Rotate a series to its principal components, and denoise those. Arrays are float32, with volumes first."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...engine.monitor import checkpoint, share
from ...engine.sampling import evenly_spaced
from ...engine.smoothing import blurred
from ...engine.threads import parallel_map
from ...engine.tiles import grid_positions
from ...noise.noise_model import NoiseModel
from ...noise.patch_sampling import SIDE, coefficients, corners, cut
from ...noise.slice_correlation import garrote_error
from ..denoising.shrinkage_stages import Effort, KnownNoise, remove_noise
from ..denoising.slab_denoising import DenoiseSettings, cut_slabs, with_margin

_CHUNK = 1 << 15  # Voxels.
_STRIPE = 4  # Tuned: rows. Wider than the grain of the noise, and narrower than its changes in strength.
_FILLING_ROUNDS = 3  # Budget.

# For filtering each component in space:
_FAINT = 1.15  # With a variance of under this many times the noise's, a component is nearly all noise.
_MOST_PLANES = 6
_MOST_PATCHES = 512  # Of a plane.
_SPREAD_VOXELS = 1 << 19  # Up to here, threads take a component each...
_SPREAD_COMPONENTS = 8  # ...if there are this many.
# Tuned: a component with up to ten times the noise's variance is filtered gently, and from forty in full.
_WEAK_VARIANCES = 10, 40
_WEAK_STRENGTHS = 0.58, 1.0
_COARSER_THAN_NOISE = 1.5  # Tuned: of the share of a component's variance that smoothing leaves.
_TINY = 1e-30

# For shrinking them together, in small blocks:
_MOST_COMPONENTS = 32  # Budget.
_BLOCK = 4, 4, 4
_FLAT_BLOCK = 1, 8, 8
_BLOCKS_AT_ONCE = 256
_PLANES_AT_ONCE = 2

# For recovering an activation:
_SIGMAS = 0.7, 1.0, 1.0  # Voxels.
_RARE = 9.0  # Noise alone exceeds the threshold with a probability of about exp(-9).
_FLAG_GAIN = 10.0  # The smoothed flags times this reach 1 at a voxel or two from the nearest.
_ROUNDS = 6  # Each gives back about half of what is still missing.


@dataclass(frozen=True)
class Components:
    values: NDArray  # The strongest first.
    axes: NDArray
    variances: NDArray
    noise: KnownNoise
    live: NDArray  # The voxels that have noise.
    tissue: NDArray
    pure: bool  # Whether the weak components look like noise alone.


def principal_axes(series: NDArray, live: NDArray) -> tuple[NDArray, NDArray]:
    """The components as rows, the strongest first, and their variances, over the `live` voxels."""
    flat = series.reshape(len(series), -1)
    chosen = live.reshape(-1)
    products = np.zeros((len(series), len(series)))
    sums = np.zeros(len(series))
    for start in range(0, len(chosen), _CHUNK):
        checkpoint()
        chunk = slice(start, start + _CHUNK)
        values = flat[:, chunk][:, chosen[chunk]].astype(np.float64)
        products += values @ values.T
        sums += values.sum(axis=1)
    count = np.count_nonzero(chosen)
    covariance = products / count - np.outer(sums, sums) / count**2
    variances, axes = np.linalg.eigh(covariance)
    axes = axes.T[::-1]
    # An axis's sign is arbitrary, so its largest entry is made positive.
    largest = np.take_along_axis(axes, abs(axes).argmax(axis=1)[:, None], axis=1)
    return (axes * np.sign(largest)).astype(np.float32), np.maximum(variances[::-1], 0)


def rotate(series: NDArray, matrix: NDArray) -> None:
    """Multiply the series by `matrix` in place, because it may be too large to copy."""
    flat = series.reshape(len(series), -1)
    for start in range(0, flat.shape[1], _CHUNK):
        checkpoint()
        flat[:, start : start + _CHUNK] = matrix @ flat[:, start : start + _CHUNK]


def held_out_variances(components: NDArray, live: NDArray) -> NDArray:
    """The factor by which each component's variance is higher in voxels that did not choose its axis.

    Weak components are weak partly by chance. Axes are found again in half of the voxels, and tried on the
    rest. With half as many voxels, chance acts √2 times as much.
    """
    stripe_numbers = np.arange(live.shape[-2])[:, None] // _STRIPE
    in_even_stripe = stripe_numbers % 2 == 0
    training = live & in_even_stripe
    held_out = live & ~in_even_stripe
    if min(np.count_nonzero(training), np.count_nonzero(held_out)) < 2 * len(components):
        return np.ones(len(components))
    axes, trained = principal_axes(components, training)
    other_axes, other_variances = principal_axes(components, held_out)
    overlaps = (axes @ other_axes.T) ** 2
    tried = overlaps @ other_variances
    ratios = (tried + _TINY) / (trained + _TINY)
    return (ratios / np.median(ratios)) ** np.sqrt(0.5)


def fill_missing(series: NDArray, known: NDArray, live: NDArray) -> None:
    """Replace the guesses at missing values by what the stronger quarter of the components predicts."""
    incomplete = live & ~known.all(axis=0)
    if not incomplete.any():
        return
    for _ in range(_FILLING_ROUNDS):
        axes, _variances = principal_axes(series, live)
        strong = axes[: 1 + len(series) // 4]
        values = series[:, incomplete]
        predicted = strong.T @ (strong @ values)
        series[:, incomplete] = np.where(known[:, incomplete], values, predicted)


def expected_errors(plane_of: Callable[[int, int], NDArray], components: Components) -> NDArray:
    """For each volume, the error that DCT shrinkage would leave, by Stein's risk estimate.

    `plane_of(number, z)` gives the planes of as many volumes as there are components, with their noise.
    """
    tissue = components.tissue
    errors = np.zeros(len(components.values))
    if min(tissue.shape[1:]) < SIDE or not tissue.any():
        return errors
    rows, columns, _ = corners(tissue.shape[1:], _MOST_PATCHES)
    for z in evenly_spaced(np.flatnonzero(tissue.any(axis=(1, 2))), _MOST_PLANES):
        inside = cut(tissue[z], rows, columns).any(axis=1)
        if not inside.any():
            continue
        at = rows[inside], columns[inside]
        variance = cut(components.noise.variance[z], *at).mean(axis=1, keepdims=True, dtype=np.float32)
        expected = variance * components.noise.spectrum.ravel()
        for number in range(len(errors)):
            power = coefficients(cut(plane_of(number, z), *at)) ** 2
            errors[number] += garrote_error(power[None], expected[None], means=slice(None))
    return errors


def denoise_components(components: Components, settings: DenoiseSettings) -> None:
    """Denoise the components in place: each in space, then together in small blocks."""
    result = components.values
    source = result.copy()
    noise = components.noise
    variances = components.variances / noise.variance[components.live].mean()  # In units of the noise's.
    strengths = np.full(len(source), float(settings.strength))
    if settings.keep_faint:
        strengths *= _strength_factors(source, variances, components.tissue)
    with share(0.85):
        _filter_each(result, source, variances, noise, strengths=strengths, effort=settings.effort)
    with share(0.9):
        variance = noise.variance * min(settings.strength, 1) ** 2
        # Faint components have kept next to nothing.
        strong = int(np.clip(np.count_nonzero(variances >= _FAINT), 1, _MOST_COMPONENTS))
        shrink_local_components(result[:strong], source[:strong], variance, components.live)
    _recover_activation(result, source, noise.variance, components.tissue)


def _strength_factors(components: NDArray, variances: NDArray, tissue: NDArray) -> NDArray:
    """A factor on each component's strength. Shrinkage biases weak signal most, such as anisotropy.

    Pure noise is filtered in full. It is recognised by its spectrum, since its variance can be high too.
    """

    def over_weaker_half(values: NDArray) -> NDArray:
        return values / (np.median(values[len(values) // 2 :]) + _TINY)

    coarse_shares = np.array([blurred(each, (1, 1))[tissue].var() for each in components])
    coarse_shares /= [each[tissue].var() + _TINY for each in components]
    ratios = over_weaker_half(variances)
    is_signal = (over_weaker_half(coarse_shares) > _COARSER_THAN_NOISE) & (ratios > _FAINT)
    return np.where(is_signal, np.interp(ratios, _WEAK_VARIANCES, _WEAK_STRENGTHS), 1)


def _filter_each(
    result: NDArray,
    source: NDArray,
    variances: NDArray,
    noise: KnownNoise,
    strengths: NDArray,
    effort: Effort,
) -> None:
    """Denoise each component of `source` as a volume. Its `variances` are in units of the noise's."""
    model = NoiseModel(sigma=1.0, spectrum=noise.spectrum)
    slabs = cut_slabs(noise.variance.shape)

    def filter_one(number: int) -> None:
        strength = float(strengths[number])
        own_effort = effort
        if effort == "everywhere" and variances[number] < _FAINT:
            own_effort = "quick"
        for done, own in enumerate(slabs):
            planes = with_margin(own)
            values = source[number, planes]
            models = [model] * len(values)
            with share(1 / (len(slabs) - done)):
                denoised, _ = remove_noise(values, noise.variance[planes], models, strength, own_effort)
            result[number, own] = denoised[own.start - planes.start : own.stop - planes.start]

    if noise.variance.size <= _SPREAD_VOXELS and len(source) >= _SPREAD_COMPONENTS:
        parallel_map(filter_one, range(len(source)))
        return
    for number in range(len(source)):
        with share(1 / (len(source) - number)):
            filter_one(number)


def shrink_local_components(estimate: NDArray, source: NDArray, variance: NDArray, live: NDArray) -> None:
    """Shrink `estimate` in place along the principal axes of half-overlapping blocks, which have low rank.

    `source` has the noisy components.
    """
    block = _BLOCK if len(variance) > 2 else _FLAT_BLOCK
    planes, rows, columns = map(_block_indices, variance.shape, block)
    block_count = len(rows) * len(columns)
    band_count = np.clip(block_count // _BLOCKS_AT_ONCE, 1, len(rows))
    bands = np.array_split(rows, band_count)

    def excess_in(task: tuple[NDArray, NDArray]) -> NDArray:
        slab, band = task
        blocks_of = partial(_cut_blocks, planes=slab, rows=band, columns=columns)
        is_live = np.asarray(blocks_of(live[None]).all(axis=(1, 2)))
        noise = blocks_of(variance[None])[is_live].mean(axis=2, keepdims=True)
        voxels = len(slab) * band.shape[1] * columns.shape[1]
        excess = np.zeros((len(is_live), len(estimate), voxels), np.float32)
        excess[is_live] = _excess_over_signal(blocks_of(estimate)[is_live], blocks_of(source)[is_live], noise)
        return _add_blocks(excess, rows=band - band[0, 0], columns=columns)

    change = np.zeros_like(estimate)
    for start in range(0, len(planes), _PLANES_AT_ONCE):
        tasks = [(slab, band) for slab in planes[start : start + _PLANES_AT_ONCE] for band in bands]
        with share(min(1, _PLANES_AT_ONCE / (len(planes) - start))):
            for (slab, band), sums in zip(tasks, parallel_map(excess_in, tasks), strict=True):
                its_planes = slice(slab[0], slab[-1] + 1)
                its_rows = slice(band[0, 0], band[-1, -1] + 1)
                change[:, its_planes, its_rows] += sums
    change /= _overlaps(planes)[:, None, None] * _overlaps(rows)[:, None] * _overlaps(columns)
    estimate -= change


def _block_indices(length: int, side: int) -> NDArray:
    """Along one axis, a row of indices for each of the half-overlapping blocks."""
    side = min(side, length)
    starts = grid_positions(length, side, step=max(1, side // 2))
    return starts[:, None] + np.arange(side)


def _overlaps(indices: NDArray) -> NDArray:
    """Along one axis, how many blocks cover each voxel."""
    return np.bincount(indices.ravel()).astype(np.float32)


def _cut_blocks(volumes: NDArray, planes: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """The blocks in one slab of `planes`, as (block, volume, voxel)."""
    slab = volumes[:, planes[0] : planes[-1] + 1]
    blocks = slab[:, :, rows][..., columns]  # As (volume, z, block row, y, block column, x).
    return blocks.transpose(2, 4, 0, 1, 3, 5).reshape(len(rows) * len(columns), len(volumes), -1)


def _add_blocks(blocks: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """The reverse of `_cut_blocks`, with sums where blocks overlap."""
    count = blocks.shape[1]
    height = rows.shape[1]
    width = columns.shape[1]
    blocks = blocks.reshape(len(rows), len(columns), count, -1, height, width)
    blocks = blocks.transpose(4, 5, 2, 3, 0, 1)  # As (y, x, volume, z, block row, block column).
    sums = np.zeros((count, blocks.shape[3], rows.max() + 1, columns.max() + 1), np.float32)
    for y, x in np.ndindex(height, width):
        sums[:, :, rows[:, y, None], columns[:, x]] += blocks[y, x]
    return sums


def _excess_over_signal(estimate: NDArray, source: NDArray, noise: NDArray) -> NDArray:
    """The part of `estimate` to subtract, for blocks of (components, voxels).

    Along each of its principal axes, it may keep only the power that `source` has above the noise.
    """
    mean = estimate.mean(axis=2, keepdims=True)
    estimate = estimate - mean
    source = source - mean
    _, axes = np.linalg.eigh(estimate @ estimate.transpose(0, 2, 1))
    projected = axes.transpose(0, 2, 1) @ estimate
    noisy = axes.transpose(0, 2, 1) @ source
    power = np.mean(projected**2, axis=2, keepdims=True)
    noisy_power = np.mean(noisy**2, axis=2, keepdims=True)
    kept = np.clip((noisy_power - noise) / (power + np.float32(1e-6) * noise), 0, 1)
    return axes @ (projected * (1 - kept))


def _recover_activation(result: NDArray, source: NDArray, variance: NDArray, tissue: NDArray) -> None:
    """Restore small, local changes, such as an fMRI activation, from the noisy `source` to the `result`.

    Such a change spreads over all components and looks like noise in each. It stands out only in the energy
    of the smoothed residual, summed over the components. `variance` is that of the noise.
    """
    energy = np.zeros_like(variance)
    for kept, given in zip(result, source, strict=True):
        energy += blurred(given - kept, _SIGMAS) ** 2
    energy /= variance
    # It has a chi-squared distribution. Its scale is taken from the data, which suits any noise spectrum.
    count = len(result)
    chi2_median = count - 2 / 3
    chi2_tail_bound = count + 2 * np.sqrt(count * _RARE) + 2 * _RARE
    usual = np.median(energy[tissue]) / chi2_median
    flags = energy > usual * chi2_tail_bound
    if not flags.any():
        return
    weights = np.minimum(blurred(flags.astype(np.float32), _SIGMAS) * _FLAG_GAIN, 1)
    for kept, given in zip(result, source, strict=True):
        for _ in range(_ROUNDS):
            kept += weights * blurred(given - kept, _SIGMAS)
