"""Several filters side by side, with their scores."""

from dataclasses import replace
from functools import partial

import napari
import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image, Layer, Shapes
from numpy.typing import NDArray

from ...core.filter_catalog import COMPARED_FIRST, FILTERS, IMAGE_FILTERS
from ...pipeline.fitting import SLICES
from ...pipeline.precompiler import precompiler
from ...pipeline.steps import Step
from ..dock.dock_widget import DockWidget
from ..figure.figure_dialog import FigureDialog
from ..layers.history import history_of
from ..layers.lineage import lineage_of
from ..layers.regions import Region
from ..layers.snapshot import LayerSnapshot, SliceIndex, plane_axes
from ..parts.checklist import Checklist
from ..parts.plots import FittingTabs, Plot
from ..parts.score_table import ScoreTable
from ..parts.small_widgets import button, group, notifying
from ..viewer.napari_internals import main_window
from . import compare_figures
from .compare_grid import CompareGrid
from .comparison import ComparedImage, CompareRequest, Comparison, compare


class Compare(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(
            napari_viewer, "Ticked filters run with their defaults, side by side.", "viewer.md#compare"
        )
        self._grid = CompareGrid(self._viewer, partial(self._add, select=False))
        self._comparison: Comparison | None = None
        # The layers that were compared, which the choosers may have left since. None for a filter's result.
        self._compared_layers: list[Image | None] = []
        self._compared_reference: Image | None = None
        self._make_inputs()
        self._make_results()
        self.removed = CheckBox(
            text="Removed part", tooltip="Show input minus result. It should show no anatomy."
        )
        self.apply_button = button("Apply", "Run the filters, and show the grid and scores.", self.apply)
        self.leave_button = button(
            "Leave grid", "Back to one view. The results stay as layers.", self.leave_grid
        )
        self._background_row = self._with_draw_button(self.background)
        region = self._with_draw_button(self.region)
        self.finish(
            group(self.image, labels=True),
            self.filters,
            group(self.layers, self.reference, region, self._background_row, labels=True),
            group(self.removed, self.apply_button, self.leave_button, layout="horizontal"),
            last=[self._results],
            needs_image=[self.apply_button],
        )
        self._connect()
        self._warm_up()

    def _connect(self) -> None:
        self._forget_findings_on_change(self.image)
        self.image.changed.connect(self.layers.reset_choices)
        for chooser in self.image, self.reference, self.region:
            chooser.changed.connect(self._refresh)
        self.removed.changed.connect(self._show_or_hide_removed)
        self.profile.changed.connect(self._plot)
        self._listen(self._viewer.layers.events, self._plot, only=["data"])
        self._tabs.currentChanged.connect(lambda _: self._plot())
        for emitter in self._viewer.dims.events.point, self._viewer.events.theme:
            self._listen(emitter, self._plot)
        self._listen(self._viewer.dims.events.point, self._grid.draw_outlines)
        self._extensions.changed.connect(self._debounce(self._on_view))
        self.image.changed.connect(self._warm_up)
        self.filters.ticked.connect(lambda _: self._warm_up())

    def _steps(self) -> list[Step]:
        return [Step.checked(name, {"axes": SLICES}) for name in self.filters.value]

    def _warm_up(self) -> None:
        if self.image.value is not None:
            source = LayerSnapshot.of(self.image.value)
            precompiler.request(self._steps(), source.data.dtype, source.rgb)

    def _make_inputs(self) -> None:
        self.image = self._layer_chooser("image", "The input to all ticked filters.")
        original = _unfiltered(self.image.value)
        if original in self.image.choices:
            self.image.value = original
        titles = [(declaration.title, name) for name, declaration in IMAGE_FILTERS.items()]
        self.filters = Checklist(lambda: titles, columns=2, tooltip="Filters to run, slice by slice.")
        self.filters.value = list(COMPARED_FIRST)
        self.layers = self._layer_checklist(
            self._comparable, "Results that you already have.", ticked=lambda _: False
        )
        self.reference = self._reference_chooser(self.image)
        self.region = self._region_chooser("region", "Where to score; without a reference, for SNR and CNR.")
        self.background = self._region_chooser(
            "background", "What the region is contrasted with, for CNR.", nothing="None"
        )

    def _make_results(self) -> None:
        self.table = ScoreTable(unshown=("Data range",))
        tooltip = "Save the grid for print, with the zoom and window on screen."
        self.table.buttons.append(button("Save figure…", tooltip, self.save_figure))
        self.profile = self._layer_chooser(
            "profile", "The last line or path drawn in a Shapes layer.", kinds=Shapes, nothing="Middle row"
        )
        self._profile_plot = Plot()
        self._histogram_plot = Plot()
        self._tabs = FittingTabs()
        self._profile_page = group(self.profile)
        self._profile_page.native.layout().addWidget(self._profile_plot)
        self._results = group()
        self._results.visible = False
        self._results.native.layout().addWidget(self._tabs)
        self._tabs.addTab(self.table.native, "Table")
        self._tabs.addTab(self._profile_page.native, "Profile")
        self._tabs.addTab(self._histogram_plot, "Histogram")

    def _comparable(self) -> list[Image]:
        made = self._grid.made.values()
        return [layer for layer in self._layers_shaped_like(self.image.value) if layer not in made]

    def _refresh(self) -> None:
        super()._refresh()
        self.background.enabled = self.reference.value is None and self.region.value is not None
        self._background_row.visible = self.background.enabled
        self.layers.visible = bool(self.layers.choices)
        self.leave_button.enabled = bool(self._grid.linked)

    def _forget_findings(self) -> None:
        self._job.cancel()
        self.leave_grid()
        self._comparison = None
        self._results.visible = False
        self.table.fill([])

    @notifying
    def apply(self) -> None:
        request = self._request()
        if not request.steps and not request.others:
            raise ValueError("Tick at least one filter or layer to compare.")
        not_yet_made = [None for _ in request.steps]
        layers = [self.image.value, *not_yet_made, *self.layers.value]
        reference = self.reference.value

        def done(comparison: Comparison, _: object) -> None:
            self._compared_layers = layers
            self._compared_reference = reference
            self._show(comparison)
            self._results.visible = True
            self.table.fill([entry.row for entry in comparison.entries])
            self._plot()
            if request.with_removed != self.removed.value:  # It was clicked in the meantime.
                self._show_or_hide_removed()

        self._job.start(lambda: compare(request), done)

    def _request(self) -> CompareRequest:
        source = self._source(self.image)
        reference = None
        if self.reference.value is not None:
            reference = self._source(self.reference)
        background = Region.of(None)
        if self.background.enabled:
            background = self._region(self.background)
        return CompareRequest(
            source=source,
            steps=[source.fitted([step])[0] for step in self._steps()],
            others=[LayerSnapshot.of(layer) for layer in self.layers.value],
            reference=reference,
            region=self._region(self.region),
            background=background,
            axes=source.shown_axes(self._viewer),
            with_removed=self.removed.value,
        )

    def _overlay_layers(self) -> list[Layer]:
        choosers = [self.region, self.profile]
        if self.background.enabled:
            choosers.append(self.background)
        return [chooser.value for chooser in choosers if chooser.value is not None]

    def _show(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self._extensions.front_dock = self  # A preview has no place in the grid.
        self._grid.enter(
            comparison,
            existing=self._compared_layers,
            reference=self._compared_reference,
            drawn=self._overlay_layers(),
        )
        self._on_layers()

    def _show_or_hide_removed(self) -> None:
        comparison = self._comparison
        if comparison is None or not self._grid.linked or self._job.busy:
            return
        wanted = self.removed.value

        def done(changed: Comparison, _: object) -> None:
            self._show(changed)
            if wanted != self.removed.value:
                self._show_or_hide_removed()

        self._job.start(lambda: comparison.with_removed(wanted), done)

    def _on_view(self) -> None:
        if self._viewer.canvas.grid.enabled:
            self._grid.draw_outlines()
        else:  # By napari's own button.
            self.leave_grid()
        self._plot()

    def _stop(self) -> None:
        super()._stop()
        self.leave_grid()

    def leave_grid(self) -> None:
        self._grid.leave()
        self._refresh()

    def _as_shown(self) -> tuple[list[ComparedImage], SliceIndex]:
        """Return the entries with their current windows and colours, and the index of the displayed slice."""
        if self._comparison is None:
            raise ValueError("Click Apply first.")
        entries = []
        for entry in self._comparison.entries:
            shown = replace(entry, image=self._grid.as_shown(entry.image))
            if entry.removed:
                shown = replace(shown, removed=self._grid.as_shown(entry.removed))
            entries.append(shown)
        return entries, entries[0].image.shown_index(self._viewer)

    def _plot(self) -> None:
        page = self._tabs.currentWidget()
        if page is self.table.native or self._comparison is None:
            return
        if self._viewer.dims.ndim < len(self._comparison.entries[0].image.shape):
            return  # The compared layers have been closed.
        entries, index = self._as_shown()
        if page is self._profile_page.native:
            line = self._line(entries[0].image, index)
            plot = partial(compare_figures.plot_profile, entries=entries, index=index, line=line)
            self._profile_plot.redraw(self._viewer, plot)
        else:
            plot = partial(compare_figures.plot_histograms, entries=entries, index=index)
            self._histogram_plot.redraw(self._viewer, plot)

    def _line(self, source: LayerSnapshot, index: SliceIndex) -> NDArray | None:
        layer = self.profile.value
        if layer is None:
            return None
        region = self._region(self.profile)
        if not region.lines:
            return None
        points = region.in_pixels(region.lines[-1], source)
        lacking = len(index) - points.shape[1]  # Leading axes that the Shapes layer does not have.
        points = np.pad(points, ((0, 0), (lacking, 0)))
        return points[:, plane_axes(index)]

    @notifying
    def save_figure(self) -> None:
        entries, _ = self._as_shown()
        panels = compare_figures.panels(entries, self._viewer)
        FigureDialog(main_window(self._viewer), panels).show()


def _unfiltered(layer: Image | None) -> Image | None:
    """Return the layer before any filters. Added noise stays, because the filters are to remove it."""
    while layer is not None:
        steps = history_of(layer.metadata).steps
        is_filtered = bool(steps) and steps[-1].name in FILTERS
        source = lineage_of(layer).source
        if not is_filtered or source is None:
            break
        layer = source
    return layer
