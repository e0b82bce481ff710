"""Statistics of drawn shapes and profiles of drawn lines, on several layers at once."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import napari
import numpy as np
from napari.layers import Shapes
from numpy.typing import NDArray

from ...core.engine.monitor import checkpoint
from ...formats.storage.text_files import save_csv
from ..dock.dock_widget import NO_IMAGE, DockWidget
from ..layers.lineage import lineage_of
from ..layers.regions import Region, add_region_layer, number_shapes, outline_pixels
from ..layers.snapshot import LayerSnapshot
from ..parts.job_bar import JobBar
from ..parts.plots import Plot
from ..parts.score_table import ScoreRow, ScoreTable
from ..parts.small_widgets import button, group, notifying, save_button
from ..viewer.anatomical_view import top_image
from .line_profile import LineProfile, plot_profiles

_DELAY_MS = 40  # One measurement for a burst of mouse moves.
_CHANGES = "data", "set_data", "scale", "translate", "rotate", "affine", "units", "name"
_NO_SHAPE = "Click Draw region or Draw line, then drag on the image."
_STATISTICS: dict[str, Callable] = {"Mean": np.mean, "SD": np.std, "Min": np.min, "Max": np.max}


class MeasuredImage(NamedTuple):
    image: LayerSnapshot
    point: Sequence[int]  # The displayed voxel, which gives the axes that a shape lacks.
    shown_axes: Sequence[int]


class Measurements(NamedTuple):
    shapes: list[ScoreRow]
    lines: list[ScoreRow]
    profiles: list[LineProfile]  # Of the last line, on each image.


class Measure(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        about = "The values inside each shape and along a line, as you draw."
        super().__init__(napari_viewer, about, "viewer.md#measure")
        self.region = self._layer_chooser("region", "The Shapes layer to measure in.", Shapes)
        self.layers = self._layer_checklist(
            lambda: self._layers()[::-1],
            "The layers to measure.",
            ticked=lambda layer: layer.visible or lineage_of(layer).source is not None,
        )
        self.table = ScoreTable(name_column=1)
        self._make_line_table()
        self._measuring = JobBar()  # Not the dock's own, which would disable the controls at every move.
        self._request = self._throttle(self._measure, _DELAY_MS)
        draw_region = button(
            "Draw region", "Then drag on the image, for an ellipse.", lambda: self.draw("add_ellipse")
        )
        draw_line = button(
            "Draw line", "Then drag on the image, for a length and a profile.", lambda: self.draw("add_line")
        )
        self.finish(
            group(self.region, self.layers, labels=True),
            group(draw_region, draw_line, layout="horizontal"),
            self.table,
            self.lines,
            self._measuring,
            needs_image=[self.layers],
        )
        self.region.changed.connect(self._request)
        self.layers.ticked.connect(lambda _: self._request())
        self._listen(self._viewer.layers.events, self._request, only=_CHANGES)
        self._listen(self._viewer.dims.events.point, self._request)

    def _make_line_table(self) -> None:
        self.lines = ScoreTable()
        self.plot = Plot(least_height=170)
        self._profiles: list[LineProfile] = []
        self.lines.buttons[0].text = "Copy lengths"
        self.lines.buttons[1].text = "Save lengths…"
        save_profile = save_button(
            "Save profile…",
            tooltip="The values along the last line.",
            title="Save the profile",
            name="profile.csv",
            save=self.save_profile,
        )
        self.lines.buttons.append(save_profile)
        self.lines.native.layout().insertWidget(1, self.plot)

    @notifying
    def draw(self, mode: str) -> None:
        """Hand the mouse one of napari's drawing tools, in the chosen layer or else in a new one."""
        image = top_image(self._viewer)
        if image is None:
            raise ValueError(NO_IMAGE)
        if self.region.value is None or self.region.value.ndim > image.ndim:
            self.region.value = add_region_layer(self._viewer, image, self.region.label)
        layer = self.region.value
        layers = self._viewer.layers
        layers.move(layers.index(layer), len(layers))  # Newer results would cover it.
        layers.selection.active = layer
        layer.visible = True
        layer.mode = mode

    @notifying
    def save_profile(self, path: Path) -> None:
        length_unit = self._profiles[0].length_unit
        rows: list[list[object]] = [["Layer", f"Distance ({length_unit})", "Value", "Unit"]]
        for profile in self._profiles:
            for distance, value in zip(profile.distances.tolist(), profile.values.tolist(), strict=True):
                rows.append([profile.title, distance, value, profile.units])
        save_csv(Path(path), rows)

    def _on_layers(self) -> None:
        super()._on_layers()
        self._request()

    def _measure(self) -> None:
        if self._measuring.busy:
            self._request()
            return
        region = self._region(self.region)
        images = []
        for layer in self.layers.value:
            image = LayerSnapshot.of(layer)
            point = image.shown_point(self._viewer)
            images.append(MeasuredImage(image, point, image.shown_axes(self._viewer)))
        self._measuring.start(partial(measure, region, images), self._show, self._fail)

    def _show(self, found: Measurements, _: object) -> None:
        self.table.fill(found.shapes)
        self.lines.fill(found.lines)
        self._profiles = found.profiles
        if found.profiles:
            self.plot.redraw(self._viewer, lambda axes: plot_profiles(axes, found.profiles))
        if found.shapes or found.lines:
            self._say("")
        elif self.layers.value:
            self._say(_NO_SHAPE)
        else:
            self._say("Tick a layer to measure.")
        if self.region.value is not None:
            number_shapes(self.region.value)

    def _fail(self, cause: str) -> None:
        self.table.fill([])
        self.lines.fill([])
        self._say(cause)


