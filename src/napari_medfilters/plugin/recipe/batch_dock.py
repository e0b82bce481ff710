"""Apply a recipe to a folder of files."""

from dataclasses import replace
from pathlib import Path

import napari
from magicgui.widgets import CheckBox, ComboBox, FileEdit, LineEdit, TextEdit
from napari.utils.notifications import show_warning
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices

from ...batch.options import BatchOptions
from ...batch.runner import run_batch
from ...batch.summary import Outcome, Summary
from ...formats.file_formats import CONVERSIONS, TITLES
from ...pipeline.recipe import Recipe, steps_of
from ...pipeline.steps import describe
from ..dock.dock_widget import DockWidget
from ..dock.preview_dock import KIND_CHOICES
from ..parts.small_widgets import button, group, narrow, notifying, paragraph, path_chooser

_MOST_FAILURES_SHOWN = 5
_PATTERNS = "whose path or series description holds this text, or fits it with *. Separate several by commas."


class Batch(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        about = f"Apply a recipe to every {TITLES} image in a folder. Run it again to resume."
        super().__init__(napari_viewer, about, "recipes.md#batches")
        self._handed: Recipe | None = None  # By the Recipe widget. It counts while no file is chosen.
        self._overview: Path | None = None
        self._handed_steps = paragraph()
        self._make_fields()
        self.dry_run_button = button("Dry run", "List what would be done, and write nothing.", self.dry_run)
        self.apply_button = button("Apply", "Process the folder.", self.apply)
        self.overview_button = button(
            "Open overview", "Review the results in a browser.", self._open_overview
        )
        self._details = TextEdit(gui_only=True, visible=False)
        self._details.read_only = True
        fields = group(
            self.recipe,
            self.input,
            self.output,
            self.include,
            self.exclude,
            self.format,
            self.scheduler,
            self.kind,
            self.pictures,
            labels=True,
        )
        self.finish(
            self._handed_steps,
            fields,
            group(self.bids),
            group(self.dry_run_button, self.apply_button, self.overview_button, layout="horizontal"),
            last=[self._details],
        )
        self.recipe.changed.connect(self._refresh)

    def _make_fields(self) -> None:
        self.recipe = path_chooser("Recipe", "A file, or click To Batch in Recipe.", pattern="*.json")
        self.input = path_chooser("Input folder", "Searched at any depth. Nothing in it is changed.")
        self.output = path_chooser("Output folder", "Gets the results, summary.csv and overview.html.")
        self.include = _text_field("Include", f"Take only the inputs {_PATTERNS}", placeholder="Everything")
        self.exclude = _text_field("Exclude", f"Leave out the inputs {_PATTERNS}", placeholder="Nothing")
        self.scheduler = _text_field(
            "Cluster", "The address of a dask.distributed scheduler, if any.", placeholder="This computer"
        )
        self.bids = CheckBox(text="BIDS derivative", tooltip="Write the results of a BIDS data set as one.")

        conversions = [(title, name) for name, (title, _) in CONVERSIONS.items()]
        formats = [("As each input", None), *conversions]
        self.format = narrow(ComboBox(label="Format", choices=formats, tooltip="Of the results."))

        kinds = [("As each is found to be", None), *KIND_CHOICES]
        about_kind = "Of every input. A step is left out for a kind that it does not suit."
        self.kind = narrow(ComboBox(label="Kind", choices=kinds, tooltip=about_kind))

        pictures = [("Of scans without text", "safe"), ("Of all scans", "all"), ("None", "none")]
        about_pictures = "In the overview. Only original CT, MR and PET are taken to show no name."
        self.pictures = narrow(ComboBox(label="Pictures", choices=pictures, tooltip=about_pictures))

    def use(self, recipe: Recipe) -> None:
        """Take this recipe in place of a file."""
        self._handed = recipe
        self.recipe.line_edit.value = ""
        self.recipe.line_edit.native.setPlaceholderText("From Recipe")
        self._handed_steps.value = f"From Recipe: {describe(steps_of(recipe))}."
        self._refresh()

    def _handed_recipe(self) -> Recipe | None:
        names_file = bool(self.recipe.line_edit.value.strip())
        return None if names_file else self._handed

    def _refresh(self) -> None:
        super()._refresh()
        self._handed_steps.visible = self._handed_recipe() is not None
        self.apply_button.enabled = not self._job.busy
        self.dry_run_button.enabled = not self._job.busy
        self.overview_button.enabled = self._overview is not None and not self._job.busy

    @notifying
    def apply(self) -> None:
        self._start(dry_run=False)

    @notifying
    def dry_run(self) -> None:
        self._start(dry_run=True)

    def _start(self, dry_run: bool) -> None:
        recipe = self._handed_recipe()
        if recipe is None:
            recipe = Recipe.load(_chosen(self.recipe))
        folder = _chosen(self.input)
        out = _chosen(self.output)
        scheduler = self.scheduler.value.strip() or None
        options = BatchOptions(
            conversion=self.format.value,
            kind=self.kind.value,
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
            lambda summary, _: self._show(summary, out),
        )

    def _show(self, summary: Summary, out: Path) -> None:
        outcomes = [_with_relative_output(each, out) for each in summary.outcomes]
        if summary.is_dry_run:
            lines = [f"{summary.tally}. Nothing was written."]
            details = [each.as_plan() for each in outcomes]
        else:
            headline = f"{summary.tally}."
            if summary.file:
                headline += f" See {summary.file.name}."
            failures = [f"{each.input}: {each.message}" for each in outcomes if each.status == "failed"]
            lines = [headline, *failures[:_MOST_FAILURES_SHOWN]]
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


def _with_relative_output(outcome: Outcome, out: Path) -> Outcome:
    if not outcome.output:
        return outcome
    return replace(outcome, output=str(Path(outcome.output).relative_to(out)))


def _chosen(chooser: FileEdit) -> Path:
    if not chooser.line_edit.value.strip():
        raise ValueError(f"Choose the {chooser.label.lower()} first.")
    return Path(chooser.line_edit.value).expanduser()


def _text_field(label: str, tooltip: str, placeholder: str) -> LineEdit:
    field = LineEdit(label=label, tooltip=tooltip)
    field.native.setPlaceholderText(placeholder)
    return field


def _patterns(field: LineEdit) -> list[str]:
    patterns = [part.strip() for part in field.value.split(",")]
    return [pattern for pattern in patterns if pattern]
