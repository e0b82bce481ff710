import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from qtpy.QtCore import Qt

import napari_medfilters as mf
from napari_medfilters.plugin.figure.figure_dialog import FigureDialog
from napari_medfilters.plugin.viewer.napari_internals import bring_to_front, main_window
from tests.plugin.screen import click, draw, picture
from tests.scans import phantom, real

CLEAN = np.stack([phantom(64, 0) * 1000] * 3).astype(np.int16)
NOISY = mf.add_gaussian_noise(CLEAN, 30, rng=0)


def columns(widget):
    header, *rows = widget.table.rows()
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def test_grid_table_and_exports(viewer, dock, apply, tmp_path, qtbot):
    clean, own = viewer.add_image(CLEAN), viewer.add_image(mf.mean_filter(NOISY, 9), name="=$own$")
    noisy, widget = viewer.add_image(NOISY), dock("Compare")
    apply(widget, filters=["median_filter"], layers=[own], reference=clean, removed=True)
    median, removed = viewer.layers["Median (size 3)"], viewer.layers["Removed by Median (size 3)"]
    assert_array_equal(removed.data, NOISY - mf.median_filter(NOISY))
    assert removed.contrast_limits[0] == -removed.contrast_limits[1]
    assert (viewer.canvas.grid.enabled, median.name_overlay.visible, clean.visible) == (True, True, True)
    noisy.contrast_limits = (300, 500)
    assert median.contrast_limits == own.contrast_limits == [300, 500]

    widget.table.view.sortItems(1, Qt.SortOrder.DescendingOrder)
    assert list(columns(widget)["PSNR (dB)"]) == sorted(
        (mf.psnr(CLEAN, layer.data) for layer in (noisy, median, own)), reverse=True
    )
    widget.table.save(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        assert {row["Result"] for row in csv.DictReader(file)} == {"Input", "Median (size 3)", "'=$own$"}
    click(widget, "Save figure…")
    dialog = main_window(viewer).findChild(FigureDialog)
    with qtbot.waitSignal(dialog.accepted, timeout=30_000):
        dialog.save(tmp_path / "p.png")
    with Image.open(tmp_path / "p.png") as panel:
        assert (round(panel.info["dpi"][0]), panel.width > 1500) == (300, True)

    count = len(viewer.layers)
    apply(widget)
    assert len(viewer.layers) == count
    widget.leave_grid()
    noisy.contrast_limits = (0, 900)
    assert (viewer.canvas.grid.enabled, clean.visible, own.contrast_limits) == (False, True, [300, 500])


def test_without_a_reference_and_plots(viewer, dock, apply):
    viewer.add_image(NOISY)
    widget, (region, background) = dock("Compare"), np.zeros((2, 64, 64), np.uint8)
    region[20:30, 20:30] = background[52:62, 2:12] = 1
    line = viewer.add_shapes([[[10, 5], [10, 45]]], shape_type="line")
    apply(
        widget,
        filters=["mean_filter"],
        region=viewer.add_labels(region),
        background=viewer.add_labels(background),
        profile=line,
    )
    smooth, table = mf.mean_filter(NOISY), columns(widget)
    assert table["Noise sigma"][0] == pytest.approx(30, rel=0.15)
    assert table["Region SNR"][1] == mf.region_statistics(smooth, region).snr
    assert table["CNR"][1] == mf.cnr(smooth, region, background)
    assert table["Time (ms)"][1] > 0

    widget._tabs.setCurrentIndex(1)
    viewer.dims.set_current_step(0, 2)
    before, after = widget._profile_plot.figure.axes[0].lines
    assert_array_equal([before.get_ydata(), after.get_ydata()], [NOISY[2, 10, 5:46], smooth[2, 10, 5:46]])
    line.data = [[[20, 5], [20, 45]]]
    assert_array_equal(widget._profile_plot.figure.axes[0].lines[0].get_ydata(), NOISY[2, 20, 5:46])
    widget._tabs.setCurrentIndex(2)
    assert len(widget._histogram_plot.figure.axes[0].patches) == 2


def test_the_noise_is_what_a_region_would_show(viewer, dock, apply):
    viewer.add_image(real("ct"))
    smooth = viewer.add_image(mf.denoise(real("ct"), keep_faint=False))
    widget, liver = dock("Compare"), np.hypot(*np.ogrid[-235:277, -165:347]) < 11.5
    region = viewer.add_labels(liver.astype(np.uint8))
    apply(widget, image=viewer.layers[0], filters=["denoise"], layers=[smooth], region=region)
    table = columns(widget)
    assert table["Noise sigma"] == pytest.approx(table["Region SD"], rel=0.35)


def test_a_denoised_series_has_less_noise(viewer, dock, apply, corpus):
    layer = viewer.open(corpus / "vendor/siemens_mosaic_diffusion", plugin="napari-medfilters")[-1]
    result, widget = mf.filter_layer(layer, mf.denoise_series), dock("Compare")
    apply(widget, image=layer, filters=[], layers=[result])
    before, after = columns(widget)["Noise sigma"]
    assert after < before


def test_ct_windows(viewer, dock):
    (ct,), (mr,) = (viewer.open_sample("napari-medfilters", key) for key in ("ct", "mr"))
    result, before = mf.filter_layer(ct, "mean_filter"), mr.contrast_limits
    viewer.layers.select_all()
    (widget := dock("CT windows")).apply("Lung")
    assert ct.contrast_limits == result.contrast_limits == [-1350, 150]
    assert mr.contrast_limits == before
    assert mr.name in widget._status.value


def test_a_renamed_result_is_kept_and_closing_leaves_the_grid(viewer, dock, apply):
    viewer.add_image(NOISY)
    widget = dock("Compare")
    kept = apply(widget, filters=["mean_filter"])
    kept.name = "keep me"
    assert apply(widget) is not kept
    viewer.window.remove_dock_widget(widget.native)
    assert (kept.name, viewer.canvas.grid.enabled) == ("keep me", False)


def test_removed_parts_go_under_their_results_and_regions_stay(viewer, dock, apply, settle):
    clean, noisy = viewer.add_image(CLEAN), viewer.add_image(NOISY)
    region, widget = viewer.add_shapes([[[20, 20], [40, 40]]], face_color="transparent"), dock("Compare")
    apply(widget, image=noisy, filters=["mean_filter", "median_filter"], reference=clean, region=region)
    widget.removed.native.click()
    settle(widget)

    def cell(layer):
        return viewer.canvas.grid.position(viewer.layers.index(layer), viewer.layers)

    for name in "Mean (size 3)", "Median (size 3)":
        row, column = cell(viewer.layers[name])
        assert cell(viewer.layers[f"Removed by {name}"]) == (row + 1, column)
    assert (region.visible, cell(region), cell(clean)) == (True, (0, 0), (1, 0))
    canvas, (rows, columns) = picture(viewer), viewer.canvas.grid.shape
    is_yellow = (canvas == (255, 255, 0)).all(axis=-1)
    tiles = [tile for band in np.array_split(is_yellow, rows) for tile in np.array_split(band, columns, 1)]
    assert sum(tile.any() for tile in tiles) == 6
    widget.removed.native.click()
    settle(widget)
    assert not viewer.layers["Removed by Mean (size 3)"].visible


@pytest.mark.parametrize("has_reference", [False, True])
def test_nothing_is_out_of_sight(viewer, dock, apply, qtbot, has_reference):
    clean, noisy = viewer.add_image(CLEAN), viewer.add_image(NOISY)
    region, background = (viewer.add_shapes([[[at, at], [at + 9, at + 9]]]) for at in (2, 25))
    mf.filter_layer(noisy, "mean_filter")
    widget = dock("Compare")
    assert widget.image.value is noisy
    reference = clean if has_reference else None
    apply(widget, filters=["mean_filter"], reference=reference, region=region, background=background)
    qtbot.wait(100)
    table, filters = widget.table.view, widget.filters._view
    assert table.horizontalHeader().length() <= table.viewport().width()
    assert table.columnWidth(0) >= 60
    assert widget._docking.area.horizontalScrollBar().maximum() == 0
    for row in range(filters.count()):
        assert filters.viewport().rect().contains(filters.visualItemRect(filters.item(row)).center())


def test_comparing_disturbs_neither_the_zoom_nor_other_widgets(viewer, dock, apply):
    noisy, median, widget = viewer.add_image(NOISY), dock("Median"), dock("Compare")
    picture(viewer)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 20, 40), 50
    apply(widget, filters=["mean_filter"])
    assert median.image.value is noisy
    widget.leave_grid()
    assert (*viewer.scene.camera.center[1:], viewer.scene.camera.zoom) == pytest.approx(
        (20, 40, 50), rel=0.02
    )


