"""A snapshot of an image layer, from which results are made and placed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import napari
import numpy as np
from napari.layers import Image, Layer
from numpy.typing import NDArray

from ...core.engine.arrays import as_array, is_lazy, unmasked
from ...formats.scan.model import details_of
from ...formats.scan.phase_images import is_phase, magnitude_among
from ...recipes.scan_steps import series_axis_of, slice_pitch
from ...recipes.step_runner import Phase, apply_steps, keeps_units, warn_of_wraps
from ...recipes.steps import Step
from .contrast_limits import fitting_limits
from .history import KEY, History, history_of, open_scans
from .lineage import Lineage, lineage_from, record
from .units import conversion, in_millimetres, is_length

_PLACEMENT = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
_NOT_DEPTH = ("t", "time", "c", "channel", "echo")
_DISPLAY = (
    "rgb",
    "colormap",
    "gamma",
    "opacity",
    "blending",
    "interpolation2d",
    "interpolation3d",
    "rendering",
)


def finest_data(layer: Layer) -> Any:
    """As a NumPy or dask array. `np.asarray` of a multiscale layer would be its coarsest level."""
    data = layer.data[0] if layer.multiscale else layer.data
    if isinstance(data, np.ndarray) or is_lazy(data) or hasattr(data, "dims"):  # The last is an xarray.
        return unmasked(as_array(data))
    return da.from_array(data, name=False)


def grey(data: NDArray, rgb: bool) -> NDArray:
    return data[..., :3].mean(axis=-1) if rgb else data


def _in_plane(index: tuple[Any, ...]) -> list[int]:
    return [axis for axis, at in enumerate(index) if isinstance(at, slice)]


def to_world(layer: Layer) -> NDArray:
    """The layer's whole transform into its own units, as a homogeneous matrix."""
    matrix, origin = np.eye(layer.ndim + 1), np.array(layer.data_to_world(np.zeros(layer.ndim)))
    matrix[:-1, :-1] = np.transpose([layer.data_to_world(unit) - origin for unit in np.eye(layer.ndim)])
    matrix[:-1, -1] = origin
    return matrix


