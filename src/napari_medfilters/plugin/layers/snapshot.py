"""A snapshot of an image layer, from which results are made and placed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import napari
import numpy as np
from napari.layers import Image, Layer
from numpy.typing import NDArray

from ...core.engine.arrays import as_array, grey, is_lazy, unmasked
from ...pipeline.fitting import portable
from ...pipeline.processing import Findings, fitted, kind_after, process, run_fitted
from ...pipeline.steps import Step, keeps_units
from ...scan.axes import cropped
from ...scan.model import Scan
from ...scan.phase_images import magnitude_among
from .contrast_limits import fitting_limits
from .history import KEY, History, history_of, open_scans
from .layer_scans import scan_of
from .lineage import Lineage, lineage_from, record
from .padded_scans import limits_above_padding
from .result_names import plain_name
from .units import conversion, is_length, spacing_of

SliceIndex = tuple[int | slice, ...]  # Full slices for the two displayed axes, and numbers for the rest.

_PLACEMENT = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
_INTERPOLATIONS = "interpolation2d", "interpolation3d"
_DISPLAY = "rgb", "colormap", "gamma", "opacity", "blending", "rendering", *_INTERPOLATIONS


def finest_data(layer: Layer) -> NDArray:
    """Return the full-resolution data, as NumPy or dask. `np.asarray` would give the coarsest level."""
    data = layer.data[0] if layer.multiscale else layer.data
    if isinstance(data, np.ndarray) or is_lazy(data) or hasattr(data, "dims"):  # The last is an xarray.
        return unmasked(as_array(data))
    return da.from_array(data, name=False)


def plane_axes(index: SliceIndex) -> list[int]:
    return [axis for axis, at in enumerate(index) if isinstance(at, slice)]


def to_world(layer: Layer) -> NDArray:
    """The layer's whole transform into its own units, as a homogeneous matrix."""
    matrix, origin = np.eye(layer.ndim + 1), np.array(layer.data_to_world(np.zeros(layer.ndim)))
    matrix[:-1, :-1] = np.transpose([layer.data_to_world(unit) - origin for unit in np.eye(layer.ndim)])
    matrix[:-1, -1] = origin
    return matrix


