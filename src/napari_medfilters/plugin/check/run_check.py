"""Run the check of one result: lesions always, and spectra and edges where the user has drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...core.engine.monitor import share
from ...core.engine.value_ranges import finite_range
from ...core.measure import noise_power_spectrum as nps
from ...core.measure.edge_response import EdgeResponse, edge_response
from ...core.measure.lesion_sites import slices_reached
from ...core.measure.lesion_test import LesionExperiment, LesionsDoNotFit, Site, Trial
from ...core.measure.model_observer import LesionResult
from ...core.noise.estimate import estimate_noise
from ...pipeline.steps import Step, keeps_units
from ...scan.kinds import may_be_pictured
from ...scan.orientation import View
from ..layers.regions import Region
from .replay import Replay

T = TypeVar("T")

# (diameter, contrast) as multiples of the main lesion's. Each costs one run of the steps.
_LESION_SCALES = (0.25, 1), (0.5, 1), (0.5, 2), *product((1, 2), (0.5, 1, 2))
_MAIN_PIXELS, _MAIN_SIGMAS = 4, 2  # The main lesion's least diameter, and its contrast.
_WANTED_LESIONS, _MOST_RUNS = 24, 4
_ONE_RUN_PIXELS = 512 * 512  # A smaller slice has room for fewer lesions, and time for more runs.
SPHERE_MARGIN = 2  # Slices beyond the largest sphere, so that the slab's ends do not act on it.
_WITHOUT_NOISE = 0.02  # The contrast for a noise-free slice, as a share of its range.


@dataclass(frozen=True)
class CheckRequest:
    replay: Replay
    region: Region
    insert: Region
    diameter: float | None
    contrast: float | None
    view: View


@dataclass(frozen=True, eq=False)
class Lesion:
    diameter: float
    contrast: float
    result: LesionResult
    before: NDArray  # A typical one, with its surroundings.
    after: NDArray
    signal: NDArray  # `after` minus the result without a lesion, which cancels the anatomy.


@dataclass(frozen=True, eq=False)
class WholeSlice:
    """The slice before and after filtering, without lesions, oriented as on screen."""

    before: NDArray
    after: NDArray
    window: tuple[float, float]
    aspect: float  # A pixel's height over its width.


@dataclass(eq=False)
class Check:
    steps: tuple[Step, ...]
    length_unit: str
    units: str
    pixel_size: tuple[float, float]
    diameter: float  # Of the main lesion.
    contrast: float
    spheres: bool  # Else disks.
    whole_slice: WholeSlice | None = None
    is_safe_to_show: bool = False  # Whether its pixels can be taken to hold no text.
    lesions: list[Lesion] = field(default_factory=list)
    spectra: tuple[nps.NoiseSpectrum, nps.NoiseSpectrum] | None = None  # Before and after.
    edges: tuple[EdgeResponse, EdgeResponse] | None = None
    notes: list[str] = field(default_factory=list)

    def of_contrast(self, contrast: float) -> list[Lesion]:
        return [lesion for lesion in self.lesions if lesion.contrast == contrast]


def run_check(request: CheckRequest) -> Check:
    replay = request.replay
    with share(0.02):
        size = replay.pixel_size
        diameter = request.diameter or main_diameter(size)
        if spheres := len(replay.voxel_size) == 3:
            reach = slices_reached(max(_LESION_SCALES)[0] * diameter / replay.voxel_size[0])
            replay = replace(replay, least_reach=reach + SPHERE_MARGIN)
        contrast = request.contrast or faint_contrast(replay.plane)
    length_unit = "mm" if replay.origin.is_in_mm(replay.index) else "px"
    check = Check(
        replay.steps,
        length_unit,
        replay.origin.units if keeps_units(replay.preparation) else "",
        size,
        diameter,
        contrast,
        spheres,
    )
    check.notes += _caveats(replay)
    function = replay if keeps_units(replay.steps) else in_input_units(replay)
    axes = range(replay.image.ndim)
    experiment = LesionExperiment(
        replay.image, function, replay.voxel_size, axes, only_slice=replay.shown_slice
    )
    _plant_lesions(experiment, check, int(np.clip(_ONE_RUN_PIXELS // replay.plane.size, 1, _MOST_RUNS)))
    request, result = replace(request, replay=replay), experiment.plain_result[replay.shown_slice]
    check.whole_slice = _whole_slice(request, result)
    check.is_safe_to_show = replay.origin.history.scan is not None and may_be_pictured(
        replay.origin.history.scan
    )
    if request.region.name:
        check.spectra = _try_measure("No spectrum", check, lambda: _spectra(request, result))
    if any(map(nps.is_too_coarse, check.spectra or ())):
        check.notes.append(f"Spectrum: {nps.TOO_COARSE}.")
    if request.insert.name:
        check.edges = _try_measure("No edge response", check, lambda: _edges(request, result))
    return check


def main_diameter(pixel_size: tuple[float, float]) -> float:
    """Return the default lesion diameter: a power of two that spans a few pixels."""
    return 2.0 ** math.ceil(math.log2(_MAIN_PIXELS * max(pixel_size)))


def faint_contrast(plane: NDArray) -> float:
    """Return the default lesion contrast: about twice the noise sigma, to one significant digit."""
    low, high = finite_range(plane)
    contrast = _MAIN_SIGMAS * estimate_noise(plane).sigma or _WITHOUT_NOISE * (high - low) or 1
    if plane.dtype.kind != "f":
        contrast = max(contrast, 2)
    return float(f"{contrast:.1g}")


def _caveats(replay: Replay) -> list[str]:
    notes = []
    if not keeps_units(replay.steps):
        notes.append(
            "The steps change the units, so the result was scaled back to its source's overall contrast."
        )
    if any(step.used_region for step in replay.steps):
        notes.append("A step was applied in a region. Here it works on the whole slice.")
    if not replay.is_exact:
        notes.append("Approximate: the steps see only the nearest slices here.")
    return notes


def in_input_units(replay: Replay) -> Callable[[NDArray], NDArray]:
    with share(0.07):
        known = np.isfinite(replay.image)
        before, after = (image[known].astype(float) for image in (replay.image, replay(replay.image)))
    gain = before.std() / after.std() if after.std() else 1.0
    level_before, level_after = before.mean(), after.mean()
    return lambda image: (replay(image) - level_after) * gain + level_before


def _plant_lesions(experiment: LesionExperiment, check: Check, most_runs: int) -> None:
    kinds = [(check.diameter * wide, check.contrast * high) for wide, high in _LESION_SCALES]
    kinds = [kind for kind in kinds if kind[0] >= max(check.pixel_size) / 2]
    if not kinds:
        raise ValueError(f"The diameter must be at least half a pixel, {max(check.pixel_size) / 2:g}.")
    reach = [max(8, round(1.25 * kinds[-1][0] / step)) for step in check.pixel_size]
    refusals: dict[str, LesionsDoNotFit] = {}
    for done, (diameter, contrast) in enumerate(kinds):
        with share(1 / (len(kinds) - done)):
            try:
                # One seed, so that the contrasts of a diameter are tried at the same places.
                trial = experiment.trial(
                    diameter, contrast, np.random.default_rng(0), _WANTED_LESIONS, most_runs
                )
            except LesionsDoNotFit as error:
                refusals[f"Left out at {diameter:g} {check.length_unit}: {error}."] = error
            else:
                pictures = _pictures(trial, experiment.plain_result, reach)
                check.lesions.append(Lesion(diameter, contrast, trial.result, *pictures))
    if not check.of_contrast(check.contrast):
        raise ValueError(f"This slice cannot be checked: {next(iter(refusals.values()))}.")
    check.notes += refusals


def _pictures(trial: Trial, plain: NDArray, reach: list[int]) -> list[NDArray]:
    """Return patches before, after and of the signal left, for the typical lesion on the plainest tissue."""

    def clutter(site: Site) -> tuple[bool, float]:
        picture = _cut_out(plain, site, reach)
        return bool(np.isnan(picture).any()), float(np.nanstd(picture))

    site = min(trial.typical, key=clutter)
    before, after, without = (
        _cut_out(image, site, reach) for image in (trial.planted, trial.filtered, plain)
    )
    return [before, after, after - without]


def _cut_out(image: NDArray, site: Site, reach: list[int]) -> NDArray:
    """Return the patch around a site, with NaN outside the slice."""
    image, middle = image[site[:-2]], [(part.start + part.stop) // 2 for part in site[-2:]]
    places = np.mgrid[tuple(slice(at - n, at + n + 1) for at, n in zip(middle, reach, strict=True))]
    inside = ((places >= 0) & (places < np.reshape(image.shape, (2, 1, 1)))).all(axis=0)
    return np.where(inside, image[tuple(np.where(inside, places, 0))], np.nan)


def _try_measure(title: str, check: Check, measure: Callable[[], T]) -> T | None:
    """Return a measurement, or note why it failed, so that a poor region does not fail the whole check."""
    try:
        return measure()
    except ValueError as error:
        check.notes.append(f"{title}: {str(error).rstrip('.')}.")
        return None


def _whole_slice(request: CheckRequest, result: NDArray) -> WholeSlice:
    replay, view = request.replay, request.view
    down, across = replay.pixel_size[:: -1 if view.vertical > view.horizontal else 1]
    before, after = view.applied_to(replay.plane), view.applied_to(result)
    return WholeSlice(before, after, replay.origin.limits, down / across)


def _drawn(region: Region, replay: Replay) -> NDArray:
    try:
        mask = region.mask(replay.origin)
    except ValueError:  # Its message names the layers, which a report must not.
        mask = None
    if mask is None or not mask[replay.index].any():
        raise ValueError("nothing is drawn on this slice")
    return mask[replay.index]


def _spectra(request: CheckRequest, result: NDArray) -> tuple[nps.NoiseSpectrum, nps.NoiseSpectrum]:
    mask, size = _drawn(request.region, request.replay), request.replay.pixel_size
    return nps.uniform_spectrum(request.replay.plane, mask, size), nps.unchecked_spectrum(result, mask, size)


def _edges(request: CheckRequest, result: NDArray) -> tuple[EdgeResponse, EdgeResponse]:
    mask, size = _drawn(request.insert, request.replay), request.replay.pixel_size
    if (count := ndimage.label(mask, np.ones((3, 3)))[1]) > 1:
        raise ValueError(f"draw one circle on this slice, not {count}")
    radius = math.sqrt(mask.sum() * size[0] * size[1] / math.pi) / min(size)
    before = edge_response(request.replay.plane, ndimage.center_of_mass(mask), radius, spacing=size)
    return before, edge_response(result, before.center, radius, spacing=size)
