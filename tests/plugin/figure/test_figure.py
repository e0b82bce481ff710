import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QFileDialog

import napari_medfilters as mf
from napari_medfilters.plugin.figure.figure_dialog import FigureDialog, panels_on_screen
from napari_medfilters.plugin.figure.figure_layout import FigureOptions, draw_figure
from napari_medfilters.plugin.files.napari_io import read_layers
from napari_medfilters.plugin.files.opening import add_scans
from napari_medfilters.plugin.viewer.napari_internals import main_window
from tests.plugin.screen import click, picture

RAMP = np.add.outer(3 * np.arange(200), np.arange(300)).astype(np.int16)


@pytest.mark.parametrize("turned", [False, True])
def test_a_panel_has_the_zoom_window_and_orientation_of_the_screen(viewer, turned):
    viewer.add_image(RAMP, scale=(0.5, 0.25), translate=(9, 4), contrast_limits=(350, 520), colormap="gray_r")
    if turned:
        viewer.dims.order, viewer.scene.camera.orientation = (1, 0), ("towards", "up", "right")
    picture(viewer)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 50, 50), 30
    canvas, (panel,) = picture(viewer), panels_on_screen(viewer)
    assert panel.size / panel.size[0] == pytest.approx(np.divide(canvas.shape[:2], len(canvas)), rel=0.06)
    stretched = np.array(Image.fromarray(panel.colours).resize(canvas.shape[1::-1]))
    assert np.ptp(canvas) > 100
    assert abs(stretched - canvas).mean() < 4


def test_the_scale_bar_and_the_inset_are_true_to_size(viewer):
    viewer.add_image(RAMP, scale=(0.5, 0.25), units="mm")
    picture(viewer)
    viewer.reset_view()
    options = FigureOptions(inset=(0.2, 0.8), magnification=4)
    (axes,) = draw_figure(Figure(), panels_on_screen(viewer), options)
    (bar,), (label,), (inset,), (square,) = axes.lines, axes.texts, axes.child_axes, axes.patches
    assert (axes.get_xlim(), np.ptp(bar.get_xdata()), label.get_text()) == ((0, 75), 20, "20 mm")
    assert (np.mean(inset.get_ylim()), np.mean(inset.get_xlim())) == pytest.approx((20, 60))
    axes.figure.draw_without_rendering()
    assert inset.bbox.width == pytest.approx(4 * square.get_width() * axes.bbox.width / 75)
    assert not axes.get_title().strip()


def test_the_dialog_places_the_inset_and_saves_for_print(viewer, dock, qtbot, tmp_path, messages):
    mf.filter_layer(viewer.add_image(RAMP, name="DOE_JANE"), "mean_filter")
    click(dock("Scan view"), "Save figure…")
    dialog = main_window(viewer).findChild(FigureDialog)
    assert dialog.captions.value == "Original\nMean (size 3)"
    qtbot.waitUntil(lambda: bool(dialog._boxes), timeout=30_000)
    left, top, width, height = dialog._boxes[1]
    place = QPoint(round(left + width / 4), round(top + height / 2))
    qtbot.mouseClick(dialog, Qt.MouseButton.LeftButton, pos=dialog.picture.mapTo(dialog, place))
    assert dialog._content()[1].inset == pytest.approx((0.5, 0.25), abs=0.02)
    dialog.captions.value, dialog.width_mm.value, dialog.dpi.value = r"$\no{formula$", 127, 600
    dialog.save(tmp_path / "a.doc")
    qtbot.waitUntil(lambda: any("must end in" in message for message in messages()), timeout=30_000)
    dialog.save(tmp_path / "a.png")
    qtbot.waitUntil(lambda: "Saved" in messages()[-1], timeout=30_000)
    with Image.open(tmp_path / "a.png") as saved:
        assert (saved.width, round(saved.info["dpi"][0])) == (3000, 600)
    assert [file.name for file in tmp_path.iterdir()] == ["a.png"]


def test_compare_s_figure_is_zoomed_as_its_grid(viewer, dock, apply):
    source = viewer.add_image(RAMP)
    apply(widget := dock("Compare"), filters=["mean_filter"], removed=True)
    viewer.layers["Removed by Mean (size 3)"].contrast_limits, source.contrast_limits = (-7, 7), (100, 500)
    viewer.scene.camera.zoom = 20
    click(widget, "Save figure…")
    dialog = main_window(viewer).findChild(FigureDialog)
    _, mean = dialog._panels
    assert (mean.shown.image.limits, mean.below.shown.image.limits) == ((100, 500), (-7, 7))
    assert mean.size == pytest.approx(np.divide(viewer.canvas.viewbox_size(viewer.layers), 20), abs=2)
    dialog.reject()


def test_a_figure_never_replaces_an_open_scan(viewer, tmp_path, monkeypatch, messages, qtbot):
    mf.write(path := tmp_path / "scan.tif", RAMP)
    add_scans(viewer, read_layers(str(path)))
    monkeypatch.setattr(QFileDialog, "exec", lambda _: True)
    monkeypatch.setattr(QFileDialog, "selectedFiles", lambda _: [str(path)])
    dialog = FigureDialog(main_window(viewer), panels_on_screen(viewer))
    click(dialog._form, "Save…")
    assert ("is the file of an open scan" in messages()[-1], dialog.saving.busy) == (True, False)
    dialog.reject()
