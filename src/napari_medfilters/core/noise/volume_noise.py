"""The noise of a slice or volume: its impulses, and a model for each slice, which neighbours may share."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import part_of
from ..engine.frames import Frame
from ..engine.monitor import share
from ..engine.sampling import evenly_spaced
from ..engine.threads import parallel_map
from .impulse_density import BLOCK_PIXELS, MOST_BLOCKS, Impulse, find_impulses, total_density
from .noise_model import Kind, NoiseModel, model_slice
from .patch_sampling import SIDE, NoisySlice, air_direction

SURROUNDINGS = 48  # Budget: pixels around a region that help to model its noise.
MOST_SLICES = 16  # Budget.

_MOST_PATCHES = 8192  # Budget: a 512x512 slice then takes a few hundredths of a second.
_ROUGH = 8  # Budget: how many times fewer samples a rough model takes.
_FEWEST_TO_COUNT = 1024  # Budget: in a smaller region, impulses are counted in its surroundings too.
_CHANCE_IMPULSES = 5  # Tuned: so many pixels may share an extreme value by chance.

# For sharing a model:
_RUN_PIXELS = 1 << 16  # Budget: small slices share a model, up to this many pixels...
_LONGEST_RUN = 4  # Budget: ...and this many slices.
_ALIKE = 0.1  # Tuned: the share by which their roughness may differ.
_FARTHEST_NEIGHBOUR = 4  # Tuned: in slices, of the sure one that an unsure one is checked against.
_AGREEING = 1.3  # Tuned: the ratio within which their sigmas agree.


@dataclass(frozen=True)
class VolumeNoise:
    """The noise of a slice or volume: its impulses, a model for each slice, and what is typical of them."""

    impulses: tuple[Impulse, ...]
    models: list[NoiseModel]
    measured: list[NoiseModel]  # Those of the slices that have noise, and a part in the region.

    @property
    def impulse_density(self) -> float:
        return total_density(self.impulses)

    @property
    def sigma(self) -> float:
        if not self.measured:
            return 0.0
        return float(np.median([model.sigma for model in self.measured]))

    @property
    def kind(self) -> Kind:
        if not self.measured:
            return "gaussian"
        return statistics.mode(model.kind for model in self.measured)

    @property
    def correlated(self) -> bool:
        return 2 * sum(model.correlated for model in self.measured) > len(self.measured)

    @property
    def unsure(self) -> bool:
        return 2 * sum(model.unsure for model in self.measured) > len(self.measured)


def model_volume_noise(
    frame: Frame, every_slice: bool = False, rough: bool = False, most_slices: int = MOST_SLICES
) -> VolumeNoise:
    """Model a few evenly spaced slices, or `every_slice`. A `rough` model takes fewer samples."""
    fewer = _ROUGH if rough else 1
    most_blocks = MOST_BLOCKS // fewer
    impulses = _beyond_chance(frame_impulses(frame, most_blocks), frame, most_blocks)
    in_region = frame.valid_planes
    planes = np.arange(len(frame.image)) if every_slice else evenly_spaced(in_region, most_slices)
    direction = air_direction(frame.whole)
    compares_slices = frame.ndim > 2 and len(frame.image) > 1 and not total_density(impulses)

    def model_plane(z: int) -> NoiseModel:
        beside = z - 1 if z > 0 else 1
        source = NoisySlice(
            pixels=frame.image[z],
            known=part_of(frame.known, z),
            region=part_of(frame.valid, z) if frame.has_region else None,
            neighbour=frame.image[beside] if compares_slices else None,
            impulses=impulses,
            direction=direction,
        )
        return model_slice(source, _MOST_PATCHES // fewer)

    with share(0.08):
        if frame.ndim > 2 and every_slice and not rough and not frame.has_region:
            models = _models_of_neighbours(frame.image, model_plane)
        else:
            models = parallel_map(model_plane, planes.tolist())
    measured = [model for z, model in zip(planes, models, strict=True) if z in in_region and model.sigma]
    return VolumeNoise(impulses, models, measured)


def _models_of_neighbours(volume: NDArray, model_plane: Callable[[int], NoiseModel]) -> list[NoiseModel]:
    """A model for each slice. Neighbours share a sure one, unless they show different noise."""
    runs = _alike_runs(volume)
    middles = [run[len(run) // 2] for run in runs]
    found = dict(zip(middles, parallel_map(model_plane, middles), strict=True))
    for run, middle in zip(runs, middles, strict=True):
        if not found[middle].unsure:
            found |= dict.fromkeys(run, found[middle])
    others = [z for z in range(len(volume)) if z not in found]
    found.update(zip(others, parallel_map(model_plane, others), strict=True))

    models = [found[z] for z in range(len(volume))]
    sure = np.flatnonzero([model.sigma > 0 and not model.unsure for model in models])
    for z, model in enumerate(models):
        if model.unsure and sure.size:
            nearest = sure[np.argmin(abs(sure - z))]
            if abs(nearest - z) <= _FARTHEST_NEIGHBOUR:
                models[z] = _checked_against(model, models[nearest])
    return models


def _checked_against(unsure: NoiseModel, neighbour: NoiseModel) -> NoiseModel:
    """An unsure sigma is an upper bound. So only a lower one speaks against the neighbour's."""
    if unsure.sigma > _AGREEING * neighbour.sigma:
        return neighbour
    if _AGREEING * unsure.sigma > neighbour.sigma:
        return replace(unsure, unsure=False, safety_factor=neighbour.safety_factor)
    return unsure


def _alike_runs(volume: NDArray) -> list[range]:
    """Runs of small slices that are equally rough, and so need one model only."""
    longest = min(_LONGEST_RUN, _RUN_PIXELS // volume[0].size)
    if longest <= 1 or min(volume.shape[1:]) < SIDE:
        return [range(z, z + 1) for z in range(len(volume))]
    roughness = [_roughness(plane) for plane in volume]
    starts = [0]
    for z in range(1, len(volume)):
        first = roughness[starts[-1]]
        is_alike = first > 0 and abs(roughness[z] - first) < _ALIKE * first
        if not is_alike or z - starts[-1] == longest:
            starts.append(z)
    return [range(start, stop) for start, stop in pairwise([*starts, len(volume)])]


def _roughness(plane: NDArray) -> float:
    """The mean of the smaller half of the diagonal differences, apart from those in constant areas."""
    differences = abs(np.diff(np.diff(plane.astype(float), axis=0), axis=1))
    ordered = np.sort(differences[differences > 0])
    return float(ordered[: len(ordered) // 2 + 1].mean()) if ordered.size else 0.0


def frame_impulses(frame: Frame, most_blocks: int = MOST_BLOCKS) -> tuple[Impulse, Impulse]:
    counted = frame.valid
    if counted is not None and np.count_nonzero(counted) < _FEWEST_TO_COUNT:
        counted = frame.known
    return find_impulses(frame.image, counted, most_blocks)


def _beyond_chance(impulses: tuple[Impulse, ...], frame: Frame, most_blocks: int) -> tuple[Impulse, ...]:
    """The impulses, with density 0 if they are hardly more than any image's brightest and darkest pixel."""
    pixels = frame.image.size if frame.valid is None else np.count_nonzero(frame.valid)
    if total_density(impulses) * min(pixels, most_blocks * BLOCK_PIXELS) > _CHANCE_IMPULSES:
        return impulses
    return tuple(replace(impulse, density=0.0) for impulse in impulses)
