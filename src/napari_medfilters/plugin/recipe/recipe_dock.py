"""The Recipe editor: build a chain of steps, preview it, apply it, and reuse it."""

import os
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import napari
from magicgui.widgets import ComboBox
from napari.layers import Image, Layer
from qtpy.QtWidgets import QApplication

from ...core.engine.declare import Declaration
from ...core.filter_catalog import FILTERS, NOISES, STEPS
from ...pipeline.fitting import fit
from ...pipeline.recipe import Recipe, as_python, recipe_from, steps_of
from ...pipeline.steps import Step
from ..dock.dock_widget import NO_IMAGE
from ..dock.preview_dock import PreviewDock
from ..layers.history import history_of
from ..layers.snapshot import LayerSnapshot
from ..parts.findings_text import summarise_reports
from ..parts.preview import SlicePreview
from ..parts.small_widgets import button, group, narrow, notifying, paragraph, path_chooser, save_button
from ..parts.step_form import StepForm, StepForms
from ..viewer.napari_internals import bring_to_front
from .chain import Chain, ChainLink
from .step_list import StepList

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
        self.steps, self._input_note = StepList(self.select, self.switch), paragraph()
        self._forms = StepForms(self._viewer, self._on_form_edit, self._docking.adopt_controls)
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
        self.up_button.max_width = self.down_button.max_width = _ARROW_WIDTH
        self.remove_button = button("Remove", "The selected step.", lambda: self._set(self._chain.removed()))
        self.undo_button = button("Undo", "Take back the last edit, or the last Apply.", self.undo)
        self.redo_button = button("Redo", "Do again what was undone.", self.redo)
        self.load_button = button("Load from image", "Take the steps that made the image.", self.load_image)
        self.apply_button = button("Apply", "Run the ticked steps, into one new layer.", self.apply)
        self.save_button = save_button(
            "Save recipe…", "Save the ticked steps as JSON.", "Save the recipe", "recipe.json", self.save
        )
        self.copy_button = button("Copy as Python", "A function that repeats these steps.", self.copy_python)
        self.batch_button = button("To Batch", "Run these steps on a folder of scans.", self.to_batch)

    def add_step(self, name: str) -> None:
        """Add a step with the values that its own widget starts with."""
        form, source = StepForm(self._viewer, STEPS[name], lambda: None), self._snapshot(self.image)
        form.fit(source)
        self._set(self._chain.added(form.step(source)))

    def select(self, row: int) -> None:
        if row >= 0:
            self._show(replace(self._chain, selected=row))

    def switch(self, row: int, is_on: bool) -> None:
        self._set(self._chain.with_link(row, ChainLink(self._chain.links[row].step, is_on)))

    def load_image(self) -> None:
        self._start_over(
            Chain.of(LayerSnapshot.of(self.image.value).portable_steps, is_from_layer=True), None
        )

    def undo(self) -> None:
        chain, made = self._past.pop()
        layer = made() if made else None
        layer = layer if layer is not None and layer in self._viewer.layers else None
        self._future.append((self._chain, layer))
        if layer is not None:
            self._keeping_input(self._viewer.layers.remove, layer)
        self._show(chain)

    def redo(self) -> None:
        chain, layer = self._future.pop()
        self._past.append((self._chain, None if layer is None else weakref.ref(layer)))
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
        if (path := self._named_file()) and path != self._loaded_file:
            self._load_file(path)  # It could not be loaded when it was chosen. This says why.
        layer, steps, _ = self._to_preview()
        source, applied = LayerSnapshot.of(layer).with_magnitude(self._viewer), self._chain

        def done(result: LayerSnapshot, _: object) -> None:
            made, chain = self._add(result), self._chain
            is_unchanged = chain.links == applied.links
            self._set(chain.applied() if is_unchanged else chain, made)

        self._untick_preview()
        self._say("")
        self._job.start(lambda: source.result(steps), done)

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
        code = as_python(
            [fit(step, source.scan) for step in self._chain.steps],
            source.data.ndim,
            source.spacing,
            source.rgb,
        )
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
            return self._to_preview()[0]
        return self.image.value

    def _to_preview(self) -> tuple[Image, Sequence[Step], Layer | None]:
        if self.image.value is None:
            raise ValueError(NO_IMAGE)
        return *self._chain.start_from(self.image.value, self._viewer.layers), None

    def _on_previewed(self, source: LayerSnapshot, preview: SlicePreview, note: str) -> None:
        """Say what the selected step found, if it was run."""
        chain, reports = self._chain, []
        following = sum(link.is_on for link in chain.links[chain.selected + 1 :])
        if self._form is not None and chain.links[chain.selected].is_on and following < len(preview.stages):
            stage = preview.stages[-1 - following]
            self._form.show_reports(reports := stage.reports)
        self._say(f"{summarise_reports(reports, source.units)} {note}".strip())

    def _on_image(self) -> None:
        steps = () if self.image.value is None else LayerSnapshot.of(self.image.value).portable_steps
        if steps and self._chain.is_from_layer and steps not in self._chain.versions and not self._adding:
            self.load_image()
        else:
            self._show(self._chain)

    def _on_add(self, name: str | None) -> None:
        if name is not None:
            self.add.value = None
            self.add_step(name)

    def _named_file(self) -> Path | None:
        text = self.recipe.line_edit.value.strip()
        return Path(text).expanduser() if text else None

    def _on_file(self) -> None:
        """Load a file as soon as the field names one. While a path is being typed, it does not."""
        if (path := self._named_file()) and os.path.isfile(path):  # noqa: PTH113  (Path's can raise)
            notifying(self._load_file)(path)

    def _load_file(self, path: Path) -> None:
        self._start_over(Chain.of(steps_of(Recipe.load(path)), is_from_layer=False), path)

    def _start_over(self, chain: Chain, file: Path | None) -> None:
        self._show_file(file)
        self._say("")
        self._set(chain)

    def _show_file(self, path: Path | None) -> None:
        self._loaded_file = path
        if path != self._named_file():
            with self.recipe.changed.blocked():
                self.recipe.line_edit.value = str(path or "")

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
        self._past.append((self._chain, None if made is None else weakref.ref(made)))
        self._future.clear()
        self._show(chain, reloads_form)

    def _show(self, chain: Chain, reloads_form: bool = True) -> None:
        self._chain = chain
        self.steps.show_chain(chain)
        if reloads_form:
            self._show_form(chain.links[chain.selected].step if chain.links else None)
        self._refresh()
        self._request_preview()

    def _show_form(self, step: Step | None) -> None:
        self._form = None if step is None else self._forms.form_of(step.name)
        self._forms.show_only(self._form)
        if self._form is not None and step is not None:
            self._form.fit(self._snapshot(self.image))
            self._form.load(step)

    def _refresh(self) -> None:
        super()._refresh()
        chain, layer = self._chain, self.image.value
        self._kind_row.visible = self._needs_kind
        self.up_button.enabled = chain.selected > 0
        self.down_button.enabled = chain.selected < len(chain.links) - 1
        self.remove_button.enabled = bool(chain.links)
        self.undo_button.enabled, self.redo_button.enabled = bool(self._past), bool(self._future)
        self.load_button.enabled = layer is not None and bool(history_of(layer.metadata).steps)
        for control in self.save_button, self.copy_button, self.batch_button:
            control.enabled = bool(chain.steps)
        self._input_note.value = self._about_input() if chain.steps and layer is not None else ""
        self._input_note.visible = bool(self._input_note.value)

    def _about_input(self) -> str:
        try:
            start, _, _ = self._to_preview()
        except ValueError as error:
            return str(error)
        return (
            "" if start is self.image.value else f"That is this recipe's result, so it runs on {start.name}."
        )
