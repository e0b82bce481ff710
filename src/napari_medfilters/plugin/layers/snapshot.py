"""A snapshot of an image layer, from which results are made and placed.

Apply takes three calls: `LayerSnapshot.of(layer)` on the main thread, `result(steps)` on a worker, where it
runs the pipeline, and `add_to(viewer)` on the main thread again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import napari
import numpy as np
from napari.layers import Image, Layer
from numpy.typing import NDArray

from ...core.engine.arrays import as_array, grey, is_lazy, unmasked
from ...core.engine.padding import padding_limit
from ...core.engine.sampling import middle_plane
from ...pipeline.fitting import portable
from ...pipeline.processing import Findings, fitted, kind_after, process, run_fitted
from ...pipeline.steps import Step, keeps_units
from ...scan.axes import cropped
from ...scan.model import Scan
from ...scan.phase_images import magnitude_among
from .contrast_limits import Limits, fitting_limits
from .history import KEY, History, history_of, open_scans
from .layer_scans import scan_of
from .lineage import Lineage, lineage_from, record
from .result_names import plain_name
from .units import conversion, is_length, spacing_of

SliceIndex = tuple[int | slice, ...]  # Full slices for the two displayed axes, and numbers for the rest.

_TRANSFORMS = ("scale", "translate", "rotate", "shear")
_DISPLAY = (
    "rgb",
    "colormap",
    "gamma",
    "opacity",
    "blending",
    "rendering",
    "interpolation2d",
    "interpolation3d",
)
_LEAST_OVERLAP = 0.05  # The share of a layer's contrast limits that its values must span.
_DARKEST_PERCENT = 1  # Left out of a padded scan's limits: padding may be blurred into them.


def finest_data(layer: Layer) -> NDArray:
    """Return the full-resolution data, as NumPy or dask. `np.asarray` would give the coarsest level."""
    data = layer.data[0] if layer.multiscale else layer.data
    is_xarray = hasattr(data, "dims")
    if isinstance(data, np.ndarray) or is_lazy(data) or is_xarray:
        return unmasked(as_array(data))
    return da.from_array(data, name=False)


def plane_axes(index: SliceIndex) -> list[int]:
    return [axis for axis, at in enumerate(index) if isinstance(at, slice)]


def to_world(layer: Layer) -> NDArray:
    """The layer's whole transform into its own units, as a homogeneous matrix."""
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    matrix = np.eye(layer.ndim + 1)
    for axis, unit_step in enumerate(np.eye(layer.ndim)):
        matrix[:-1, axis] = layer.data_to_world(unit_step) - origin
    matrix[:-1, -1] = origin
    return matrix


