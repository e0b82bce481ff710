"""Run a result layer's filters again on a modified slice, or in 3-D on the slab around it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import napari
import numpy as np
from napari.layers import Image
from numpy.typing import NDArray

from ...core.engine.arrays import grey
from ...core.engine.dtypes import convert
from ...core.filter_catalog import FILTERS
from ...pipeline.steps import Step
from ..layers.history import as_opened, history_of
from ..layers.lineage import ancestors_of
from ..layers.snapshot import LayerSnapshot, SliceIndex, plane_axes
from ..parts.preview import Box, slab_for


def last_filters(layer: Image) -> tuple[Step, ...]:
    """Return the layer's steps since noise was last added, which are those meant to remove it."""
    steps = history_of(layer.metadata).new_steps
    first = len(steps)
    while first > 0 and steps[first - 1].name in FILTERS:
        first -= 1
    return steps[first:]


class _Slab(NamedTuple):
    box: Box  # The part of the image to filter.
    shown: Box  # The slice on screen, within that.
    is_enough: bool


@dataclass(frozen=True)
class Replay:
    """The filters of a result, as a function of its input. Made on the main thread, and run on any."""

    origin: LayerSnapshot
    preparation: tuple[Step, ...]  # Steps from `origin` to the filters' input, if no layer holds that.
    steps: tuple[Step, ...]
    index: SliceIndex
    least_reach: int = 0  # Slices on each side that 3-D steps must be given.

    @classmethod
    def of(cls, layer: Image, viewer: napari.Viewer) -> "Replay":
        result = LayerSnapshot.of(layer)
        steps = last_filters(layer)
        before = len(result.history.steps) - len(steps)
        origin = _origin(layer, result, before).with_magnitude(viewer)
        preparation = result.history.steps[len(origin.history.steps) : before]
        replay = cls(origin, preparation, steps, result.shown_index(viewer))
        replay.require_shown_plane()
        return replay

    def require_shown_plane(self) -> None:
        shown = set(plane_axes(self.index))
        if not any(shown.issubset(self._axes_of(step)) for step in self.steps):
            raise ValueError("The filter works in another plane. Turn the view to that, and try again.")

    def _axes_of(self, step: Step) -> list[int]:
        return [axis % len(self.index) for axis in step.options["axes"]]

    @property
    def pixel_size(self) -> tuple[float, float]:
        return self.origin.pixel_size(self.index)

    @cached_property
    def _depth_axis(self) -> int | None:
        """The axis that a 3-D step spans besides the slice on screen."""
        for step in self.steps:
            axes = self._axes_of(step)
            if len(axes) == 3:
                return next(axis for axis in axes if axis not in plane_axes(self.index))
        return None

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """The spacing along each axis of `image`, in the units of `pixel_size`."""
        if self._depth_axis is None:
            return self.pixel_size
        row_axis = plane_axes(self.index)[0]
        spacing = self.origin.spacing
        down, across = self.pixel_size
        depth = spacing[self._depth_axis] / spacing[row_axis] * down
        return depth, down, across

    @cached_property
    def _slab(self) -> _Slab:
        return _Slab(*slab_for(self.steps, self.origin.shape, self.index, least_reach=self.least_reach))

    @property
    def is_exact(self) -> bool:
        """Whether the slab holds all the data that the steps used in Apply."""
        return self._slab.is_enough

    @cached_property
    def input(self) -> LayerSnapshot:
        """The slices that the steps need."""
        slab = self.origin.cropped(self._slab.box).loaded()
        if self.preparation:
            slab, _ = slab.filtered(self.preparation)
        return slab

    def _place_in_slab(self, axis: int) -> int:
        """Where the slice on screen is in `input`, along an axis that is not displayed."""
        return self._slab.shown[axis].start or 0

    @property
    def shown_slice(self) -> tuple[int, ...]:
        """The index in `image` of the slice on screen."""
        if self._depth_axis is None:
            return ()
        return (self._place_in_slab(self._depth_axis),)

    def _part(self, data: NDArray) -> NDArray:
        """Return the view of `data` that corresponds to `image`, with any colour axis."""
        index = list(self.index)
        for axis, at in enumerate(self.index):
            if not isinstance(at, slice):
                index[axis] = self._place_in_slab(axis)
        if self._depth_axis is None:
            return data[tuple(index)]
        del index[self._depth_axis]
        depth_first = np.moveaxis(data, self._depth_axis, 0)
        return depth_first[:, *index]

    @cached_property
    def image(self) -> NDArray:
        """The input in grey: the displayed slice, or for 3-D steps the slab around it."""
        return grey(self._part(self.input.data), self.input.rgb)

    @property
    def plane(self) -> NDArray:
        return self.image[self.shown_slice]

    def __call__(self, image: NDArray) -> NDArray:
        """Run the steps with `image` in place of `self.image`, and return the same part of the result."""
        data = self.input.data.copy()
        if self.input.rgb:
            colours = self._part(data)[..., :3]
            change = image - self.image
            colours[...] = convert(colours + change[..., np.newaxis], data.dtype)
        else:
            self._part(data)[...] = image
        result, _ = self.input.with_data(data).filtered(self.steps)
        return grey(self._part(result.data), self.input.rgb)


def _origin(layer: Image, result: LayerSnapshot, before: int) -> LayerSnapshot:
    """Return the nearest ancestor with at most `before` steps, or else the scan as it was read."""
    for ancestor in ancestors_of(layer):
        if len(history_of(ancestor.metadata).steps) <= before:
            source = LayerSnapshot.of(ancestor)
            if source.data.shape == result.data.shape:
                # Use the result's placement, because regions are drawn on the result.
                scan = replace(source.scan, kind=result.scan.kind)  # The user may have overruled it.
                return replace(source, scan=scan, to_world=result.to_world, placement=result.placement)
    opened = result.history.scan
    if opened is None or opened.data.shape != result.data.shape:
        raise ValueError(f"The image that {result.name} was made from is no longer open.")
    scan = replace(opened, spacing=result.scan.spacing, kind=result.scan.kind)
    return replace(result, scan=scan, history=as_opened(opened))
