import csv
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from qtpy.QtCore import QPoint, Qt

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import FILTERS
from napari_medfilters.pipeline.steps import Step
from napari_medfilters.plugin.sweep.run_sweep import SweptOption
from tests.plugin.screen import click
from tests.scans import phantom

CLEAN = (phantom(64, 0) * 1000).astype(np.int16)


@pytest.fixture
def sweep(dock, settle):
    def run(name, first, last, points, option=None):
        (widget := dock("Sweep")).filter.value = name
        widget.option.value = option or widget.option.value
        widget.first.value, widget.last.value, widget.points.value = first, last, points
        widget.sweep_button.native.click()
        settle(widget)
        return widget

    return run


def saved_rows(widget, path):
    widget.save_csv(path)
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_scores_click_apply_and_exports(viewer, sweep, settle, apply, qtbot, tmp_path):
    noisy = mf.filter_layer(viewer.add_image(CLEAN), "add_gaussian_noise", sigma=120, rng=0).data
    widget = sweep("median_filter", 1, 7, 20)
    results = {size: mf.median_filter(noisy, size) for size in (1, 3, 5, 7)}
    unfiltered, *rows = saved_rows(widget, tmp_path / "s.csv")
    assert [int(row["Size (px)"]) for row in rows] == list(results)
    for column, score in ("PSNR (dB)", mf.psnr), ("SSIM", mf.ssim), ("MSE", mf.mse):
        expected = [score(CLEAN, each) for each in (noisy, *results.values())]
        assert [float(row[column]) for row in (unfiltered, *rows)] == pytest.approx(expected)
    assert_array_equal(apply(widget).data, max(results.values(), key=lambda each: mf.psnr(CLEAN, each)))

    widget.plot.draw()
    line = widget.plot.figure.axes[0].lines[0]
    x, y = line.get_transform().transform(line.get_xydata()[3])
    qtbot.mouseClick(
        widget.plot, Qt.MouseButton.LeftButton, pos=QPoint(round(x), widget.plot.height() - round(y))
    )
    settle(widget)
    assert viewer.layers[-1].name == "Preview of Median"
    assert_array_equal(viewer.layers[-1].data, results[7])

    sweep("gaussian_filter", 0.5, 1.5, 3)
    last = saved_rows(widget, tmp_path / "s.csv")[-1]
    assert (last["Filter"], last["Size (px)"], last["Sigma (px)"]) == ("Gaussian", "", "1.5")
    widget.save_plot(tmp_path / "s.png")
    settle(widget)
    with Image.open(tmp_path / "s.png") as plot:
        assert round(plot.info["dpi"][0]) == 300
    widget.image.value = viewer.layers[0]
    assert widget.curves == []


def test_filters_share_a_sweep_of_the_noise(viewer, sweep, tmp_path):
    viewer.add_image(CLEAN)
    sweep("median_filter", 0.1, 0.5, 3, SweptOption("add_salt_and_pepper", "density"))
    rows = saved_rows(sweep("mean_filter", 0.1, 0.5, 3), tmp_path / "s.csv")
    functions = {"No filter": np.copy, "Median (size 3)": mf.median_filter, "Mean (size 3)": mf.mean_filter}
    assert {(row["Filter"], float(row["Salt and pepper: density"])): float(row["MSE"]) for row in rows} == {
        (title, level): pytest.approx(mf.mse(CLEAN, function(mf.add_salt_and_pepper(CLEAN, level, rng=0))))
        for title, function in functions.items()
        for level in (0.1, 0.3, 0.5)
    }


@pytest.mark.parametrize("mode", ["Slice by slice", "3-D"])
def test_without_a_reference_it_plots_noise_and_contrast(viewer, dock, sweep, mode):
    viewer.add_image(mf.add_gaussian_noise(np.full((11, 160, 160), 500, np.float32), 20, rng=0))
    dock("Sweep").filter.value = "mean_filter"
    dock("Sweep")._form.mode.value = mode
    plain, three, five = (point.scores for point in sweep("mean_filter", 1, 5, 3).curves[0].points)
    assert list(plain.values()) == pytest.approx([100, 100], abs=0.1)
    assert three["Noise left (%)"] == pytest.approx(100 / 3 ** (1.5 if mode == "3-D" else 1), rel=0.2)
    assert 95 > three["Contrast kept (%)"] > five["Contrast kept (%)"] > 10


