"""The widget of every filter: its declared options, with mode, region, preview and Apply."""

from collections.abc import Sequence
from typing import ClassVar

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Widget
from napari.layers import Image, Layer
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...core.engine.declare import Declaration, declaration_of
from ...core.engine.monitor import Monitor, Report, share
from ...core.filter_catalog import FILTERS, FOR_SERIES
from ...core.noise.estimate import noise_map
from ...pipeline.fitting import as_filter
from ...pipeline.steps import Step
from ...scan.axes import is_diffusion_or_multi_echo, series_axis_of
from ..dock.preview_dock import PreviewDock
from ..layers.residuals import map_layer
from ..layers.snapshot import LayerSnapshot
from ..parts.findings_text import summarise_reports
from ..parts.help_window import section_on
from ..parts.options_form import documentation
from ..parts.preview import SlicePreview
from ..parts.small_widgets import Curve, button, narrow, notifying, paragraph
from ..parts.step_form import StepForm
from ..viewer.napari_internals import bring_to_front
from ..viewer.swipe import PEEK_KEY
from .residual_warning import REMOVED_EDGES, removed_edges

_LAZY = "The result is lazy: each slice is filtered when it is shown. Preview shows the automatic values."
_NO_SERIES = (
    "No axis is named as a series, so this works as Auto denoise does. If one is, choose it as Series."
)
_PHASE_WITH_MAGNITUDE = "This phase is denoised with its magnitude, so that wraps stay sharp."
_PHASE_ALONE = "This phase is denoised so that wraps stay sharp. Open its magnitude too, for a better result."
_PEEK_HINT = f"Hold {PEEK_KEY} to see the source."


