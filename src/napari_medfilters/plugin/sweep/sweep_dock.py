"""The Sweep dock: choose a filter, an option and a range, and see the scores."""

from collections.abc import Sequence
from pathlib import Path

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox, PushButton
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseEvent
from matplotlib.lines import Line2D
from napari.layers import Image, Layer
from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QSizePolicy, QTabBar

from ...core.engine.declare import Declaration
from ...core.engine.options import IMAGE_UNITS, Number
from ...core.filter_catalog import FILTERS, NOISES
from ...formats.storage.csv_tables import save_csv
from ...pipeline.steps import Step
from ..dock.preview_dock import PreviewDock
from ..figure.figure_files import write_figure
from ..layers.snapshot import LayerSnapshot
from ..parts.options_form import decimals_for, number_decimals, set_up_box, spin_box
from ..parts.plots import Plot
from ..parts.preview import SlicePreview
from ..parts.small_widgets import button, group, narrow, notifying, save_button
from ..parts.step_form import StepForm, StepForms
from .run_sweep import SweepCurve, SweepRequest, run_sweep
from .sweep_charts import Place, best_place, charts_for, describe_point, figure_of, plot_sweep, table_of
from .swept_options import SweptOption, sweepable

_COUNT, _USUAL_COUNT = Number(2, 100, "points", whole=True), 7
_CLICK_REACH = 15  # Pixels.


