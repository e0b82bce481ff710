"""Denoise a frame a slab at a time, so that a large volume needs little more than its output.

A slab's impulses are repaired, its noise is removed, then the bias of that noise, and faint detail is given
back.

References
----------
Gudbjartsson and Patz 1995, doi:10.1002/mrm.1910340618 (the Rician bias)
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.fast_numpy import apply_curve
from ...engine.frames import Frame
from ...engine.monitor import checkpoint, share
from ...engine.padding import blank_areas, padding_limit
from ...engine.sampling import evenly_spaced
from ...engine.smoothing import blurred, gaussian_weights
from ...engine.threads import parallel_map
from ...engine.value_ranges import UnitScale
from ...noise.clipping import ValueLimit
from ...noise.impulse_density import FEWEST_IMPULSES, impulse_pixels
from ...noise.noise_model import NoiseModel
from ...noise.patch_spectrum import grain_size, soft_step
from ...noise.variance_map import GivenSigma, local_levels, modelled_variance, observed_variance
from ...noise.volume_noise import VolumeNoise
from .impulse_repair import repair
from .shrinkage_stages import BLOCKS_3D, Effort, remove_noise

_MARGIN = 3  # Slices that a slab reads beyond its own.
_THINNEST = 16
_THICKEST = 64
_SLABS = 4  # Between those depths, a volume is cut into this many.
_SMALL_VOLUME = 1 << 21  # Voxels. Up to here, one slab takes too little memory to matter.
_COMPARED_SLICES = 8
_THIN_ENOUGH = 4  # The roughness across slices up to which they help to repair each other.

# For the bias near a floor:
_SMOOTHING_SIGMA = 2.0  # Pixels.
_SMOOTHING_HEIGHTS = np.array([1.5, 2.0])  # In sigmas. Air has a mean of 1.25.
_FAINT = 0.55  # Sigmas.
_ENOUGH_SLICES = 1 / 3  # Not every slice of a volume has the air that shows a Rician floor.

# For keeping the sum of small integers:
_LOST_SHARE = 0.01  # Plain rounding may change a sum by this much.
_DITHER_STEPS = 0.7548777, 0.5698403  # Roberts's R2 sequence, which shows no stripes.

# For faint detail. These and the pass bands are tuned, on the scans of docs/quality.md.
_WIDTH = 1.45  # The low-pass filter's sigma, in grains. Less keeps more contrast, and more noise.
_FINEST_GRAIN = 1.4  # Pixels. A sharp kernel makes the noise finer than this, but not the lesions.
_NARROWER_IN_3D = 0.7  # Smoothing across slices takes over a part of the work.
_PASSES = 3  # More make the pass band flatter, and give a lesion a halo.


@dataclass(frozen=True)
class DenoiseSettings:
    """The options of `denoise` and `denoise_series`, as a frame needs them."""

    strength: float
    sigma: float | None = None
    quick: bool = False
    keep_faint: bool = False
    slice_distance: float = 1.0  # In pixels.

    @property
    def effort(self) -> Effort:
        if self.quick:
            return "quick"
        return "at detail" if self.keep_faint else "everywhere"


@dataclass(frozen=True)
class SlabDenoiser:
    frame: Frame
    scale: UnitScale
    noise: VolumeNoise
    given: GivenSigma | None
    settings: DenoiseSettings

    @property
    def sigma(self) -> float:
        return self.given.typical if self.given else self.noise.sigma

    @property
    def has_impulses(self) -> bool:
        return self.noise.impulse_density > FEWEST_IMPULSES

    def run(self) -> tuple[str, ...]:
        """Fill the frame's output. Returns the steps that were taken."""
        is_noisy = self.sigma or self.has_impulses
        if self.settings.strength == 0 or self.scale.span == 0 or not is_noisy:
            self.frame.out[...] = self.frame.image
            return ()
        slabs = cut_slabs(self.frame.image.shape)
        steps = []
        for done, slab in enumerate(slabs):
            with share(1 / (len(slabs) - done)):
                steps += self._filter_slab(slab)
        return tuple(dict.fromkeys(steps))

    def _filter_slab(self, own: slice) -> list[str]:
        settings = self.settings
        planes = with_margin(own)
        raw = self.frame.image[planes]
        values = self.scale.of(raw)
        lowest = self.scale.low
        steps = []
        if self.has_impulses:
            with share(0.5 if self.sigma else 1):
                values = self._repaired(raw, values)
            steps.append("impulse repair")

        if self.sigma:
            models = self.noise.models[planes]
            variance, observed = self._variances(values, planes)
            with share(0.97):
                result, method = remove_noise(values, observed, models, settings.strength, settings.effort)
            del observed
            steps.append(method.quick_name if settings.quick else method.name)
            residual = np.subtract(values, result, out=values)
            values = result

            limits = biasing_limits(self.noise.models)[planes]
            if any(limits):
                remove_bias(values, variance, limits, self.scale, amount=min(settings.strength, 1))
                steps.append("bias removal")
                for limit in chain.from_iterable(limits):
                    lowest = min(lowest, limit.value)

            if settings.keep_faint:  # Last, because the bias correction would amplify its noise.
                distance = settings.slice_distance if method is BLOCKS_3D else None
                spectra = [model.spectrum for model in models]
                values += faint_detail(residual, spectra, settings.strength, distance)

        padding = padding_limit(self.frame.whole)
        for z in range(own.start, own.stop):
            store_plane(values[z - planes.start], self.frame, z, self.scale, lowest=lowest, padding=padding)
        return steps

    def _variances(self, values: NDArray, planes: slice) -> tuple[NDArray, NDArray]:
        """The noise's variance before it met any limit, and as it is observed."""
        models = self.noise.models[planes]
        levels = local_levels(values)
        if self.given:
            variance = self.given.variance(self.scale, planes)
        else:
            variance = modelled_variance(models, levels, self.scale)
        return variance, observed_variance(variance, models, levels, self.scale)

    def _repaired(self, raw: NDArray, values: NDArray) -> NDArray:
        impulses = self.noise.impulses

        def repair_planes(planes: NDArray) -> NDArray:
            ndim = 3 if len(planes) > 1 else 2
            repaired, _ = repair(planes, ndim, self.scale, impulses, refine=not self.settings.quick)
            return repaired

        if len(raw) > 1 and _roughness_across(values, ~impulse_pixels(raw, impulses)) < _THIN_ENOUGH:
            return repair_planes(raw)
        single_planes = np.split(raw, len(raw))
        return np.concatenate(parallel_map(repair_planes, single_planes))


