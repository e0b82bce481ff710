"""The widget of every filter: its declared options, with mode, region, preview and Apply."""

from contextlib import suppress
from dataclasses import replace
from typing import ClassVar, cast

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Widget
from napari.layers import Image, Layer
from napari.utils.events import EventEmitter
from numpy.typing import NDArray

from ...core.engine.arrays import is_lazy
from ...core.engine.declare import Declaration, declaration_of
from ...core.engine.monitor import Monitor, share
from ...core.filter_catalog import FOR_SERIES
from ...recipes.precompile.precompiler import precompiler
from ...recipes.step_runner import wrap_warnings
from ...recipes.steps import Step
from ..dock.dock_widget import DockWidget
from ..layers.snapshot import LayerSnapshot
from ..parts.curve import Curve
from ..parts.findings_text import median_of, number, summarise_reports
from ..parts.help_window import section_on
from ..parts.job_bar import JobBar
from ..parts.options_form import OptionsForm, documentation
from ..parts.preview import preview
from ..parts.small_widgets import button, group, narrow, notifying, paragraph
from ..viewer.napari_internals import bring_to_front
from ..viewer.swipe import PEEK_KEY
from .map_layers import map_layer
from .residual_warning import REMOVED_EDGES, removed_edges

SLICES, VOLUME = "Slice by slice", "3-D"
_EDITS = "data", "paint", "contrast_limits", "scale", "translate", "affine", "units"  # Layer events.
_LAZY = "The result is lazy: each slice is filtered when it is shown. Preview shows the automatic values."
_NO_SERIES = "No axis of this layer is named as a series. For one image or volume, use Auto denoise."
_PHASE_WITH_MAGNITUDE = "This phase is denoised with its magnitude, so that wraps stay sharp."
_PHASE_ALONE = "This phase is denoised so that wraps stay sharp. Open its magnitude too, for a better result."
_PEEK_HINT = f"Hold {PEEK_KEY} to see the source."
_ONLY_2D = "This method is defined only in 2-D."
_DRAFT = "Quick preview; the full result follows."
_APPROXIMATE = "Approximate: this preview sees only the nearest slices, and Apply the whole volume."


