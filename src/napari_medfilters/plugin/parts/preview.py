"""Filter only the slice on screen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...core.engine.monitor import Report, share
from ...core.filter_catalog import NOISES
from ...pipeline.processing import Findings
from ...pipeline.steps import Step, keeps_units
from ..layers.history import History
from ..layers.residuals import residual, residual_layer, residual_limits
from ..layers.snapshot import LayerSnapshot, SliceIndex

_SLAB_REACH = 4  # Slices on each side, for filters that would need the whole volume.
_SERIES_REACH = 2  # Fewer for a series, where each slice is filtered in every volume.

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Stage:
    """The slab around the slice, after one step."""

    step: Step
    slab: LayerSnapshot
    reports: list[Report]


@dataclass(frozen=True)
class SlicePreview:
    stages: tuple[Stage, ...]
    index: SliceIndex
    box: Box  # The slab, within the source.
    plane: NDArray  # The filtered slice. It has all the source's axes.
    is_exact: bool  # Whether it equals that slice of Apply's result.

    @property
    def steps(self) -> list[Step]:
        return [stage.step for stage in self.stages]

    def stages_for(self, source: LayerSnapshot, steps: Sequence[Step], index: SliceIndex) -> list[Stage]:
        """Return the first stages, as far as a preview of these steps on the same source shares them."""
        has_same_magnitude = (source.magnitude is None) == (self.stages[0].slab.magnitude is None)
        if (index, _slab(steps, source.shape, index)[0]) != (self.index, self.box) or not has_same_magnitude:
            return []
        pairs = zip(self.stages, steps, strict=False)
        return [stage for stage, _ in takewhile(lambda pair: pair[0].step == pair[1], pairs)]

    def as_layer(self, source: LayerSnapshot) -> LayerSnapshot:
        result = source.as_result(source.with_data(self.plane).scan, self.steps, f"Preview of {self._title}")
        # A broadcast view costs no memory, and lets the layer share its source's transform.
        everywhere = np.broadcast_to(self.plane, source.data.shape)
        return replace(result.with_data(everywhere), history=History(is_view_only=True))

    def as_residual(self, source: LayerSnapshot) -> LayerSnapshot:
        before = np.asarray(source.data[self.index]).reshape(self.plane.shape)
        values, units = residual(before, self.plane, source.rgb), keeps_units(self.steps) and source.units
        name = f"Residual of {self._title}" + (f" ({units})" if units else "")
        return residual_layer(source, np.broadcast_to(values, source.shape), name, residual_limits([values]))

    @property
    def _title(self) -> str:
        return self.steps[0].declaration.title if len(self.stages) == 1 else f"{len(self.stages)} steps"


def filter_slice(
    source: LayerSnapshot,
    steps: Sequence[Step],
    index: SliceIndex,
    mask: NDArray | None = None,
    earlier: SlicePreview | None = None,
) -> SlicePreview:
    """Run the steps on one slice. `earlier`, of the same source and mask, spares those that it shares."""
    steps = source.fitted(steps)
    box, shown, _ = _slab(steps, source.shape, index)
    stages = earlier.stages_for(source, steps, index) if earlier else []
    for step in steps[len(stages) :]:
        with share(1 / (len(steps) - len(stages))):
            if stages or not _goes_by_chunks(step):
                slab = stages[-1].slab if stages else source.cropped(box).loaded()
                slab, findings = slab.filtered([step], None if mask is None else mask[box])
            else:
                slab, findings = _filter_by_chunks(source, step, index, box, mask)
        stages.append(Stage(step, slab, findings[0]))
    plane = stages[-1].slab.data[shown]
    return SlicePreview(tuple(stages), index, box, plane, is_exact(steps, source.shape, index))


def is_exact(steps: Sequence[Step], shape: tuple[int, ...], index: SliceIndex) -> bool:
    """Whether a slice is filtered as within the whole image. Added noise falls on other pixels there."""
    return _slab(steps, shape, index)[2] and (len(shape) == 2 or all(s.name not in NOISES for s in steps))


def _goes_by_chunks(step: Step) -> bool:
    """Whether dask can compute a few slices of the step exactly, and without computing all the others."""
    return step.reads_stack or step.declaration.local


def _slab(steps: Sequence[Step], shape: tuple[int, ...], index: SliceIndex) -> tuple[Box, Box, bool]:
    return slab_for(steps[1:] if _goes_by_chunks(steps[0]) else steps, shape, index)


def _filter_by_chunks(
    source: LayerSnapshot, step: Step, index: SliceIndex, box: Box, mask: NDArray | None
) -> tuple[LayerSnapshot, Findings]:
    """Return that box of the step's result. Dask reads just the neighbours that it needs."""
    ndim = len(index)
    spanned = range(ndim) if step.reads_stack else {axis % ndim for axis in step.options["axes"]}
    across = [axis for axis in spanned if not isinstance(index[axis], slice)]
    outer = tuple(slice(None) if axis in across else part for axis, part in enumerate(box))
    inner = tuple(part if axis in across else slice(None) for axis, part in enumerate(box))
    part = source.cropped(outer)
    if across:
        chunks = tuple(1 if axis in across else -1 for axis in range(part.data.ndim))
        data = part.data
        part = part.with_data(
            data.rechunk(chunks) if is_lazy(data) else da.from_array(data, chunks, name=False)
        )
    else:
        part = part.loaded()
    result, findings = part.filtered([step], None if mask is None else mask[outer])
    result = result.cropped(inner)
    if is_lazy(result.data):
        result = result.with_data(result.data.compute(scheduler="synchronous"))
    return result, findings


def slab_for(
    steps: Sequence[Step], shape: tuple[int, ...], index: SliceIndex, least_reach: int = 0
) -> tuple[Box, Box, bool]:
    """The part of an image to filter, the slice on screen within that, and whether the part is enough."""
    ndim, box, shown, is_enough = len(shape), [], [], True
    spanned = {axis % ndim for step in steps for axis in step.options.get("axes", ())}
    if any(step.reads_stack for step in steps):
        spanned = set(range(ndim))
    series = {step.options["series_axis"] % ndim for step in steps if step.declaration.along_series}
    # A slice that is seen from its side is filtered whole, since a strip of it shows too little of its noise.
    planar = (step for step in steps if len(step.options.get("axes", ())) == 2 and not step.declaration.local)
    planes = {axis % ndim for step in planar for axis in step.options["axes"]}
    for axis, (at, length) in enumerate(zip(index, shape, strict=True)):
        if isinstance(at, slice):
            box.append(at)
            shown.append(at)
            continue
        reach = 0
        if axis in series or axis in planes:
            reach = length
        elif axis in spanned:
            reach = max(_SERIES_REACH if series else _SLAB_REACH, least_reach)
            is_enough &= at - reach <= 0 and at + reach + 1 >= length
        start = max(0, at - reach)
        box.append(slice(start, at + reach + 1))
        shown.append(slice(at - start, at - start + 1) if reach else slice(None))
    return tuple(box), tuple(shown), is_enough
