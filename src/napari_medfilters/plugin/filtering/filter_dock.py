"""The widget of every filter: its declared options, with mode, region, preview and Apply.

Apply reads a step from the form (`StepForm.step`), and copies the layer (`LayerSnapshot.of`). A worker runs
the step through the pipeline (`LayerSnapshot.result`). Back on the main thread, the result becomes a layer.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...core.engine.declare import Declaration, declaration_of
from ...core.engine.monitor import Monitor, Report, share
from ...core.filter_catalog import FILTERS, FOR_SERIES
from ...core.noise.estimate import noise_map
from ...pipeline.fitting import as_filter
from ...pipeline.steps import Step
from ...scan.axes import is_diffusion_or_multi_echo, series_axis_of
from ..dock.preview_dock import PreviewDock, Task
from ..layers.maps import map_layer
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
_SAME_ANATOMY = "Its volumes show the same anatomy. {} uses that, and removes more."
_PHASE_WITH_MAGNITUDE = "This phase is denoised with its magnitude, so that wraps stay sharp."
_PHASE_ALONE = "This phase is denoised so that wraps stay sharp. Open its magnitude too, for a better result."
_PEEK_HINT = f"Hold {PEEK_KEY} to see the source."


class _Outcome(NamedTuple):
    result: LayerSnapshot
    detected: NDArray | None  # The pixels that the filter takes for noise, if they were asked for.
    estimated: NDArray | None  # The filter's map, if that was asked for.
    lost_edges: bool


class FilterWidget(PreviewDock):
    declaration: ClassVar[Declaration]

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        about, _ = documentation(self.declaration.name)
        page = section_on(self.declaration.name, self.declaration.title)
        super().__init__(napari_viewer, about, page)
        self._make_inputs()
        self._make_actions()
        self._curve = Curve("RSNR", "dB")

        extras = []
        if self.declaration.detector:
            extras.append(self.mark_noise)
        if self.declaration.companion_map:
            extras.append(self.add_map)
        self.finish(
            self._form,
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

    def _make_inputs(self) -> None:
        titles = [(each.title, name) for name, each in FILTERS.items()]
        tooltip = "Show another filter in this tab, on the same image and region."
        self.filter = ComboBox(label="Filter", choices=titles, value=self.declaration.name, tooltip=tooltip)
        narrow(self.filter)
        self.filter.native.setMaxVisibleItems(len(FILTERS))
        self.image = self._image_chooser("The layer to filter. It is never changed.")
        self.region = self._region_chooser("region", "Filter only here.")
        self._form = StepForm(
            self._viewer,
            self.declaration,
            on_edit=self._request_preview,
            before=[self.filter, self.image, self.kind],
            after=[self._with_draw_button(self.region)],
        )
        self.mode = self._form.mode
        self._why_mode = self._form.why_mode
        # Options are reached by their parameter's name, as in any magicgui widget.
        for name, control in self._form.controls.items():
            setattr(self, name, control)

    def _make_actions(self) -> None:
        self._advice = paragraph()
        self._for_series = FOR_SERIES.get(self.declaration.name, self.declaration)
        self.series_button = button(f"Open {self._for_series.title}", "", self._open_for_series)
        self.mark_noise = CheckBox(
            text="Add detected pixels as Labels", tooltip="Those that the first pass takes for noise."
        )
        mapped = self.declaration.companion_map or self.declaration
        about_map, _ = documentation(mapped.name)
        self.add_map = CheckBox(text=f"Add the {mapped.title.lower()} as a layer", tooltip=about_map)
        self.apply_button = button("Apply", "Filter the whole layer into a new one.", self.apply)

    @notifying
    def apply(self) -> None:
        # The worker must not touch a widget or layer, so all that it needs is read here.
        source = self._source(self.image)
        region = self._region(self.region)
        step = self._step(source)
        shown_index = source.shown_index(self._viewer)
        detector = self.declaration.detector if self.mark_noise.value else None
        companion_map = self.declaration.companion_map if self.add_map.value else None

        def work() -> _Outcome:
            mask = region.mask(source)
            with share(0.7 if detector or companion_map else 0.98):
                result = source.result([step], mask)
            detected = None
            if detector:
                detected = _run_alongside(declaration_of(detector), source, step, mask)
            estimated = None
            if companion_map:
                estimated = _run_alongside(companion_map, source, step, mask)
            lost_edges = self.declaration.denoises and removed_edges(source, result, shown_index, mask)
            return _Outcome(result, detected, estimated, lost_edges)

        def done(outcome: _Outcome, monitor: Monitor) -> None:
            if companion_map and outcome.estimated is not None:
                self._add(map_layer(source, outcome.estimated, companion_map.title))
            self._add(outcome.result)
            if outcome.detected is not None:
                self._add_detected(source, outcome.detected)
            is_still_chosen = source.lineage.source is self.image.value
            if is_still_chosen:
                self._show_findings(source, monitor.reports, _note_on(outcome))

        self._untick_preview()
        self._say("")
        self._job.start(work, done)

    def _step(self, source: LayerSnapshot) -> Step:
        return self._form.step(source, used_region=self.region.value is not None)

    def _add_detected(self, source: LayerSnapshot, detected: NDArray) -> None:
        is_noise = detected.any(axis=-1) if source.rgb else detected
        labels = is_noise.astype(np.uint8)
        self._viewer.add_labels(labels, name=f"Detected noise of {source.name}", **source.placement)

    def _show_findings(self, source: LayerSnapshot, reports: Sequence[Report], note: str) -> None:
        summary = summarise_reports(reports, source.units)
        self._say(f"{summary} {note}".strip())
        self._form.show_reports(reports)
        rsnr: Sequence[float] = ()
        if reports:
            middle_report = reports[len(reports) // 2]
            rsnr = middle_report.get("rsnr", ())
        self._curve.show_values(rsnr)

    def _forget_findings(self) -> None:
        super()._forget_findings()
        self._curve.show_values(())
        self._form.forget_choices()

    def _declarations(self) -> list[Declaration]:
        return [self.declaration]

    def _task(self) -> Task:
        step = self._step(self._source(self.image))
        return Task(self.image.value, [step], self.region.value)

    def _on_previewed(self, source: LayerSnapshot, preview: SlicePreview, note: str) -> None:
        self._show_findings(source, preview.stages[0].reports, note)

    def _on_image(self) -> None:
        self._refresh()
        self._form.fit(self._snapshot(self.image))
        self._advise()
        self._update_preview()

    def _on_layers(self) -> None:
        super()._on_layers()
        self._advise()

    def _switch_filter(self, name: str) -> None:
        """Put that filter's own widget in this tab's place, so that a title always names its widget."""
        with self.filter.changed.blocked():
            self.filter.value = self.declaration.name
        other = bring_to_front(self._viewer, FILTERS[name].title)
        self._docking.give_way_to(other._docking)
        if self.image.value is not None:
            other.image.value = self.image.value
            other.region.value = self.region.value
            other.preview.value = self.preview.value
            other.residual.value = self.residual.value
        self._untick_preview()

    def _advise(self) -> None:
        """Say how the chosen image will be treated, and point to a filter that suits it better."""
        advice = []
        suits_series = False
        if self.image.value is not None:
            source = self._source(self.image)
            if source.scan.kind == "phase" and "phase" in self.declaration.suits:
                advice.append(_PHASE_ALONE if source.magnitude is None else _PHASE_WITH_MAGNITUDE)
            has_form_for_series = self._for_series is not self.declaration
            suits_series = has_form_for_series and is_diffusion_or_multi_echo(source.scan)
            if suits_series:
                advice.append(_SAME_ANATOMY.format(self._for_series.title))
            if self.declaration.along_series and series_axis_of(source.scan) is None:
                advice.append(_NO_SERIES)
        self._advice.value = " ".join(advice)
        self._advice.visible = bool(advice)
        self.series_button.visible = suits_series

    def _open_for_series(self) -> None:
        other = bring_to_front(self._viewer, self._for_series.title)
        other.image.value = self.image.value


def _run_alongside(extra: Declaration, source: LayerSnapshot, step: Step, mask: NDArray | None) -> NDArray:
    """Run a filter's detector or map with those of the step's options that it takes."""
    (fitted,) = source.fitted([step])
    if fitted.name != step.name:  # The scan is no series, so it got the filter for single images.
        extra = declaration_of(noise_map)
    extra_step = as_filter(fitted, extra)
    if source.needs_loading(extra_step):
        source = source.loaded()
    return extra_step.apply(source.data, source.spacing, source.rgb, mask)


def _note_on(outcome: _Outcome) -> str:
    note = _LAZY if is_lazy(outcome.result.data) else _PEEK_HINT
    if outcome.lost_edges:
        return f"{REMOVED_EDGES}\n{note}"
    return note
