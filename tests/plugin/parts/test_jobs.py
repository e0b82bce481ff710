import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import QThreadPool

import napari_medfilters as mf
from napari_medfilters.core.engine.compile import compiler
from tests.scans import random_image

IMAGE = random_image((1500, 1500), "f4")


def test_cancel_stops_the_worker_and_adds_nothing(viewer, dock, qtbot, messages):
    viewer.add_image(IMAGE)
    widget = dock("Perona-Malik diffusion")
    widget.iterations.value = 100_000
    widget.apply()
    qtbot.waitUntil(lambda: widget._job.visible and widget._job._monitor.progress > 0.04, timeout=180_000)
    assert not widget.apply_button.enabled
    widget._job.cancel_button.native.click()
    assert (widget._job.visible, widget.apply_button.enabled) == (False, True)
    qtbot.waitUntil(lambda: QThreadPool.globalInstance().activeThreadCount() == 0)
    assert (len(viewer.layers), messages()) == (1, [])


@pytest.mark.parametrize("error", [ValueError("no good"), RuntimeError("no good")])
def test_a_failure_is_a_notification_and_leaves_no_bar(dock, settle, messages, error):
    def fail():
        raise error

    (widget := dock("Mean"))._job.start(fail, None)
    settle(widget)
    assert ["no good" in message for message in messages()] == [True]
    assert not widget._job.visible


def test_warnings_and_compiling_are_announced(dock, qtbot, settle, messages, monkeypatch):
    widget, seen = dock("Mean"), threading.Event()
    monkeypatch.setattr(compiler, "started", compiler.started + 1)
    widget._job.start(lambda: (seen.wait(60), np.float32(1) / 0), lambda *_: None)
    qtbot.waitUntil(lambda: "Compiling" in widget._job._bar.native.text())
    seen.set()
    settle(widget)
    assert "divide by zero" in messages()[0]
    assert not widget._job.visible


def test_bad_input_is_a_message(viewer, dock, apply, messages):
    widget = dock("Median")
    assert "No image is open" in widget._hint.value
    assert not widget.apply_button.enabled
    viewer.add_image(IMAGE[:20, :20])
    apply(widget, size=4)
    apply(widget, size=3, region=viewer.add_shapes())
    missing = viewer.add_image(IMAGE[:20, :20].copy())
    missing.data[:] = np.nan
    apply(widget, region=None)
    for message, cause in zip(
        messages(), ["must be an odd", "covers no pixel", "no finite pixel"], strict=True
    ):
        assert cause in message
    assert len(viewer.layers) == 3


def test_changing_the_layer_during_a_job_is_harmless(viewer, dock, settle):
    layer = viewer.add_image(IMAGE, name="before", scale=(2, 2))
    (widget := dock("Median")).apply()
    layer.name, layer.scale, layer.data = "after", (5, 5), IMAGE[:9]
    viewer.layers.remove(layer)
    settle(widget)
    (result,) = viewer.layers
    assert (result.name, result.scale.tolist()) == ("Median (size 3) of before", [2, 2])
    assert_array_equal(result.data, mf.median_filter(IMAGE))


@pytest.mark.parametrize(
    "ending", ["viewer.window.remove_dock_widget(dock); viewer.close()", "viewer.close()"]
)
def test_closing_during_a_long_job_exits_cleanly(ending):
    code = f"""
import napari, numpy as np
from qtpy.QtCore import QTimer
viewer = napari.Viewer()
viewer.add_image(np.random.default_rng(0).random((8, 1000, 1000), np.float32))
dock, widget = viewer.window.add_plugin_dock_widget("napari-medfilters", "Perona-Malik diffusion")
widget.iterations.value = 100_000
widget.apply()
def close():
    {ending}
QTimer.singleShot(1500, close)
napari.run()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
