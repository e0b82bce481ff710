"""Run the check of one result: lesions always, and spectra and edges where the user has drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
_LESION_SCALES = (0.25, 1), (0.5, 1), (0.5, 2), (1, 0.5), (1, 1), (1, 2), (2, 0.5), (2, 1), (2, 2)
_WIDEST_SCALE = max(diameter for diameter, _ in _LESION_SCALES)
_MAIN_PIXELS = 4  # The main lesion's least diameter.
_MAIN_SIGMAS = 2  # Its contrast.
_WANTED_LESIONS = 24
_MOST_RUNS = 4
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
        diameter = request.diameter or main_diameter(replay.pixel_size)
        is_3d = len(replay.voxel_size) == 3
        if is_3d:
            reach = slices_reached(_WIDEST_SCALE * diameter / replay.voxel_size[0])
            replay = replace(replay, least_reach=reach + SPHERE_MARGIN)
        contrast = request.contrast or faint_contrast(replay.plane)
    scan = replay.origin.history.scan
    check = Check(
        steps=replay.steps,
        length_unit="mm" if replay.origin.is_in_mm(replay.index) else "px",
        units=replay.origin.units if keeps_units(replay.preparation) else "",
        pixel_size=replay.pixel_size,
        diameter=diameter,
        contrast=contrast,
        spheres=is_3d,
        is_safe_to_show=scan is not None and may_be_pictured(scan),
        notes=_caveats(replay),
    )

    function = replay if keeps_units(replay.steps) else in_input_units(replay)
    experiment = LesionExperiment(
        replay.image,
        function,
        size=replay.voxel_size,
        axes=range(replay.image.ndim),
        only_slice=replay.shown_slice,
    )
    most_runs = int(np.clip(_ONE_RUN_PIXELS // replay.plane.size, 1, _MOST_RUNS))
    _plant_lesions(experiment, check, most_runs)

    result = experiment.plain_result[replay.shown_slice]
    check.whole_slice = _whole_slice(replay, result, request.view)
    if request.region.name:
        check.spectra = _try_measure("No spectrum", check, lambda: _spectra(replay, result, request.region))
    if check.spectra and any(nps.is_too_coarse(spectrum) for spectrum in check.spectra):
        check.notes.append(f"Spectrum: {nps.TOO_COARSE}.")
    if request.insert.name:
        check.edges = _try_measure("No edge response", check, lambda: _edges(replay, result, request.insert))
    return check


def main_diameter(pixel_size: tuple[float, float]) -> float:
    """Return the default lesion diameter: a power of two that spans a few pixels."""
    return 2.0 ** math.ceil(math.log2(_MAIN_PIXELS * max(pixel_size)))


def faint_contrast(plane: NDArray) -> float:
    """Return the default lesion contrast: about twice the noise sigma, to one significant digit."""
    low, high = finite_range(plane)
    sigma = estimate_noise(plane).sigma
    if sigma:
        contrast = _MAIN_SIGMAS * sigma
    elif high > low:
        contrast = _WITHOUT_NOISE * (high - low)
    else:
        contrast = 1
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
    """Return the replay, with its result scaled to the mean and standard deviation of its input."""
    with share(0.07):
        known = np.isfinite(replay.image)
        before = replay.image[known].astype(float)
        after = replay(replay.image)[known].astype(float)
    gain = before.std() / after.std() if after.std() else 1.0
    level_before = before.mean()
    level_after = after.mean()
    return lambda image: (replay(image) - level_after) * gain + level_before


def _plant_lesions(experiment: LesionExperiment, check: Check, most_runs: int) -> None:
    kinds = _lesion_kinds(check)
    widest = max(diameter for diameter, _ in kinds)
    reach = [max(8, round(1.25 * widest / step)) for step in check.pixel_size]  # Of the pictures, in pixels.
    refusals: list[tuple[float, LesionsDoNotFit]] = []
    for done, (diameter, contrast) in enumerate(kinds):
        # One seed, so that the contrasts of a diameter are tried at the same places.
        rng = np.random.default_rng(0)
        with share(1 / (len(kinds) - done)):
            try:
                trial = experiment.trial(diameter, contrast, rng, wanted=_WANTED_LESIONS, most_runs=most_runs)
            except LesionsDoNotFit as error:
                refusals.append((diameter, error))
                continue
            before, after, signal = _pictures(trial, experiment.plain_result, reach)
        lesion = Lesion(diameter, contrast, trial.result, before=before, after=after, signal=signal)
        check.lesions.append(lesion)

    if not check.of_contrast(check.contrast):
        _, first_reason = refusals[0]
        raise ValueError(f"This slice cannot be checked: {first_reason}.")
    for diameter, reason in refusals:
        note = f"Left out at {diameter:g} {check.length_unit}: {reason}."
        if note not in check.notes:
            check.notes.append(note)


def _lesion_kinds(check: Check) -> list[tuple[float, float]]:
    """The diameters and contrasts to try, from small to large."""
    half_pixel = max(check.pixel_size) / 2
    kinds = []
    for diameter_scale, contrast_scale in _LESION_SCALES:
        diameter = check.diameter * diameter_scale
        if diameter >= half_pixel:
            kinds.append((diameter, check.contrast * contrast_scale))
    if not kinds:
        raise ValueError(f"The diameter must be at least half a pixel, {half_pixel:g}.")
    return kinds


def _pictures(trial: Trial, plain: NDArray, reach: list[int]) -> tuple[NDArray, NDArray, NDArray]:
    """Return patches before, after and of the signal left, for the typical lesion on the plainest tissue."""

    def clutter(site: Site) -> tuple[bool, float]:
        picture = _cut_out(plain, site, reach)
        is_incomplete = bool(np.isnan(picture).any())
        return is_incomplete, float(np.nanstd(picture))

    site = min(trial.typical, key=clutter)
    before = _cut_out(trial.planted, site, reach)
    after = _cut_out(trial.filtered, site, reach)
    without_lesion = _cut_out(plain, site, reach)
    return before, after, after - without_lesion


def _cut_out(image: NDArray, site: Site, reach: list[int]) -> NDArray:
    """Return the patch around a site, with NaN outside the slice."""
    plane = image[site[:-2]]
    y, x = ((part.start + part.stop) // 2 for part in site[-2:])
    down, across = reach
    rows, columns = np.ogrid[y - down : y + down + 1, x - across : x + across + 1]
    height, width = plane.shape
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    patch = plane[rows.clip(0, height - 1), columns.clip(0, width - 1)]
    return np.where(inside, patch, np.nan)


def _try_measure(title: str, check: Check, measure: Callable[[], T]) -> T | None:
    """Return a measurement, or note why it failed, so that a poor region does not fail the whole check."""
    try:
        return measure()
    except ValueError as error:
        check.notes.append(f"{title}: {str(error).rstrip('.')}.")
        return None


def _whole_slice(replay: Replay, result: NDArray, view: View) -> WholeSlice:
    down, across = replay.pixel_size
    if view.vertical > view.horizontal:
        down, across = across, down
    return WholeSlice(
        before=view.applied_to(replay.plane),
        after=view.applied_to(result),
        window=replay.origin.limits,
        aspect=down / across,
    )


def _drawn(region: Region, replay: Replay) -> NDArray:
    try:
        mask = region.mask(replay.origin)
    except ValueError:  # Its message names the layers, which a report must not.
        mask = None
    if mask is None or not mask[replay.index].any():
        raise ValueError("nothing is drawn on this slice")
    return mask[replay.index]


def _spectra(replay: Replay, result: NDArray, region: Region) -> tuple[nps.NoiseSpectrum, nps.NoiseSpectrum]:
    mask = _drawn(region, replay)
    before = nps.uniform_spectrum(replay.plane, mask, replay.pixel_size)
    after = nps.unchecked_spectrum(result, mask, replay.pixel_size)
    return before, after


def _edges(replay: Replay, result: NDArray, insert: Region) -> tuple[EdgeResponse, EdgeResponse]:
    mask = _drawn(insert, replay)
    _, count = ndimage.label(mask, np.ones((3, 3)))
    if count > 1:
        raise ValueError(f"draw one circle on this slice, not {count}")
    spacing = replay.pixel_size
    area = mask.sum() * spacing[0] * spacing[1]
    radius = math.sqrt(area / math.pi) / min(spacing)  # In pixels.
    before = edge_response(replay.plane, ndimage.center_of_mass(mask), radius, spacing=spacing)
    after = edge_response(result, before.center, radius, spacing=spacing)
    return before, after