@dataclass(frozen=True)
class LayerSnapshot:
    """Taken on the main thread. A job needs nothing else, so the layer may be renamed or deleted."""

    data: NDArray
    name: str
    rgb: bool
    history: History
    to_world: NDArray
    placement: dict[str, Any]
    display: dict[str, Any]
    limits: tuple[float, float]
    slider: tuple[float, float]
    lineage: Lineage  # That of a layer made from this.
    magnitude: Any = None  # For a phase image, the data of its magnitude.

    @classmethod
    def of(cls, layer: Image) -> "LayerSnapshot":
        placement = {name: np.array(getattr(layer, name)).tolist() for name in _PLACEMENT[:4]}
        placement |= {name: tuple(map(str, getattr(layer, name))) for name in _PLACEMENT[4:]}
        return cls(
            finest_data(layer),
            layer.name,
            layer.rgb,
            history_of(layer.metadata),
            to_world(layer),
            placement | {"affine": layer.affine.affine_matrix.copy()},
            {name: getattr(layer, name) for name in _DISPLAY},
            tuple(layer.contrast_limits),
            tuple(layer.contrast_limits_range),
            lineage_from(layer),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Without the colour axis."""
        return self.data.shape[:-1] if self.rgb else self.data.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        """In millimetres, along the axes whose units are lengths."""
        in_mm = np.diag(in_millimetres([1.0] * len(self.shape), self.axis_units)) @ self.to_world[:-1, :-1]
        return tuple(float(f"{step:.10g}") for step in np.linalg.norm(in_mm, axis=0))

    @property
    def axis_units(self) -> tuple[str, ...]:
        return self.placement["units"]

    @property
    def units(self) -> str:
        return self.history.scan.units if self.history.scan and keeps_units(self.history.steps) else ""

    @property
    def window(self) -> tuple[float, float] | None:
        """Its file's, while that applies."""
        return self.history.scan.window if self.history.scan and keeps_units(self.history.steps) else None

    @property
    def slice_distance(self) -> float | None:
        """From one slice to the next, in pixels. None if the axis before the slices' own is no depth."""
        label = self.placement["axis_labels"][-3:][0].lower()
        if label in _NOT_DEPTH or (self.history.scan and label != "z"):
            return None
        return slice_pitch(self.shape, self.spacing)

    @property
    def series_axis(self) -> int | None:
        """Without labels, the first of three axes is more likely depth."""
        labels = self.placement["axis_labels"]
        is_unnamed = len(labels) == 3 and self.history.scan is None and labels[0].lower() not in _NOT_DEPTH
        return None if is_unnamed else series_axis_of(labels)

    @property
    def is_phase(self) -> bool:
        return (
            self.history.scan is not None and is_phase(self.history.scan) and keeps_units(self.history.steps)
        )

    def plane_of(self, index: tuple[Any, ...]) -> NDArray:
        """A slice in grey: colour counts as the mean of its channels."""
        return grey(np.asarray(self.data[index]), self.rgb)

    def is_in_mm(self, index: tuple[Any, ...]) -> bool:
        """Whether both axes of that slice have lengths for units."""
        return all(is_length(self.axis_units[axis]) for axis in _in_plane(index))

    def pixel_size(self, index: tuple[Any, ...]) -> tuple[float, float]:
        """Of that slice: in mm, or else in pixels of the finer axis."""
        down, across = (self.spacing[axis] for axis in _in_plane(index))
        unit = 1 if self.is_in_mm(index) else min(down, across)
        return down / unit, across / unit

    def among(self, viewer: napari.Viewer) -> "LayerSnapshot":
        """With its magnitude, if it is a phase image and that is open."""
        scan = self.history.scan
        if scan is None or not self.is_phase or self.data.shape != details_of(scan).shape:
            return self
        magnitude = magnitude_among(scan, open_scans(viewer))
        return self if magnitude is None else replace(self, magnitude=magnitude.data)

    def part(self, box: tuple[slice, ...]) -> "LayerSnapshot":
        """Only to be filtered: it is not placed where it was cut from."""
        return replace(
            self, data=self.data[box], magnitude=None if self.magnitude is None else self.magnitude[box]
        )

    def filtered(self, steps: Sequence[Step], mask: NDArray | None = None) -> Any:
        phase = Phase(self.magnitude) if self.is_phase else None
        return apply_steps(
            steps, self.data, self.spacing, rgb=self.rgb, mask=mask, phase=phase, numbered=len(steps) > 1
        )

    def shown_axes(self, viewer: napari.Viewer, count: int = 2) -> tuple[int, ...]:
        """The displayed plane, or that and the next axis, counted from the end."""
        order = [axis - viewer.dims.ndim for axis in viewer.dims.order]
        order = [axis for axis in order if -axis <= len(self.shape)]
        if count == 3 and min(order[-2:]) >= -3:  # Whichever way a volume is turned, never across time.
            return (-3, -2, -1)
        return tuple(sorted(order[-count:]))

    def shown_point(self, viewer: napari.Viewer) -> tuple[int, ...]:
        """The voxel that the sliders point at, or the nearest."""
        if viewer.dims.ndim < len(self.shape):
            raise ValueError(f"{self.name} is no longer open.")
        as_shown = conversion(self.axis_units, viewer.layers.units, len(self.shape)) @ self.to_world
        point = np.linalg.solve(as_shown, [*viewer.dims.point[-len(self.shape) :], 1])[:-1]
        return tuple(np.clip(np.rint(point), 0, np.subtract(self.shape, 1)).astype(int).tolist())

    def shown_index(self, viewer: napari.Viewer) -> tuple[Any, ...]:
        """What selects the slice on screen: a number or a full slice for each axis."""
        point, plane = self.shown_point(viewer), self.shown_axes(viewer)
        return tuple(slice(None) if axis in plane else point[axis] for axis in range(-len(self.shape), 0))

    def where(self, axes: tuple[int, ...], mask: NDArray | None) -> dict[str, Any]:
        """`axes` and `mask` as the array functions take them, which count a colour axis."""
        with_colour = mask[..., None] if self.rgb and mask is not None else mask
        return {"axes": self._before_colour(axes), "mask": with_colour}

    def _before_colour(self, axes: tuple[int, ...]) -> tuple[int, ...]:
        """Axes that are counted from the end, as the data counts them."""
        return tuple(axis - 1 for axis in axes) if self.rgb else axes

    def loaded(self) -> "LayerSnapshot":
        return replace(self, data=np.asarray(self.data))

    def needs_loading(self, step: Step) -> bool:
        """Whether a lazy result would join chunks, and so redo far more than a slice at every move."""
        if not is_lazy(self.data):
            return False
        if step.declaration.along_series:
            return True
        axes = step.arguments(self.data.ndim, None, self.rgb).get("axes", ())
        joined = [axis for axis in axes if self.data.numblocks[axis] > 1]
        by_plane = tuple(sorted(axes)) == self._before_colour((-2, -1))
        return bool(joined) and not by_plane and not step.declaration.local

    def result(self, steps: Sequence[Step], mask: NDArray | None = None) -> "LayerSnapshot":
        """Run the steps. This is the slow part, and is safe on any thread."""
        source = self.loaded() if any(map(self.needs_loading, steps)) else self
        if not is_lazy(source.data) and source.data.dtype.kind == "f" and not np.isfinite(source.data).any():
            raise ValueError(f"{self.name} has no finite pixel to filter")
        if self.is_phase:
            warn_of_wraps(steps)
        data = source.filtered(steps, mask)
        title = steps[0].summary() if len(steps) == 1 else f"Recipe ({len(steps)} steps)"
        # Lists cut names short, so the news goes first.
        return self.holding(data, steps, f"{title} of {self.name}")

    def holding(self, data: NDArray, steps: Sequence[Step], name: str) -> "LayerSnapshot":
        """Another image in this one's place, shown like it unless that would show nothing useful."""
        limits, slider = self.limits, self.slider
        last = steps[-1]
        if last.declaration.unit_range:
            limits = slider = (0.0, 1.0)
        elif not keeps_units(steps) and not last.used_region:
            slider = fitting_limits(data, self.rgb)
            limits = last.result_range or slider
        elif is_lazy(data) and self.history.scan is None:
            # napari guesses a lazy layer's limits from its type, which can leave it all black or white.
            fitting = fitting_limits(data, self.rgb)
            if min(limits[1], fitting[1]) - max(limits[0], fitting[0]) < 0.05 * (limits[1] - limits[0]):
                limits = slider = fitting
        history = History(self.history.scan, (*self.history.steps, *steps))
        made = replace(self, data=data, name=name, history=history, limits=limits, slider=slider)
        return made if keeps_units(steps) else made.in_other_units()

    def in_other_units(self) -> "LayerSnapshot":
        """So that it does not share its source's window."""
        return replace(self, lineage=replace(self.lineage, family=object()))

    def add_to(self, viewer: napari.Viewer) -> Image:
        layer = Image(
            self.data,
            name=self.name,
            contrast_limits=self.limits,
            metadata={KEY: self.history},
            **self.placement,
            **self.display,
        )
        self._set_limits(layer)
        record(layer, self.lineage)
        viewer.add_layer(layer)
        return layer

    def show_in(self, layer: Image) -> None:
        """Reuse a layer of the same placement, which is quicker than adding one, and does not flicker."""
        layer.data, layer.name, layer.metadata[KEY] = self.data, self.name, self.history
        record(layer, self.lineage)
        self._set_limits(layer)
        layer.visible = True

    def _set_limits(self, layer: Image) -> None:
        layer.contrast_limits_range = min(self.slider[0], self.limits[0]), max(self.slider[1], self.limits[1])
        layer.contrast_limits = self.limits