def measure(region: Region, images: Sequence[MeasuredImage]) -> Measurements:
    """Return a row for each shape and image, and one for each line, whose length is on the first image."""
    if not images:
        return Measurements([], [], [])
    shapes = _shape_rows(region, images)
    if not region.lines:
        return Measurements(shapes, [], [])

    first = images[0]
    lines: list[ScoreRow] = []
    for number, line in enumerate(region.lines, 1):
        checkpoint()
        corners = _corners(region, line, first)
        profile = LineProfile(first.image, corners, first.image.name)
        length = f"Length ({profile.length_unit})"
        lines.append({"Line": number, length: profile.length, "Slice": _slice_of_line(corners, first)})

    profiles = [profile]
    for other in images[1:]:
        corners = _corners(region, region.lines[-1], other)
        profiles.append(LineProfile(other.image, corners, other.image.name))
    return Measurements(shapes, lines, profiles)


def _shape_rows(region: Region, images: Sequence[MeasuredImage]) -> list[ScoreRow]:
    """A unit that all images share goes into the headings. Different ones get a column."""
    units = images[0].image.units
    is_mixed = any(measured.image.units != units for measured in images)
    heading_suffix = f" ({units})" if units and not is_mixed else ""
    rows = []
    for number, outline in enumerate(region.outlines, 1):
        for measured in images:
            checkpoint()
            values, extent = _inside(region.in_pixels(outline, measured.image), measured)
            row: ScoreRow = {"Shape": number, "Layer": measured.image.name}
            for name, statistic in _STATISTICS.items():
                row[name + heading_suffix] = float(statistic(values)) if values.size else None
            row |= extent
            if is_mixed:
                row["Unit"] = measured.image.units
            rows.append(row)
    return rows


def _inside(points: NDArray, measured: MeasuredImage) -> tuple[NDArray, ScoreRow]:
    """Return the finite values inside an outline, and the columns for its area and slice."""
    image = measured.image
    lacking = len(image.shape) - points.shape[1]  # Leading axes that the outline does not have.
    covered = outline_pixels(points, image.shape[lacking:])
    if covered is None:
        return np.empty(0), {}
    box, mask = covered
    index = (*measured.point[:lacking], *box)
    values = image.plane_of(index)[mask].astype(np.float64)

    extent: ScoreRow = {}
    count = int(mask.sum())
    if image.is_in_mm(index):
        down, across = image.pixel_size(index)
        extent["Area (mm²)"] = count * down * across
    else:
        extent["Area (px)"] = count
    places = {axis: at for axis, at in enumerate(index) if not isinstance(at, slice)}
    if places:
        extent["Slice"] = _slice_name(image, places)
    return values[np.isfinite(values)], extent


def _corners(region: Region, line: NDArray, measured: MeasuredImage) -> NDArray:
    """A line's corners in the image's pixels, with all of the image's axes."""
    corners = region.in_pixels(line, measured.image)
    lacking = len(measured.point) - corners.shape[1]
    leading = np.tile(measured.point[:lacking], (len(corners), 1))
    return np.column_stack([leading, corners])


def _slice_of_line(corners: NDArray, measured: MeasuredImage) -> str | None:
    """A line along one axis lies in two planes. The displayed one is then named."""
    ndim = corners.shape[1]
    extents = np.ptp(corners, axis=0)

    def claim_to_plane(axis: int) -> tuple[bool, bool]:
        is_spanned = extents[axis] > 0
        is_shown = axis - ndim in measured.shown_axes
        return is_spanned, is_shown

    plane = sorted(range(ndim), key=claim_to_plane)[-2:]
    places = {axis: round(corners[0, axis]) for axis in range(ndim) if axis not in plane}
    return _slice_name(measured.image, places)


def _slice_name(image: LayerSnapshot, places: dict[int, int]) -> str | None:
    """Such as "z 12", numbered as by napari's sliders. An axis without a name gives just the number."""
    names = []
    for axis, at in places.items():
        label = image.placement["axis_labels"][axis]
        is_name = label != "" and label[0].isalpha()
        names.append(f"{label} {at}" if is_name else str(at))
    return ", ".join(names) or None
