"""Filter only the slice on screen.

The steps run on a *slab*: the slice, and as much around it as they need. Steps that would need the whole
volume get a few slices on each side, and the preview is then approximate. A first step that dask can compute
in parts is spared that: it reads what it needs from the whole image, and gives the slab for the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...core.engine.monitor import Report, share
from ...core.filter_catalog import NOISES
from ...pipeline.processing import Findings
from ...pipeline.steps import Step, keeps_units
from ..layers.history import History
from ..layers.maps import residual, residual_layer, residual_limits
from ..layers.snapshot import LayerSnapshot, SliceIndex, plane_axes

_SLAB_REACH = 4  # Slices on each side, for filters that would need the whole volume.
_SERIES_REACH = 2  # Fewer for a series, where each slice is filtered in every volume.

Box = tuple[slice, ...]


class Slab(NamedTuple):
    box: Box  # The part of the image to filter.
    shown: Box  # The slice on screen, within that.
    is_enough: bool  # Whether the box holds all that the steps would use of the whole image.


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
        had_magnitude = self.stages[0].slab.magnitude is not None
        has_magnitude = source.magnitude is not None
        box = _preview_slab(steps, source.shape, index).box
        if index != self.index or box != self.box or has_magnitude != had_magnitude:
            return []
        shared = []
        for stage, step in zip(self.stages, steps, strict=False):
            if stage.step != step:
                break
            shared.append(stage)
        return shared

    def as_layer(self, source: LayerSnapshot) -> LayerSnapshot:
        filtered = source.with_data(self.plane).scan
        result = source.as_result(filtered, self.steps, name=f"Preview of {self._title}")
        # A broadcast view costs no memory, and lets the layer share its source's transform.
        everywhere = np.broadcast_to(self.plane, source.data.shape)
        return replace(result.with_data(everywhere), history=History(is_view_only=True))

    def as_residual(self, source: LayerSnapshot) -> LayerSnapshot:
        before = np.asarray(source.data[self.index]).reshape(self.plane.shape)
        values = residual(before, self.plane, source.rgb)
        name = f"Residual of {self._title}"
        if source.units and keeps_units(self.steps):
            name += f" ({source.units})"
        everywhere = np.broadcast_to(values, source.shape)
        return residual_layer(source, everywhere, name, limits=residual_limits([values]))

    @property
    def _title(self) -> str:
        if len(self.steps) == 1:
            return self.steps[0].declaration.title
        return f"{len(self.steps)} steps"


def filter_slice(
    source: LayerSnapshot,
    steps: Sequence[Step],
    index: SliceIndex,
    mask: NDArray | None = None,
    earlier: SlicePreview | None = None,
) -> SlicePreview:
    """Run the steps on one slice. `earlier`, of the same source and mask, spares those that it shares."""
    steps = source.fitted(steps)
    box, shown, _ = _preview_slab(steps, source.shape, index)
    stages: list[Stage] = []
    if earlier is not None:
        stages = earlier.stages_for(source, steps, index)

    for step in steps[len(stages) :]:
        steps_left = len(steps) - len(stages)
        with share(1 / steps_left):
            if stages:
                slab, findings = stages[-1].slab.filtered([step], _crop(mask, box))
            elif _goes_by_chunks(step):
                slab, findings = _filter_by_chunks(source, step, index=index, box=box, mask=mask)
            else:
                slab, findings = source.cropped(box).loaded().filtered([step], _crop(mask, box))
        stages.append(Stage(step, slab, reports=findings[0]))

    return SlicePreview(
        stages=tuple(stages),
        index=index,
        box=box,
        plane=stages[-1].slab.data[shown],
        is_exact=is_exact(steps, source.shape, index),
    )


def is_exact(steps: Sequence[Step], shape: tuple[int, ...], index: SliceIndex) -> bool:
    """Whether a slice is filtered as within the whole image."""
    adds_noise = any(step.name in NOISES for step in steps)
    if adds_noise and len(shape) > 2:  # In the whole image, it falls on other pixels.
        return False
    return _preview_slab(steps, shape, index).is_enough


def _preview_slab(steps: Sequence[Step], shape: tuple[int, ...], index: SliceIndex) -> Slab:
    if _goes_by_chunks(steps[0]):  # It finds its neighbours itself.
        steps = steps[1:]
    return slab_for(steps, shape, index)


def slab_for(steps: Sequence[Step], shape: tuple[int, ...], index: SliceIndex, least_reach: int = 0) -> Slab:
    """Return the slab around a slice that these fitted steps are given."""
    ndim = len(shape)
    spanned: set[int] = set()  # The axes along which a step uses neighbours.
    whole: set[int] = set()  # The axes that a step gets at their full length.
    slab_reach = _SLAB_REACH
    for step in steps:
        spanned |= _spanned_axes(step, ndim)
        if step.declaration.along_series:
            whole.add(step.options["series_axis"] % ndim)
            slab_reach = _SERIES_REACH
        own_axes = step.options.get("axes", ())
        if len(own_axes) == 2 and not step.declaration.local:
            # A slice that is seen from its side is filtered whole: a strip shows too little of its noise.
            whole |= {axis % ndim for axis in own_axes}
    slab_reach = max(slab_reach, least_reach)

    box = []
    shown = []
    is_enough = True
    for axis, (at, length) in enumerate(zip(index, shape, strict=True)):
        if isinstance(at, slice):
            box.append(at)
            shown.append(at)
        elif axis in whole or axis in spanned:
            reach = length if axis in whole else slab_reach
            start = max(0, at - reach)
            stop = at + reach + 1
            box.append(slice(start, stop))
            shown.append(slice(at - start, at - start + 1))
            if start > 0 or stop < length:
                is_enough = False
        else:
            box.append(slice(at, at + 1))
            shown.append(slice(None))
    return Slab(tuple(box), tuple(shown), is_enough)


def _spanned_axes(step: Step, ndim: int) -> set[int]:
    """The axes along which a pixel's result depends on other pixels."""
    if step.reads_stack:
        return set(range(ndim))
    return {axis % ndim for axis in step.options.get("axes", ())}