class FilterWidget(PreviewDock):
    declaration: ClassVar[Declaration]

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer,
            documentation(self.declaration.name)[0],
            section_on(self.declaration.name, self.declaration.title),
        )
        self.filter = narrow(
            ComboBox(
                label="Filter",
                choices=[(each.title, name) for name, each in FILTERS.items()],
                value=self.declaration.name,
                tooltip="Show another filter in this tab, on the same image and region.",
            )
        )
        self.filter.native.setMaxVisibleItems(len(FILTERS))
        self.image = self._image_chooser("The layer to filter. It is never changed.")
        self.region = self._region_chooser("region", "Filter only here.")
        self._make_actions()
        before, after = [self.filter, self.image, self.kind], [self._with_draw_button(self.region)]
        self._form = StepForm(self._viewer, self.declaration, self._request_preview, before, after)
        self.mode, self._why_mode = self._form.mode, self._form.why_mode
        self._curve = Curve("RSNR", "dB")
        extras = [self.mark_noise] if self.declaration.detector else []
        extras += [self.add_map] if self.declaration.companion_map else []
        self.finish(
            self._form,
            self._why_mode,
            self._refusal,
            self._advice,
            self.series_button,
            *extras,
            self._preview_row,
            self._with_save_button(self.apply_button),
            self._preview_job,
            last=[self._curve],
            needs_image=[self.apply_button, self.preview, self.residual],
        )
        self.filter.changed.connect(self._switch_filter)
        self.image.changed.connect(self._on_image)
        self.kind.changed.connect(self._advise)
        self.region.changed.connect(self._request_preview)
        self.mode.changed.connect(lambda: self._form.warm_up(self._snapshot(self.image)))
        self._on_image()

    def _make_actions(self) -> None:
        self._advice, self._for_series = paragraph(), FOR_SERIES.get(self.declaration.name, self.declaration)
        self.series_button = button(f"Open {self._for_series.title}", "", self._open_for_series)
        self.mark_noise = CheckBox(
            text="Add detected pixels as Labels", tooltip="Those that the first pass takes for noise."
        )
        mapped = self.declaration.companion_map or self.declaration
        self.add_map = CheckBox(
            text=f"Add the {mapped.title.lower()} as a layer", tooltip=documentation(mapped.name)[0]
        )
        self.apply_button = button("Apply", "Filter the whole layer into a new one.", self.apply)

    def __getattr__(self, name: str) -> Widget:
        """Options are reached by their parameter's name, as in any magicgui widget."""
        if name in self.declaration.options:
            return self._form.controls[name]
        return super().__getattr__(name)

    @notifying
    def apply(self) -> None:
        source, region = self._source(self.image), self._region(self.region)
        step, index = self._step(source), source.shown_index(self._viewer)
        detector = self.declaration.detector if self.mark_noise.value else None
        mapped = self.declaration.companion_map if self.add_map.value else None

        def work() -> tuple[LayerSnapshot, NDArray | None, bool]:
            mask, extra = region.mask(source), declaration_of(detector) if detector else mapped
            with share(0.7 if extra else 0.98):
                result = source.result([step], mask)
            found = _run_alongside(extra, source, step, mask) if extra else None
            return result, found, self.declaration.denoises and removed_edges(source, result, index, mask)

        def done(outcome: tuple[LayerSnapshot, NDArray | None, bool], monitor: Monitor) -> None:
            result, found, lost_edges = outcome
            if found is not None and mapped:
                self._add(map_layer(source, found, mapped.title))
            self._add(result)
            if found is not None and detector:
                labels = (found.any(axis=-1) if source.rgb else found).astype(np.uint8)
                self._viewer.add_labels(labels, name=f"Detected noise of {source.name}", **source.placement)
            if source.lineage.source is self.image.value:
                note = _LAZY if is_lazy(result.data) else _PEEK_HINT
                self._show_findings(
                    source, monitor.reports, f"{REMOVED_EDGES}\n{note}" if lost_edges else note
                )

        self._untick_preview()
        self._say("")
        self._job.start(work, done)

    def _step(self, source: LayerSnapshot) -> Step:
        return self._form.step(source, self.region.value is not None)

    def _declarations(self) -> list[Declaration]:
        return [self.declaration]

    def _to_preview(self) -> tuple[Image, Sequence[Step], Layer | None]:
        return self.image.value, [self._step(self._source(self.image))], self.region.value

    def _on_previewed(self, source: LayerSnapshot, preview: SlicePreview, note: str) -> None:
        self._show_findings(source, preview.stages[0].reports, note)

    def _show_findings(self, source: LayerSnapshot, reports: Sequence[Report], note: str) -> None:
        self._say(f"{summarise_reports(reports, source.units)} {note}".strip())
        self._form.show_reports(reports)
        self._curve.show_values(reports[len(reports) // 2].get("rsnr", ()) if reports else ())

    def _forget_findings(self) -> None:
        super()._forget_findings()
        self._curve.show_values(())
        self._form.forget_choices()

    def _on_image(self) -> None:
        self._refresh()
        self._form.fit(self._snapshot(self.image))
        self._advise()
        self._update_preview()

    def _switch_filter(self, name: str) -> None:
        """Put that filter's own widget in this tab's place, so that a title always names its widget."""
        with self.filter.changed.blocked():
            self.filter.value = self.declaration.name
        other = bring_to_front(self._viewer, FILTERS[name].title)
        self._docking.give_way_to(other._docking)
        if self.image.value is not None:
            for control in "image", "region", "preview", "residual":
                getattr(other, control).value = getattr(self, control).value
        self._untick_preview()

    def _advise(self) -> None:
        source = None if self.image.value is None else self._source(self.image)
        has_better = self._for_series is not self.declaration
        suits_series = has_better and source is not None and is_diffusion_or_multi_echo(source.scan)
        advice = []
        if source is not None and source.scan.kind == "phase" and "phase" in self.declaration.suits:
            advice.append(_PHASE_ALONE if source.magnitude is None else _PHASE_WITH_MAGNITUDE)
        if suits_series:
            advice.append(
                f"Its volumes show the same anatomy. {self._for_series.title} uses that, and removes more."
            )
        if source is not None and self.declaration.along_series and series_axis_of(source.scan) is None:
            advice.append(_NO_SERIES)
        self._advice.value = " ".join(advice)
        self._advice.visible = bool(advice)
        self.series_button.visible = suits_series

    def _open_for_series(self) -> None:
        bring_to_front(self._viewer, self._for_series.title).image.value = self.image.value

    def _on_layers(self) -> None:
        super()._on_layers()
        self._advise()


def _run_alongside(extra: Declaration, source: LayerSnapshot, step: Step, mask: NDArray | None) -> NDArray:
    """Run a filter's detector or map with those of the step's options that it takes."""
    (beside,) = source.fitted([step])
    if beside.name != step.name:  # A scan that is no series.
        extra = declaration_of(noise_map)
    beside = as_filter(beside, extra)
    source = source.loaded() if source.needs_loading(beside) else source
    return beside.apply(source.data, source.spacing, source.rgb, mask)
