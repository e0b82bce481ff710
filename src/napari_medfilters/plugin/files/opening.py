"""Open scans with our reader, in a worker. napari's own claims them too, but may show the wrong pixels."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

import napari
from napari.layers import Layer
from napari.utils.history import get_open_history, update_open_history
from napari.utils.notifications import show_error
from qtpy.QtWidgets import QFileDialog

from ...core.engine.monitor import share
from ...formats.file_discovery import holds_scans
from ...scan.model import SPACE, Scan
from ..layers.contrast_limits import fitting_limits
from ..layers.history import open_scans
from ..layers.units import conversion
from ..parts.task_window import TaskWindow
from ..viewer.napari_internals import main_window, unwrapped
from ..viewer.viewer_extensions import extensions_of
from ..viewer.window_level import widen_slider
from . import study_listing
from .napari_io import LayerData, as_layers
from .series_chooser import SeriesChooser

_LISTING_SHARE = 0.3  # Of the progress.


def add_scans(viewer: napari.Viewer, layers: Sequence[LayerData]) -> None:
    top = None
    for data, settings, kind in layers:
        if kind == "labels":
            viewer.add_labels(data, **settings)
            continue
        top = viewer.add_image(data, **settings)
        if not top.rgb:
            widen_slider(top, fitting_limits(data, rgb=False))
    if top is None:
        return
    # The middle slice of the first volume, which is what the window was chosen for.
    middle = [
        (size - 1) // 2 if label in SPACE else 0
        for label, size in zip(top.axis_labels, top.data.shape, strict=False)
    ]
    as_shown = conversion(top.units, viewer.layers.units, top.ndim) @ [*top.data_to_world(middle), 1]
    viewer.dims.point = (*viewer.dims.point[: -top.ndim], *as_shown[:-1])
    extensions_of(viewer).show_upright(top)


def open_paths(
    viewer: napari.Viewer,
    paths: list[Path],
    make_room: Callable[[], None] = lambda: None,
    failed: Callable[[str], None] = show_error,
) -> None:
    """Open scans, with a chooser if there are several. `make_room` runs between reading and adding."""
    window, others = main_window(viewer), open_scans(viewer)
    title = f"Opening {paths[0].name}…" if len(paths) == 1 else f"Opening {len(paths)} files…"

    def loaded(scans: Sequence[Scan]) -> list[LayerData]:
        return as_layers(study_listing.load(scans), others)

    def look() -> tuple[list[LayerData], list[study_listing.ListedScan]]:
        with share(_LISTING_SHARE):
            scans = study_listing.list_scans(paths)
        if len(scans) == 1 or study_listing.were_named(scans, paths):
            return loaded(scans), []
        return [], study_listing.describe(scans)

    def add(layers: list[LayerData]) -> None:
        make_room()
        add_scans(viewer, layers)

    def add_or_ask(found: tuple[list[LayerData], list[study_listing.ListedScan]]) -> None:
        layers, entries = found
        if not entries:
            add(layers)
            return
        chooser = SeriesChooser(window, entries)
        chooser.accepted.connect(lambda: load(chooser.ticked))
        chooser.finished.connect(chooser.deleteLater)
        chooser.open()

    def load(scans: list[Scan]) -> None:
        TaskWindow(window, title, lambda: loaded(scans), add)

    TaskWindow(window, title, look, add_or_ask, failed)


def open_if_scans(viewer: napari.Viewer, names: list[str]) -> bool:
    """Open the paths if they hold scans, and return whether they do."""
    paths = list(map(Path, names))
    is_ours = any(map(holds_scans, paths))
    if is_ours:
        open_paths(viewer, paths)
    return is_ours


def open_files(viewer: napari.Viewer) -> None:
    start = get_open_history()[0]
    names, _ = QFileDialog.getOpenFileNames(main_window(viewer), "Open scan files or a zip", start)
    _open(viewer, names)


def open_folder(viewer: napari.Viewer) -> None:
    start = get_open_history()[0]
    folder = QFileDialog.getExistingDirectory(main_window(viewer), "Open a folder of scans", start)
    _open(viewer, [folder] if folder else [])


def _open(viewer: napari.Viewer, names: list[str]) -> None:
    if names:
        update_open_history(names[0])
        open_paths(unwrapped(viewer), list(map(Path, names)))


@lru_cache(maxsize=1024)
def _is_scan(path: str) -> bool:
    return holds_scans(Path(path))


def foreign_layers(viewer: napari.Viewer) -> list[Layer]:
    """Scans that napari's own reader has opened."""
    return [
        layer
        for layer in viewer.layers
        if layer.source.reader_plugin == "napari" and layer.source.path and _is_scan(str(layer.source.path))
    ]


def reopen(viewer: napari.Viewer) -> None:
    """Replace layers from napari's own reader by ours. The old ones stay if reading fails."""
    layers = foreign_layers(viewer)

    def remove_old() -> None:
        for layer in layers:
            if layer in viewer.layers:
                viewer.layers.remove(layer)

    open_paths(viewer, list(dict.fromkeys(Path(str(layer.source.path)) for layer in layers)), remove_old)
