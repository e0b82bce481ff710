"""The noise of a slice or volume: its impulses, a model for each slice, and what is typical of them."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.frames import Frame
from ..engine.monitor import share
from ..engine.sampling import evenly_spaced
from ..engine.threads import parallel_map
from .impulse_density import MOST_BLOCKS, Impulse, find_impulses, total_density
from .impulse_sampling import BLOCK_PIXELS
from .noise_model import MOST_PATCHES, Kind, NoiseModel, model_noise
from .patch_sampling import NoisySlice, air_direction

SURROUNDINGS = 48  # Budget: pixels around a region that help to model its noise.
MOST_SLICES = 16  # Budget.

_FEWEST_TO_COUNT = 1024  # Budget: in a smaller region, impulses are counted in its surroundings too.
_CHANCE_IMPULSES = 5  # Tuned: so many pixels may share an extreme value by chance.
_ROUGH = 8  # Budget: how many times fewer samples a rough model takes.


@dataclass(frozen=True)
class VolumeNoise:
    impulses: tuple[Impulse, ...]
    models: list[NoiseModel]
    measured: list[NoiseModel]  # Those of the slices that have noise, and a part in the region.

    @property
    def impulse_density(self) -> float:
        return total_density(self.impulses)

    @property
    def sigma(self) -> float:
        return float(np.median([model.sigma for model in self.measured] or 0))

    @property
    def kind(self) -> Kind:
        kinds = Counter(model.kind for model in self.measured)
        return kinds.most_common(1)[0][0] if kinds else "gaussian"

    @property
    def correlated(self) -> bool:
        return 2 * sum(model.correlated for model in self.measured) > len(self.measured)

    @property
    def unsure(self) -> bool:
        return 2 * sum(model.unsure for model in self.measured) > len(self.measured)


def frame_impulses(frame: Frame, most_blocks: int = MOST_BLOCKS) -> tuple[Impulse, Impulse]:
    small = frame.valid is not None and np.count_nonzero(frame.valid) < _FEWEST_TO_COUNT
    return find_impulses(frame.image, frame.known if small else frame.valid, most_blocks)


def _beyond_chance(impulses: tuple[Impulse, ...], frame: Frame, most_blocks: int) -> tuple[Impulse, ...]:
    """The impulses, with density 0 if they are hardly more than any image's brightest and darkest pixel."""
    pixels = frame.image.size if frame.valid is None else np.count_nonzero(frame.valid)
    if total_density(impulses) * min(pixels, most_blocks * BLOCK_PIXELS) > _CHANCE_IMPULSES:
        return impulses
    return tuple(replace(impulse, density=0.0) for impulse in impulses)


def model_volume_noise(
    frame: Frame, every_slice: bool = False, rough: bool = False, most_slices: int = MOST_SLICES
) -> VolumeNoise:
    """Model a few evenly spaced slices, or `every_slice`. A `rough` model takes fewer samples."""
    fewer = _ROUGH if rough else 1
    impulses = _beyond_chance(frame_impulses(frame, MOST_BLOCKS // fewer), frame, MOST_BLOCKS // fewer)
    in_region: Any = np.ones(len(frame.image), bool) if frame.valid is None else frame.valid.any(axis=(1, 2))
    planes = np.flatnonzero(in_region | every_slice)
    planes = planes if every_slice else evenly_spaced(planes, most_slices)
    direction = air_direction(frame.whole)
    compares_slices = frame.ndim > 2 and len(frame.image) > 1 and not total_density(impulses)

    def model_plane(z: int) -> NoiseModel:
        known, region = (None if flags is None else flags[z] for flags in (frame.known, frame.valid))
        region = None if frame.valid is frame.known else region
        neighbour = frame.image[z - 1 if z else 1] if compares_slices else None
        source = NoisySlice(frame.image[z], known, region, neighbour, impulses, direction)
        return model_noise(source, MOST_PATCHES // fewer)

    with share(0.08):
        models = parallel_map(model_plane, planes.tolist())
    measured = [model for z, model in zip(planes, models, strict=True) if in_region[z] and model.sigma]
    return VolumeNoise(impulses, models, measured)
