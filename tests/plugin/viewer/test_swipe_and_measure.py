"""The key that shows the source, the swipe line, and measuring in drawn regions."""

import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QApplication

import napari_medfilters as mf
from napari_medfilters.plugin.viewer.napari_internals import canvas_widget
from tests.formats.dicom.builders import write_series
from tests.formats.volumes import values
from tests.plugin.screen import OURS, click, draw, picture

VOLUME = values(6, 20, 30)
IN_MM = {"scale": (2.5, 0.5, 0.75), "units": ("mm",) * 3}


def red_source_under_green_result(viewer, shape):
    source = viewer.add_image(np.ones(shape), colormap="red", contrast_limits=(0, 1))
    mf.filter_layer(source, "mean_filter").colormap = "green"


def colours(viewer):
    """Along the middle of the canvas."""
    canvas = picture(viewer)
    row = canvas[len(canvas) // 2]
    return "".join("rgb"[row[round(share * len(row))].argmax()] for share in (0.3, 0.45, 0.55, 0.7))


def test_a_held_key_shows_the_source(viewer, dock, qtbot):
    dock("Mean")
    red_source_under_green_result(viewer, (20, 60))
    qtbot.keyPress(canvas_widget(viewer), Qt.Key.Key_H)
    assert colours(viewer) == "rrrr"
    qtbot.keyRelease(canvas_widget(viewer), Qt.Key.Key_H)
    assert colours(viewer) == "gggg"


@pytest.mark.parametrize(
    ("shape", "order", "horizontal"), [((20, 60), (0, 1), "right"), ((60, 5, 20), (1, 2, 0), "left")]
)
def test_the_source_is_left_of_the_swipe_line(viewer, dock, qtbot, shape, order, horizontal):
    widget = dock("Mean")
    red_source_under_green_result(viewer, shape)
    viewer.dims.order, viewer.scene.camera.orientation = order, ("towards", "down", horizontal)
    viewer.reset_view()
    widget.swipe.value = True
    assert colours(viewer) == "rrgg"
    viewer.scene.camera.zoom *= 3
    viewer.scene.camera.center = np.add(viewer.scene.camera.center, (0, 0, 5))
    assert colours(viewer) == "rrgg"
    line = widget._extensions.swipe
    canvas = canvas_widget(viewer)
    qtbot.mousePress(line, Qt.MouseButton.LeftButton)
    qtbot.mouseMove(line, line.mapFrom(canvas, QPoint(round(0.6 * canvas.width()), 200)))
    qtbot.mouseRelease(line, Qt.MouseButton.LeftButton)
    assert colours(viewer) == "rrrg"
    viewer.layers[-1].data = np.ones(shape, np.uint8)
    assert colours(viewer) == "rrrg"
    widget.swipe.value = False
    assert colours(viewer) == "gggg"


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_a_region_is_drawn_with_the_mouse_and_filtered(viewer, dock, apply, order):
    viewer.add_image(VOLUME, **IN_MM)
    viewer.dims.order, widget = order, dock("Mean")
    picture(viewer)
    viewer.reset_view()
    click(widget, "Draw region")
    region = viewer.layers.selection.active
    draw(viewer, (0.4, 0.4), (0.6, 0.6))
    assert (widget.region.value, region.shape_type, region.face_color[0, 3]) == (region, ["ellipse"], 0)
    changed = np.argwhere(apply(widget).data != VOLUME)
    assert set(changed[:, order[0]]) == {viewer.dims.current_step[order[0]]}
    assert 5 < len(changed) < 100


def test_measure_is_live_and_copies_its_table(viewer, dock, qtbot):
    source = viewer.add_image(VOLUME, name="=scan", **IN_MM)
    smooth, widget = mf.filter_layer(source, "mean_filter"), dock("Measure")
    click(widget, "Draw region")
    region = viewer.layers.selection.active

    def box(z, right):
        return [[z, 1.5, 3.5], [z, 1.5, right - 0.5], [z, 9.5, right - 0.5], [z, 9.5, 3.5]]

    def expected(number, z, right):
        parts = [(layer.name, layer.data[z, 2:10, 4:right]) for layer in (source, smooth)]
        return [
            pytest.approx(
                [number, name, part.mean(), part.std(), part.min(), part.max(), part.size * 0.375, f"{z}"]
            )
            for name, part in parts
        ]

    region.add_rectangles([box(2, 14), box(4, 9)])
    qtbot.waitUntil(lambda: widget.table.rows()[1:] == expected(1, 2, 14) + expected(2, 4, 9))
    region.data = [np.array(box(3, 20))]
    qtbot.waitUntil(lambda: widget.table.rows()[1:] == expected(1, 3, 20))
    click(widget, "Copy")
    header, first, _ = QApplication.clipboard().text().splitlines()
    assert header.split("\t") == ["Shape", "Layer", "Mean", "SD", "Min", "Max", "Area (mm²)", "Slice"]
    assert first.startswith("1\t'=scan\t")


def test_an_unknown_spacing_gives_an_area_in_pixels(viewer, dock, qtbot):
    viewer.add_image(VOLUME)
    viewer.add_shapes([[[0.5, 0.5], [4.5, 3.5]]], shape_type="rectangle")
    table = dock("Measure").table
    viewer.dims.set_current_step(0, 5)
    qtbot.waitUntil(lambda: [row[2] for row in table.rows()[1:]] == [VOLUME[5, 1:5, 1:4].mean()])
    assert [row[-2:] for row in table.rows()] == [["Area (px)", "Slice"], [12, "5"]]


def test_measure_names_units_and_slice_and_measures_a_line(viewer, dock, qtbot, tmp_path):
    write_series(tmp_path / "ct", VOLUME, PixelSpacing=[0.5, 0.75])
    (ct,), widget = viewer.open(tmp_path / "ct", **OURS), dock("Measure")
    click(widget, "Draw line")
    region = widget.region.value
    assert (viewer.layers.selection.active, region.mode) == (region, "add_line")
    region.add_rectangles([[[2, 1, 1], [2, 1, 5], [2, 5, 5], [2, 5, 1]]])
    region.add_lines([[[1, 0, 0], [1, 6, 4 * 4 / 3]], [[4, 3, 2], [4, 3, 22]]])
    qtbot.waitUntil(lambda: len(widget.lines.rows()) == 3)
    assert widget.lines.rows() == [
        ["Line", "Length (mm)", "Slice"],
        [1, pytest.approx(5), "z 1"],
        [2, pytest.approx(15), "z 4"],
    ]
    header, row = widget.table.rows()
    assert (header[2], row[-1]) == ("Mean (HU)", "z 2")
    (curve,) = widget.plot.figure.axes[0].lines
    assert curve.get_ydata() == pytest.approx(ct.data[4, 3, 2:23])
    widget.save_profile(tmp_path / "p.csv")
    assert (tmp_path / "p.csv").read_text("utf-8-sig").splitlines()[
        2
    ] == f"{ct.name},0.75,{ct.data[4, 3, 3]:.1f},HU"

    mf.filter_layer(ct, "stretch_contrast")
    qtbot.waitUntil(lambda: [row[-1] for row in widget.table.rows()] == ["Unit", "HU", ""])
