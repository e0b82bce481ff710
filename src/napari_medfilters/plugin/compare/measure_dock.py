"""Statistics of drawn shapes, on several layers at once."""

import napari
from napari.layers import Shapes

from ..dock.dock_widget import DockWidget
from ..layers.drawing import number_shapes
from ..layers.lineage import lineage_of
from ..layers.snapshot import LayerSnapshot
from ..parts.job_bar import JobBar
from ..parts.score_table import ScoreRow, ScoreTable
from ..parts.small_widgets import group
from ..viewer.anatomical_view import top_image
from .shape_statistics import measure

_DELAY_MS = 40  # One measurement for a burst of mouse moves.
_CHANGES = "data", "set_data", "scale", "translate", "rotate", "affine", "units", "name"
_NO_SHAPE = "Click Draw region, then drag on the image."


class Measure(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer, "The values inside each shape, as you draw it.", "viewer.md#measure")
        self.region = self._layer_chooser("region", "The Shapes layer to measure in.", Shapes)
        self.layers = self._layer_checklist(
            lambda: self._layers()[::-1],
            "The layers to measure.",
            ticked=lambda layer: layer.visible or lineage_of(layer).source is not None,
        )
        self.table = ScoreTable(name_column=1)
        self._measuring = JobBar()  # Not the dock's own, which would disable the controls at every move.
        self._timer = self._debounce(self._measure, _DELAY_MS)
        region = self._with_draw_button(self.region, lambda: top_image(self._viewer))
        self.finish(
            group(region, self.layers, labels=True), self.table, self._measuring, needs_image=[self.layers]
        )
        self.region.changed.connect(self._request)
        self.layers.ticked.connect(lambda _: self._request())
        self._listen(self._viewer.layers.events, self._request, only=_CHANGES)
        self._listen(self._viewer.dims.events.point, self._request)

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
        images = [(source, source.shown_point(self._viewer)) for source in sources]
        self._measuring.start(lambda: measure(region, images), self._show, self._fail)

    def _show(self, rows: list[ScoreRow], _: object) -> None:
        self.table.fill(rows)
        self._say("" if rows else _NO_SHAPE if self.layers.value else "Tick a layer to measure.")
        if self.region.value is not None:
            number_shapes(self.region.value)

    def _fail(self, cause: str) -> None:
        self.table.fill([])
        self._say(cause)