def _placement_of(layer: Layer) -> dict[str, Any]:
    """Return a copy of the keywords that put a new layer where this one is."""
    placement = {name: np.array(getattr(layer, name)).tolist() for name in _TRANSFORMS}
    placement["units"] = tuple(str(unit) for unit in layer.units)
    placement["axis_labels"] = tuple(str(label) for label in layer.axis_labels)
    placement["affine"] = layer.affine.affine_matrix.copy()
    return placement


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
    limits: Limits
    slider: Limits  # The range over which the contrast limits can be set.
    lineage: Lineage  # The lineage that a result of this image gets.
    magnitude: NDArray | None = None  # For a phase image, the data of its magnitude.

    @classmethod
    def of(cls, layer: Image) -> "LayerSnapshot":
        matrix = to_world(layer)
        placement = _placement_of(layer)
        spacing = spacing_of(matrix[:-1, :-1], placement["units"])
        return cls(
            scan=scan_of(layer, finest_data(layer), spacing),
            name=layer.name,
            history=history_of(layer.metadata),
            to_world=matrix,
            placement=placement,
            display={name: getattr(layer, name) for name in _DISPLAY},
            limits=tuple(layer.contrast_limits),
            slider=tuple(layer.contrast_limits_range),
            lineage=lineage_from(layer),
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
        if self.rgb:
            return self.data.shape[:-1]
        return self.data.shape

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

    def loaded(self) -> "LayerSnapshot":
        return self.with_data(np.asarray(self.data))

    def with_magnitude(self, viewer: napari.Viewer) -> "LayerSnapshot":
        """Return a copy with `magnitude` set, if this is a phase image whose magnitude is open."""
        opened = self.history.scan
        if opened is None or self.scan.kind != "phase" or self.data.shape != opened.details.shape:
            return self
        magnitude = magnitude_among(opened, open_scans(viewer))
        if magnitude is None:
            return self
        return replace(self, magnitude=magnitude.data)

    def cropped(self, box: tuple[slice, ...]) -> "LayerSnapshot":
        """Return a crop to filter. Its placement is not updated, so it must not be shown."""
        magnitude = None if self.magnitude is None else self.magnitude[box]
        return replace(self, scan=cropped(self.scan, box), magnitude=magnitude)

    # The slice on screen.

    def shown_axes(self, viewer: napari.Viewer) -> tuple[int, ...]:
        """The displayed plane, counted from the end."""
        viewer_order = [axis - viewer.dims.ndim for axis in viewer.dims.order]
        own_order = [axis for axis in viewer_order if axis >= -len(self.shape)]
        return tuple(sorted(own_order[-2:]))

    def shown_point(self, viewer: napari.Viewer) -> tuple[int, ...]:
        """The voxel that the sliders point at, or the nearest."""
        ndim = len(self.shape)
        if viewer.dims.ndim < ndim:
            raise ValueError(f"{self.name} is no longer open.")
        to_viewer = conversion(self.axis_units, viewer.layers.units, ndim) @ self.to_world
        in_viewer = [*viewer.dims.point[-ndim:], 1]
        in_voxels = np.linalg.solve(to_viewer, in_viewer)[:-1]
        nearest = np.clip(np.rint(in_voxels), 0, np.subtract(self.shape, 1))
        return tuple(nearest.astype(int).tolist())

    def shown_index(self, viewer: napari.Viewer) -> SliceIndex:
        """Return the index of the displayed slice."""
        index: list[int | slice] = list(self.shown_point(viewer))
        for axis in self.shown_axes(viewer):
            index[axis] = slice(None)
        return tuple(index)

    def plane_of(self, index: SliceIndex) -> NDArray:
        """A slice in grey: colour counts as the mean of its channels."""
        return grey(np.asarray(self.data[index]), self.rgb)

    def is_in_mm(self, index: SliceIndex) -> bool:
        """Whether both axes of that slice have lengths for units."""
        return all(is_length(self.axis_units[axis]) for axis in plane_axes(index))

    def pixel_size(self, index: SliceIndex) -> tuple[float, float]:
        """Return that slice's pixel spacing: in mm, or else relative to the finer axis."""
        down, across = (self.spacing[axis] for axis in plane_axes(index))
        if self.is_in_mm(index):
            return down, across
        finer = min(down, across)
        return down / finer, across / finer

    # Filtering.

    def result(self, steps: Sequence[Step], mask: NDArray | None = None) -> "LayerSnapshot":
        """Run the steps. This is the slow part, and is safe on any thread."""
        steps = self.fitted(steps)
        is_recipe = len(steps) > 1
        source = self
        if any(self.needs_loading(step) for step in steps):
            source = self.loaded()
        source._require_finite_pixel()
        made = process(steps, source.scan, mask=mask, magnitude=self.magnitude, numbered=is_recipe)
        title = f"Recipe ({len(steps)} steps)" if is_recipe else steps[0].summary()
        # The layer list truncates names, so the step comes first.
        return self.as_result(made, steps, name=f"{title} of {plain_name(self.name)}")

    def fitted(self, steps: Sequence[Step]) -> list[Step]:
        """Return the steps with all that they leave to the image filled in, such as their axes."""
        return fitted(steps, self.scan, numbered=len(steps) > 1)

    def needs_loading(self, step: Step) -> bool:
        """Return whether to load lazy data first, as each slice shown would recompute many chunks."""
        if not is_lazy(self.data):
            return False
        if step.declaration.spans_volume:
            return True
        axes = step.arguments(self.data.ndim, spacing=None, rgb=self.rgb).get("axes", ())
        crosses_chunks = any(self.data.numblocks[axis] > 1 for axis in axes)
        is_by_slice = tuple(sorted(axes)) == self._before_colour((-2, -1))
        return crosses_chunks and not is_by_slice and not step.declaration.local

    def _require_finite_pixel(self) -> None:
        if is_lazy(self.data) or self.data.dtype.kind != "f":
            return
        if not np.isfinite(self.data).any():
            raise ValueError(f"{self.name} has no finite pixel to filter")

    def filtered(
        self, steps: Sequence[Step], mask: NDArray | None = None
    ) -> tuple["LayerSnapshot", Findings]:
        """Run steps that are fitted to this image, or to one that it is a crop of. They are not recorded."""
        data, findings = run_fitted(
            steps, self.scan, mask=mask, magnitude=self.magnitude, numbered=len(steps) > 1
        )
        scan = replace(self.scan, data=data, kind=kind_after(steps, self.scan.kind))
        return replace(self, scan=scan), findings

    def axes_and_mask(self, axes: tuple[int, ...], mask: NDArray | None) -> dict[str, Any]:
        """Return `axes` and `mask` as keywords for the array functions, which count a colour axis."""
        if self.rgb and mask is not None:
            mask = mask[..., None]
        return {"axes": self._before_colour(axes), "mask": mask}

    def _before_colour(self, axes: tuple[int, ...]) -> tuple[int, ...]:
        """Shift negative axes past the colour axis, if there is one."""
        if self.rgb:
            return tuple(axis - 1 for axis in axes)
        return axes

    # Showing what was made.

    def as_result(self, made: Scan, steps: Sequence[Step], name: str) -> "LayerSnapshot":
        """Return `made` as the result of `steps`. It keeps these contrast limits if they still suit it."""
        limits, slider = self._limits_and_slider_for(made.data, steps)
        history = History(
            scan=self.history.scan,
            steps=(*self.history.steps, *steps),
            steps_in_file=self.history.steps_in_file,
            made=made,
        )
        result = replace(self, scan=made, name=name, history=history, limits=limits, slider=slider)
        if keeps_units(steps):
            return result
        return result.in_other_units()

    def _limits_and_slider_for(self, data: NDArray, steps: Sequence[Step]) -> tuple[Limits, Limits]:
        changing_units = [step for step in steps if not step.declaration.keeps_units]
        deciding = changing_units[-1] if changing_units else steps[-1]
        if deciding.declaration.unit_range:
            return (0.0, 1.0), (0.0, 1.0)

        if changing_units and not deciding.used_region:
            slider = fitting_limits(data, self.rgb)
            limits = deciding.result_range
            if limits is None and not self.rgb:
                limits = _limits_above_padding(self.data, data)
            return limits or slider, slider

        if is_lazy(data) and self.history.scan is None:
            # napari guesses a lazy layer's limits from its type, which can leave it all black or white.
            low, high = self.limits
            fitting = fitting_limits(data, self.rgb)
            overlap = min(high, fitting[1]) - max(low, fitting[0])
            if overlap < _LEAST_OVERLAP * (high - low):
                return fitting, fitting
        return self.limits, self.slider

    def in_other_units(self) -> "LayerSnapshot":
        """Return a copy that does not share its source's window and level."""
        return replace(self, lineage=replace(self.lineage, family=object()))

    def as_map(self, data: NDArray, name: str, limits: Limits) -> "LayerSnapshot":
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
        layer.data = self.data
        layer.name = self.name
        layer.metadata[KEY] = self.history
        record(layer, self.lineage)
        self._set_limits(layer)
        layer.visible = True

    def _set_limits(self, layer: Image) -> None:
        lowest = min(self.slider[0], self.limits[0])
        highest = max(self.slider[1], self.limits[1])
        layer.contrast_limits_range = (lowest, highest)
        layer.contrast_limits = self.limits


def _limits_above_padding(source: NDArray, result: NDArray) -> Limits | None:
    """Return limits for a grey result, or None if its source has no scanner padding.

    Limits over all values of an equalised CT would start at the padding, and show air grey.
    """
    padding = padding_limit(middle_plane(source, rgb=False))
    if padding is None:
        return None
    is_one_slice = sum(side > 1 for side in result.shape) <= 2  # Of a preview, in any plane.
    values = np.asarray(result) if is_one_slice else middle_plane(result, rgb=False)
    values = values[np.isfinite(values) & (values > padding)]
    if not values.size:
        return None
    low, high = np.percentile(values, (_DARKEST_PERCENT, 100))
    if low < high:
        return float(low), float(high)
    return None