class FilterWidget(DockWidget):
    declaration: ClassVar[Declaration]

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer,
            documentation(self.declaration.name)[0],
            section_on(self.declaration.name, self.declaration.title),
        )
        self.image = self._image_chooser("The layer to filter. It is never changed.")
        self.region = self._region_chooser("region", "Filter only here.")
        self._make_mode()
        self._make_actions()
        self._form = OptionsForm(
            self.declaration, [self.image], [self.mode, self._with_draw_button(self.region)]
        )
        self._curve, self._preview_job = Curve("RSNR", "dB"), JobBar()
        self._preview_layer: Image | None = None
        self._previewed: tuple[object, ...] = ()
        self._preview_timer = self._debounce(self._start_preview)
        extras = [self.mark_noise] if self.declaration.detector else []
        extras += [self.add_map] if self.declaration.companion_map else []
        self.finish(
            self._form,
            self._why_mode,
            self._advice,
            self.series_button,
            *extras,
            group(self.preview, self.swipe, layout="horizontal"),
            self._with_save_button(self.apply_button),
            self._preview_job,
            last=[self._curve],
            needs_image=[self.apply_button, self.preview],
        )
        self.image.changed.connect(self._on_image)
        self.mode.changed.connect(self._on_mode)
        for control in self.mode, self.region, self.preview, *self._form.controls.values():
            control.changed.connect(self._request_preview)
        dims = self._viewer.dims.events
        for emitter in dims.point, dims.order, dims.ndisplay:
            self._listen(emitter, self._on_slider)
        self._watched: list[EventEmitter] = []
        self._on_image()

    def _make_mode(self) -> None:
        how = _ONLY_2D if self.declaration.planar else "3-D also uses neighbouring slices."
        tooltip = f"Slices are the displayed plane. {how}"
        self.mode = narrow(ComboBox(label="Mode", choices=[SLICES, VOLUME], tooltip=tooltip))
        self._mode_is_auto = bool(self.declaration.thin_slices or self.declaration.along_series)
        self._why_mode = paragraph()
        self._why_mode.visible = False

    def _make_actions(self) -> None:
        self._advice, self._for_series = paragraph(), FOR_SERIES.get(self.declaration.name, self.declaration)
        self.series_button = button(f"Open {self._for_series.title}", "", self._open_for_series)
        self.preview = CheckBox(
            text="Preview", tooltip="Filter the slice on screen, and follow the controls and slider."
        )
        self.mark_noise = CheckBox(
            text="Add detected pixels as Labels", tooltip="Those that the first pass takes for noise."
        )
        mapped = self.declaration.companion_map or self.declaration
        self.add_map = CheckBox(
            text=f"Add the {mapped.title.lower()} as a layer", tooltip=documentation(mapped.name)[0]
        )
        self.apply_button = button("Apply", "Filter the whole layer into a new one.", self.apply)
        self.swipe = self._swipe_box()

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
                self._show_findings(source, monitor, f"{REMOVED_EDGES}\n{note}" if lost_edges else note)

        self.preview.value = False
        self._say("")
        self._job.start(work, done)

    def _step(self, source: LayerSnapshot) -> Step:
        axes = source.shown_axes(self._viewer, 3 if self.mode.value == VOLUME else 2)
        return Step.checked(
            self.declaration.name, self._form.values() | {"axes": axes}, self.region.value is not None
        )

    def _show_findings(self, source: LayerSnapshot, monitor: Monitor, note: str) -> None:
        reports = monitor.reports
        self._say(f"{summarise_reports(reports, source.units)} {note}".strip())
        chosen = {key: median_of(reports, key) for key in reports[0]} if reports else {}
        self._form.show_choices(chosen)
        self._curve.show_values(reports[len(reports) // 2].get("rsnr", ()) if reports else ())

    def _forget_findings(self) -> None:
        super()._forget_findings()
        self._curve.show_values(())
        self._form.forget_choices()

    def _on_image(self) -> None:
        layer = self.image.value
        fewest_axes = 4 if self.declaration.along_series else 3
        self.mode.enabled = layer is not None and layer.ndim >= fewest_axes and not self.declaration.planar
        source = None if layer is None else LayerSnapshot.of(layer)
        if source is not None:
            self._form.fit(source)
        if self._mode_is_auto or not self.mode.enabled:
            self._suggest_mode(source)
        self._advise()
        self._request_preview()
        self._warm_up(source)

    def _warm_up(self, source: LayerSnapshot | None) -> None:
        if source is not None:
            with suppress(ValueError, TypeError):  # Apply will say what is wrong.
                precompiler.request([self._step(source)], source.data.dtype, source.rgb)

    def _advise(self) -> None:
        source = None if self.image.value is None else self._source(self.image)
        advice, repeats = [], None if source is None else source.series_axis
        suits_series = repeats is not None and self._for_series is not self.declaration
        if source is not None and source.is_phase:
            advice.append(self._about_phase(source))
        if source is not None and suits_series:
            label = source.placement["axis_labels"][repeats]
            advice.append(f"It repeats along {label}. {self._for_series.title} uses that, and removes more.")
        elif source is not None and repeats is None and self.declaration.along_series:
            advice.append(_NO_SERIES)
        self._advice.value = " ".join(advice).strip()
        self._advice.visible, self.series_button.visible = bool(self._advice.value), suits_series

    def _about_phase(self, source: LayerSnapshot) -> str:
        if self.declaration.takes_complex:
            return _PHASE_ALONE if source.magnitude is None else _PHASE_WITH_MAGNITUDE
        return " ".join(wrap_warnings([self.declaration]))

    def _open_for_series(self) -> None:
        bring_to_front(self._viewer, self._for_series.title).image.value = self.image.value

    def _suggest_mode(self, source: LayerSnapshot | None) -> None:
        """Choose 3-D for thin slices or a series. Thin lazy slices stay 2-D, as 3-D would load them all."""
        distance = None if source is None or is_lazy(source.data) else source.slice_distance
        thin = distance is not None and distance <= self.declaration.thin_slices
        with self.mode.changed.blocked():
            self.mode.value = (
                VOLUME if thin or (self.mode.enabled and self.declaration.along_series) else SLICES
            )
        self._why_mode.visible = thin
        if distance is not None:
            self._why_mode.value = (
                f"Set to 3-D: these slices are thin ({number(distance)} px apart), so their neighbours help."
            )

    def _on_mode(self) -> None:
        self._mode_is_auto = self._why_mode.visible = False  # The user has chosen a mode.
        self._warm_up(None if self.image.value is None else LayerSnapshot.of(self.image.value))

    def _on_layers(self) -> None:
        super()._on_layers()
        self._advise()
        if self._preview_layer is not None and self._preview_layer not in self._viewer.layers:
            self._preview_layer = None
            self.preview.value = False  # The user deleted it.
        if self.image.value is None:
            self.preview.value = False

    def _on_slider(self) -> None:
        if self._preview_layer is not None:
            self._preview_layer.visible = False  # It holds another slice's pixels.
        self._request_preview()

    def _request_preview(self) -> None:
        self._preview_job.cancel()
        if self.preview.value or self._preview_layer is not None:
            self._preview_timer.start()

    def _start_preview(self) -> None:
        if not self.preview.value or self.image.value is None:
            self._end_preview()
            return
        if self._viewer.dims.ndisplay == 3:
            self._preview_failed("it shows one slice, so switch to the 2-D view.")
            return
        self._watch_edits(self.image.value, self.region.value)
        source, region = self._source(self.image), self._region(self.region)
        index = source.shown_index(self._viewer)
        try:
            step = self._step(source)
        except (ValueError, TypeError) as error:
            self._preview_failed(str(error))
            return

        def show(shown: Step, following: Step | None) -> None:
            def done(outcome: tuple[LayerSnapshot, bool], monitor: Monitor) -> None:
                self._show_preview(outcome[0])
                note = "" if outcome[1] else _APPROXIMATE
                self._show_findings(source, monitor, _DRAFT if following else note)
                if following:
                    show(following, None)

            self._preview_job.start(
                lambda: preview(source, shown, index, region.mask(source)), done, self._preview_failed
            )

        draft = replace(step, options={**step.options, **self.declaration.draft})
        show(draft, None if draft == step else step)

    def _preview_failed(self, message: str) -> None:
        self._say(f"No preview: {message}")
        if self._preview_layer is not None:
            self._preview_layer.visible = False

    def _show_preview(self, result: LayerSnapshot) -> None:
        placed = (result.data.shape, result.rgb, repr(result.placement), result.display["colormap"].name)
        if self._preview_layer is not None and placed == self._previewed:
            result.show_in(self._preview_layer)
            return
        self._remove_preview_layer()
        # Not selected, so that the user's drawing tools stay on their layer.
        self._preview_layer, self._previewed = self._add(result, select=False), placed
        layers = self._viewer.layers  # Over all images, but under the regions that are drawn on them.
        images = sorted(layers.index(layer) for layer in layers if isinstance(layer, Image))
        layers.move(images[-1], images[-2] + 1)

    def _follows_selection(self) -> bool:
        return not self.preview.value

    def _watch_edits(self, *layers: Layer | None) -> None:
        """Update the preview when these layers are edited, and stop watching the previous ones."""
        for emitter in self._watched:
            emitter.disconnect(self._request_preview)
        groups = [layer.events for layer in layers if layer is not None]
        self._watched = [events[name] for events in groups for name in _EDITS if name in events]
        for emitter in self._watched:
            emitter.connect(self._request_preview)

    def _remove_preview_layer(self) -> None:
        layer, self._preview_layer = self._preview_layer, None
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)

    def _end_preview(self) -> None:
        self._preview_job.cancel()
        self._watch_edits()
        self._remove_preview_layer()

    def _stop(self) -> None:
        super()._stop()
        self.preview.value = False
        self._end_preview()


def _run_alongside(extra: Declaration, source: LayerSnapshot, step: Step, mask: NDArray | None) -> NDArray:
    """Run a filter's detector or map with those of the step's options that it takes."""
    options = {name: value for name, value in step.options.items() if name in extra.parameters}
    beside = replace(step, name=extra.name, options=options)
    source = source.loaded() if source.needs_loading(beside) else source
    return cast(NDArray, beside.apply(source.data, source.spacing, source.rgb, mask))
