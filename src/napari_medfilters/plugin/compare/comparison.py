"""Run several filters on one image, and gather what Compare shows of them."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from numpy.typing import NDArray

from ...core.engine.arrays import grey
from ...core.engine.compile import compiler
from ...core.engine.monitor import share
from ...core.measure.uniform_regions import uniform_regions
from ...pipeline.steps import Step, keeps_units
from ..layers.maps import residual, residual_layer, residual_limits
from ..layers.regions import Region
from ..layers.result_names import plain_name
from ..layers.snapshot import LayerSnapshot
from ..parts.score_table import ScoreRow
from .scores import against_reference, without_reference

_WARM_UP_SIDE = 96


@dataclass(frozen=True)
class ComparedImage:
    """The input, a filter's result, or an existing layer."""

    title: str
    image: LayerSnapshot
    row: ScoreRow
    same_units: bool
    removed: LayerSnapshot | None = None


@dataclass(frozen=True)
class Comparison:
    entries: list[ComparedImage]  # The input first, then the filters, then the existing layers.
    masks: tuple[NDArray | None, NDArray | None]  # Of the region and the background.

    def with_removed(self, shown: bool) -> "Comparison":
        entries = [replace(entry, removed=None) for entry in self.entries]
        if shown:
            entries = _with_removed(entries)
        return replace(self, entries=entries)


@dataclass(frozen=True)
class CompareRequest:
    source: LayerSnapshot
    steps: Sequence[Step]
    others: Sequence[LayerSnapshot]
    reference: LayerSnapshot | None
    region: Region
    background: Region
    axes: tuple[int, ...]
    with_removed: bool


def compare(request: CompareRequest) -> Comparison:
    source = request.source.loaded()
    reference = None if request.reference is None else request.reference.loaded()
    region = request.region.mask(source)
    background = request.background.mask(source)
    if reference is None:
        flat = uniform_regions(grey(source.data, source.rgb), request.axes)
        score = partial(without_reference, axes=request.axes, flat=flat, region=region, background=background)
    else:
        score = partial(against_reference, reference, axes=request.axes, mask=region)

    candidates: list[LayerSnapshot | Step] = [source, *request.steps, *request.others]
    entries = []
    for done, candidate in enumerate(candidates):
        with share(1 / (len(candidates) - done)):
            if isinstance(candidate, Step):
                with share(0.8):
                    image, milliseconds = _timed(source, candidate)
            else:
                image = candidate.loaded()
                milliseconds = None
            scores = score(image)
        title = _title(candidate, source)
        same_units = keeps_units(image.history.steps) == keeps_units(source.history.steps)
        entries.append(ComparedImage(title, image, _row(title, scores, milliseconds), same_units))
    return Comparison(entries, masks=(region, background)).with_removed(request.with_removed)


def _title(candidate: LayerSnapshot | Step, source: LayerSnapshot) -> str:
    if isinstance(candidate, Step):
        return candidate.summary()
    if candidate is source:
        return "Input"
    return plain_name(candidate.name).removesuffix(f" of {plain_name(source.name)}")


def _row(title: str, scores: ScoreRow, milliseconds: float | None) -> ScoreRow:
    """The table's row, which has the time between the main score and the others."""
    main_score = next(iter(scores))
    return {"Result": title, main_score: scores[main_score], "Time (ms)": milliseconds} | scores


def _timed(source: LayerSnapshot, step: Step) -> tuple[LayerSnapshot, float]:
    """Return a step's result and its milliseconds, without the time to load or compile kernels."""
    with share(0):
        _warm_up(source, step)
    for _ in range(2):  # Again if the warm-up missed a kernel.
        compiled_before = compiler.started
        start = time.perf_counter()
        result = source.result([step])
        if compiler.started == compiled_before:
            break
    return result, 1000 * (time.perf_counter() - start)


def _warm_up(source: LayerSnapshot, step: Step) -> None:
    filtered_axes = {axis % len(source.shape) for axis in step.options["axes"]}
    patch = []
    for axis, length in enumerate(source.shape):
        side = _WARM_UP_SIDE if axis in filtered_axes else 1
        patch.append(slice(length // 2, length // 2 + side))
    source.cropped(tuple(patch)).filtered([step])


def _with_removed(entries: list[ComparedImage]) -> list[ComparedImage]:
    """Add each entry's residual (input minus result), all on one colour scale around zero."""
    source = entries[0].image
    residuals = {}
    for number, entry in enumerate(entries[1:], start=1):
        if entry.same_units:
            residuals[number] = residual(source.data, entry.image.data, source.rgb)
    limits = residual_limits(residuals.values())
    for number, data in residuals.items():
        removed = residual_layer(source, data, f"Removed by {entries[number].title}", limits)
        entries[number] = replace(entries[number], removed=removed)
    return entries
