"""Several filters side by side, with their scores."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import napari
import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image, Layer, Shapes
from numpy.typing import NDArray

from ...core.filter_catalog import COMPARED_FIRST, FILTERS, IMAGE_FILTERS
from ...pipeline.fitting import SLICES
from ...pipeline.precompile.precompiler import precompiler
from ...pipeline.steps import Step
from ..dock.dock_widget import DockWidget
from ..figure.figure_dialog import FigureDialog, write_panels
from ..figure.figure_layout import FigureOptions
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
        self._arrange: Callable[[Comparison], None] = lambda _: None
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
        self._forget_findings_on_change(self.image)
        self.image.changed.connect(self.layers.reset_choices)
        for chooser in self.image, self.reference, self.region:
            chooser.changed.connect(self._refresh)
        self.removed.changed.connect(self._on_removed)
        self.profile.changed.connect(self._plot)
        self._tabs.currentChanged.connect(lambda _: self._plot())
        for emitter in self._viewer.dims.events.point, self._viewer.events.theme:
            self._listen(emitter, self._plot)
        self._listen(self._viewer.dims.events.point, self._grid.draw_outlines)
        self._extensions.changed.connect(self._debounce(self._on_view).start)
        self.image.changed.connect(self._warm_up)
        self.filters.ticked.connect(lambda _: self._warm_up())
        self._warm_up()

    def _steps(self) -> list[Step]:
        return [Step.checked(name, {"axes": SLICES}) for name in self.filters.value]

    def _warm_up(self) -> None:
        if self.image.value is not None:
            source = LayerSnapshot.of(self.image.value)
            precompiler.request(self._steps(), source.data.dtype, source.rgb)

    def _make_inputs(self) -> None:
        self.image = self._layer_chooser("image", "The input to all ticked filters.")
        if (original := _unfiltered(self.image.value)) in self.image.choices:
            self.image.value = original
        titles = [(declaration.title, name) for name, declaration in IMAGE_FILTERS.items()]
        self.filters = Checklist(lambda: titles, columns=2, tooltip="Filters to run, slice by slice.")
        self.filters.value = list(COMPARED_FIRST)
        self.layers = self._layer_checklist(
            self._comparable, "Results that you already have.", lambda _: False
        )
        self.reference = self._reference_chooser(self.image)
        self.region = self._region_chooser("region", "Where to score; without a reference, for SNR and CNR.")
        self.background = self._region_chooser(
            "background", "What the region is contrasted with, for CNR.", "None"
        )

    def _make_results(self) -> None:
        self.table = ScoreTable(unshown=("Data range",))
        tooltip = "Save the grid for print, with the zoom and window on screen."
        self.table.buttons.append(button("Save figure…", tooltip, self.save_figure))
        self.profile = self._layer_chooser(
            "profile", "The last line or path drawn in a Shapes layer.", Shapes, "Middle row"
        )
        self._profile_plot, self._histogram_plot, self._tabs = Plot(), Plot(), FittingTabs()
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
        self._background_row.visible, self.layers.visible = self.background.enabled, bool(self.layers.choices)
        self.leave_button.enabled = bool(self._grid.linked)

    def _forget_findings(self) -> None:
        self._job.cancel()
        self.leave_grid()
        self._comparison, self._results.visible = None, False
        self.table.fill([])

    @notifying
    def apply(self) -> None:
        source, shown = self._source(self.image), [self.image.value, *self.layers.value]
        axes = source.shown_axes(self._viewer)
        request = CompareRequest(
            source,
            [source.fitted([step])[0] for step in self._steps()],
            [LayerSnapshot.of(layer) for layer in self.layers.value],
            None if self.reference.value is None else self._source(self.reference),
            self._region(self.region),
            self._region(self.background) if self.background.enabled else Region.of(None),
            axes,
            self.removed.value,
        )
        if not request.steps and not request.others:
            raise ValueError("Tick at least one filter or layer to compare.")

        existing = [shown[0], *[None] * len(request.steps), *shown[1:]]
        arrange = partial(self._grid.enter, existing=existing, reference=self.reference.value)

        def done(comparison: Comparison, _: object) -> None:
            self._arrange = lambda comparison: arrange(comparison, drawn=self._drawn())
            self._show(comparison)
            self._results.visible = True
            self.table.fill([entry.row for entry in comparison.entries])
            self._plot()
            if request.with_removed != self.removed.value:  # It was clicked in the meantime.
                self._on_removed()

        self._job.start(lambda: compare(request), done)

    def _drawn(self) -> list[Layer]:
        choosers = [self.region, self.profile, *([self.background] if self.background.enabled else [])]
        return [chooser.value for chooser in choosers if chooser.value is not None]

    def _show(self, comparison: Comparison) -> None:
        self._comparison = comparison
        self._extensions.front_dock = self  # A preview has no place in the grid.
        self._arrange(comparison)
        self._on_layers()

    def _on_removed(self) -> None:
        if (comparison := self._comparison) is None or not self._grid.linked or self._job.busy:
            return
        wanted = self.removed.value

        def done(changed: Comparison, _: object) -> None:
            self._show(changed)
            if wanted != self.removed.value:
                self._on_removed()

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
        entries = self._comparison.entries
        entries = [
            replace(
                entry,
                image=self._grid.as_shown(entry.image),
                removed=entry.removed and self._grid.as_shown(entry.removed),
            )
            for entry in entries
        ]
        return entries, entries[0].image.shown_index(self._viewer)

    def _plot(self) -> None:
        page = self._tabs.currentWidget()
        if page is self.table.native or self._comparison is None:
            return
        if self._viewer.dims.ndim < len(self._comparison.entries[0].image.shape):
            return
        entries, index = self._as_shown()
        if page is self._profile_page.native:
            line = self._line(entries[0].image, index)
            self._profile_plot.redraw(
                self._viewer, lambda axes: compare_figures.plot_profile(axes, entries, index, line)
            )
        else:
            plot = partial(compare_figures.plot_histograms, entries=entries, index=index)
            self._histogram_plot.redraw(self._viewer, plot)

    def _line(self, source: LayerSnapshot, index: SliceIndex) -> NDArray | None:
        layer = self.profile.value
        if layer is None:
            return None
        layer.events.data.connect(self._plot)
        region = self._region(self.profile)
        if not region.lines:
            return None
        points = region.in_pixels(region.lines[-1], source)
        points = np.pad(points, ((0, 0), (len(index) - points.shape[1], 0)))
        return points[:, plane_axes(index)]

    @notifying
    def save_figure(self) -> None:
        panels = compare_figures.panels(self._as_shown()[0], self._viewer)
        FigureDialog(main_window(self._viewer), panels).show()

    @notifying
    def save_panel(self, path: Path) -> None:
        """Save the figure as the dialog first offers it."""
        panels = compare_figures.panels(self._as_shown()[0], self._viewer)
        write_panels(panels, FigureOptions([panel.caption for panel in panels]), Path(path))


def _unfiltered(layer: Image | None) -> Image | None:
    """Return the layer before any filters. Added noise stays, because the filters are to remove it."""
    steps = () if layer is None else history_of(layer.metadata).steps
    if layer is None or not steps or steps[-1].name not in FILTERS:
        return layer
    return _unfiltered(lineage_of(layer).source) or layer
