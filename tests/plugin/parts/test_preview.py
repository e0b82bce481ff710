import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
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
