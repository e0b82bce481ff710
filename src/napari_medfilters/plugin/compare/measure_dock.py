"""Statistics of drawn shapes and profiles of drawn lines, on several layers at once."""

from pathlib import Path

import napari
from napari.layers import Shapes

from ...formats.storage.csv_tables import save_csv
from ..dock.dock_widget import NO_IMAGE, DockWidget
from ..layers.drawing import add_region_layer, number_shapes
from ..layers.lineage import lineage_of
from ..layers.snapshot import LayerSnapshot
from ..parts.job_bar import JobBar
from ..parts.line_profile import LineProfile, plot_profiles
from ..parts.plots import Plot
from ..parts.score_table import ScoreTable
from ..parts.small_widgets import button, group, notifying, save_button
from ..viewer.anatomical_view import top_image
from .shape_statistics import MeasuredImage, Measurements, measure

_DELAY_MS = 40  # One measurement for a burst of mouse moves.
_CHANGES = "data", "set_data", "scale", "translate", "rotate", "affine", "units", "name"
_NO_SHAPE = "Click Draw region or Draw line, then drag on the image."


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
        self.lines, self.plot, self._profiles = ScoreTable(), Plot(least_height=170), list[LineProfile]()
        tooltip = "The values along the last line."
        self.lines.buttons.append(
            save_button("Save profile…", tooltip, "Save the profile", "profile.csv", self.save_profile)
        )
        self.lines.buttons[0].text, self.lines.buttons[1].text = "Copy lengths", "Save lengths…"
        self.lines.native.layout().insertWidget(1, self.plot)
        self._measuring = JobBar()  # Not the dock's own, which would disable the controls at every move.
        self._timer = self._debounce(self._measure, _DELAY_MS)
        drawing = group(
            button(
                "Draw region", "Then drag on the image, for an ellipse.", lambda: self.draw("add_ellipse")
            ),
            button(
                "Draw line",
                "Then drag on the image, for a length and a profile.",
                lambda: self.draw("add_line"),
            ),
            layout="horizontal",
        )
        self.finish(
            group(self.region, self.layers, labels=True),
            drawing,
            self.table,
            self.lines,
            self._measuring,
            needs_image=[self.layers],
        )
        self.region.changed.connect(self._request)
        self.layers.ticked.connect(lambda _: self._request())
        self._listen(self._viewer.layers.events, self._request, only=_CHANGES)
        self._listen(self._viewer.dims.events.point, self._request)

    @notifying
    def draw(self, mode: str) -> None:
        """Hand the mouse one of napari's drawing tools, in the chosen layer or else in a new one."""
        if (image := top_image(self._viewer)) is None:
            raise ValueError(NO_IMAGE)
        if self.region.value is None or self.region.value.ndim > image.ndim:
            self.region.value = add_region_layer(self._viewer, image, self.region.label)
        layer, layers = self.region.value, self._viewer.layers
        layers.move(layers.index(layer), len(layers))  # Newer results would cover it.
        layers.selection.active, layer.visible, layer.mode = layer, True, mode

    @notifying
    def save_profile(self, path: Path) -> None:
        first = self._profiles[0]
        header = ["Layer", f"Distance ({first.length_unit})", "Value", "Unit"]
        rows = [
            [each.title, distance, value, each.units]
            for each in self._profiles
            for distance, value in zip(each.distances.tolist(), each.values.tolist(), strict=True)
        ]
        save_csv(Path(path), [header, *rows])

    def _on_layers(self) -> None:
        super()._on_layers()
        self._request()

    def _request(self) -> None:
        if not self._timer.isActive():  # Restarting would postpone it until a long drag ends.
            self._timer.start()

    def _measure(self) -> None:
        if self._measuring.busy:
            self._request()
            return
        region = self._region(self.region)
        sources = [LayerSnapshot.of(layer) for layer in self.layers.value]
        images = [
            MeasuredImage(source, source.shown_point(self._viewer), source.shown_axes(self._viewer))
            for source in sources
        ]
        self._measuring.start(lambda: measure(region, images), self._show, self._fail)

    def _show(self, found: Measurements, _: object) -> None:
        self.table.fill(found.shapes)
        self.lines.fill(found.lines)
        self._profiles = found.profiles
        if found.profiles:
            self.plot.redraw(self._viewer, lambda axes: plot_profiles(axes, found.profiles))
        self._say(
            ""
            if found.shapes or found.lines
            else _NO_SHAPE
            if self.layers.value
            else "Tick a layer to measure."
        )
        if self.region.value is not None:
            number_shapes(self.region.value)

    def _fail(self, cause: str) -> None:
        self.table.fill([])
        self.lines.fill([])
        self._say(cause)
