"""The Sweep dock: choose a filter, an option and a range, and see the scores."""

from pathlib import Path

import napari
import numpy as np
from magicgui.widgets import CheckBox, ComboBox
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseEvent
from matplotlib.lines import Line2D
from napari.layers import Image
from qtpy.QtCore import QSignalBlocker
from qtpy.QtWidgets import QSizePolicy, QTabBar

from ...core.engine.declare import Declaration
from ...core.engine.options import IMAGE_UNITS, Number
from ...core.filter_catalog import FILTERS, NOISES
from ...formats.storage.text_files import save_csv
from ..dock.preview_dock import PreviewDock, Task
from ..figure.figure_layout import write_figure
from ..layers.snapshot import LayerSnapshot
from ..parts.options_form import decimals_for, number_decimals, set_up_box, spin_box
from ..parts.plots import Plot
from ..parts.preview import SlicePreview
from ..parts.small_widgets import Fold, button, group, narrow, notifying, save_button
from ..parts.step_form import StepForm, StepForms
from .run_sweep import SweepCurve, SweepRequest, SweptOption, run_sweep, sweepable
from .sweep_charts import Place, best_place, charts_for, describe_point, figure_of, plot_sweep, table_of

_COUNT = Number(2, 100, "points", whole=True)
_USUAL_COUNT = 7
_CLICK_REACH = 15  # Pixels.


