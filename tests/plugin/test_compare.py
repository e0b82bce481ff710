import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from qtpy.QtCore import Qt

import napari_medfilters as mf
from tests.scans import phantom

CLEAN = np.stack([phantom(64, 0) * 1000] * 3).astype(np.int16)
NOISY = mf.add_gaussian_noise(CLEAN, 30, rng=0)


def columns(widget):
    header, *rows = widget.table.rows()
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def test_grid_table_and_exports(viewer, dock, apply, tmp_path):
    clean, own = viewer.add_image(CLEAN), viewer.add_image(mf.mean_filter(NOISY, 9), name="=$own$")
    noisy, widget = viewer.add_image(NOISY), dock("Compare")
    apply(widget, filters=["median_filter"], layers=[own], reference=clean, removed=True)
    median, removed = viewer.layers["Median (size 3)"], viewer.layers["Removed by Median (size 3)"]
    assert_array_equal(removed.data, NOISY - mf.median_filter(NOISY))
    assert removed.contrast_limits[0] == -removed.contrast_limits[1]
    assert (viewer.canvas.grid.enabled, median.name_overlay.visible, clean.visible) == (True, True, False)
    noisy.contrast_limits = (300, 500)
    assert median.contrast_limits == own.contrast_limits == [300, 500]

    widget.table.view.sortItems(1, Qt.SortOrder.DescendingOrder)
    assert list(columns(widget)["PSNR (dB)"]) == sorted(
        (mf.psnr(CLEAN, layer.data) for layer in (noisy, median, own)), reverse=True
    )
    widget.table.save(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        assert {row["Result"] for row in csv.DictReader(file)} == {"Input", "Median (size 3)", "'=$own$"}
    widget.save_panel(tmp_path / "p.png")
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
    widget._tabs.setCurrentIndex(2)
    assert len(widget._histogram_plot.figure.axes[0].patches) == 2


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
