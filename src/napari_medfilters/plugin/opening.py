"""Menu commands that open scans with our reader. napari's own claims them too, but drops the spacing."""

from collections.abc import Sequence

import napari
from napari.layers import Image
from napari.utils.notifications import show_error
from qtpy.QtWidgets import QApplication, QFileDialog

from ..formats.errors import FormatError
from ..formats.scan import SPACE
from .files import LayerData, fitting_limits, read_layers


def add_scans(viewer: napari.Viewer, layers: Sequence[LayerData]) -> None:
    for data, settings, kind in layers:
        if kind == "labels":
            viewer.add_labels(data, **settings)
            continue
        layer = viewer.add_image(data, **settings)
        if not layer.rgb:
            widen_slider(layer, fitting_limits(data, rgb=False))
    # The middle slice of the first volume, which is what the window was chosen for.
    axes = zip(viewer.dims.axis_labels, viewer.dims.nsteps, strict=True)
    viewer.dims.current_step = tuple((steps - 1) // 2 if label in SPACE else 0 for label, steps in axes)


def widen_slider(layer: Image, limits: tuple[float, float]) -> None:
    """Let the contrast slider reach these values too."""
    low, high = layer.contrast_limits_range
    layer.contrast_limits_range = min(low, limits[0]), max(high, limits[1])


def open_files(viewer: napari.Viewer) -> None:
    _open(viewer, QFileDialog.getOpenFileNames(QApplication.activeWindow(), "Open scan files or a zip")[0])


def open_folder(viewer: napari.Viewer) -> None:
    folder = QFileDialog.getExistingDirectory(QApplication.activeWindow(), "Open a folder of scans")
    _open(viewer, [folder] if folder else [])


def _open(viewer: napari.Viewer, paths: list[str]) -> None:
    try:
        if paths:
            add_scans(viewer, read_layers(paths))
    except FormatError as error:
        show_error(str(error))