class Sweep(PreviewDock):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer, "Score a filter over a range of one option.", "viewer.md#sweep")
        self.curves: list[SweepCurve] = []
        self._swept_on: tuple[object, ...] = ()  # What curves must share, to share the plot.
        self._chosen: Place | None = None  # The point that was clicked. Else the best one counts.
        self._sweeps_noise = False  # By the user's choice, which then holds for other filters too.
        self._lines: dict[Line2D, int] = {}
        self._make_inputs()
        self._make_results()
        self.sweep_button = button("Sweep", "Add this filter's curve to the plot.", self.sweep)
        self.clear_button = button("Clear", "Remove all curves.", self._forget_findings)
        span = group(self.first, self.last, self.points, layout="horizontal")
        span.label = "Range"
        self._kind_row = group(self.kind, labels=True)
        self._more = group(
            group(self._with_draw_button(self.region), labels=True), self.all_slices, self._forms
        )
        self.finish(
            group(self.image, self.reference, self.filter, self.option, span, labels=True),
            self._kind_row,
            self._refusal,
            group(self._fold, self.sweep_button, self.clear_button, layout="horizontal"),
            self._more,
            self._charts,
            last=[self._actions, self._preview_job],
            needs_image=[self.sweep_button],
        )
        self._forget_findings_on_change(self.reference)
        self.image.changed.connect(self._on_filter)
        self.filter.changed.connect(self._on_filter)
        self.option.changed.connect(self._on_option)
        self.reference.changed.connect(self._refresh)
        self._listen(self._viewer.events.theme, self._plot)
        self._unfold(False)
        self._on_filter()
        self._suggest_range()

    def _make_inputs(self) -> None:
        self.image = self._image_chooser("The layer to filter. It is never changed.")
        self.reference = self._reference_chooser(self.image)
        self.filter = narrow(
            ComboBox(label="Filter", choices=[(each.title, n) for n, each in FILTERS.items()])
        )
        self.filter.native.setMaxVisibleItems(len(FILTERS))
        self.option = narrow(
            ComboBox(
                label="Option",
                choices=lambda _: [(each.title, each) for each in sweepable(FILTERS[self.filter.value])],
                tooltip="One of the filter's, or the level of noise that is added to the clean image.",
            )
        )
        self.first = spin_box(Number(), tooltip="The first value.")
        self.last = spin_box(Number(), tooltip="The last value.")
        self.points = spin_box(_COUNT, tooltip="The number of values.")
        self.points.value = _USUAL_COUNT
        for box in self.first, self.last, self.points:
            box.native.setMinimumWidth(0)
            box.native.setStyleSheet("min-width: 40px; padding: 1px 4px;")  # Three share a row.
            box.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            box.native.setButtonSymbols(box.native.ButtonSymbols.NoButtons)
        self.region = self._region_chooser("region", "Score only here.")
        self.all_slices = CheckBox(text="Score all slices", tooltip="Else only the slice on screen.")
        self._forms = StepForms(self._viewer, lambda: None, self._docking.adopt_controls)
        self._fold = PushButton(tooltip="The region, and the filter's other options.")
        self._fold.native.setCheckable(True)
        self._fold.native.toggled.connect(self._unfold)

    def _make_results(self) -> None:
        self.plot, self._tabs, self._charts = Plot(least_height=240), QTabBar(), group()
        self.plot.setToolTip("Click a point to preview it. The star is the best one.")
        self.plot.mpl_connect("button_press_event", self._on_click)
        self._tabs.setAutoHide(True)
        self._tabs.currentChanged.connect(lambda _: self._show_choice())
        self._charts.native.layout().setSpacing(0)
        for part in self._tabs, self.plot:
            self._charts.native.layout().addWidget(part)
        self.apply_button = button("Apply best", "Filter the whole layer with these values.", self.apply)
        buttons = self._with_save_button(self.apply_button)
        buttons.extend(
            [
                save_button(
                    "Save CSV…", "A row for each point.", "Save the table", "sweep.csv", self.save_csv
                ),
                save_button(
                    "Save plot…", "All charts, for print.", "Save the plot", "sweep.png", self.save_plot
                ),
            ]
        )
        self._actions = group(self._preview_row, buttons)

    @property
    def _form(self) -> StepForm:
        return self._forms.form_of(self.filter.value)

    def _follows_selection(self) -> bool:
        return not self.curves and not self._job.busy  # A click in the layer list would discard them.

    def _unfold(self, is_open: bool) -> None:
        self._fold.text, self._more.visible = "▾ More options" if is_open else "▸ More options", is_open

    def _on_filter(self) -> None:
        self._forms.show_only(self._form)
        self._form.fit(self._snapshot(self.image))
        before = self.option.value
        with self.option.changed.blocked():
            self.option.native.clear()  # Or magicgui would list the new entries after those that stay.
            self.option.reset_choices()
            is_kept = before.function == self.filter.value or (before.is_noise and self._sweeps_noise)
            self.option.value = before if is_kept else self.option.choices[0]
        if self.option.value != before or (before.number.unit == IMAGE_UNITS and not self.curves):
            self._suggest_range()
        self._refresh()

    def _on_option(self) -> None:
        self._sweeps_noise = self.option.value.is_noise
        self._suggest_range()

    def _suggest_range(self) -> None:
        option: SweptOption = self.option.value
        source, form = self._snapshot(self.image), self._forms.form_of(option.function)
        form.fit(source)
        self._forms.show_only(self._form)
        decimals = number_decimals(option.number)
        if source is not None and option.number.unit == IMAGE_UNITS:
            decimals = decimals_for(source.slider[1] - source.slider[0])
        ends = option.range_around(form.usual_value(option.name), _USUAL_COUNT)
        for box, value in zip((self.first, self.last), ends, strict=True):
            set_up_box(box, option.number, decimals, option.unit(source.units if source else ""))
            box.native.setValue(value)
        self._refresh()

    def _input(self, option: SweptOption) -> Image:
        """Noise is added to the reference. If there is none, the image itself counts as clean."""
        is_reference = option.is_noise and self.reference.value is not None
        return self.reference.value if is_reference else self.image.value

    @notifying
    def sweep(self) -> None:
        source, option = self._source(self.image), self.option.value
        if self._viewer.dims.ndisplay == 3:
            raise ValueError("A sweep scores slices, so switch to the 2-D view.")
        reference = self._snapshot(self.reference)
        if option.is_noise:
            source = reference = LayerSnapshot.of(self._input(option))
        step, applies = self._form.step(source), option.number.applies
        if applies is not None and not applies(step.options):
            raise ValueError(f"{option.title} has no effect with the filter's other options as they are.")
        index = source.shown_index(self._viewer)
        all_slices = self.all_slices.value and self.all_slices.enabled
        values = option.values(self.first.value, self.last.value, round(self.points.value))
        region = self._region(self.region)
        request = SweepRequest(source, reference, step, option, values, region, index, all_slices)
        where = source.shown_axes(self._viewer) if all_slices else index
        swept_on = where, option.is_noise and option, region.fingerprint

        def done(curve: SweepCurve, _: object) -> None:
            kept = self.curves if swept_on == self._swept_on else []
            others = [each for each in kept if (each.title, each.option) != (curve.title, curve.option)]
            self.curves, self._swept_on, self._chosen = [*others, curve], swept_on, None
            self._offer_charts(list(charts_for(self.curves)))
            self._fold.native.setChecked(False)  # The plot needs the room.
            self._show_choice()

        self._job.start(lambda: run_sweep(request), done)

    def _offer_charts(self, names: list[str]) -> None:
        if names != [self._tabs.tabText(at) for at in range(self._tabs.count())]:
            with QSignalBlocker(self._tabs):
                while self._tabs.count():
                    self._tabs.removeTab(0)
                for name in names:
                    self._tabs.addTab(name)

    def choose(self, place: Place) -> None:
        """Preview this point of this curve, and make it the one to apply."""
        self._chosen = place
        self.preview.value |= not self._is_previewing
        self._show_choice()

    @notifying
    def apply(self) -> None:
        layer, steps, _ = self._to_preview()
        source = LayerSnapshot.of(layer).with_magnitude(self._viewer)
        self._untick_preview()
        self._job.start(lambda: source.result(steps), lambda result, _: self._add(result))

    @notifying
    def save_csv(self, path: Path) -> None:
        save_csv(Path(path), table_of(self._swept()))

    @notifying
    def save_plot(self, path: Path) -> None:
        curves = self._swept()
        self._job.start(lambda: write_figure(figure_of(curves), Path(path)), lambda *_: None)

    def _swept(self) -> list[SweepCurve]:
        if not self.curves:
            raise ValueError("Click Sweep first.")
        return self.curves

    @property
    def _chart(self) -> str:
        return self._tabs.tabText(self._tabs.currentIndex())

    def _place(self) -> Place:
        return self._chosen or best_place(self._swept(), self._chart)

    def _declarations(self) -> list[Declaration]:
        option = self.option.value
        noise = [NOISES[option.function]] if option.is_noise else []
        return [*noise, FILTERS[self.filter.value]]

    def _to_preview(self) -> tuple[Image, Sequence[Step], Layer | None]:
        row, at = self._place()
        return self._input(self.curves[row].option), self.curves[row].points[at].steps, None

    def _on_previewed(self, source: LayerSnapshot, preview: SlicePreview, note: str) -> None:
        self._say_choice()

    def _on_click(self, event: MouseEvent) -> None:
        distances = {
            (line, at): np.hypot(x - event.x, y - event.y)
            for line in self._lines
            for at, (x, y) in enumerate(line.get_transform().transform(line.get_xydata()))
        }
        near = [key for key, far in distances.items() if far <= _CLICK_REACH * self.plot.device_pixel_ratio]
        if near:
            line, at = min(near, key=distances.__getitem__)
            self.choose((self._lines[line], at))

    def _show_choice(self) -> None:
        self._plot()
        self._say_choice()
        self._refresh()
        self._request_preview()

    def _say_choice(self) -> None:
        (row, at), columns = self._place(), charts_for(self.curves)[self._chart]
        is_best, curve = (row, at) == best_place(self.curves, self._chart), self.curves[row]
        self.apply_button.text = "Apply best" if is_best else "Apply"
        self._say(
            f"{'Best: ' if is_best else ''}{describe_point(curve, curve.points[at], columns)} {curve.note}"
        )

    def _plot(self) -> None:
        def draw(axes: Axes) -> None:
            self._lines = plot_sweep(axes, self.curves, self._chart, self._chosen)

        if self.curves:
            self.plot.redraw(self._viewer, draw)

    def _forget_findings(self) -> None:
        super()._forget_findings()
        self._job.cancel()
        self._untick_preview()
        self.curves, self._chosen, self._lines = [], None, {}
        self._refresh()

    def _refresh(self) -> None:
        super()._refresh()
        self._charts.visible = self._actions.visible = self.clear_button.enabled = bool(self.curves)
        self.apply_button.enabled = bool(self.curves) and not (self._job.busy or self._refusal.value)
        self._kind_row.visible = self._needs_kind
        is_scored = self.reference.value is not None or self.option.value.is_noise
        self.all_slices.enabled = is_scored and self.image.value is not None and self.image.value.ndim > 2