@dataclass(frozen=True)
class LayerSnapshot:
    """An image layer's scan and display settings, taken on the main thread for use by a worker.

    The layer may then be renamed or deleted while the job runs.
    """

    scan: Scan
    name: str
    history: History
    to_world: NDArray
    placement: dict[str, Any]
    display: dict[str, Any]
    limits: tuple[float, float]
    slider: tuple[float, float]
    lineage: Lineage  # The lineage that a result of this image gets.
    magnitude: NDArray | None = None  # For a phase image, the data of its magnitude.

    @classmethod
    def of(cls, layer: Image) -> "LayerSnapshot":
        placement = {name: np.array(getattr(layer, name)).tolist() for name in _PLACEMENT[:4]}
        placement |= {name: tuple(map(str, getattr(layer, name))) for name in _PLACEMENT[4:]}
        matrix = to_world(layer)
        return cls(
            scan_of(layer, finest_data(layer), spacing_of(matrix[:-1, :-1], placement["units"])),
            layer.name,
            history_of(layer.metadata),
            matrix,
            placement | {"affine": layer.affine.affine_matrix.copy()},
            {name: getattr(layer, name) for name in _DISPLAY},
            tuple(layer.contrast_limits),
            tuple(layer.contrast_limits_range),
            lineage_from(layer),
        )

    @property
    def data(self) -> NDArray:
        return self.scan.data

    @property
    def rgb(self) -> bool:
        return self.scan.rgb

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape without the colour axis."""
        return self.data.shape[:-1] if self.rgb else self.data.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        """The voxel spacing, in millimetres along the axes whose units are lengths."""
        return spacing_of(self.to_world[:-1, :-1], self.axis_units)

    @property
    def axis_units(self) -> tuple[str, ...]:
        return self.placement["units"]

    @property
    def units(self) -> str:
        return self.scan.units

    @property
    def portable_steps(self) -> tuple[Step, ...]:
        """The steps that made it, as a recipe holds them."""
        return portable(self.history.steps, self.scan)

    def with_data(self, data: NDArray) -> "LayerSnapshot":
        return replace(self, scan=replace(self.scan, data=data))

    def plane_of(self, index: SliceIndex) -> NDArray:
        """A slice in grey: colour counts as the mean of its channels."""
        return grey(np.asarray(self.data[index]), self.rgb)

    def is_in_mm(self, index: SliceIndex) -> bool:
        """Whether both axes of that slice have lengths for units."""
        return all(is_length(self.axis_units[axis]) for axis in plane_axes(index))

    def pixel_size(self, index: SliceIndex) -> tuple[float, float]:
        """Return that slice's pixel spacing: in mm, or else relative to the finer axis."""
        down, across = (self.spacing[axis] for axis in plane_axes(index))
        unit = 1 if self.is_in_mm(index) else min(down, across)
        return down / unit, across / unit

    def with_magnitude(self, viewer: napari.Viewer) -> "LayerSnapshot":
        """Return a copy with `magnitude` set, if this is a phase image whose magnitude is open."""
        scan = self.history.scan
        if scan is None or self.scan.kind != "phase" or self.data.shape != scan.details.shape:
            return self
        magnitude = magnitude_among(scan, open_scans(viewer))
        return self if magnitude is None else replace(self, magnitude=magnitude.data)

    def cropped(self, box: tuple[slice, ...]) -> "LayerSnapshot":
        """Return a crop to filter. Its placement is not updated, so it must not be shown."""
        magnitude = None if self.magnitude is None else self.magnitude[box]
        return replace(self, scan=cropped(self.scan, box), magnitude=magnitude)

    def fitted(self, steps: Sequence[Step]) -> list[Step]:
        return fitted(steps, self.scan, numbered=len(steps) > 1)

    def filtered(
        self, steps: Sequence[Step], mask: NDArray | None = None
    ) -> tuple["LayerSnapshot", Findings]:
        """Run steps that are fitted to this image, or to one that it is a crop of. They are not recorded."""
        data, findings = run_fitted(steps, self.scan, mask, self.magnitude, numbered=len(steps) > 1)
        return replace(
            self, scan=replace(self.scan, data=data, kind=kind_after(steps, self.scan.kind))
        ), findings

    def shown_axes(self, viewer: napari.Viewer) -> tuple[int, ...]:
        """The displayed plane, counted from the end."""
        order = [axis - viewer.dims.ndim for axis in viewer.dims.order]
        order = [axis for axis in order if -axis <= len(self.shape)]
        return tuple(sorted(order[-2:]))

    def shown_point(self, viewer: napari.Viewer) -> tuple[int, ...]:
        """The voxel that the sliders point at, or the nearest."""
        if viewer.dims.ndim < len(self.shape):
            raise ValueError(f"{self.name} is no longer open.")
        as_shown = conversion(self.axis_units, viewer.layers.units, len(self.shape)) @ self.to_world
        point = np.linalg.solve(as_shown, [*viewer.dims.point[-len(self.shape) :], 1])[:-1]
        return tuple(np.clip(np.rint(point), 0, np.subtract(self.shape, 1)).astype(int).tolist())

    def shown_index(self, viewer: napari.Viewer) -> SliceIndex:
        """Return the index of the displayed slice."""
        point, plane = self.shown_point(viewer), self.shown_axes(viewer)
        return tuple(slice(None) if axis in plane else point[axis] for axis in range(-len(self.shape), 0))

    def axes_and_mask(self, axes: tuple[int, ...], mask: NDArray | None) -> dict[str, Any]:
        """Return `axes` and `mask` as keywords for the array functions, which count a colour axis."""
        with_colour = mask[..., None] if self.rgb and mask is not None else mask
        return {"axes": self._before_colour(axes), "mask": with_colour}

    def _before_colour(self, axes: tuple[int, ...]) -> tuple[int, ...]:
        """Shift negative axes past the colour axis, if there is one."""
        return tuple(axis - 1 for axis in axes) if self.rgb else axes

    def loaded(self) -> "LayerSnapshot":
        return self.with_data(np.asarray(self.data))

    def needs_loading(self, step: Step) -> bool:
        """Return whether to load lazy data first, as each slice shown would recompute many chunks."""
        if not is_lazy(self.data):
            return False
        if step.declaration.spans_volume:
            return True
        axes = step.arguments(self.data.ndim, None, self.rgb).get("axes", ())
        joined = [axis for axis in axes if self.data.numblocks[axis] > 1]
        by_plane = tuple(sorted(axes)) == self._before_colour((-2, -1))
        return bool(joined) and not by_plane and not step.declaration.local

    def result(self, steps: Sequence[Step], mask: NDArray | None = None) -> "LayerSnapshot":
        """Run the steps. This is the slow part, and is safe on any thread."""
        steps = self.fitted(steps)
        source = self.loaded() if any(map(self.needs_loading, steps)) else self
        if not is_lazy(source.data) and source.data.dtype.kind == "f" and not np.isfinite(source.data).any():
            raise ValueError(f"{self.name} has no finite pixel to filter")
        made = process(steps, source.scan, mask=mask, magnitude=self.magnitude, numbered=len(steps) > 1)
        title = steps[0].summary() if len(steps) == 1 else f"Recipe ({len(steps)} steps)"
        # The layer list truncates names, so the step comes first.
        return self.as_result(made, steps, f"{title} of {plain_name(self.name)}")

    def as_result(self, made: Scan, steps: Sequence[Step], name: str) -> "LayerSnapshot":
        """Return `made` as the result of `steps`. It keeps these contrast limits if they still suit it."""
        data, limits, slider = made.data, self.limits, self.slider
        last = next((step for step in reversed(steps) if not step.declaration.keeps_units), steps[-1])
        if last.declaration.unit_range:
            limits = slider = (0.0, 1.0)
        elif not keeps_units(steps) and not last.used_region:
            slider = fitting_limits(data, self.rgb)
            from_air = None if self.rgb else limits_above_padding(self.data, data)
            limits = last.result_range or from_air or slider
        elif is_lazy(data) and self.history.scan is None:
            # napari guesses a lazy layer's limits from its type, which can leave it all black or white.
            fitting = fitting_limits(data, self.rgb)
            if min(limits[1], fitting[1]) - max(limits[0], fitting[0]) < 0.05 * (limits[1] - limits[0]):
                limits = slider = fitting
        history = History(
            self.history.scan,
            (*self.history.steps, *steps),
            steps_in_file=self.history.steps_in_file,
            made=made,
        )
        result = replace(self, scan=made, name=name, history=history, limits=limits, slider=slider)
        return result if keeps_units(steps) else result.in_other_units()

    def in_other_units(self) -> "LayerSnapshot":
        """Return a copy that does not share its source's window and level."""
        return replace(self, lineage=replace(self.lineage, family=object()))

    def as_map(self, data: NDArray, name: str, limits: tuple[float, float]) -> "LayerSnapshot":
        """Return a map of another quantity on this grid. It has no history, so it is not saved as a scan."""
        other = self.in_other_units()
        scan = Scan(data, self.scan.spacing, name, axis_labels=self.scan.axis_labels, kind="map")
        return replace(other, scan=scan, name=name, history=History(made=scan), limits=limits, slider=limits)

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