def store_plane(
    values: NDArray, frame: Frame, z: int, scale: UnitScale, *, lowest: float, padding: float | None
) -> None:
    """Write a denoised slice, which is on the unit scale, into the frame. Blank areas stay as they were."""
    checkpoint()
    image = frame.image[z]
    out = frame.out[z]
    clipped = np.clip(values, scale.of(lowest), 1)
    with share(0):
        scale.store(clipped[None], out[None])
    if out.dtype.kind in "iu" and scale.low >= 0:
        _keep_sum(clipped, scale, out)
    np.copyto(out, image, where=blank_areas(image, padding))


def _keep_sum(values: NDArray, scale: UnitScale, out: NDArray) -> None:
    """Round with evenly spread thresholds, if plain rounding has changed the sum.

    A smooth level of 0.3 counts would otherwise become 0 everywhere.
    """
    exact_mean = scale.back(values.mean())
    if abs(out.mean() - exact_mean) <= _LOST_SHARE * exact_mean:
        return
    rows, columns = np.ogrid[: out.shape[0], : out.shape[1]]
    thresholds = (rows * _DITHER_STEPS[0] + columns * _DITHER_STEPS[1]) % 1
    out[...] = np.floor(np.maximum(scale.back(values), 0) + thresholds)


def cut_slabs(shape: tuple[int, ...]) -> list[slice]:
    depth = shape[0]
    count = 1
    if math.prod(shape) > _SMALL_VOLUME:
        thickness = min(max(depth / _SLABS, _THINNEST), _THICKEST)
        count = max(1, round(depth / thickness))
    return [slice(depth * number // count, depth * (number + 1) // count) for number in range(count)]


def with_margin(slab: slice) -> slice:
    return slice(max(0, slab.start - _MARGIN), slab.stop + _MARGIN)


def _roughness_across(values: NDArray, usable: NDArray) -> float:
    """The mean squared step from slice to slice, over that from row to row."""
    starts = evenly_spaced(np.arange(len(values) - 1), _COMPARED_SLICES)
    here = values[starts]
    known = usable[starts]
    across = (values[starts + 1] - here)[known & usable[starts + 1]]
    within = (here[:, 1:] - here[:, :-1])[known[:, 1:] & known[:, :-1]]
    if not across.size or not within.any():
        return np.inf
    return float(np.mean(across**2) / np.mean(within**2))


def biasing_limits(models: Sequence[NoiseModel]) -> list[tuple[ValueLimit, ...]]:
    """Each slice's limits that need correcting. A CT's clipped air does not, so CT numbers are kept."""
    floors = [limit for model in models for limit in model.limits if limit.rician]
    noisy_slices = sum(model.sigma > 0 for model in models)
    is_rician = bool(floors) and len(floors) >= _ENOUGH_SLICES * noisy_slices

    def limits_of(model: NoiseModel) -> tuple[ValueLimit, ...]:
        clipped = [limit for limit in model.limits if not limit.rician and not model.correlated]
        if not is_rician:
            return tuple(clipped)
        lowest_floor = min(floors, key=lambda limit: limit.value)
        ceilings = [limit for limit in clipped if limit.direction < 0]
        return lowest_floor, *ceilings

    return [limits_of(model) for model in models]


def remove_bias(
    values: NDArray,
    variance: NDArray,
    limits: Sequence[tuple[ValueLimit, ...]],
    scale: UnitScale,
    amount: float,
) -> None:
    """Subtract the bias in place, on the unit scale. `variance` is that of the noise before the limits.

    A denoiser estimates the local mean, which near a floor or ceiling differs from the true signal.
    """
    for z, slice_limits in enumerate(limits):
        for limit in slice_limits:
            plane = values[z : z + 1]
            signed_sigma = np.sqrt(variance[z : z + 1]) * np.float32(limit.direction)
            height = (plane - scale.of(limit.value)) / signed_sigma
            signal, mean, _ = limit.moments
            if limit.rician:
                height = _smoothed_near_floor(height, amount)
                signal = _faint_signal_to_zero(signal)
            # The correction is 0 at the limit itself, and beyond the end of the table.
            heights = np.concatenate([[0], mean])
            biases = np.concatenate([[0], (mean - signal)[:-1], [0]]) * amount
            corrected = height - apply_curve(height, heights, biases)
            plane[...] = scale.of(limit.value) + signed_sigma * corrected


def _smoothed_near_floor(height: NDArray, amount: float) -> NDArray:
    """Smooth values near the floor, where the correction is so steep that it amplifies remaining noise."""
    around = blurred(height, (_SMOOTHING_SIGMA, _SMOOTHING_SIGMA))
    return height + (around - height) * apply_curve(around, _SMOOTHING_HEIGHTS, np.array([amount, 0]))


def _faint_signal_to_zero(signal: NDArray) -> NDArray:
    """Shrink faint signals to 0. All have nearly the mean of air, which is by far the most likely."""
    return signal * (1 - soft_step(signal / _FAINT))


class Passband(NamedTuple):
    floor: float  # The gain at high frequencies.
    across: float  # The sigma across slices, as a share of that within them in 2-D.


FOR_IMAGES = Passband(floor=0.25, across=0.6)
FOR_SERIES = Passband(floor=0.0, across=0.4)  # A series is fitted, not read, so grain would only add error.


def faint_detail(
    residual: NDArray,
    spectra: Sequence[NDArray],
    strength: float,
    slice_distance: float | None,
    passband: Passband = FOR_IMAGES,
) -> NDArray:
    """What to add to denoised slices, given the float32 `residual` that was removed and its `spectra`.

    Shrinkage removes whatever it cannot tell from noise, which includes faint lesions. An observer detects
    those by their low frequencies, so these are restored in full, with a share of the others that keeps the
    noise texture. Faint detail is thus filtered linearly, which hardly lowers its detectability, while strong
    edges stay as sharp as the denoiser left them.

    `slice_distance` is in pixels. It is None unless a lesion can be expected to go on in the next slice.
    """
    more = max(strength, 1)  # Under 1, the residual itself shrinks to nothing.
    widths = [more * _WIDTH * max(grain_size(spectrum), _FINEST_GRAIN) for spectrum in spectra]
    across = 0.0
    if slice_distance is not None:
        width = float(np.median(widths))
        widths = [_NARROWER_IN_3D * width] * len(widths)
        across = passband.across * width / slice_distance

    low = np.empty_like(residual)
    start = 0
    for width, alike in groupby(widths):
        stop = start + len(list(alike))
        low[start:stop] = _low_pass(residual[start:stop], width)
        start = stop
    if across:
        low = blurred(low, (across, 0, 0))
    # Smoothing across slices lowers the coarse noise. The fine noise follows, so the texture is that of 2-D.
    floor = np.float32(passband.floor / more * np.linalg.norm(gaussian_weights(across)))
    low *= 1 - floor
    low += floor * residual
    return low


def _low_pass(planes: NDArray, width: float) -> NDArray:
    """1 - (1 - G)ⁿ for a Gaussian G, which is Tukey's twicing, repeated. It keeps more of a disk than G."""
    high = planes.copy()
    for _ in range(_PASSES):
        high -= blurred(high, (width, width))
    return np.subtract(planes, high, out=high)
