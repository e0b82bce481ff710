"""Several filters side by side, with their scores."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui.widgets import CheckBox, Container
from napari.layers import Image, Shapes
from numpy.typing import NDArray
from qtpy.QtWidgets import QTabWidget

from ...core.catalog import FILTERS
from ...formats.disk import replacing
from ...recipes.steps import Step
from .. import figures
from ..comparison import Entry, Request, compare
from ..regions import Region, into_image, shown_units
from ..sources import Source, to_world
from .base import DockWidget, button, group, notifying
from .plots import Plot
from .table import Checklist, ScoreTable


class Compare(DockWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer, "See filters side by side. Ticked filters run with their defaults.")
        self.image = self._layer_chooser("image", "The input to all ticked filters.")
        titles = [(declaration.title, name) for name, declaration in FILTERS.items()]
        self.filters = Checklist(
            lambda: titles, ticked_when_new=False, tooltip="Filters to run, slice by slice."
        )
        self.filters.value = ["denoise", "median_filter", "perona_malik"]
        self._made: dict[str, Image] = {}
        self._names: dict[str, str] = {}
        self.layers = Checklist(
            self._comparable, ticked_when_new=False, height=56, tooltip="Results that you already have."
        )
        self._choosers.append(self.layers)
        self.reference = self._layer_chooser("reference", "A clean image, for PSNR and SSIM.", nothing="None")
        self.region = self._region_chooser("region", "Where to score; without a reference, for SNR and CNR.")
        self.background = self._region_chooser(
            "background", "What the region is contrasted with, for CNR.", "None"
        )
        self.profile = self._layer_chooser(
            "profile", "The last line or path drawn in a Shapes layer.", Shapes, "Middle row"
        )
        self.removed = CheckBox(
            text="Show the removed part", tooltip="Input minus result. It should show no anatomy."
        )
        self.apply_button = button("Apply", "Run the filters, and show the grid and scores.", self.apply)
        self.table = ScoreTable(self._ask_save_path)
        ask = lambda: self.save_panel(self._ask_save_path("Save the panel", "comparison.png"))  # noqa: E731
        self.table.buttons.append(
            button("Save PNG…", "Save the slice on screen as a figure, at 300 dpi.", ask)
        )
        self._entries: list[Entry] = []
        self._hidden: list[Any] = []
        self._linked: list[Image] = []
        self._labelled: list[Image] = []
        self._profile_plot, self._histogram_plot, self._tabs = Plot(), Plot(), QTabWidget()
        self._results: Container = Container(labels=False, visible=False)
        self._results.margins = (0, 0, 0, 0)
        self._results.native.layout().addWidget(self._tabs)
        for title, page in (
            ("Table", self.table.native),
            ("Profile", self._profile_plot),
            ("Histogram", self._histogram_plot),
        ):
            self._tabs.addTab(page, title)
        self.leave_button = button(
            "Leave grid", "Back to one view. The results stay as layers.", self.leave_grid
        )
        self.filters.label, self.layers.label = "Filters", "Layers"
        choosers = (
            self.image,
            self.filters,
            self.layers,
            self.reference,
            self.region,
            self.background,
            self.profile,
        )
        buttons = group(self.apply_button, self.leave_button, layout="horizontal")
        self.finish(
            group(*choosers, labels=True),
            self.removed,
            buttons,
            self._results,
            needs_image=[self.apply_button],
        )
        self.image.changed.connect(self.layers.reset_choices)
        for chooser in self.reference, self.region:
            chooser.changed.connect(self._refresh)
        self.profile.changed.connect(self._plot)
        self._tabs.currentChanged.connect(lambda _: self._plot())
        for emitter in self._viewer.dims.events.point, self._viewer.events.theme:
            self._listen(emitter, self._plot)

    def _comparable(self) -> list[tuple[str, Any]]:
        image = self.image.value
        others = [
            layer
            for layer in self._layers()
            if image is not None and layer not in (image, *self._made.values())
        ]
        return [(layer.name, layer) for layer in others if layer.data.shape == image.data.shape]

    def _refresh(self) -> None:
        super()._refresh()
        self.background.enabled = self.reference.value is None and self.region.value is not None
        self.leave_button.enabled = bool(self._linked)

    @notifying
    def apply(self) -> None:
        source, shown = self._source(self.image), [self.image.value, *self.layers.value]
        axes = source.shown_axes(self._viewer)
        request = Request(
            source,
            [Step.checked(name, {"axes": axes}) for name in self.filters.value],
            [Source.of(layer) for layer in self.layers.value],
            None if self.reference.value is None else self._source(self.reference),
            self._region(self.region),
            self._region(self.background) if self.background.enabled else Region.of(None),
            axes,
            self.removed.value,
        )
        if not request.steps and not request.others:
            raise ValueError("Tick at least one filter or layer to compare.")

        def done(entries: list[Entry], _: object) -> None:
            self._entries = entries
            self._show_grid(entries, [shown[0], *[None] * len(request.steps), *shown[1:]])
            self.table.fill([entry.row for entry in entries])
            self._results.visible = True
            self._plot()

        self._job.start(lambda: compare(request), done)

    def _show_grid(self, entries: list[Entry], existing: list[Image | None]) -> None:
        self.leave_grid()
        viewer = self._viewer
        layers = [
            layer
            if layer is not None and layer in viewer.layers
            else self._show(replace(entry.image, name=entry.title))
            for entry, layer in zip(entries, existing, strict=True)
        ]
        removed = [self._show(entry.removed) for entry in entries if entry.removed]
        self._hidden = [layer for layer in viewer.layers if layer.visible and layer not in layers + removed]
        for layer in self._hidden:
            layer.visible = False
        for layer in layers + removed:
            layer.visible = layer.name_overlay.visible = True
            layer.name_overlay.font_size = 10
        self._linked = [layer for layer, entry in zip(layers, entries, strict=True) if entry.same_units]
        for layer in self._linked[1:]:
            layer.contrast_limits = layers[0].contrast_limits
        if len(self._linked) > 1:
            viewer.layers.link_layers(self._linked, ["contrast_limits"])
        self._labelled = layers + removed
        viewer.canvas.grid.enabled = True
        viewer.reset_view()
        self._on_layers()

    def _show(self, image: Source) -> Image:
        """Comparing the same input again reuses the layers, unless the user has renamed one to keep it."""
        key = repr((self._entries[0].image.name, image.name, image.data.shape, image.placement))
        layer = self._made.get(key)
        if layer is not None and layer in self._viewer.layers and layer.name == self._names[key]:
            image.show_in(layer)
        else:
            layer = self._made[key] = self._add(image, select=False)
        self._names[key] = layer.name
        return layer

    def _stop(self) -> None:
        super()._stop()
        self.leave_grid()

    def leave_grid(self) -> None:
        if not self._linked:
            return
        self._viewer.layers.unlink_layers(self._linked, ["contrast_limits"])
        for layer in self._labelled:
            layer.name_overlay.visible = False
            layer.visible = layer not in self._made.values()
        for layer in self._hidden:
            layer.visible = True
        self._linked, self._hidden = [], []
        self._viewer.canvas.grid.enabled = False
        self._viewer.reset_view()
        self._refresh()

    def _as_shown(self) -> tuple[list[Entry], tuple[Any, ...]]:
        """The entries under the window that is on screen now, and the slice that is."""
        entries = self._entries
        if self._linked:
            limits = tuple(self._linked[0].contrast_limits)
            entries = [
                replace(e, image=replace(e.image, limits=limits)) if e.same_units else e for e in entries
            ]
        return entries, entries[0].image.shown_index(self._viewer)

    def _plot(self) -> None:
        page: Any = self._tabs.currentWidget()
        if (
            page is self.table.native
            or not self._entries
            or self._viewer.dims.ndim < len(self._entries[0].image.shape)
        ):
            return
        entries, index = self._as_shown()
        if page is self._profile_plot:
            page.redraw(
                self._viewer, lambda axes: figures.plot_profile(axes, entries, index, self._line(index))
            )
        else:
            page.redraw(self._viewer, lambda axes: figures.plot_histograms(axes, entries, index))

    def _line(self, index: tuple[Any, ...]) -> NDArray | None:
        layer = self.profile.value
        if layer is None:
            return None
        layer.events.data.connect(self._on_line)
        lines = [
            points
            for kind, points in zip(layer.shape_type, layer.data, strict=True)
            if kind in ("line", "path")
        ]
        if not lines:
            return None
        to_image = into_image(to_world(layer), shown_units(layer, self._viewer), self._entries[0].image)
        points = lines[-1] @ to_image[:-1, :-1].T + to_image[:-1, -1]
        points = np.pad(points, ((0, 0), (len(index) - points.shape[1], 0)))
        return points[:, [isinstance(at, slice) for at in index]]

    def _on_line(self, _: Any) -> None:
        self._plot()

    @notifying
    def save_panel(self, path: Path | None) -> None:
        if path is not None:
            with replacing(Path(path)) as temporary:
                figures.panel(*self._as_shown()).savefig(
                    temporary, format="png", dpi=300, facecolor="white", bbox_inches="tight"
                )
