"""Score any number of layers against a reference."""

import napari

from ...core.engine.monitor import share
from ...core.engine.options import Number
from ..dock.dock_widget import DockWidget
from ..layers.history import history_of
from ..layers.snapshot import LayerSnapshot
from ..parts.checklist import Checklist
from ..parts.elements import button, group, notifying
from ..parts.options_form import optional_number
from ..parts.score_table import ScoreRow, ScoreTable
from .scores import against_reference


class QualityMetrics(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer, "Score layers against a clean reference of the same shape.", "methods.md#scores"
        )
        self.reference = self._layer_chooser("reference", "The clean image.")
        originals = [layer for layer in self._layers() if not history_of(layer.metadata).steps]
        if originals and self.reference.value not in originals:
            self.reference.value = originals[0]
        self.layers = Checklist(
            self._comparable, ticked_when_new=lambda _: True, label="Layers", tooltip="The layers to score."
        )
        self._choosers.append(self.layers)
        self.region = self._region_chooser("region", "Score only here.")
        self.data_range = optional_number(
            Number(above_low=True, suggested=255),
            label="Data range",
            tooltip="The peak in PSNR and SSIM. By default 255 for 8 bits, else the reference's range.",
        )
        self.apply_button = button("Apply", "Score the ticked layers.", self.apply)
        self.table = ScoreTable(self._ask_save_path, unshown=("Data range",))
        region = self._with_drawing(self.region, lambda: self.reference.value)
        form = group(self.reference, self.layers, region, self.data_range, labels=True)
        self.finish(form, self.apply_button, self.table, needs_image=[self.apply_button])
        self.reference.changed.connect(self.layers.reset_choices)
        self._forget_with(self.reference)

    def _forget_findings(self) -> None:
        self._job.cancel()
        self.table.fill([])
        self.data_range.forget_choice()

    def _comparable(self) -> list[tuple[str, object]]:
        reference = self.reference.value
        others = [layer for layer in self._layers() if reference is not None and layer is not reference]
        return [(layer.name, layer) for layer in others if layer.data.shape == reference.data.shape]

    @notifying
    def apply(self) -> None:
        reference, region, data_range = (
            self._source(self.reference),
            self._region(self.region),
            self.data_range.value,
        )
        images, axes = (
            [LayerSnapshot.of(layer) for layer in self.layers.value],
            reference.shown_axes(self._viewer),
        )
        if not images:
            raise ValueError("Tick a layer to score. Only layers of the reference's shape are listed.")

        def work() -> list[ScoreRow]:
            clean, mask, rows = reference.loaded(), region.mask(reference), []
            for done, image in enumerate(images):
                with share(1 / (len(images) - done)):
                    rows.append(
                        {"Layer": image.name} | against_reference(clean, image, axes, mask, data_range)
                    )
            return rows

        def done(rows: list[ScoreRow], _: object) -> None:
            self.table.fill(rows)
            self.data_range.show_choice(rows[0]["Data range"])

        self._job.start(work, done)
