"""Score any number of layers against a reference."""

import napari

from ...core.engine.monitor import share
from ...core.engine.options import Number
from ..dock.dock_widget import DockWidget
from ..layers.history import history_of
from ..layers.noise_sources import clean_source
from ..layers.snapshot import LayerSnapshot
from ..parts.options_form import optional_number
from ..parts.score_table import ScoreRow, ScoreTable
from ..parts.small_widgets import button, group, notifying
from .scores import against_reference


class QualityMetrics(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer, "Score layers against a clean reference of the same shape.", "methods.md#scores"
        )
        self.reference = self._layer_chooser("reference", "The clean image.")
        self._suggest_reference()
        self.layers = self._layer_checklist(
            lambda: self._layers_shaped_like(self.reference.value),
            tooltip="The layers to score.",
            ticked=lambda _: True,
        )
        self.region = self._region_chooser("region", "Score only here.")
        self.data_range = optional_number(
            Number(above_low=True, suggested=255),
            label="Data range",
            tooltip="The peak in PSNR and SSIM. By default 255 for 8 bits, else the reference's range.",
        )
        self.apply_button = button("Apply", "Score the ticked layers.", self.apply)
        self.table = ScoreTable(unshown=("Data range",))
        region = self._with_draw_button(self.region, lambda: self.reference.value)
        form = group(self.reference, self.layers, region, self.data_range, labels=True)
        self.finish(form, self.apply_button, self.table, needs_image=[self.apply_button])
        self.reference.changed.connect(self.layers.reset_choices)
        self._forget_findings_on_change(self.reference)

    def _suggest_reference(self) -> None:
        """Choose the chosen layer as it was before noise was added, or else an unfiltered one."""
        chosen = self.reference.value
        clean = None if chosen is None else clean_source(chosen)
        originals = [layer for layer in self._layers() if not history_of(layer.metadata).steps]
        if clean in self._layers():
            self.reference.value = clean
        elif originals and chosen not in originals:
            self.reference.value = originals[0]

    def _forget_findings(self) -> None:
        self._job.cancel()
        self.table.fill([])
        self.data_range.forget_choice()

    @notifying
    def apply(self) -> None:
        reference = self._source(self.reference)
        region = self._region(self.region)
        axes = reference.shown_axes(self._viewer)
        data_range = self.data_range.value
        images = [LayerSnapshot.of(layer) for layer in self.layers.value]
        if not images:
            raise ValueError("Tick a layer to score. Only layers of the reference's shape are listed.")

        def work() -> list[ScoreRow]:
            clean = reference.loaded()
            mask = region.mask(reference)
            rows = []
            for done, image in enumerate(images):
                with share(1 / (len(images) - done)):
                    scores = against_reference(clean, image, axes, mask=mask, data_range=data_range)
                rows.append({"Layer": image.name} | scores)
            return rows

        def done(rows: list[ScoreRow], _: object) -> None:
            self.table.fill(rows)
            self.data_range.show_choice(rows[0]["Data range"])

        self._job.start(work, done)
