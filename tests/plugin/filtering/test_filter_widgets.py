import dask.array as da
import numpy as np
import pytest
from napari.utils.transforms import Affine
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QApplication
from scipy import ndimage

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import IMAGE_FILTERS, NOISES
from napari_medfilters.pipeline.precompiler import precompiler
from napari_medfilters.plugin.layers.snapshot import to_world
from tests.core import references
from tests.scans import phantom, random_image, sample_path

STACK = random_image((12, 40, 50), "i2", levels=1000)


def test_from_a_real_ct_to_its_score(viewer, dock, apply):
    (ct,) = viewer.open(sample_path("ct"), plugin="napari-medfilters")
    original = ct.data.copy()
    noisy = apply(dock("Add noise"), density=0.1)
    clean = apply(dock("Adaptive median"))
    assert np.mean(noisy.data != ct.data) == pytest.approx(0.1, abs=0.02)
    assert_array_equal(clean.data, references.adaptive_median(noisy.data), strict=True)
    assert_array_equal(ct.data, original)
    assert clean.name == f"Adaptive median (max size 7) of Salt and pepper (density 0.1) of {ct.name}"

    apply(metrics := dock("Quality metrics"))
    header, *rows = metrics.table.rows()
    scores = {row[0]: dict(zip(header, row, strict=True)) for row in rows}
    for layer in clean, noisy:
        assert scores[layer.name]["PSNR (dB)"] == mf.psnr(ct.data, layer.data)
        assert scores[layer.name]["SSIM"] == mf.ssim(ct.data, layer.data)
        assert scores[layer.name]["Data range"] == np.ptp(ct.data)
    metrics.table.copy()
    assert QApplication.clipboard().text().startswith("Layer\tPSNR (dB)")


def test_every_widget_gives_its_functions_default_result(viewer, dock, apply, messages):
    (ct,) = viewer.open_sample("napari-medfilters", "ct")
    for declaration in IMAGE_FILTERS.values():
        if "ct" not in declaration.suits:
            continue
        result = apply(widget := dock(declaration.title), image=ct)
        assert_array_equal(result.data, declaration.function(ct.data), strict=True)
        assert all(control.tooltip for control in widget._form.controls.values())
        viewer.window.remove_dock_widget(widget.native)
        viewer.layers.remove(result)
    assert messages() == []


def test_every_noise_records_its_seed(viewer, dock, apply):
    layer, widget = viewer.add_image(STACK), dock("Add noise")
    for name in NOISES:
        result = apply(widget, noise=name)
        assert widget.image.value is layer
        assert not np.array_equal(result.data, STACK)
        assert_array_equal(mf.layer_recipe(result).apply(STACK), result.data)


def test_the_result_lies_on_its_source_and_looks_like_it(viewer, dock, apply):
    looks = {
        "colormap": "magma",
        "gamma": 0.7,
        "opacity": 0.8,
        "contrast_limits": [100, 600],
        "blending": "additive",
    }
    place = {"scale": (2, 0.5), "translate": (7, -3), "rotate": 30, "shear": [0.2], "units": ("mm", "mm")}
    layer = viewer.add_image(STACK[0], affine=Affine(translate=(5, 5), rotate=10), **looks, **place)
    result = apply(dock("Mean"))
    assert_allclose(to_world(result), to_world(layer))
    for name in [*looks, "units", "contrast_limits_range"]:
        assert getattr(result, name) == getattr(layer, name)
    assert apply(dock("Stretch contrast")).contrast_limits == [0, 1]


def test_modes_follow_the_displayed_plane_and_the_scale(viewer, dock, apply):
    viewer.add_image(STACK, scale=(3, 1, 1))
    widget = dock("Perona-Malik diffusion")
    assert_array_equal(
        apply(widget, iterations=2, mode="3-D").data,
        mf.perona_malik(STACK, 2, axes=(0, 1, 2), spacing=(3, 1, 1)),
    )
    viewer.dims.order = (1, 0, 2)
    assert_array_equal(apply(widget, mode="Slice by slice").data, mf.perona_malik(STACK, 2))
    assert_array_equal(
        apply(widget, mode="Displayed plane").data, mf.perona_malik(STACK, 2, axes=(0, 2), spacing=(3, 1))
    )
    assert "3-D" not in dock("Fuzzy median").mode.choices