@pytest.mark.parametrize("all_slices", [False, True])
def test_a_volume_is_scored_on_screen_or_whole_within_a_region(viewer, dock, sweep, all_slices):
    clean, inside = np.stack([CLEAN] * 3), np.pad(np.ones((30, 30), np.uint8), 17)
    noisy = mf.filter_layer(viewer.add_image(clean), "add_gaussian_noise", sigma=50).data
    widget, part = dock("Sweep"), slice(None) if all_slices else viewer.dims.current_step[0]
    widget.region.value, widget.all_slices.value = viewer.add_labels(inside), all_slices
    scores = sweep("mean_filter", 3, 5, 2).curves[0].points[0].scores
    assert scores["MSE"] == pytest.approx(mf.mse(clean[part], mf.mean_filter(noisy)[part], mask=inside > 0))


def test_it_runs_in_a_worker_and_can_be_cancelled(viewer, dock, qtbot, monkeypatch):
    mf.filter_layer(viewer.add_image(CLEAN), "add_gaussian_noise", sigma=50)
    widget, threads, release = dock("Sweep"), [], threading.Event()

    def wait(step, image, *arguments, **options):
        threads.append(threading.current_thread())
        release.wait(60)
        return image

    monkeypatch.setattr(Step, "apply", wait)
    widget.sweep()
    qtbot.waitUntil(lambda: bool(threads) and widget._job.cancel_button.native.isVisible())
    widget._job.cancel_button.native.click()
    release.set()
    qtbot.wait(200)
    assert (len(threads), widget.curves, widget.sweep_button.enabled) == (1, [], True)
    assert threads[0] is not threading.main_thread()


def test_bad_requests_name_their_cause(viewer, dock, sweep, messages):
    viewer.add_image(CLEAN)
    sweep("mean_filter", 3, 3, 2)
    sweep("mean_filter", 3, 5, 2)
    dock("Sweep").reference.value = viewer.add_image(CLEAN[:20])
    dock("Sweep").image.value = viewer.layers[0]
    sweep("mean_filter", 3, 5, 2)
    for message, cause in zip(messages(), ("must differ", "tissue is too small", "has shape"), strict=True):
        assert cause in message


def test_every_offered_range_is_valid_and_fits_the_dock(viewer, dock, qtbot):
    viewer.add_image(CLEAN)
    (widget := dock("Sweep"))._fold.frame.expand()
    for name in FILTERS:
        widget.filter.value = name
        for option in [each for each in widget.option.choices if not each.is_noise or name == "mean_filter"]:
            widget.option.value = option
            values = option.values(widget.first.value, widget.last.value, 7)
            assert len([option.number.check(option.name, value) for value in values]) > 2, option
        qtbot.wait(1)
        assert widget._docking.area.horizontalScrollBar().maximum() == 0, name


def test_more_options_grow_with_their_content_and_fold_for_the_plot(viewer, dock, sweep, qtbot):
    mf.filter_layer(viewer.add_image(CLEAN), "add_gaussian_noise", sigma=50)
    widget = dock("Sweep")
    widget.filter.value = "mean_filter"
    qtbot.waitUntil(widget.native.isVisible)
    assert not widget.region.visible
    click(widget, "More options")
    assert widget.region.visible

    widget.filter.value = "catte_diffusion"
    click(widget._form, "Advanced")
    form = widget._form.native
    assert widget._form.controls["conductance"].visible
    qtbot.waitUntil(lambda: form.height() >= form.sizeHint().height())

    sweep("mean_filter", 3, 5, 2)
    assert not widget.region.visible
