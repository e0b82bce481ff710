"""Start napari as the `medfilters` command does."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import napari
from napari.utils.notifications import notification_manager, show_warning

import napari_medfilters as mf

from .files import read_layers, sample_ct


def launch(paths: Sequence[Path]) -> None:
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & set(os.environ):
        raise OSError(
            "there is no display to open a window on. Without one, use: medfilters denoise, or medfilters run"
        )
    viewer = make_viewer(paths)  # noqa: F841  (a viewer lives only as long as it is referred to)
    napari.run()


def make_viewer(paths: Sequence[Path]) -> napari.Viewer:
    earlier = len(notification_manager.records)
    layers = read_layers([str(path) for path in paths]) if paths else sample_ct()  # Fails before any window.
    notes = [record.message for record in notification_manager.records[earlier:]]
    try:
        from napari.qt import get_qapp

        from .opening import add_scans
    except ImportError as error:
        raise OSError(
            f'Qt could not be loaded ({error}). Install it with: pip install "napari[pyside6]"'
        ) from None
    viewer = napari.Viewer()
    add_scans(viewer, layers)
    viewer.window.add_plugin_dock_widget("napari-medfilters", "Auto denoise")
    get_qapp().processEvents()  # Lay the dock out, then fit the scan into what is left.
    viewer.reset_view()
    viewer.update_console({"mf": mf})
    for note in notes:  # Again, now that there is a window to show them in.
        show_warning(note)
    return viewer
