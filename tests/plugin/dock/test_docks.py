"""What holds for every dock."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from npe2 import plugin_manager
from qtpy.QtCore import QUrl
from qtpy.QtGui import QCloseEvent
from qtpy.QtWidgets import QApplication

import napari_medfilters as mf
from napari_medfilters.plugin.parts import help_window
from napari_medfilters.plugin.viewer.napari_internals import main_window
from tests.formats.volumes import values

ROOT = Path(__file__).parents[3]
NOISY = mf.add_gaussian_noise(np.zeros((64, 64), np.float32), 10, rng=0)


def widgets():
    plugin_manager.discover()
    contributions = plugin_manager.get_manifest("napari-medfilters").contributions
    return [widget.display_name for widget in contributions.widgets]


def anchors(page):
    return set(re.findall('<a name="(.*?)"', help_window.as_html(page.read_text("utf-8"))))


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_all_docks_fit_a_small_screen_and_each_has_help(viewer, dock, qtbot, theme):
    viewer.theme, window = theme, main_window(viewer)
    viewer.add_image(values(3, 20, 30), name="A very long name " * 20)
    window.resize(1366, 700)
    for title in widgets():
        widget = dock(title)
        if hasattr(getattr(widget, "_form", None), "_fold"):
            widget._form._fold.frame.expand()
        qtbot.waitUntil(widget.native.isVisible)
        qtbot.wait(20)
        assert widget._docking.area.horizontalScrollBar().maximum() == 0, title
        assert widget.native.parent().windowTitle() == title
        address = QUrl(re.search('href="(.*?)"', widget._help.value)[1])
        page = Path(address.toLocalFile())
        assert address.fragment() in anchors(page) or page.name == "recipes.md", title
    assert (window.width(), window.height()) == (1366, 700)
    widget._help.native.linkActivated.emit("")
    assert "medfilters run" in window.findChild(help_window.Manual).pages.toPlainText()


@pytest.mark.parametrize("title", ["Perona-Malik diffusion", "Estimate noise", "Compare"])
def test_findings_go_with_their_image(viewer, dock, apply, title):
    other, layer = viewer.add_image(NOISY * 2), viewer.add_image(NOISY)
    widget = dock(title)

    def findings():
        return widget.table.rows()[1:] if title == "Compare" else widget._status.value

    for change in (
        lambda: setattr(layer, "data", NOISY + 1),
        lambda: setattr(widget.image, "value", other),
        viewer.layers.clear,
    ):
        apply(widget, **({"filters": ["mean_filter"]} if title == "Compare" else {}))
        assert findings()
        change()
        assert not findings()


@pytest.mark.parametrize("closed", ["dock", "window"])
@pytest.mark.parametrize("method", ["_debounce", "_throttle"])
def test_a_burst_is_one_call_and_none_comes_after_closing(viewer, dock, qtbot, monkeypatch, method, closed):
    widget, calls, window = dock("Mean"), [], main_window(viewer)
    request = getattr(widget, method)(lambda: calls.append("call"), 5)
    for _ in range(3):
        request()
    qtbot.waitUntil(lambda: calls == ["call"])

    request()
    if closed == "dock":
        viewer.window.remove_dock_widget(widget.native)
    else:  # The fixture needs the window, so it only gets the event, and declines.
        monkeypatch.setattr(type(window), "closeEvent", lambda _, event: event.ignore())
        QApplication.sendEvent(window, QCloseEvent())
        window.hide()
    request()
    qtbot.wait(100)
    assert calls == ["call"]

    if closed == "dock":
        viewer.window.add_dock_widget(widget)
    window.show()
    request()
    qtbot.waitUntil(lambda: len(calls) == 2)


def test_links_in_the_manual_lead_somewhere():
    for page in (ROOT / "docs").glob("*.md"):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)


def test_an_installed_wheel_finds_its_manual(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as content:
        content.extractall(tmp_path / "site")
    code = "from napari_medfilters.plugin.parts.help_window import folder; print(folder())"
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path / "site", capture_output=True, text=True, timeout=120
    )
    folder = Path(result.stdout.strip())
    assert folder.is_relative_to(tmp_path), result.stderr
    assert (folder / "viewer.md").is_file()
    assert (folder / "images/preview.jpg").is_file()


def test_removing_lower_layers_does_not_crash():
    code = """
import napari, numpy as np
from qtpy.QtTest import QTest
viewer = napari.Viewer()
_, widget = viewer.window.add_plugin_dock_widget("napari-medfilters", "Mean")
viewer.window.remove_dock_widget(widget.native)
for _ in range(3):
    for _ in range(4):
        viewer.add_image(np.eye(64))
    QTest.qWait(300)
    for _ in range(3):
        del viewer.layers[0]
    QTest.qWait(300)
print(len(viewer.layers))
viewer.close()
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout.strip()) == (0, "3"), result.stderr
