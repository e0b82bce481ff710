"""Start napari as the `medfilters` command does."""

import os
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import napari

import napari_medfilters as mf

from ..formats.storage.errors import FormatError
from ..formats.storage.zip_archives import containing_file
from ..scan.problems import Problem
from .files.napari_io import sample_ct


def launch(paths: Sequence[Path]) -> None:
    has_display = any(name in os.environ for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))
    if sys.platform == "linux" and not has_display:
        raise OSError(
            "there is no display to open a window on. Without one, use: medfilters denoise, or medfilters run"
        )
    viewer = make_viewer(paths)  # noqa: F841  (a viewer lives only as long as it is referred to)
    napari.run()


def make_viewer(paths: Sequence[Path]) -> napari.Viewer:
    """Open a viewer on `paths`, or on the sample CT. Returns once the scan or series chooser is shown."""
    for path in paths:
        if not containing_file(Path(path)).exists():  # Before any window.
            raise FormatError.of(Problem(path, "there is no such file or folder"))
    try:
        from napari.qt import get_qapp

        from .files.opening import add_scans, open_if_scans, open_paths
        from .parts.task_window import is_busy
        from .viewer import napari_internals
        from .viewer.viewer_extensions import extensions_of
    except ImportError as error:
        raise OSError(
            f'Qt could not be loaded ({error}). Install it with: pip install "napari[pyside6]"'
        ) from None
    from qtpy.QtCore import QEventLoop

    viewer = napari.Viewer()
    window = napari_internals.main_window(viewer)
    screen = window.screen()
    if screen is not None:
        window.setGeometry(screen.availableGeometry())  # Without a window manager, maximising does nothing.
    window.showMaximized()
    napari_internals.intercept_opening(viewer, partial(open_if_scans, viewer))
    for title in "Scan view", "Auto denoise":
        viewer.window.add_plugin_dock_widget(napari_internals.PLUGIN, title)
        get_qapp().processEvents()  # Lay the dock out, so that the scan is fitted into what is left.
    extensions_of(viewer).orients_new_scans = True
    viewer.update_console({"mf": mf})

    failures: list[str] = []
    if paths:
        open_paths(viewer, list(map(Path, paths)), failed=failures.append)
    else:
        add_scans(viewer, sample_ct())
    while window.isVisible() and is_busy(window):
        get_qapp().processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
    if failures:
        viewer.close()
        raise ValueError(failures[0])
    return viewer
