import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QApplication, QLabel

import napari_medfilters as mf
from tests.noises import blobs, brain, hill, white

VOLUME = blobs(8, size=64) + 15 * white((8, 64, 64))


@pytest.mark.parametrize(
    ("data", "options", "mode"),
    [
        (VOLUME, {"scale": (1, 0.8, 0.8)}, "3-D"),
        (VOLUME, {"scale": (5, 0.8, 0.8)}, "Slice by slice"),
        (VOLUME, {"axis_labels": ("time", "y", "x")}, "Slice by slice"),
        (VOLUME[:2], {}, "Slice by slice"),
        (VOLUME[0], {}, "Slice by slice"),
        (da.from_array(VOLUME, (1, 64, 64)), {}, "3-D"),
    ],
)
def test_starts_in_3d_on_thin_slices_and_says_so(viewer, dock, data, options, mode):
    viewer.add_image(data, **options)
    widget = dock("Auto denoise")
    assert (widget.mode.value, widget._why_mode.native.isHidden()) == (mode, mode != "3-D")
    assert dock("Median").mode.value == "Slice by slice"


@pytest.mark.parametrize("title", ["Recipe", "Sweep"])
def test_the_reason_for_3d_opens_no_window_of_its_own(viewer, dock, title):
    viewer.add_image(VOLUME)
    widget = dock(title)
    if title == "Recipe":
        widget.add_step("denoise")
    assert widget._form.mode.value == "3-D"
    shown = [window for window in QApplication.topLevelWidgets() if window.isVisible()]
    assert not any(isinstance(window, QLabel) for window in shown)


def test_the_mode_follows_the_image_until_the_user_chooses(viewer, dock, apply):
    thick, thin = (viewer.add_image(VOLUME, scale=(distance, 1, 1)) for distance in (5, 1))
    widget = dock("Auto denoise")
    assert_array_equal(apply(widget).data, mf.denoise(VOLUME, axes=(0, 1, 2)))
    widget.image.value = thick
    assert widget.mode.value == "Slice by slice"
    widget.mode.value, widget.image.value = "3-D", thin
    widget.image.value = thick
    assert (widget.mode.value, widget._why_mode.native.isHidden()) == ("3-D", True)


@pytest.mark.parametrize("quick", [False, True])
def test_the_preview_is_the_result_at_once(viewer, dock, settle, quick):
    viewer.add_image(VOLUME[0])
    widget, shown = dock("Auto denoise"), []
    show = widget._show_preview
    widget._show_preview = lambda result: (shown.append(result.data), show(result))
    widget.quick.value, widget.preview.value = quick, True
    settle(widget)
    assert_array_equal(shown, [mf.denoise(VOLUME[0], quick=quick)])
    assert "follows" not in widget._status.value


def test_sigma_and_quick_reach_the_name_and_the_recipe(viewer, dock, apply):
    viewer.add_image(VOLUME[0])
    layer = apply(dock("Auto denoise"), sigma=12, quick=True)
    assert layer.name.startswith("Auto denoise (sigma 12, quick)")
    assert_array_equal(mf.layer_recipe(layer).apply(VOLUME[0]), mf.denoise(VOLUME[0], sigma=12, quick=True))


def test_doubt_is_said(viewer, dock, apply):
    clean = brain(24)
    source = viewer.add_image((clean + 30 * white(clean.shape)) * (clean > 0))
    for name in "Auto denoise", "Estimate noise":
        apply(widget := dock(name), image=source)
        assert "Unsure" in widget._status.value


@pytest.mark.parametrize("rgb", [False, True])
def test_the_noise_map_lies_on_its_source(viewer, dock, apply, rgb):
    noisy = brain(128) + hill(128, 20, 40) * white((128, 128))
    data = np.dstack([noisy] * 3) / 1000 if rgb else noisy
    source, widget = (
        viewer.add_image(data, rgb=rgb, scale=(0.5, 0.7), translate=(3, 4)),
        dock("Estimate noise"),
    )
    assert apply(widget) is source
    layer = apply(widget, add_map=True)
    assert layer.data == pytest.approx(mf.noise_map(noisy) / (1000 if rgb else 1), rel=0.01)
    assert_array_equal(layer.extent.world, source.extent.world)
    assert widget.image.value is source
