"""Reuse a layer's steps: as Python, as a recipe, or on a batch of files."""

from pathlib import Path

import napari
from magicgui.types import FileDialogMode
from magicgui.widgets import ComboBox, FileEdit, LineEdit
from napari.utils.notifications import show_warning
from qtpy.QtWidgets import QApplication

from ...formats.file_formats import CONVERSIONS, TITLES
from ...recipes.batch.batch_runner import run_batch
from ...recipes.batch.summary import Summary
from ...recipes.recipe import Recipe, as_python, recipe_from, steps_of
from ..console import repeatable_step
from ..dock.dock_widget import DockWidget
from ..layers.history import history_of
from ..parts.small_widgets import button, group, narrow, notifying, paragraph, save_button

_MOST_FAILURES_SHOWN = 5


def _path_chooser(label: str, tooltip: str, pattern: str | None = None) -> FileEdit:
    """Return a chooser for a file that matches `pattern`, or without one for a folder."""
    mode = FileDialogMode.EXISTING_FILE if pattern else FileDialogMode.EXISTING_DIRECTORY
    chooser = FileEdit(label=label, tooltip=tooltip, mode=mode, filter=pattern, nullable=True, value=None)
    chooser.choose_btn.text = "Browse…"
    chooser.line_edit.native.setMinimumWidth(80)
    return chooser


def _chosen(chooser: FileEdit) -> Path:
    if not chooser.line_edit.value.strip():
        raise ValueError(f"Choose the {chooser.label.lower()} first.")
    return Path(chooser.line_edit.value).expanduser()


class Recipes(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        purpose = "Every result remembers its steps. Reuse them in Python, or on other images."
        super().__init__(napari_viewer, purpose, "recipes.md")
        self.image = self._image_chooser("The layer whose steps to copy or save, or to apply a recipe to.")
        self._steps = paragraph()
        self.copy_button = button(
            "Copy as Python", "Copy a function that repeats these steps.", self.copy_python
        )
        self.save_button = save_button(
            "Save recipe…", "Save these steps as JSON.", "Save the recipe", "recipe.json", self.save
        )
        self.recipe = _path_chooser(
            "Recipe", "A saved recipe, to apply to the image above.", pattern="*.json"
        )
        self.apply_button = button("Apply", "Apply the recipe to the image, in a new layer.", self.apply)
        self.finish(
            group(self.image, labels=True),
            self._steps,
            group(self.copy_button, self.save_button, layout="horizontal"),
            group(self.recipe, labels=True),
            self._with_save_button(self.apply_button),
            needs_image=[self.apply_button],
        )
        self.image.changed.connect(self._refresh)

    def _refresh(self) -> None:
        super()._refresh()
        steps = () if self.image.value is None else history_of(self.image.value.metadata).steps
        lines = [f"{number}. {step.summary()}" for number, step in enumerate(steps, 1)]
        self._steps.value = "\n".join(lines) or "No steps yet: this is not a result."
        self.copy_button.enabled = self.save_button.enabled = bool(steps)

    @notifying
    def copy_python(self) -> None:
        source = self._source(self.image)
        QApplication.clipboard().setText(
            as_python(source.history.steps, source.data.ndim, source.spacing, source.rgb)
        )
        self._say("Copied. Paste it, then call process(image) on an array.")

    @notifying
    def save(self, path: Path) -> None:
        recipe_from(self._source(self.image).history.steps).save(path)
        self.recipe.value = path
        self._say(f"Saved {Path(path).name}.")

    @notifying
    def apply(self) -> None:
        source, recipe = self._source(self.image), Recipe.load(_chosen(self.recipe))
        steps = [repeatable_step(step.name, step.options, False) for step in steps_of(recipe)]
        self._job.start(lambda: source.result(steps), lambda result, _: self._add(result))


class Batch(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        about = f"Apply a recipe to every {TITLES} image in a folder. Run it again to resume."
        super().__init__(napari_viewer, about, "recipes.md#batches")
        self.recipe = _path_chooser("Recipe", "Save one from the Recipe widget.", pattern="*.json")
        self.input = _path_chooser("Input folder", "Searched at any depth. Nothing in it is changed.")
        self.output = _path_chooser("Output folder", "Gets the results and summary.csv.")
        formats = [("As each input", None), *((title, name) for name, (title, _) in CONVERSIONS.items())]
        self.format = narrow(ComboBox(label="Format", choices=formats, tooltip="Of the results."))
        self.scheduler = LineEdit(
            label="Cluster", tooltip="The address of a dask.distributed scheduler, if any."
        )
        self.scheduler.native.setPlaceholderText("This computer")
        self.apply_button = button("Apply", "Process the folder.", self.apply)
        self.finish(
            group(self.recipe, self.input, self.output, self.format, self.scheduler, labels=True),
            self.apply_button,
        )

    def _refresh(self) -> None:
        super()._refresh()
        self.apply_button.enabled = not self._job.busy

    @notifying
    def apply(self) -> None:
        recipe, folder, out = Recipe.load(_chosen(self.recipe)), _chosen(self.input), _chosen(self.output)
        scheduler, conversion = self.scheduler.value.strip() or None, self.format.value

        def done(summary: Summary, _: object) -> None:
            failures = [f"{Path(failure.input).name}: {failure.message}" for failure in summary.failures]
            see = f" See {summary.file.name}." if summary.file else ""
            self._say(
                "\n".join([f"{summary.tally}.{see}", *summary.notes(), *failures[:_MOST_FAILURES_SHOWN]])
            )
            if failures:
                show_warning(f"Batch: {summary.tally}.")

        self._say("")
        self._job.start(lambda: run_batch(recipe, [folder], out, scheduler, conversion=conversion), done)
