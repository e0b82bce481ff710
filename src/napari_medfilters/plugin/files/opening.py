"""Open scans with our reader, in a worker. napari's own claims them too, but may show the wrong pixels."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

import napari
from napari.layers import Image, Layer
from napari.utils.history import get_open_history, update_open_history
from napari.utils.notifications import show_error
from qtpy.QtWidgets import QFileDialog

from ...core.engine.monitor import share
from ...formats.arrays.pixel_loading import Loader
from ...formats.dicom import reload_scan
from ...formats.file_discovery import holds_scans, read_file
from ...formats.file_formats import format_of
from ...formats.reading import announce, read_found
from ...scan.model import SPACE, Scan
from ...scan.problems import Problem
from ..layers.contrast_limits import fitting_limits
from ..layers.history import open_scans
from ..layers.units import conversion
from ..parts.task_window import TaskWindow
from ..viewer.napari_internals import main_window, unwrapped
from ..viewer.viewer_extensions import extensions_of
from ..viewer.window_level import widen_slider
from .napari_io import LayerData, as_layers, find_scans
from .series_chooser import ListedScan, SeriesChooser, list_entries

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
    if top is not None:
        _go_to_middle(viewer, top)
        extensions_of(viewer).show_upright(top)


def _go_to_middle(viewer: napari.Viewer, layer: Image) -> None:
    """Show the middle slice of the first volume, which is what the window was chosen for."""
    voxel = [0] * layer.ndim
    for axis, label in enumerate(layer.axis_labels):
        if label in SPACE:
            voxel[axis] = (layer.data.shape[axis] - 1) // 2
    to_viewer_units = conversion(layer.units, viewer.layers.units, layer.ndim)
    *position, _ = to_viewer_units @ [*layer.data_to_world(voxel), 1]
    other_axes = viewer.dims.point[: -layer.ndim]
    viewer.dims.point = (*other_axes, *position)


def open_paths(
    viewer: napari.Viewer,
    paths: list[Path],
    make_room: Callable[[], None] = lambda: None,
    failed: Callable[[str], None] = show_error,
) -> None:
    """Open scans, with a chooser if there are several. `make_room` runs between reading and adding."""
    window = main_window(viewer)
    others = open_scans(viewer)
    subject = paths[0].name if len(paths) == 1 else f"{len(paths)} files"
    title = f"Opening {subject}…"

    def loaded(scans: Sequence[Scan]) -> list[LayerData]:
        return as_layers(_load_pixels(scans), others)

    def look() -> tuple[list[LayerData], list[ListedScan]]:
        """Return either the layers to add, or the scans to choose from."""
        with share(_LISTING_SHARE):
            scans = _list_scans(paths)
        if len(scans) == 1 or _were_named(scans, paths):
            return loaded(scans), []
        return [], list_entries(scans)

    def add(layers: list[LayerData]) -> None:
        make_room()
        add_scans(viewer, layers)

    def add_or_ask(found: tuple[list[LayerData], list[ListedScan]]) -> None:
        layers, entries = found
        if not entries:
            add(layers)
            return
        chooser = SeriesChooser(window, entries)
        chooser.accepted.connect(lambda: load(chooser.ticked))
        chooser.finished.connect(chooser.deleteLater)
        chooser.open()

    def load(scans: list[Scan]) -> None:
        TaskWindow(window, title, work=lambda: loaded(scans), done=add)

    TaskWindow(window, title, work=look, done=add_or_ask, failed=failed)


def _list_scans(paths: list[Path]) -> list[Scan]:
    """Return lazy scans, reading only headers. A scan's own warnings wait until it is loaded."""
    scans, skipped = read_found(paths, find_scans(paths), Loader(lazy=True))
    announce([], skipped)
    return scans


def _were_named(scans: Sequence[Scan], paths: list[Path]) -> bool:
    """Whether the user has picked each by its file, so that there is nothing left to choose."""
    named = {path.absolute() for path in paths}
    for scan in scans:
        first = scan.files[0]
        is_dicom_series = format_of(first) is None and len(scan.files) > 1
        if is_dicom_series or first not in named:
            return False
    return True


def _load_pixels(scans: Sequence[Scan]) -> list[Scan]:
    loader = Loader(None)
    loaded: list[Scan] = []
    skipped: list[Problem] = []
    for done, scan in enumerate(scans):
        with share(1 / (len(scans) - done)):
            file_format = format_of(scan.files[0])
            if file_format:
                loaded.append(read_file(scan.files[0], file_format, loader))
            else:
                loaded += reload_scan(scan, loader, skipped)
    return announce(loaded, skipped)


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
    if names:
        _open(viewer, names)


def open_folder(viewer: napari.Viewer) -> None:
    start = get_open_history()[0]
    folder = QFileDialog.getExistingDirectory(main_window(viewer), "Open a folder of scans", start)
    if folder:
        _open(viewer, [folder])


def _open(viewer: napari.Viewer, names: list[str]) -> None:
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

    paths = [Path(str(layer.source.path)) for layer in layers]
    distinct_paths = list(dict.fromkeys(paths))
    open_paths(viewer, distinct_paths, make_room=remove_old)