class Sweep(PreviewDock):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer, "Score a filter over a range of one option.", "viewer.md#sweep")
        self.curves: list[SweepCurve] = []
        self._swept_on: tuple[object, ...] = ()  # What curves must share, to share the plot.
        self._chosen: Place | None = None  # The point that was clicked. Else the best one counts.
        self._sweeps_noise = False  # By the user's choice, which then holds for other filters too.
        self._lines: dict[Line2D, int] = {}  # The number of each plotted line's curve.
        self._make_inputs()
        self._make_results()
        self.sweep_button = button("Sweep", "Add this filter's curve to the plot.", self.sweep)
        self.clear_button = button("Clear", "Remove all curves.", self._forget_findings)
        span = group(self.first, self.last, self.points, layout="horizontal")
        span.label = "Range"
        self._kind_row = group(self.kind, labels=True)
        buttons = group(self.sweep_button, self.clear_button, layout="horizontal")
        buttons.native.layout().insertWidget(0, self._fold.title_button)  # A small screen has no row for it.
        self.finish(
            group(self.image, self.reference, self.filter, self.option, span, labels=True),
            self._kind_row,
            self._refusal,
            buttons,
            self._fold,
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
        self._on_filter()
        self._suggest_range()

    def _make_inputs(self) -> None:
        self.image = self._image_chooser("The layer to filter. It is never changed.")
        self.reference = self._reference_chooser(self.image)
        titles = [(each.title, name) for name, each in FILTERS.items()]
        self.filter = narrow(ComboBox(label="Filter", choices=titles))
        self.filter.native.setMaxVisibleItems(len(FILTERS))

        def options(_: object) -> list[tuple[str, SweptOption]]:
            return [(each.title, each) for each in sweepable(FILTERS[self.filter.value])]

        about_option = "One of the filter's, or the level of noise that is added to the clean image."
        self.option = narrow(ComboBox(label="Option", choices=options, tooltip=about_option))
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
        self._forms = StepForms(self._viewer, on_edit=lambda: None, on_new_form=self._docking.adopt_controls)
        region_row = group(self._with_draw_button(self.region), labels=True)
        more = group(region_row, self.all_slices, self._forms)
        self._fold = Fold("More options", "The region, and the filter's other options.", content=more)

    def _make_results(self) -> None:
        self.plot = Plot(least_height=240)
        self.plot.setToolTip("Click a point to preview it. The star is the best one.")
        self.plot.mpl_connect("button_press_event", self._on_click)
        self._tabs = QTabBar()
        self._tabs.setAutoHide(True)
        self._tabs.currentChanged.connect(lambda _: self._show_choice())
        self._charts = group()
        self._charts.native.layout().setSpacing(0)
        for part in self._tabs, self.plot:
            self._charts.native.layout().addWidget(part)
        self.apply_button = button("Apply best", "Filter the whole layer with these values.", self.apply)
        buttons = self._with_save_button(self.apply_button)
        csv_button = save_button(
            "Save CSV…", "A row for each point.", title="Save the table", name="sweep.csv", save=self.save_csv
        )
        plot_button = save_button(
            "Save plot…",
            "All charts, for print.",
            title="Save the plot",
            name="sweep.png",
            save=self.save_plot,
        )
        buttons.extend([csv_button, plot_button])
        self._actions = group(self._preview_row, buttons)

    @property
    def _form(self) -> StepForm:
        return self._forms.form_of(self.filter.value)

    def _follows_selection(self) -> bool:
        return not self.curves and not self._job.busy  # A click in the layer list would discard them.

    def _on_filter(self) -> None:
        self._forms.show_only(self._form)
        self._form.fit(self._snapshot(self.image))
        before = self.option.value
        with self.option.changed.blocked():
            self.option.native.clear()  # Or magicgui would list the new entries after those that stay.
            self.option.reset_choices()
            is_of_this_filter = before.function == self.filter.value
            if is_of_this_filter or (before.is_noise and self._sweeps_noise):
                self.option.value = before
            else:
                self.option.value = self.option.choices[0]
        range_follows_image = before.number.unit == IMAGE_UNITS and not self.curves
        if self.option.value != before or range_follows_image:
            self._suggest_range()
        self._refresh()

    def _on_option(self) -> None:
        self._sweeps_noise = self.option.value.is_noise
        self._suggest_range()

    def _suggest_range(self) -> None:
        option: SweptOption = self.option.value
        source = self._snapshot(self.image)
        form = self._forms.form_of(option.function)
        form.fit(source)
        self._forms.show_only(self._form)
        decimals = number_decimals(option.number)
        unit = option.unit(image_units="")
        if source is not None and option.number.unit == IMAGE_UNITS:
            decimals = decimals_for(source.slider[1] - source.slider[0])
            unit = source.units
        ends = option.range_around(form.usual_value(option.name), _USUAL_COUNT)
        for box, value in zip((self.first, self.last), ends, strict=True):
            set_up_box(box, option.number, decimals, unit)
            box.native.setValue(value)
        self._refresh()

    def _input(self, option: SweptOption) -> Image:
        """Noise is added to the reference. If there is none, the image itself counts as clean."""
        if option.is_noise and self.reference.value is not None:
            return self.reference.value
        return self.image.value

    @notifying
    def sweep(self) -> None:
        request = self._request()
        if request.all_slices:
            where: object = request.source.shown_axes(self._viewer)
        else:
            where = request.index
        swept_noise = request.option if request.option.is_noise else None
        swept_on = (where, swept_noise, request.region.fingerprint)
        self._job.start(lambda: run_sweep(request), lambda curve, _: self._add_curve(curve, swept_on))

    def _request(self) -> SweepRequest:
        source = self._source(self.image)
        if self._viewer.dims.ndisplay == 3:
            raise ValueError("A sweep scores slices, so switch to the 2-D view.")
        option: SweptOption = self.option.value
        reference = self._snapshot(self.reference)
        if option.is_noise:
            source = LayerSnapshot.of(self._input(option))
            reference = source
        step = self._form.step(source)
        applies = option.number.applies
        if applies is not None and not applies(step.options):
            raise ValueError(f"{option.title} has no effect with the filter's other options as they are.")
        return SweepRequest(
            source=source,
            reference=reference,
            step=step,
            option=option,
            index=source.shown_index(self._viewer),
            all_slices=self.all_slices.value and self.all_slices.enabled,
            values=option.values(self.first.value, self.last.value, count=round(self.points.value)),
            region=self._region(self.region),
        )

    def _add_curve(self, curve: SweepCurve, swept_on: tuple[object, ...]) -> None:
        """Plot a curve with those that were swept on the same pixels. It replaces its own earlier run."""
        comparable = self.curves if swept_on == self._swept_on else []
        others = [each for each in comparable if (each.title, each.option) != (curve.title, curve.option)]
        self.curves = [*others, curve]
        self._swept_on = swept_on
        self._chosen = None
        self._offer_charts(list(charts_for(self.curves)))
        self._fold.frame.collapse()  # The plot needs the room.
        self._show_choice()

    def _offer_charts(self, names: list[str]) -> None:
        offered = [self._tabs.tabText(at) for at in range(self._tabs.count())]
        if names != offered:
            with QSignalBlocker(self._tabs):
                while self._tabs.count():
                    self._tabs.removeTab(0)
                for name in names:
                    self._tabs.addTab(name)

    def choose(self, place: Place) -> None:
        """Preview this point of this curve, and make it the one to apply."""
        self._chosen = place
        if not self._is_previewing:
            self.preview.value = True
        self._show_choice()

    @notifying
    def apply(self) -> None:
        task = self._task()
        source = LayerSnapshot.of(task.layer).with_magnitude(self._viewer)
        self._untick_preview()
        self._job.start(lambda: source.result(task.steps), lambda result, _: self._add(result))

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
        """The point to preview and apply."""
        if self._chosen is not None:
            return self._chosen
        return best_place(self._swept(), self._chart)

    def _declarations(self) -> list[Declaration]:
        option = self.option.value
        chosen_filter = FILTERS[self.filter.value]
        if option.is_noise:
            return [NOISES[option.function], chosen_filter]
        return [chosen_filter]

    def _task(self) -> Task:
        row, at = self._place()
        curve = self.curves[row]
        return Task(self._input(curve.option), curve.points[at].steps)

    def _on_previewed(self, source: LayerSnapshot, preview: SlicePreview, note: str) -> None:
        self._say_choice()

    def _on_click(self, event: MouseEvent) -> None:
        """Choose the point that is nearest to a click, if one is within reach."""
        reach = _CLICK_REACH * self.plot.device_pixel_ratio
        near: list[tuple[float, Place]] = []
        for line, row in self._lines.items():
            on_screen = line.get_transform().transform(line.get_xydata())
            for at, (x, y) in enumerate(on_screen):
                distance = np.hypot(x - event.x, y - event.y)
                if distance <= reach:
                    near.append((distance, (row, at)))
        if near:
            _, nearest = min(near)
            self.choose(nearest)

    def _show_choice(self) -> None:
        self._plot()
        self._say_choice()
        self._refresh()
        self._request_preview()

    def _say_choice(self) -> None:
        row, at = self._place()
        curve = self.curves[row]
        scores = charts_for(self.curves)[self._chart]
        text = f"{describe_point(curve, curve.points[at], scores)} {curve.note}"
        if (row, at) == best_place(self.curves, self._chart):
            self.apply_button.text = "Apply best"
            self._say(f"Best: {text}")
        else:
            self.apply_button.text = "Apply"
            self._say(text)

    def _plot(self) -> None:
        def draw(axes: Axes) -> None:
            self._lines = plot_sweep(axes, self.curves, self._chart, self._chosen)

        if self.curves:
            self.plot.redraw(self._viewer, draw)

    def _forget_findings(self) -> None:
        super()._forget_findings()
        self._job.cancel()
        self._untick_preview()
        self.curves = []
        self._chosen = None
        self._lines = {}
        self._refresh()

    def _refresh(self) -> None:
        super()._refresh()
        has_curves = bool(self.curves)
        self._charts.visible = has_curves
        self._actions.visible = has_curves
        self.clear_button.enabled = has_curves
        self.apply_button.enabled = has_curves and not self._job.busy and not self._refusal.value
        self._kind_row.visible = self._needs_kind
        has_reference = self.reference.value is not None or self.option.value.is_noise
        has_slices = self.image.value is not None and self.image.value.ndim > 2
        self.all_slices.enabled = has_reference and has_slices
