"""Run several filters on one image, and gather what Compare shows of them."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from ...core.engine.arrays import grey
from ...core.engine.compile import compiler
from ...core.engine.monitor import share
from ...core.measure.uniform_regions import uniform_regions
from ...pipeline.steps import Step, keeps_units
from ..layers.regions import Region
from ..layers.residuals import residual, residual_layer, residual_limits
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
        plain = [replace(entry, removed=None) for entry in self.entries]
        return replace(self, entries=_with_removed(plain) if shown else plain)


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
    source, reference = request.source.loaded(), request.reference and request.reference.loaded()
    region, background = (drawn.mask(source) for drawn in (request.region, request.background))
    candidates: list[LayerSnapshot | Step] = [source, *request.steps, *request.others]
    flat = [] if reference else uniform_regions(grey(source.data, source.rgb), request.axes)
    entries = []
    for done, candidate in enumerate(candidates):
        with share(1 / (len(candidates) - done)):
            if isinstance(candidate, Step):
                with share(0.8):
                    image, seconds = _timed(source, candidate)
                title = candidate.summary()
            else:
                image, seconds = candidate.loaded(), None
                title = (
                    plain_name(image.name).removesuffix(f" of {plain_name(source.name)}") if done else "Input"
                )
            if reference:
                scores = against_reference(reference, image, request.axes, region)
            else:
                scores = without_reference(image, request.axes, flat, region, background)
        first, *rest = scores.items()
        row = {"Result": title, first[0]: first[1], "Time (ms)": seconds and 1000 * seconds, **dict(rest)}
        same_units = keeps_units(image.history.steps) == keeps_units(source.history.steps)
        entries.append(ComparedImage(title, image, row, same_units))
    return Comparison(entries, (region, background)).with_removed(request.with_removed)


def _timed(source: LayerSnapshot, step: Step) -> tuple[LayerSnapshot, float]:
    """Return a step's result and its seconds, without the time to load or compile kernels."""
    axes = {axis % len(source.shape) for axis in step.options["axes"]}
    corner = tuple(
        slice(n // 2, n // 2 + (_WARM_UP_SIDE if axis in axes else 1)) for axis, n in enumerate(source.shape)
    )
    with share(0):
        source.cropped(corner).filtered([step])
    for _ in range(2):
        compiled, start = compiler.started, time.perf_counter()
        result = source.result([step])
        if compiler.started == compiled:
            break
    return result, time.perf_counter() - start


def _with_removed(entries: list[ComparedImage]) -> list[ComparedImage]:
    """Add each entry's residual (input minus result), all on one colour scale around zero."""
    source = entries[0].image
    parts = {
        number: residual(source.data, entry.image.data, source.rgb)
        for number, entry in enumerate(entries)
        if number and entry.same_units
    }
    limits = residual_limits(parts.values())
    for number, part in parts.items():
        removed = residual_layer(source, part, f"Removed by {entries[number].title}", limits)
        entries[number] = replace(entries[number], removed=removed)
    return entries
