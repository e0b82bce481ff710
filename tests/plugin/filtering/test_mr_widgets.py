import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from tests.mr_artifacts import head, ringing, shaded

VOLUME = shaded(head((24, 48, 48)), "Surface coil", 2)[0]
SPACING = (8, 4, 4)


def test_shading_starts_in_3d_previews_exactly_and_adds_its_field(viewer, dock, apply, qtbot):
    viewer.add_image(VOLUME, scale=SPACING, units="mm", name="T1")
    widget, expected = dock("Correct shading"), mf.correct_bias(VOLUME, spacing=SPACING)
    widget.preview.value = True
    qtbot.waitUntil(lambda: len(viewer.layers) == 2, timeout=180_000)
    shown = viewer.dims.current_step[0]
    assert_array_equal(viewer.layers[-1].data[shown], expected[shown])
    assert_array_equal(apply(widget, add_map=True).data, expected)
    assert_array_equal(viewer.layers["Bias field of T1"].data, mf.bias_field(VOLUME, spacing=SPACING))


def test_a_cine_gets_one_field(viewer, dock, apply):
    cine = VOLUME[10:14]
    viewer.add_image(cine, axis_labels=("time", "y", "x"), name="Cine")
    result, field = (
        apply(dock("Correct shading"), add_map=True).data,
        viewer.layers["Bias field of Cine"].data,
    )
    assert_array_equal(field[0], field[-1])
    assert_array_equal(mf.layer_recipe(viewer.layers[-1]).apply(cine), result)
    assert_allclose(result * field, cine, rtol=1e-6)


@pytest.mark.parametrize("title", ["Correct shading", "Recipe", "Sweep"])
def test_a_ct_is_refused_until_its_kind_is_overruled(viewer, dock, title):
    (ct,) = viewer.open_sample("napari-medfilters", "ct")
    widget = dock(title)
    if title == "Recipe":
        widget.add_step("correct_bias")
    if title == "Sweep":
        widget.filter.value = "correct_bias"
    start = widget.sweep_button if title == "Sweep" else widget.apply_button
    assert (widget.kind.value, start.enabled) == ("ct", False)
    assert "Correct shading does not suit this image: it is a CT" in widget._refusal.value
    widget.kind.value = "mr"
    assert (widget._refusal.value, start.enabled) == ("", True)
    assert not np.array_equal(mf.filter_layer(ct, mf.correct_bias).data, ct.data)


def test_ringing_says_what_it_found(viewer, dock, apply):
    viewer.add_image(np.stack([ringing((128, columns), 128)[0] for columns in (64, 128)]))
    apply(widget := dock("Remove ringing"))
    assert "Zero-filled by 1 x 2 in 1 of 2 slices" in widget._status.value
