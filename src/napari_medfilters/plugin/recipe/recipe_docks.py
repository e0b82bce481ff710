"""Reuse a layer's steps: as Python, as a recipe, or on a batch of files."""

import os
from dataclasses import replace
from pathlib import Path

import napari
from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, FileEdit, LineEdit, TextEdit
from napari.utils.notifications import show_warning
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QApplication

from ...formats.file_formats import CONVERSIONS, TITLES
from ...recipes.batch.batch_options import BatchOptions
from ...recipes.batch.batch_runner import run_batch
from ...recipes.batch.summary import Summary
from ...recipes.recipe import Recipe, as_python, recipe_from, steps_of
from ..console import repeatable_step
from ..dock.dock_widget import DockWidget
from ..layers.history import history_of
from ..parts.small_widgets import button, group, narrow, notifying, paragraph, save_button

_MOST_FAILURES_SHOWN = 5
_PATTERNS = "whose path or series description holds this text, or fits it with *. Separate several by commas."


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
        self.output = _path_chooser("Output folder", "Gets the results, summary.csv and overview.html.")
        self.include = _text_field("Include", f"Take only the inputs {_PATTERNS}", "Everything")
        self.exclude = _text_field("Exclude", f"Leave out the inputs {_PATTERNS}", "Nothing")
        formats = [("As each input", None), *((title, name) for name, (title, _) in CONVERSIONS.items())]
        self.format = narrow(ComboBox(label="Format", choices=formats, tooltip="Of the results."))
        self.scheduler = _text_field(
            "Cluster", "The address of a dask.distributed scheduler, if any.", "This computer"
        )
        self.bids = CheckBox(text="BIDS derivative", tooltip="Write the results of a BIDS data set as one.")
        self.pictures = CheckBox(
            text="Pictures in the overview",
            value=True,
            tooltip="A slice of each scan. They may show names that are burned into the images.",
        )
        self.dry_run_button = button("Dry run", "List what would be done, and write nothing.", self.dry_run)
        self.apply_button = button("Apply", "Process the folder.", self.apply)
        self.overview_button = button(
            "Open overview", "Review the results in a browser.", self._open_overview
        )
        self._overview: Path | None = None
        self._details = TextEdit(gui_only=True, visible=False)
        self._details.read_only = True
        fields = self.recipe, self.input, self.output, self.include, self.exclude, self.format, self.scheduler
        self.finish(
            group(*fields, labels=True),
            group(self.bids, self.pictures),
            group(self.dry_run_button, self.apply_button, self.overview_button, layout="horizontal"),
            last=[self._details],
        )

    def _refresh(self) -> None:
        super()._refresh()
        self.apply_button.enabled = self.dry_run_button.enabled = not self._job.busy
        self.overview_button.enabled = self._overview is not None and not self._job.busy

    @notifying
    def apply(self) -> None:
        self._start(dry_run=False)

    @notifying
    def dry_run(self) -> None:
        self._start(dry_run=True)

    def _start(self, dry_run: bool) -> None:
        recipe, folder, out = Recipe.load(_chosen(self.recipe)), _chosen(self.input), _chosen(self.output)
        scheduler = self.scheduler.value.strip() or None
        options = BatchOptions(
            self.format.value,
            bids=self.bids.value,
            include=_patterns(self.include),
            exclude=_patterns(self.exclude),
            pictures=self.pictures.value,
            dry_run=dry_run,
        )
        self._say("")
        self._details.visible = False
        self._job.start(
            lambda: run_batch(recipe, [folder], out, scheduler, options=options),
            lambda summary, _: self._show(summary, folder, out),
        )

    def _show(self, summary: Summary, folder: Path, out: Path) -> None:
        def short(path: str, within: Path) -> str:
            return path.removeprefix(f"{within}{os.sep}").removeprefix(f"{within}: ")

        outcomes = [
            replace(each, input=short(each.input, folder), output=short(each.output, out))
            for each in summary.outcomes
        ]
        if summary.is_dry_run:
            lines, details = [f"{summary.tally}. Nothing was written."], [each.as_plan() for each in outcomes]
        else:
            lines = [f"{summary.tally}." + (f" See {summary.file.name}." if summary.file else "")]
            failures = [each for each in outcomes if each.status == "failed"]
            lines += [f"{each.input}: {each.message}" for each in failures[:_MOST_FAILURES_SHOWN]]
            details = [f"{each.input}: {each.message}" for each in outcomes if each.has_news]
            self._overview = summary.overview
            if failures:
                show_warning(f"Batch: {summary.tally}.")
        self._say("\n".join([*lines, *summary.notes()]))
        self._details.native.setPlainText("\n\n".join(details))
        self._details.visible = bool(details)
        self._refresh()

    def _open_overview(self) -> None:
        if self._overview:
            QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._overview.absolute())))


def _text_field(label: str, tooltip: str, placeholder: str) -> LineEdit:
    field = LineEdit(label=label, tooltip=tooltip)
    field.native.setPlaceholderText(placeholder)
    return field


def _patterns(field: LineEdit) -> list[str]:
    return [pattern for part in field.value.split(",") if (pattern := part.strip())]