def _goes_by_chunks(step: Step) -> bool:
    """Whether dask can compute a few slices of the step exactly, and without computing all the others."""
    return step.reads_stack or step.declaration.local


def _filter_by_chunks(
    source: LayerSnapshot, step: Step, index: SliceIndex, box: Box, mask: NDArray | None
) -> tuple[LayerSnapshot, Findings]:
    """Return that box of the step's result. Dask reads just the neighbours that it needs."""
    across_slices = _spanned_axes(step, len(index)) - set(plane_axes(index))
    # Along those axes the box is cut out after filtering, and along the others before.
    cut_before = list(box)
    cut_after = [slice(None)] * len(box)
    for axis in across_slices:
        cut_before[axis] = slice(None)
        cut_after[axis] = box[axis]

    part = source.cropped(tuple(cut_before))
    if across_slices:
        chunked = _chunked_by_slice(part.data, across_slices)
        part = part.with_data(chunked)
    else:
        part = part.loaded()
    result, findings = part.filtered([step], _crop(mask, tuple(cut_before)))
    result = result.cropped(tuple(cut_after))
    if is_lazy(result.data):
        result = result.with_data(result.data.compute(scheduler="synchronous"))
    return result, findings


def _chunked_by_slice(data: NDArray, across_slices: set[int]) -> NDArray:
    chunks = list(data.shape)
    for axis in across_slices:
        chunks[axis] = 1
    if is_lazy(data):
        return data.rechunk(tuple(chunks))
    return da.from_array(data, tuple(chunks), name=False)


def _crop(mask: NDArray | None, box: Box) -> NDArray | None:
    return None if mask is None else mask[box]
