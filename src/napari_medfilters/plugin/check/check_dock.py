"""The "Check a filter" dock: planted lesions, noise power spectrum and edge response, before and after."""

import math
from functools import partial
from pathlib import Path

import napari
from magicgui.widgets import CheckBox, LineEdit
from napari.layers import Image

from ...core.engine.options import Number
from ...formats.storage.text_files import save_csv
from ..dock.dock_widget import DockWidget
from ..layers.snapshot import LayerSnapshot
from ..layers.units import is_length
from ..parts.options_form import decimals_for, optional_number, set_up_box
from ..parts.plots import FittingTabs, Plot
from ..parts.small_widgets import button, group, notifying, paragraph, save_button
from ..viewer.anatomical_view import current_view
from .check_charts import charts_of
from .check_text import details, figures, headline, verdict
from .html_report import save_report
from .replay import Replay, last_filters
from .run_check import Check, CheckRequest, run_check

_DIAMETER = Number(above_low=True, suggested=4)
_CONTRAST = Number(-math.inf, suggested=30)
_NO_RESULT = "Apply a filter first. Its result can then be checked here."


class CheckFilter(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer, "What would this result hide?", "viewer.md#check-a-filter")
        self.check: Check | None = None
        self._make_inputs()
        self._make_results()
        self.apply_button = button(
            "Check", "Plant faint spots in the slice on screen, and filter it again.", self.apply
        )
        region = self._with_draw_button(self.region)
        insert = self._with_draw_button(self.insert_circle)
        self.finish(
            group(self.image, self.diameter, self.contrast, region, insert, labels=True),
            self.apply_button,
            last=self._results,
            needs_image=[self.apply_button],
        )
        self.image.changed.connect(self._fit_controls)
        self._tabs.currentChanged.connect(lambda _: self._plot())
        self._listen(self._viewer.events.theme, self._plot)
        self._fit_controls()
        self._keep(None)

    def _make_inputs(self) -> None:
        self.image = self._image_chooser("A filter's result. Its steps are run again.", only=last_filters)
        self.image.label = "Result"
        self.diameter = optional_number(
            _DIAMETER,
            label="Diameter",
            tooltip="Of the main spot. A quarter, half and twice that are tried too.",
        )
        self.contrast = optional_number(
            _CONTRAST,
            label="Contrast",
            tooltip="By default twice the noise; below 0 for dark spots. Half and twice that are tried too.",
        )
        self.region = self._region_chooser(
            "region", "A uniform area, for the noise's spectrum.", nothing="None"
        )
        self.insert_circle = self._region_chooser(
            "insert", "A circle on a round insert, for its edge.", nothing="None"
        )

    def _make_results(self) -> None:
        self._tabs = FittingTabs()
        self._details = paragraph()
        self._verdict = paragraph()
        self._plots: dict[str, Plot] = {}
        self.note = LineEdit(tooltip="Goes into the report and the CSV, which name no layer and no patient.")
        self.note.native.setPlaceholderText("A note for the report")
        self.pictures = CheckBox(
            text="Pictures",
            tooltip="Show the slice in the report. It starts unticked if it may hold a burned-in name.",
        )
        report_button = save_button(
            "Save report…",
            tooltip="One HTML file, with the charts and the recipe.",
            title="Save the report",
            name="check.html",
            save=self.save_report,
        )
        csv_button = save_button(
            "Save CSV…",
            tooltip="Every figure and curve.",
            title="Save the figures",
            name="check.csv",
            save=self.save_csv,
        )
        charts = group()
        charts.native.layout().addWidget(self._tabs)
        self._results = [
            charts,
            self._details,
            self._verdict,
            group(self.note, self.pictures, layout="horizontal"),
            group(report_button, csv_button, layout="horizontal"),
        ]

    def _keep(self, check: Check | None) -> None:
        self.check = check
        for part in self._results:
            part.visible = check is not None

    def _fit_controls(self) -> None:
        if self.image.value is None:
            return
        source = LayerSnapshot.of(self.image.value)
        length = "mm" if all(map(is_length, source.axis_units[-2:])) else "px"
        set_up_box(self.diameter.boxes[0], _DIAMETER, 2, length)
        low, high = source.slider
        set_up_box(self.contrast.boxes[0], _CONTRAST, decimals_for(high - low), source.units)
        self._forget_choices()

    def _forget_choices(self) -> None:
        for control in self.diameter, self.contrast:
            control.forget_choice()

    def _refresh(self) -> None:
        super()._refresh()
        if self._layers() and not self.image.choices:
            self._hint.value = _NO_RESULT
            self._hint.visible = True
            self.apply_button.enabled = False

    def _on_front(self) -> None:
        chosen = self.image.value
        if chosen is not None and not chosen.visible and self.check is None and not self._job.busy:
            self._choose_shown(self.image)

    def _forget_findings(self) -> None:
        super()._forget_findings()
        self._job.cancel()
        self._forget_choices()
        self._keep(None)

    @notifying
    def apply(self) -> None:
        layer: Image | None = self.image.value
        if layer is None:
            raise ValueError(_NO_RESULT)
        if self._viewer.dims.ndisplay == 3:
            raise ValueError("The check is of one slice, so switch to the 2-D view.")
        if self.contrast.value == 0:
            raise ValueError("The contrast must not be 0.")
        request = CheckRequest(
            region=self._region(self.region),
            insert=self._region(self.insert_circle),
            replay=Replay.of(layer, self._viewer),
            diameter=self.diameter.value,
            contrast=self.contrast.value,
            view=current_view(self._viewer),
        )
        self._forget_findings()
        self._job.start(partial(run_check, request), self._show)

    def _show(self, check: Check, _: object) -> None:
        self._keep(check)
        self.pictures.value = check.is_safe_to_show
        self._say(headline(check).replace("; ", ";\n"))
        self._details.value = " ".join(details(check))
        self._verdict.value = verdict(check)
        self.diameter.show_choice(check.diameter)
        self.contrast.show_choice(check.contrast)
        self._tabs.blockSignals(True)
        self._tabs.clear()
        for name in charts_of(check):
            if name not in self._plots:
                self._plots[name] = Plot(least_height=180)  # Leaves room for the verdict and buttons.
            self._tabs.addTab(self._plots[name], name)
        self._tabs.blockSignals(False)
        self._plot()

    def _plot(self) -> None:
        if self.check is not None:
            name = self._tabs.tabText(self._tabs.currentIndex())
            chart = charts_of(self.check)[name]
            self._plots[name].redraw(self._viewer, partial(chart, self.check))

    def _checked(self) -> Check:
        if self.check is None:
            raise ValueError("Click Check first.")
        return self.check

    @notifying
    def save_report(self, path: Path) -> None:
        save_report(Path(path), self._checked(), note=self.note.value, with_pictures=self.pictures.value)

    @notifying
    def save_csv(self, path: Path) -> None:
        save_csv(Path(path), figures(self._checked(), self.note.value))
