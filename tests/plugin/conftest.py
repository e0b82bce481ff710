"""A real viewer with the installed plugin."""

import napari
import pytest
from napari.settings import get_settings
from napari.utils.notifications import notification_manager

PATIENCE_MS = 180_000  # A first use compiles.


@pytest.fixture
def viewer(qtbot, monkeypatch):
    # napari's status thread copies the layer list, and a layer added just then loses its events.
    monkeypatch.setattr(get_settings().appearance, "update_status_based_on_layer", False)
    viewer = napari.Viewer()
    canvas = viewer.window._qt_viewer.canvas.native
    # Under Xvfb, napari crashes on removing layers, and some tests open no widget that would guard it.
    viewer.layers.events.removing.connect(lambda _: canvas.makeCurrent())
    # Drawing without a GPU is slow. So the canvas is drawn from a test's first `picture`, or at the end.
    canvas.setUpdatesEnabled(False)
    yield viewer
    canvas.grabFramebuffer()
    viewer.close()


@pytest.fixture
def messages():
    """Returns the notifications shown so far."""
    notification_manager.records.clear()
    return lambda: [record.message for record in notification_manager.records]


@pytest.fixture
def dock(viewer):
    return lambda name: viewer.window.add_plugin_dock_widget("napari-medfilters", name)[1]


@pytest.fixture
def settle(qtbot):
    def wait(widget):
        jobs = [widget._job, getattr(widget, "_preview_job", widget._job)]
        qtbot.wait(20)
        qtbot.waitUntil(lambda: not any(job.busy for job in jobs), timeout=PATIENCE_MS)

    return wait


@pytest.fixture
def apply(viewer, settle):
    """Sets a widget's controls, clicks Apply, and returns the top layer."""

    def click(widget, **values):
        for name, value in values.items():
            getattr(widget, name).value = value
        widget.apply_button.native.click()
        settle(widget)
        return viewer.layers[-1] if len(viewer.layers) else None

    return click
