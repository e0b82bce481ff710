"""Run the check of one result: lesions always, and spectra and edges where the user has drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...core.engine.monitor import share
from ...core.measure.edges import EdgeResponse, edge_response
from ...core.measure.lesions import FEWEST_LESIONS, Bench, NoRoom, Site, Trial
from ...core.measure.noise_power import NoiseSpectrum, noise_spectrum, spectrum_anyway
from ...core.measure.observer import LesionResult
from ...core.measure.ranges import finite_range
from ...core.noise.estimate import estimate_noise
from ...recipes.chain import keeps_units
from ...recipes.steps import Step
from ..layers.regions import Region
from .replay import Replay

# Each is a diameter and a contrast, as multiples of the main ones, and costs one run of the steps.
_KINDS = (0.25, 1), (0.5, 1), (0.5, 2), *product((1, 2), (0.5, 1, 2))
_MAIN_PIXELS, _MAIN_SIGMAS = 4, 2  # The least width of the main lesion, and its height.
_WANTED_LESIONS, _MOST_RUNS = 24, 4
_ONE_RUN_PIXELS = 512 * 512  # A smaller slice has room for fewer lesions, and time for more runs.
_WITHOUT_NOISE = 0.02  # The contrast, as a share of the range.


@dataclass(frozen=True)
class Request:
    replay: Replay
    region: Region
    insert: Region
    diameter: float | None
    contrast: float | None


@dataclass(frozen=True, eq=False)
class Lesion:
    diameter: float
    contrast: float
    result: LesionResult
    before: NDArray  # A typical one, with its surroundings.
    after: NDArray
    left: NDArray  # `after`, less the result without a lesion: no anatomy can be taken for it here.


@dataclass(eq=False)
class Check:
    steps: tuple[Step, ...]
    length_unit: str
    units: str
    pixel_size: tuple[float, float]
    diameter: float  # Of the main lesion.
    contrast: float
    lesions: list[Lesion] = field(default_factory=list)
    spectra: tuple[NoiseSpectrum, NoiseSpectrum] | None = None  # Before and after.
    edges: tuple[EdgeResponse, EdgeResponse] | None = None
    notes: list[str] = field(default_factory=list)

    def of_contrast(self, contrast: float) -> list[Lesion]:
        return [lesion for lesion in self.lesions if lesion.contrast == contrast]


def run_check(request: Request) -> Check:
    replay = request.replay
    with share(0.02):
        plane, size = replay.plane, replay.pixel_size
        diameter = request.diameter or 2.0 ** math.ceil(math.log2(_MAIN_PIXELS * max(size)))
        contrast = request.contrast or _faint_contrast(plane)
    length_unit = "mm" if replay.origin.is_in_mm(replay.index) else "px"
    check = Check(replay.steps, length_unit, replay.input.units, size, diameter, contrast)
    check.notes += _caveats(replay)
    bench = Bench(plane, replay if keeps_units(replay.steps) else _in_input_units(replay), size)
    most_runs = int(np.clip(_ONE_RUN_PIXELS // plane.size, 1, _MOST_RUNS))
    _plant_lesions(bench, check, FEWEST_LESIONS if replay.sees_slices else _WANTED_LESIONS, most_runs)
    if request.region.name:
        check.spectra = _attempt("No spectrum", check, lambda: _spectra(request, bench.plain_result))
    if request.insert.name:
        check.edges = _attempt("No edge response", check, lambda: _edges(request, bench.plain_result))
    return check


def _faint_contrast(plane: NDArray) -> float:
    """A round number, of which half and twice are round too."""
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
    if replay.sees_slices:
        notes.append("Each spot lies in this slice alone.")
    if not replay.sees_all:
        notes.append("Approximate: the steps see only the nearest slices here.")
    return notes


def _in_input_units(replay: Replay) -> Callable[[NDArray], NDArray]:
    with share(0.07):
        known = np.isfinite(replay.plane)
        before, after = (image[known].astype(float) for image in (replay.plane, replay(replay.plane)))
    gain = before.std() / after.std() if after.std() else 1.0
    level_before, level_after = before.mean(), after.mean()
    return lambda plane: (replay(plane) - level_after) * gain + level_before


def _plant_lesions(bench: Bench, check: Check, wanted: int, most_runs: int) -> None:
    kinds = [(check.diameter * wide, check.contrast * high) for wide, high in _KINDS]
    kinds = [kind for kind in kinds if kind[0] >= max(check.pixel_size) / 2]
    if not kinds:
        raise ValueError(f"The diameter must be at least half a pixel, {max(check.pixel_size) / 2:g}.")
    reach = [max(8, round(1.25 * kinds[-1][0] / step)) for step in check.pixel_size]
    refusals: dict[str, NoRoom] = {}
    for done, (diameter, contrast) in enumerate(kinds):
        with share(1 / (len(kinds) - done)):
            try:
                # One seed, so that the contrasts of a diameter are tried at the same places.
                trial = bench.trial(diameter, contrast, np.random.default_rng(0), wanted, most_runs)
            except NoRoom as error:
                refusals[f"Left out at {diameter:g} {check.length_unit}: {error}."] = error
            else:
                check.lesions.append(
                    Lesion(diameter, contrast, trial.result, *_pictures(trial, bench.plain_result, reach))
                )
    if not check.of_contrast(check.contrast):
        raise ValueError(f"This slice cannot be checked: {next(iter(refusals.values()))}.")
    check.notes += refusals


def _pictures(trial: Trial, plain: NDArray, reach: list[int]) -> list[NDArray]:
    """Of the typical lesion with the least anatomy around it."""

    def clutter(site: Site) -> tuple[bool, float]:
        picture = _cut_out(plain, site, reach)
        return bool(np.isnan(picture).any()), float(np.nanstd(picture))

    site = min(trial.typical, key=clutter)
    before, after, without = (
        _cut_out(image, site, reach) for image in (trial.planted, trial.filtered, plain)
    )
    return [before, after, after - without]


def _cut_out(image: NDArray, site: Site, reach: list[int]) -> NDArray:
    """With NaN beyond the slice."""
    middle = [(part.start + part.stop) // 2 for part in site]
    places = np.mgrid[tuple(slice(at - n, at + n + 1) for at, n in zip(middle, reach, strict=True))]
    inside = ((places >= 0) & (places < np.reshape(image.shape, (2, 1, 1)))).all(axis=0)
    return np.where(inside, image[tuple(np.where(inside, places, 0))], np.nan)


def _attempt(title: str, check: Check, measure: Callable[[], Any]) -> Any:
    """A poor region costs only its own measure."""
    try:
        return measure()
    except ValueError as error:
        check.notes.append(f"{title}: {str(error).rstrip('.')}.")
        return None


def _drawn(region: Region, replay: Replay) -> NDArray:
    try:
        mask = region.mask(replay.origin)
    except ValueError:  # Its words hold the layers' names, which a report must not.
        mask = None
    if mask is None or not mask[replay.index].any():
        raise ValueError("nothing is drawn on this slice")
    return mask[replay.index]


def _spectra(request: Request, result: NDArray) -> tuple[NoiseSpectrum, NoiseSpectrum]:
    mask, size = _drawn(request.region, request.replay), request.replay.pixel_size
    return noise_spectrum(request.replay.plane, mask, spacing=size), spectrum_anyway(result, mask, size)


def _edges(request: Request, result: NDArray) -> tuple[EdgeResponse, EdgeResponse]:
    mask, size = _drawn(request.insert, request.replay), request.replay.pixel_size
    if (count := ndimage.label(mask, np.ones((3, 3)))[1]) > 1:
        raise ValueError(f"draw one circle on this slice, not {count}")
    radius = math.sqrt(mask.sum() * size[0] * size[1] / math.pi) / min(size)
    before = edge_response(request.replay.plane, ndimage.center_of_mass(mask), radius, spacing=size)
    return before, edge_response(result, before.center, radius, spacing=size)
