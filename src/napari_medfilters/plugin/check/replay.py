"""Run a result layer's filters again on a modified slice, or in 3-D on the slab around it."""

from dataclasses import dataclass, replace
from functools import cached_property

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
    first = max((number for number, step in enumerate(steps, 1) if step.name not in FILTERS), default=0)
    return steps[first:]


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
        result, steps = LayerSnapshot.of(layer), last_filters(layer)
        before = len(result.history.steps) - len(steps)
        origin = _origin(layer, result, before).with_magnitude(viewer)
        preparation = result.history.steps[len(origin.history.steps) : before]
        replay = cls(origin, preparation, steps, result.shown_index(viewer))
        replay.require_shown_plane()
        return replay

    def require_shown_plane(self) -> None:
        ndim, shown = len(self.index), set(plane_axes(self.index))
        if not any(shown <= {axis % ndim for axis in step.options["axes"]} for step in self.steps):
            raise ValueError("The filter works in another plane. Turn the view to that, and try again.")

    @property
    def pixel_size(self) -> tuple[float, float]:
        return self.origin.pixel_size(self.index)

    @cached_property
    def _depth_axis(self) -> int | None:
        """The axis that a 3-D step spans besides the slice on screen."""
        spans = (step.options["axes"] for step in self.steps if len(step.options["axes"]) == 3)
        others = (axis % len(self.index) for axes in spans for axis in axes)
        return next((axis for axis in others if not isinstance(self.index[axis], slice)), None)

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """The spacing along each axis of `image`, in the units of `pixel_size`."""
        if self._depth_axis is None:
            return self.pixel_size
        rows = self.index.index(slice(None))
        spacing = self.origin.spacing
        return spacing[self._depth_axis] / spacing[rows] * self.pixel_size[0], *self.pixel_size

    @cached_property
    def _boxes(self) -> tuple[Box, Box, bool]:
        return slab_for(self.steps, self.origin.shape, self.index, least_reach=self.least_reach)

    @property
    def is_exact(self) -> bool:
        """Whether the slab holds all the data that the steps used in Apply."""
        return self._boxes[2]

    @cached_property
    def input(self) -> LayerSnapshot:
        """The slices that the steps need."""
        slab = self.origin.cropped(self._boxes[0]).loaded()
        return slab.filtered(self.preparation)[0] if self.preparation else slab

    @cached_property
    def _shown(self) -> SliceIndex:
        pairs = zip(self.index, self._boxes[1], strict=True)
        return tuple(at if isinstance(at, slice) else within.start or 0 for at, within in pairs)

    @property
    def shown_slice(self) -> tuple[int, ...]:
        """The index in `image` of the slice on screen."""
        return () if self._depth_axis is None else (self._boxes[1][self._depth_axis].start or 0,)

    def _part(self, data: NDArray) -> NDArray:
        """Return the view of `data` that corresponds to `image`, with any colour axis."""
        if self._depth_axis is None:
            return data[self._shown]
        others = self._shown[: self._depth_axis] + self._shown[self._depth_axis + 1 :]
        return np.moveaxis(data, self._depth_axis, 0)[(slice(None), *others)]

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
            colours[...] = convert(colours + (image - self.image)[..., None], data.dtype)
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