@pytest.mark.parametrize("removed", [False, True])
def test_a_drag_in_the_grid_pans(viewer, dock, apply, settle, removed):
    viewer.add_image(NOISY)
    click(widget := dock("Compare"), "Draw region")
    draw(viewer, (0.4, 0.4), (0.6, 0.6))
    apply(widget, filters=["mean_filter"])
    widget.removed.value = removed
    settle(widget)
    picture(viewer)
    centre = viewer.scene.camera.center
    draw(viewer, (0.2, 0.2), (0.3, 0.3))
    assert (len(widget.region.value.data), viewer.scene.camera.center != centre) == (1, True)


@pytest.mark.parametrize("is_open_before", [False, True])
def test_check_chooses_the_result_on_screen_after_compare(viewer, dock, apply, qtbot, is_open_before):
    source = viewer.add_image(NOISY)
    if is_open_before:
        dock("Check a filter")
    result = mf.filter_layer(source, "median_filter")
    region = viewer.add_shapes([[[20, 20], [40, 40]]])
    apply(widget := dock("Compare"), image=source, filters=["mean_filter"], region=region)
    widget.leave_grid()
    check = bring_to_front(viewer, "Check a filter")
    qtbot.waitUntil(lambda: check.image.value is result)


@pytest.mark.parametrize("title", ["Compare", "Sweep"])
def test_added_noise_brings_its_reference(viewer, dock, title):
    clean, other = viewer.add_image(CLEAN), viewer.add_image(NOISY)
    noisy = mf.filter_layer(clean, "add_gaussian_noise", sigma=9)
    assert dock("Quality metrics").reference.value is clean
    widget = dock(title)
    assert (widget.image.value, widget.reference.value) == (noisy, clean)
    widget.image.value = other
    assert widget.reference.value is None
    widget.image.value = mf.filter_layer(noisy, "mean_filter")
    assert widget.reference.value is clean
