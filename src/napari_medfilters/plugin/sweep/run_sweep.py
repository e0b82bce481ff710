"""Run a filter for each value of a range, and score each result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...core.engine.monitor import share
from ...core.measure.lesion_sites import slices_reached
from ...core.measure.lesion_test import LesionExperiment, LesionsDoNotFit
from ...core.measure.uniform_regions import deviation_in, uniform_regions
from ...pipeline.steps import Step, keeps_units
from ..check.replay import Replay
from ..check.run_check import SPHERE_MARGIN, faint_contrast, in_input_units, main_diameter
from ..compare.scores import against_reference
from ..layers.regions import Region
from ..layers.snapshot import LayerSnapshot, SliceIndex
from ..parts.findings_text import number
from ..parts.preview import filter_slice, is_exact
from ..parts.score_table import ScoreRow
from .swept_options import SweptOption

NOISE_LEFT, CONTRAST_KEPT, UNFILTERED = "Noise left (%)", "Contrast kept (%)", "No filter"
_SEED = 0  # The same noise for every level and filter, so that the curves differ only by the filter.
_WANTED_SPOTS, _MOST_RUNS = 24, 2
_PLANE = (-2, -1)
_APPROXIMATE = "Approximate: the filter saw only the nearest slices."


@dataclass(frozen=True)
class SweepRequest:
    source: LayerSnapshot  # The clean image, if noise is swept.
    reference: LayerSnapshot | None
    step: Step
    option: SweptOption
    values: Sequence[float]
    region: Region
    index: SliceIndex
    all_slices: bool

    def steps_at(self, value: float) -> tuple[Step, ...]:
        if self.option.is_noise:
            return Step.checked(self.option.function, {self.option.name: value, "rng": _SEED}), self.step
        return (Step.checked(self.step.name, {**self.step.options, self.option.name: value}),)


@dataclass(frozen=True)
class SweepPoint:
    value: float
    steps: tuple[Step, ...]
    scores: ScoreRow
    unfiltered: ScoreRow  # The scores of the filter's input. Empty without a reference.


@dataclass(frozen=True)
class SweepCurve:
    title: str  # The filter, with the options that stayed as they were.
    option: SweptOption
    heading: str
    points: list[SweepPoint]
    note: str


Scorer = Callable[[tuple[Step, ...]], ScoreRow]


def run_sweep(request: SweepRequest) -> SweepCurve:
    chains = [request.steps_at(value) for value in request.values]  # A bad value is refused before any work.
    mask, reference = request.region.mask(request.source), request.reference
    if mask is not None and not request.all_slices and not mask[request.index].any():
        raise ValueError(f"The region {request.region.name} covers nothing of the slice on screen.")
    with share(0.05):
        score, note = _by_reference(request, reference, mask) if reference else _by_spots(request, mask)
    points: list[SweepPoint] = []
    for value, steps in zip(request.values, chains, strict=True):
        with share(1 / (len(chains) - len(points))):
            with share(0.1):
                is_known = points and not request.option.is_noise
                unfiltered = points[0].unfiltered if is_known else score(steps[:-1]) if reference else {}
            points.append(SweepPoint(value, steps, score(steps), unfiltered))
    if len(request.index) > 2 and not request.all_slices:
        place = ", ".join(str(at) for at in request.index if not isinstance(at, slice))
        note = f"Scored on slice {place}. {note}".strip()
    swept = {} if request.option.is_noise else {request.option.name: None}
    title = request.step.with_options(**swept).summary()
    return SweepCurve(title, request.option, request.option.heading(request.source.units), points, note)


def _by_reference(
    request: SweepRequest, reference: LayerSnapshot, mask: NDArray | None
) -> tuple[Scorer, str]:
    source, index = request.source, request.index
    if source.data.shape != reference.data.shape:
        raise ValueError(
            f"{source.name} has shape {source.data.shape}, "
            f"but the reference {reference.name} has {reference.data.shape}"
        )
    axes = tuple(axis - len(index) for axis, at in enumerate(index) if isinstance(at, slice))
    if request.all_slices:
        source, clean = source.loaded(), reference.loaded()

        def score_all(steps: tuple[Step, ...]) -> ScoreRow:
            with share(0.8):
                result, _ = source.filtered(source.fitted(steps))
            return against_reference(clean, result, axes, mask)

        return score_all, ""
    box = tuple(at if isinstance(at, slice) else slice(at, at + 1) for at in index)
    clean, inside = reference.cropped(box).loaded(), None if mask is None else mask[box]

    def score_slice(steps: tuple[Step, ...]) -> ScoreRow:
        with share(0.8):
            plane = filter_slice(source, steps, index).plane if steps else np.asarray(source.data[box])
        return against_reference(clean, source.with_data(plane), axes, inside)

    steps = request.steps_at(request.values[0])
    return score_slice, "" if is_exact(source.fitted(steps)[-1:], source.shape, index) else _APPROXIMATE


def _by_spots(request: SweepRequest, mask: NDArray | None) -> tuple[Scorer, str]:
    """Measure the noise in the slice's flattest patches, and the contrast of spots that are planted in it."""
    replay = Replay(request.source, (), tuple(request.source.fitted([request.step])), request.index)
    replay.require_shown_plane()
    diameter = main_diameter(replay.pixel_size)
    if len(replay.voxel_size) == 3:
        replay = replace(replay, least_reach=slices_reached(diameter / replay.voxel_size[0]) + SPHERE_MARGIN)
    inside = None if mask is None else mask[request.index]
    plane, shown = replay.plane, replay.shown_slice
    flat = uniform_regions(plane if inside is None else np.where(inside, plane, np.nan), _PLANE)
    noise, contrast = deviation_in(plane, _PLANE, flat), faint_contrast(plane)
    if not noise:
        raise ValueError(
            "This slice has no plain, gapless patch that shows noise. Add noise, or choose a Reference."
        )

    def score(steps: tuple[Step, ...]) -> ScoreRow:
        run = replace(replay, steps=tuple(request.source.fitted(steps)))
        function = run if keeps_units(steps) else in_input_units(run)
        experiment = LesionExperiment(
            run.image, function, run.voxel_size, range(run.image.ndim), inside, shown
        )
        try:
            trial = experiment.trial(diameter, contrast, np.random.default_rng(0), _WANTED_SPOTS, _MOST_RUNS)
        except LesionsDoNotFit as error:
            raise ValueError(f"The contrast kept cannot be measured: {error}.") from None
        left = deviation_in(experiment.plain_result[shown], _PLANE, flat)
        return {
            NOISE_LEFT: None if left is None else 100 * left / noise,
            CONTRAST_KEPT: 100 * trial.result.kept,
        }

    length = "mm" if request.source.is_in_mm(request.index) else "px"
    spots = (
        f"The contrast is that of {diameter:g} {length} spots of {number(contrast)} {request.source.units}"
    )
    return score, f"{spots.strip()}. {'' if replay.is_exact else _APPROXIMATE}".strip()
