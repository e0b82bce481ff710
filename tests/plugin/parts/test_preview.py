import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.pipeline.steps import Step
from napari_medfilters.plugin.layers.snapshot import LayerSnapshot
from napari_medfilters.plugin.parts.preview import filter_slice
from napari_medfilters.plugin.viewer.napari_internals import bring_to_front
from tests.plugin.conftest import PATIENCE_MS
from tests.scans import random_image

STACK = random_image((12, 40, 50), "i2", levels=1000)


def test_follows_controls_and_slider_and_leaves_nothing(viewer, dock, settle):
    layer, widget = viewer.add_image(STACK, scale=(2.5, 1, 1), translate=(10, 0, 0)), dock("Median")
    widget.preview.value = True
    settle(widget)
    for size, z in (15, 2), (13, 9), (5, 3):  # Without waiting: only the last may arrive.
        widget.size.value = size
        viewer.dims.set_current_step(0, z)
    assert not viewer.layers[-1].visible
    settle(widget)
    _, preview = viewer.layers
    assert_array_equal(preview.data[3], mf.median_filter(STACK[3], 5))
    assert (preview.visible, viewer.layers.selection.active, widget.image.choices) == (True, layer, (layer,))
    widget.preview.value = False
    settle(widget)
    assert list(viewer.layers) == [layer]


def test_a_stale_result_is_dropped(viewer, dock, settle):
    widget, arrived = dock("Median"), []
    for name in "stale", "fresh":
        widget._preview_job.start(lambda name=name: name, lambda result, _: arrived.append(result))
    settle(widget)
    assert arrived == ["fresh"]


@pytest.mark.parametrize("ending", ["apply", "close", "delete"])
def test_every_ending_removes_it(viewer, dock, settle, ending):
    viewer.add_image(STACK)
    (widget := dock("Mean")).preview.value = True
    settle(widget)
    {
        "apply": widget.apply,
        "close": lambda: viewer.window.remove_dock_widget(widget.native),
        "delete": viewer.layers.pop,
    }[ending]()
    settle(widget)
    assert not widget.preview.value
    assert not any(layer.name.startswith("Preview") for layer in viewer.layers)


@pytest.mark.parametrize("lazy", [False, True])
def test_3d_is_exact_or_says_so(viewer, dock, settle, lazy):
    viewer.add_image(da.from_array(STACK, (1, 40, 50)) if lazy else STACK)
    viewer.dims.set_current_step(0, 4)
    for name, approximate in ("Catté diffusion", True), ("Adaptive median", False):
        widget = dock(name)
        widget.mode.value, widget.preview.value = "3-D", True
        settle(widget)
        assert ("Approximate" in widget._status.value) == approximate
    assert_array_equal(viewer.layers[-1].data[4], mf.adaptive_median(STACK, axes=(0, 1, 2))[4])


def test_follows_a_region_as_it_is_drawn(viewer, dock, settle):
    viewer.add_image(STACK[0])
    widget = dock("Mean")
    widget.region.value, widget.preview.value = (shapes := viewer.add_shapes()), True
    settle(widget)
    assert "covers no pixel" in widget._status.value
    shapes.add_rectangles(np.array([[5, 5], [20, 30]]))
    settle(widget)
    assert_array_equal(
        viewer.layers[1].data, mf.mean_filter(STACK[0], mask=np.pad(np.ones((16, 26)), ((5, 19), (5, 19))))
    )


def test_one_slice_never_passes_for_a_volume(viewer, dock, settle, tmp_path):
    layer = viewer.add_image(STACK)
    (widget := dock("Mean")).preview.value = True
    settle(widget)
    with pytest.raises(OSError, match="Click Apply"):
        viewer.layers[-1].save(str(tmp_path / "a.dcm"))
    viewer.dims.ndisplay = 3
    settle(widget)
    assert (viewer.layers[-1].visible, "2-D view" in widget._status.value) == (False, True)
    viewer.layers.remove(layer)
    settle(widget)
    assert len(viewer.layers) == 0


def previews(viewer):
    return [layer.name for layer in viewer.layers if layer.name.startswith("Preview")]


def test_only_the_front_tab_s_preview_is_shown(viewer, dock, settle, qtbot):
    viewer.add_image(STACK[0])
    for title in "Gaussian", "Median":
        (widget := dock(title)).preview.value = True
        qtbot.waitUntil(lambda title=title: previews(viewer) == [f"Preview of {title}"], timeout=PATIENCE_MS)
    gaussian = bring_to_front(viewer, "Gaussian")
    qtbot.waitUntil(lambda: previews(viewer) == ["Preview of Gaussian"])
    gaussian.sigma.value = 3
    settle(gaussian)
    assert_array_equal(viewer.layers[-1].data, mf.gaussian_filter(STACK[0], 3))
    dock("Scan view")  # It has no preview of its own, and sets this one's window.
    settle(gaussian)
    assert (previews(viewer), widget.preview.value) == (["Preview of Gaussian"], True)
    bring_to_front(viewer, "Median").native.parent().hide()
    qtbot.waitUntil(lambda: "Preview of Median" not in previews(viewer))


def test_the_residual_is_one_click_and_has_a_colour_bar(viewer, dock, settle):
    (ct,), widget = viewer.open_sample("napari-medfilters", "ct"), dock("Mean")
    widget.residual.native.click()
    settle(widget)
    layer = viewer.layers[-1]
    assert_array_equal(layer.data, ct.data.astype(int) - mf.mean_filter(ct.data))
    assert (layer.name, layer.colorbar.visible, layer.name_overlay.visible) == (
        "Residual of Mean (HU)",
        True,
        True,
    )
    assert layer.contrast_limits[0] == -layer.contrast_limits[1] < 0
    widget.preview.value, widget.residual.value = True, False
    settle(widget)
    assert [(each.name, each.colorbar.visible) for each in viewer.layers[1:]] == [("Preview of Mean", False)]


@pytest.mark.parametrize("index", [np.s_[4, :, :], np.s_[:, 7, :]])
@pytest.mark.parametrize(
    "first", [("median_filter", {"axes": (-3, -2, -1)}), ("stretch_contrast", {"scope": "stack"})]
)
def test_a_chain_s_slice_is_that_of_its_result(viewer, first, index):
    source = LayerSnapshot.of(viewer.add_image(STACK))
    axes = tuple(axis - 3 for axis, at in enumerate(index) if isinstance(at, slice))
    steps = [Step.checked(*first), Step.checked("mean_filter", {"axes": axes})]
    found = filter_slice(source, steps, index)
    assert found.is_exact
    assert_array_equal(found.plane.squeeze(), source.result(steps).data[index])
    # Seen from its side, a stretch of each slice needs all rows, and so gets them.
    is_whole = first[0] == "stretch_contrast" and isinstance(index[0], slice)
    assert filter_slice(source, steps[::-1], index).is_exact == is_whole
