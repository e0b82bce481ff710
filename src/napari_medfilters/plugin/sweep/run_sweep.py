"""Run a filter for each value of one option, or each level of added noise, and score each result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...core.engine.declare import Declaration
from ...core.engine.monitor import share
from ...core.engine.options import IMAGE_UNITS, Number
from ...core.filter_catalog import NOISES, STEPS
from ...core.measure.lesion_sites import slices_reached
from ...core.measure.lesion_test import LesionExperiment, LesionsDoNotFit
from ...core.measure.uniform_regions import deviation_in, uniform_regions
from ...pipeline.steps import Step, keeps_units
from ..check.replay import Replay
from ..check.run_check import SPHERE_MARGIN, faint_contrast, in_input_units, main_diameter
from ..compare.scores import against_reference
from ..layers.regions import Region
from ..layers.snapshot import LayerSnapshot, SliceIndex, plane_axes
from ..parts.findings_text import number
from ..parts.options_form import label_of
from ..parts.preview import filter_slice, is_exact
from ..parts.score_table import ScoreRow

NOISE_LEFT = "Noise left (%)"
CONTRAST_KEPT = "Contrast kept (%)"

# The range that is offered, as multiples of the usual value.
_LEAST = 0.25
_MOST = 2.5
_DIGITS = 4
_SEED = 0  # The same noise for every level and filter, so that the curves differ only by the filter.
_WANTED_SPOTS = 24
_MOST_RUNS = 2
_PLANE = (-2, -1)
_APPROXIMATE = "Approximate: the filter saw only the nearest slices."


@dataclass(frozen=True)
class SweptOption:
    """A number among the options of a filter or of a noise generator."""

    function: str
    name: str

    @property
    def is_noise(self) -> bool:
        return self.function in NOISES

    @property
    def number(self) -> Number:
        option = STEPS[self.function].options[self.name]
        assert isinstance(option, Number)
        return option

    @property
    def is_whole(self) -> bool:
        return self.number.whole or self.number.odd

    @property
    def title(self) -> str:
        label = label_of(self.name, self.number)
        if self.is_noise:
            return f"{STEPS[self.function].title}: {label.lower()}"
        return label

    @property
    def name_in_text(self) -> str:
        is_symbol = self.number.label.isupper()  # Such as K.
        name = self.number.label if is_symbol else self.name.replace("_", " ")
        if self.is_noise:
            return f"noise {name}"
        return name

    def unit(self, image_units: str) -> str:
        return image_units if self.number.unit == IMAGE_UNITS else self.number.unit

    def heading(self, image_units: str) -> str:
        """The name of its axis and its column."""
        unit = self.unit(image_units)
        if unit:
            return f"{self.title} ({unit})"
        return self.title

    def range_around(self, usual: float, count: int) -> tuple[float, float]:
        """A range to offer. For whole numbers, `count` points are evenly spaced in it."""
        low = _LEAST * usual
        high = _MOST * usual
        if self.is_whole:
            if self.number.odd:
                low = max(_odd_from(round(low)), 3)
                shortest_range = 2 * (count - 1)
            else:
                low = max(round(low), 1)
                shortest_range = count - 1
            low = min(low, usual)
            multiple = max(1, round((high - low) / shortest_range))
            high = low + multiple * shortest_range
        return max(low, self.number.low), min(high, self.number.high)

    def values(self, first: float, last: float, count: int) -> list[float]:
        """Evenly spaced values that the option allows, rising. Whole numbers may be fewer than `count`."""
        if first == last:
            raise ValueError("The two ends of the range must differ.")
        low, high = sorted((first, last))
        if not self.is_whole:
            rounded = {float(f"{value:.{_DIGITS}g}") for value in np.linspace(low, high, count)}
            return sorted(rounded)
        if self.number.odd:
            allowed = range(_odd_from(int(low)), int(high) + 1, 2)
        else:
            allowed = range(int(low), int(high) + 1)
        positions = np.linspace(0, len(allowed) - 1, count)
        return sorted({allowed[round(at)] for at in positions})


def _odd_from(whole: int) -> int:
    """Return this number if it is odd, or else the next."""
    return whole if whole % 2 else whole + 1


def sweepable(declaration: Declaration) -> list[SweptOption]:
    """The filter's numbers, and then the level of each kind of noise, which is its first number."""
    noise_levels = [_numbers(noise)[0] for noise in NOISES.values()]
    return _numbers(declaration) + noise_levels


