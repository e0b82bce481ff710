"""The Recipe editor: build a chain of steps, preview it, apply it, and reuse it."""

import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import napari
from magicgui.widgets import ComboBox
from napari.layers import Image
from qtpy.QtWidgets import QApplication

from ...core.engine.declare import Declaration
from ...core.engine.monitor import Monitor, Report
from ...core.filter_catalog import FILTERS, NOISES, STEPS
from ...pipeline.fitting import fit
from ...pipeline.recipe import Recipe, as_python, recipe_from, steps_of
from ..dock.dock_widget import NO_IMAGE
from ..dock.preview_dock import PreviewDock, Task
from ..layers.history import history_of
from ..layers.snapshot import LayerSnapshot
from ..parts.findings_text import summarise_reports, unsure_note
from ..parts.preview import SlicePreview
from ..parts.small_widgets import button, group, narrow, notifying, paragraph, path_chooser, save_button
from ..parts.step_form import StepForm, StepForms
from ..viewer.napari_internals import bring_to_front
from .chain import Chain, ChainLink, StepList

_ARROW_WIDTH = 30  # Pixels.


class Recipes(PreviewDock):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer, "Chain steps, or edit those of a result.", "viewer.md#recipe")
        self._chain = Chain()
        # Each entry is a chain, and the layer if the action was Apply.
        self._past: list[tuple[Chain, weakref.ref[Image] | None]] = []
        self._future: list[tuple[Chain, Image | None]] = []
        self._form: StepForm | None = None  # That of the selected step.
        self._loaded_file: Path | None = None
        self.image = self._image_chooser("The layer to run on, or a result whose steps to edit.")
        self.recipe = path_chooser("File", "A saved recipe, to load.", pattern="*.json")
        self.steps = StepList(on_select=self.select, on_switch=self.switch)
        self._input_note = paragraph()
        self._forms = StepForms(
            self._viewer, on_edit=self._on_form_edit, on_new_form=self._docking.adopt_controls
        )
        self._make_buttons()
        self._kind_row = group(self.kind, labels=True)
        editing = group(self.add, self.up_button, self.down_button, self.remove_button, layout="horizontal")
        editing.native.layout().setStretch(0, 1)
        self.finish(
            group(self.image, self.recipe, labels=True),
            self._kind_row,
            self._refusal,
            self._input_note,
            self.steps,
            editing,
            group(self.undo_button, self.redo_button, self.load_button, layout="horizontal"),
            self._forms,
            self._preview_row,
            self._with_save_button(self.apply_button),
            group(self.save_button, self.copy_button, self.batch_button, layout="horizontal"),
            self._preview_job,
            needs_image=[self.apply_button, self.preview, self.residual],
        )
        self.image.changed.connect(self._on_image)
        self.recipe.changed.connect(self._on_file)
        self.add.changed.connect(self._on_add)
        self._on_image()

    def _make_buttons(self) -> None:
        titles = [(each.title, name) for name, each in (FILTERS | NOISES).items()]
        self.add = narrow(
            ComboBox(choices=[("Add a step…", None), *titles], tooltip="After the selected one.")
        )
        self.add.native.setMaxVisibleItems(len(self.add.choices))
        self.up_button = button(
            "▲", "Run the selected step earlier.", lambda: self._set(self._chain.moved(-1))
        )
        self.down_button = button(
            "▼", "Run the selected step later.", lambda: self._set(self._chain.moved(1))
        )
        self.up_button.max_width = _ARROW_WIDTH
        self.down_button.max_width = _ARROW_WIDTH
        self.remove_button = button("Remove", "The selected step.", lambda: self._set(self._chain.removed()))
        self.undo_button = button("Undo", "Take back the last edit, or the last Apply.", self.undo)
        self.redo_button = button("Redo", "Do again what was undone.", self.redo)
        self.load_button = button("Load from image", "Take the steps that made the image.", self.load_image)
        self.apply_button = button("Apply", "Run the ticked steps, into one new layer.", self.apply)
        self.save_button = save_button(
            "Save recipe…",
            "Save the ticked steps as JSON.",
            title="Save the recipe",
            name="recipe.json",
            save=self.save,
        )
        self.copy_button = button("Copy as Python", "A function that repeats these steps.", self.copy_python)
        self.batch_button = button("To Batch", "Run these steps on a folder of scans.", self.to_batch)

    def add_step(self, name: str) -> None:
        """Add a step with the values that its own widget starts with."""
        source = self._snapshot(self.image)
        form = StepForm(self._viewer, STEPS[name], on_edit=lambda: None)
        form.fit(source)
        self._set(self._chain.added(form.step(source)))

    def select(self, row: int) -> None:
        if row >= 0:
            self._show(replace(self._chain, selected=row))

    def switch(self, row: int, is_on: bool) -> None:
        link = ChainLink(self._chain.links[row].step, is_on)
        self._set(self._chain.with_link(row, link))

    def load_image(self) -> None:
        steps = LayerSnapshot.of(self.image.value).portable_steps
        self._start_over(Chain.of(steps, is_from_layer=True), file=None)

    def undo(self) -> None:
        chain, made = self._past.pop()
        layer = None if made is None else made()
        if layer is not None and layer not in self._viewer.layers:  # The user has removed it already.
            layer = None
        self._future.append((self._chain, layer))
        if layer is not None:
            self._keeping_input(self._viewer.layers.remove, layer)
        self._show(chain)

    def redo(self) -> None:
        chain, layer = self._future.pop()
        self._remember(layer)
        if layer is not None:
            self._keeping_input(self._viewer.add_layer, layer)
        self._show(chain)

    def _keeping_input(self, change: Callable[[Image], object], layer: Image) -> None:
        """Add or remove a layer. napari then selects another, whose steps must not replace these."""
        self._adding = True
        try:
            change(layer)
        finally:
            self._adding = False

    @notifying
    def apply(self) -> None:
        path = self._named_file()
        if path is not None and path != self._loaded_file:
            self._load_file(path)  # It could not be loaded when it was chosen. This says why.
        task = self._task()
        source = LayerSnapshot.of(task.layer).with_magnitude(self._viewer)
        applied_links = self._chain.links

        def done(result: LayerSnapshot, monitor: Monitor) -> None:
            made = self._add(result)
            chain = self._chain
            if chain.links == applied_links:  # It may have been edited during the job.
                chain = chain.applied()
            self._set(chain, made)
            self._say(unsure_note(monitor.reports))

        self._untick_preview()
        self._say("")
        self._job.start(lambda: source.result(task.steps), done)

    @notifying
    def save(self, path: Path) -> None:
        recipe_from(self._chain.steps).save(path)
        self._show_file(Path(path))
        self._say(f"Saved {Path(path).name}.")

    @notifying
    def copy_python(self) -> None:
        source = self._source(self.image)
        if source.scan.kind == "phase" or source.scan.details.volume_kinds is not None:
            raise ValueError(
                "A function of an array cannot tell phase. Save the recipe, and call it on the scan."
            )
        steps = [fit(step, source.scan) for step in self._chain.steps]
        code = as_python(steps, ndim=source.data.ndim, spacing=source.spacing, rgb=source.rgb)
        QApplication.clipboard().setText(code)
        self._say("Copied. Paste it, then call process(image) on an array.")

    @notifying
    def to_batch(self) -> None:
        recipe = recipe_from(self._chain.steps)
        bring_to_front(self._viewer, "Batch").use(recipe)

    def _declarations(self) -> list[Declaration]:
        return [step.declaration for step in self._chain.steps]

    def _input_layer(self) -> Image | None:
        with suppress(ValueError):
            return self._task().layer
        return self.image.value

    def _task(self) -> Task:
        if self.image.value is None:
            raise ValueError(NO_IMAGE)
        layer, steps = self._chain.start_from(self.image.value, self._viewer.layers)
        return Task(layer, steps)

    def _on_previewed(self, source: LayerSnapshot, preview: SlicePreview, note: str) -> None:
        """Say what the selected step found, if it was run."""
        chain = self._chain
        later_count = sum(link.is_on for link in chain.links[chain.selected + 1 :])
        at = len(preview.stages) - 1 - later_count  # From the end, as the input may hold the first steps.
        reports: list[Report] = []
        if self._form is not None and chain.links[chain.selected].is_on and at >= 0:
            reports = preview.stages[at].reports
            self._form.show_reports(reports)
        others = [
            report for stage in preview.stages if stage.reports is not reports for report in stage.reports
        ]
        sentences = summarise_reports(reports, source.units), unsure_note(others), note
        self._say(" ".join(filter(None, sentences)))

    def _on_image(self) -> None:
        """Load the steps that made the chosen image, unless that would discard the user's."""
        source = self._snapshot(self.image)
        steps = () if source is None else source.portable_steps
        has_other_steps = bool(steps) and steps not in self._chain.versions
        if has_other_steps and self._chain.is_from_layer and not self._adding:
            self.load_image()
        else:
            self._show(self._chain)

    def _on_add(self, name: str | None) -> None:
        if name is not None:
            self.add.value = None
            self.add_step(name)

    def _named_file(self) -> Path | None:
        text = self.recipe.line_edit.value.strip()
        if not text:
            return None
        return Path(text).expanduser()

    def _on_file(self) -> None:
        """Load a file as soon as the field names one. While a path is being typed, it does not."""
        path = self._named_file()
        if path is not None and os.path.isfile(path):  # noqa: PTH113  (Path's can raise)
            notifying(self._load_file)(path)

    def _load_file(self, path: Path) -> None:
        steps = steps_of(Recipe.load(path))
        self._start_over(Chain.of(steps, is_from_layer=False), file=path)

    def _start_over(self, chain: Chain, file: Path | None) -> None:
        self._show_file(file)
        self._say("")
        self._set(chain)

    def _show_file(self, path: Path | None) -> None:
        self._loaded_file = path
        if path != self._named_file():
            with self.recipe.changed.blocked():
                self.recipe.line_edit.value = "" if path is None else str(path)

    def _on_form_edit(self) -> None:
        assert self._form is not None
        at = self._chain.selected
        try:
            step = self._form.step(self._snapshot(self.image))
        except (ValueError, TypeError) as error:
            self._say(f"Step {at + 1} keeps its former values: {error}")
            return
        if step != self._chain.links[at].step:
            self._say("")
            link = ChainLink(step, self._chain.links[at].is_on)
            self._set(self._chain.with_link(at, link), reloads_form=False)

    def _set(self, chain: Chain, made: Image | None = None, reloads_form: bool = True) -> None:
        """Go on to this chain, in a way that can be undone."""
        self._remember(made)
        self._future.clear()
        self._show(chain, reloads_form)

    def _remember(self, made: Image | None) -> None:
        """Note the present chain for Undo, with the layer that Undo should remove, if any."""
        reference = None if made is None else weakref.ref(made)
        self._past.append((self._chain, reference))

    def _show(self, chain: Chain, reloads_form: bool = True) -> None:
        self._chain = chain
        self.steps.show_chain(chain)
        if reloads_form:
            self._show_form()
        self._refresh()
        self._request_preview()

    def _show_form(self) -> None:
        if not self._chain.links:
            self._form = None
            self._forms.show_only(None)
            return
        step = self._chain.links[self._chain.selected].step
        self._form = self._forms.form_of(step.name)
        self._forms.show_only(self._form)
        self._form.fit(self._snapshot(self.image))
        self._form.load(step)

    def _refresh(self) -> None:
        super()._refresh()
        chain = self._chain
        layer = self.image.value
        self._kind_row.visible = self._needs_kind
        self.up_button.enabled = chain.selected > 0
        self.down_button.enabled = chain.selected < len(chain.links) - 1
        self.remove_button.enabled = bool(chain.links)
        self.undo_button.enabled = bool(self._past)
        self.redo_button.enabled = bool(self._future)
        self.load_button.enabled = layer is not None and bool(history_of(layer.metadata).steps)
        for control in self.save_button, self.copy_button, self.batch_button:
            control.enabled = bool(chain.steps)
        self._input_note.value = self._about_input()
        self._input_note.visible = bool(self._input_note.value)

    def _about_input(self) -> str:
        """Return why the steps cannot run on the chosen image, or that they run on another."""
        if not self._chain.steps or self.image.value is None:
            return ""
        try:
            start = self._task().layer
        except ValueError as error:
            return str(error)
        if start is self.image.value:
            return ""
        return f"That is this recipe's result, so it runs on {start.name}."