def test_colour_multiscale_and_lazy_layers(viewer, dock, apply):
    widget, colour = dock("Median"), np.dstack(STACK[:3]).astype(np.uint8)
    viewer.add_image(colour, rgb=True)
    assert_array_equal(apply(widget).data, mf.median_filter(colour, axes=(0, 1)))
    viewer.add_image([STACK[0], STACK[0, ::2, ::2]])
    assert_array_equal(apply(widget).data, mf.median_filter(STACK[0]))
    lazy = viewer.add_image(da.from_array(STACK // 2 + 500, (1, 40, 50)), contrast_limits=(-32768, 32767))
    result = apply(widget)
    assert isinstance(result.data, da.Array)
    assert_array_equal(result.data, mf.median_filter(STACK // 2 + 500))
    assert 500 <= result.contrast_limits[0] < result.contrast_limits[1] <= 1000
    assert isinstance(apply(dock("Equalise histogram"), image=lazy, mode="3-D").data, np.ndarray)


def test_automatic_values_are_shown_and_can_be_taken_over(viewer, dock, apply):
    image = phantom() * 1000
    viewer.add_image(image)
    widget = dock("Catté diffusion")
    assert not widget.conductance.visible
    apply(widget, stop="rsnr")
    with mf.Monitor() as monitor:
        mf.catte_diffusion(image, stop="rsnr")
    (report,) = monitor.reports
    assert widget.kappa.value is None
    assert f"{report['iterations']} steps" in widget._status.value
    assert widget._curve.visible
    widget.kappa.automatic.value = widget.iterations.automatic.value = False
    assert (widget.kappa.value, widget.iterations.value) == (
        pytest.approx(report["kappa"], abs=0.05),
        report["iterations"],
    )
    assert (widget.stop.enabled, widget.percentile.enabled) == (False, False)


def test_findings_are_told(viewer, dock, apply):
    viewer.add_image(mf.add_salt_and_pepper(phantom(256) * 1000, 0.2, rng=0))
    apply(estimate := dock("Estimate noise"))
    assert "Kind: Gaussian\nImpulses: " in estimate._status.value
    apply(auto := dock("Auto denoise"))
    assert auto._status.value.startswith("Found Gaussian noise of sigma ")
    assert "impulse repair, patch groups" in auto._status.value


def test_detected_pixels_become_labels(viewer, dock, apply):
    viewer.add_image(STACK, scale=(2, 1, 1))
    labels = apply(dock("Fuzzy median"), mark_noise=True)
    assert_array_equal(labels.data, mf.fuzzy_noise_mask(STACK))
    assert labels.scale.tolist() == [2, 1, 1]


def test_the_console_one_liner(viewer):
    layer = viewer.add_image(STACK, scale=(2, 1, 1))
    result = mf.filter_layer(layer, mf.median_filter, size=5)
    assert viewer.layers[-1] is result
    assert_array_equal(result.data, mf.median_filter(STACK, 5))
    assert_array_equal(mf.filter_layer(layer, mf.layer_recipe(result)).data, result.data)
    with pytest.raises(TypeError, match="filter_layer"):
        mf.median_filter(layer)


def test_3d_never_crosses_time_on_a_turned_study(viewer, dock, apply):
    study = STACK.reshape(2, 6, 40, 50)
    viewer.add_image(study)
    viewer.dims.order = (3, 0, 1, 2)
    assert_array_equal(apply(dock("Median"), mode="3-D").data, mf.median_filter(study, axes=(1, 2, 3)))


def test_a_typed_value_survives_another_image(viewer, dock):
    viewer.add_image(STACK)
    (widget := dock("Add noise")).noise.value = "add_gaussian_noise"
    viewer.add_image(STACK / 1000)
    assert widget.sigma.value == 0.03
    widget.sigma.value = 17
    viewer.add_image(STACK)
    assert widget.sigma.value == 17


def test_docks_share_one_place_as_tabs(viewer, dock, qtbot):
    first, *others = (dock(name).native.parent() for name in ("Auto denoise", "Add noise", "Compare"))
    qtbot.waitUntil(lambda: set(first.parent().tabifiedDockWidgets(first)) == set(others))


def test_opening_a_widget_warms_its_filter_for_the_layers_type(viewer, dock, monkeypatch):
    asked = []
    monkeypatch.setattr(precompiler, "request", lambda steps, dtype, rgb: asked.append((steps[0], dtype)))
    viewer.add_image(np.zeros((5, 20, 20), np.int16))
    widget = dock("Median")
    assert (asked[-1][0].name, asked[-1][1]) == ("median_filter", np.int16)
    viewer.add_image(np.zeros((5, 20, 20), np.float32))
    widget.mode.value = "3-D"
    assert (len(asked[-1][0].options["axes"]), asked[-1][1]) == (3, np.float32)


@pytest.mark.parametrize("function", [ndimage.gaussian_filter, ndimage.median_filter, lambda image: image])
def test_the_console_refuses_another_package_s_function(viewer, function):
    with pytest.raises(TypeError, match="is no filter of this package"):
        mf.filter_layer(viewer.add_image(STACK), function, sigma=2)
    assert len(viewer.layers) == 1


def test_a_dock_switches_filter_without_a_new_tab(viewer, dock, settle, qtbot):
    layer, _ = viewer.add_image(STACK), viewer.add_image(STACK + 1)
    median = dock("Median")
    median.image.value, median.size.value, median.preview.value = layer, 5, True
    settle(median)
    median.filter.value = "mean_filter"
    settle(mean := dock("Mean"))
    assert [each.native.parent().isHidden() for each in (median, mean)] == [True, False]
    assert [each.name for each in viewer.layers[2:]] == ["Preview of Mean"]
    assert_array_equal(viewer.layers[-1].data[0], mf.mean_filter(STACK[viewer.dims.current_step[0]]))
    mean.filter.value = "median_filter"
    qtbot.waitUntil(median.native.isVisible)
    assert (mean.native.parent().isHidden(), median.size.value, median.filter.value) == (
        True,
        5,
        "median_filter",
    )


def test_what_differs_between_results_ends_their_names(viewer, dock, apply):
    source, widget = viewer.add_image(STACK, name="Shoulder MR"), dock("Median")
    medians = [apply(widget, size=size) for size in (3, 5, 7, 9)]
    assert [layer.name[-6:] for layer in medians] == ["size 3", "size 5", "size 7", "size 9"]
    means = [mf.filter_layer(layer, "mean_filter") for layer in medians[:2]]
    assert means[1].name == "Mean (size 3) of Median (size 5) of Shoulder MR · size 5"
    medians[0].name = "Median (mine) of Shoulder MR"
    assert apply(widget, image=source, size=3, footprint="cross").name.endswith(" · 3, cross")
    assert (medians[0].name, source.name) == ("Median (mine) of Shoulder MR", "Shoulder MR")


@pytest.mark.parametrize("title", ["CLAHE", "Equalise histogram"])
@pytest.mark.parametrize("real_scan", [False, True])
def test_an_equalised_ct_s_window_starts_at_air(viewer, dock, apply, settle, request, title, real_scan):
    if real_scan:
        path = request.getfixturevalue("corpus") / "images/ct_liver.dcm"
        (ct,) = viewer.open(path, plugin="napari-medfilters")
    else:
        radius = np.hypot(*np.ogrid[-64:64, -64:64])
        body = np.where(radius < 55, 0, -1000) + random_image((128, 128), "i2", levels=20)
        ct = viewer.add_image(np.where(radius < 64, body, -3024).astype(np.int16))
    (widget := dock(title)).preview.value = True
    settle(widget)
    for layer in viewer.layers[-1], apply(widget):
        darkest = np.percentile(layer.data[ct.data > ct.data.min()], 2)
        assert np.interp(darkest, layer.contrast_limits, (0, 1)) < 0.03