def _numbers(declaration: Declaration) -> list[SweptOption]:
    names = [name for name, option in declaration.options.items() if isinstance(option, Number)]
    return [SweptOption(declaration.name, name) for name in names]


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
        swept = {self.option.name: value}
        if self.option.is_noise:
            noise = Step.checked(self.option.function, {**swept, "rng": _SEED})
            return (noise, self.step)
        step = Step.checked(self.step.name, {**self.step.options, **swept})
        return (step,)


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
    option = request.option
    chains = [request.steps_at(value) for value in request.values]  # A bad value is refused before any work.
    mask = request.region.mask(request.source)
    if mask is not None and not request.all_slices and not mask[request.index].any():
        raise ValueError(f"The region {request.region.name} covers nothing of the slice on screen.")
    with share(0.05):
        if request.reference is None:
            score, note = _by_spots(request, mask)
        else:
            score, note = _by_reference(request, request.reference, mask)

    points: list[SweepPoint] = []
    unfiltered: ScoreRow = {}
    for value, steps in zip(request.values, chains, strict=True):
        points_left = len(chains) - len(points)
        with share(1 / points_left):
            has_new_input = option.is_noise or not points
            with share(0.1):
                if request.reference is not None and has_new_input:
                    unfiltered = score(steps[:-1])
            points.append(SweepPoint(value, steps, scores=score(steps), unfiltered=unfiltered))

    if len(request.index) > 2 and not request.all_slices:
        place = ", ".join(str(at) for at in request.index if not isinstance(at, slice))
        note = f"Scored on slice {place}. {note}".strip()
    titled = request.step
    if not option.is_noise:
        titled = titled.with_options(**{option.name: None})  # A summary leaves out what is None.
    heading = option.heading(request.source.units)
    return SweepCurve(title=titled.summary(), option=option, heading=heading, points=points, note=note)


def _by_reference(
    request: SweepRequest, reference: LayerSnapshot, mask: NDArray | None
) -> tuple[Scorer, str]:
    """Return a scorer that compares with the reference, and a note on its scores."""
    source = request.source
    index = request.index
    if source.data.shape != reference.data.shape:
        raise ValueError(
            f"{source.name} has shape {source.data.shape}, "
            f"but the reference {reference.name} has {reference.data.shape}"
        )
    axes = tuple(axis - len(index) for axis in plane_axes(index))
    if request.all_slices:
        source = source.loaded()
        clean = reference.loaded()

        def score_all(steps: tuple[Step, ...]) -> ScoreRow:
            with share(0.8):
                result, _ = source.filtered(source.fitted(steps))
            return against_reference(clean, result, axes, mask)

        return score_all, ""

    box = tuple(at if isinstance(at, slice) else slice(at, at + 1) for at in index)
    clean = reference.cropped(box).loaded()
    inside = None if mask is None else mask[box]

    def score_slice(steps: tuple[Step, ...]) -> ScoreRow:
        with share(0.8):
            if steps:
                preview = filter_slice(source, steps, index)
                scored = source.with_data(preview.plane)
            else:
                scored = source.with_data(np.asarray(source.data[box]))
        return against_reference(clean, scored, axes, inside)

    *_, filter_step = source.fitted(request.steps_at(request.values[0]))
    if is_exact([filter_step], source.shape, index):
        return score_slice, ""
    return score_slice, _APPROXIMATE


def _by_spots(request: SweepRequest, mask: NDArray | None) -> tuple[Scorer, str]:
    """Return a scorer that needs no reference, and a note on its scores.

    It measures the noise in the slice's flattest patches, and the contrast of spots that are planted in it.
    """
    source = request.source
    fitted = tuple(source.fitted([request.step]))
    replay = Replay(source, preparation=(), steps=fitted, index=request.index)
    replay.require_shown_plane()
    diameter = main_diameter(replay.pixel_size)
    if len(replay.voxel_size) == 3:
        diameter_in_slices = diameter / replay.voxel_size[0]
        replay = replace(replay, least_reach=slices_reached(diameter_in_slices) + SPHERE_MARGIN)

    plane = replay.plane
    inside = None if mask is None else mask[request.index]
    searched = plane
    if inside is not None:
        searched = np.where(inside, plane, np.nan)
    flat = uniform_regions(searched, _PLANE)
    noise = deviation_in(plane, _PLANE, flat)
    contrast = faint_contrast(plane)
    if not noise:
        raise ValueError(
            "This slice has no plain, gapless patch that shows noise. Add noise, or choose a Reference."
        )

    def score(steps: tuple[Step, ...]) -> ScoreRow:
        run = replace(replay, steps=tuple(source.fitted(steps)))
        function = run if keeps_units(steps) else in_input_units(run)
        experiment = LesionExperiment(
            run.image,
            function,
            size=run.voxel_size,
            axes=range(run.image.ndim),
            mask=inside,
            only_slice=replay.shown_slice,
        )
        rng = np.random.default_rng(_SEED)
        try:
            trial = experiment.trial(diameter, contrast, rng, wanted=_WANTED_SPOTS, most_runs=_MOST_RUNS)
        except LesionsDoNotFit as error:
            raise ValueError(f"The contrast kept cannot be measured: {error}.") from None
        noise_left = deviation_in(experiment.plain_result[replay.shown_slice], _PLANE, flat)
        percent_left = None if noise_left is None else 100 * noise_left / noise
        return {NOISE_LEFT: percent_left, CONTRAST_KEPT: 100 * trial.result.kept}

    length_unit = "mm" if source.is_in_mm(request.index) else "px"
    contrast_text = f"{number(contrast)} {source.units}".strip()
    note = f"The contrast is that of {diameter:g} {length_unit} spots of {contrast_text}."
    if not replay.is_exact:
        note += f" {_APPROXIMATE}"
    return score, note
