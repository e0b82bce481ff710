"""Whichever way a filter is called on an image, it gives the same voxels, or is refused."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.batch.runner import run_batch
from napari_medfilters.core.filter_catalog import FILTERS
from napari_medfilters.plugin.check.replay import Replay
from napari_medfilters.plugin.files.napari_io import as_layers
from napari_medfilters.plugin.layers.snapshot import LayerSnapshot
from napari_medfilters.plugin.parts.preview import filter_slice
from napari_medfilters.scan.axes import plane_of
from tests.kinds import CASES

MR_ONLY = {"correct_bias", "remove_ringing"}
COMPLEX = {"denoise", "denoise_series"}


def is_refused(name, kind):
    if kind == "phase":
        return name not in COMPLEX
    return kind == "labels" or (name in MR_ONLY and kind not in ("mr", "unknown"))


def add_layer(viewer, scan):
    ((data, settings, _),) = as_layers([scan], [])
    return viewer.add_image(data, **settings)


def middle_slice(scan):
    ndim = len(scan.axis_labels)
    return tuple(
        slice(None) if axis - ndim in plane_of(scan) else scan.data.shape[axis] // 2 for axis in range(ndim)
    )


@pytest.mark.parametrize("case", CASES)
def test_scripts_layers_previews_checks_and_batches_agree(viewer, tmp_path, case):
    kind, write = CASES[case]
    (scan,) = mf.read(path := write(tmp_path))
    assert scan.kind == kind
    layer = add_layer(viewer, scan)
    source, index = LayerSnapshot.of(layer), middle_slice(scan)
    for name in FILTERS:
        function, recipe = getattr(mf, name), mf.Recipe([{"filter": name}])
        (outcome,) = run_batch(recipe, [path], tmp_path / name).outcomes
        (written,) = mf.read(outcome.output)
        assert outcome.kind == kind
        if is_refused(name, kind):
            assert_array_equal(written.data, scan.data)
            assert outcome.message.startswith("copied unchanged: it is ")
            if (name, kind) == ("correct_bias", "phase"):
                assert_array_equal(function(scan).data, scan.data)
                continue
            for way in function, recipe, lambda _, name=name: mf.filter_layer(layer, name):
                with pytest.raises(ValueError, match="does not suit this image: it is "):
                    way(scan)
            continue
        expected = function(scan).data
        assert_array_equal(recipe(scan).data, expected, err_msg=name)
        assert_array_equal(function(mf.read(path, lazy=True)[0]).data, expected, err_msg=name)
        if path.suffix == ".nii":
            assert_array_equal(np.asarray(function(nib.load(path)).dataobj).T, expected, err_msg=name)
        if written.data.dtype == expected.dtype:  # A stretched picture keeps its bit depth.
            assert_array_equal(written.data, expected, err_msg=name)
        result = mf.filter_layer(layer, function)
        assert_array_equal(result.data, expected, err_msg=name)
        viewer.layers.remove(result)
        preview = filter_slice(source, mf.Recipe([{"filter": name}])._steps, index)
        if preview.is_exact:
            assert_array_equal(preview.plane.squeeze(), expected[index], err_msg=name)
        replay = Replay(source, (), tuple(preview.steps), index)
        if replay.is_exact and not scan.rgb:
            assert_array_equal(replay(replay.image)[replay.shown_slice], expected[index], err_msg=name)


@pytest.mark.parametrize(
    "title", ["Auto denoise", "Denoise series", "Median", "Equalise histogram", "Correct shading"]
)
def test_apply_agrees(viewer, dock, apply, tmp_path, title):
    (name,) = (name for name, each in FILTERS.items() if each.title == title)
    widget = dock(title)
    for case, (kind, write) in CASES.items():
        (tmp_path / case).mkdir()
        (scan,) = mf.read(write(tmp_path / case))
        widget.image.value = add_layer(viewer, scan)
        assert (widget.kind.value, widget.apply_button.enabled) == (kind, not is_refused(name, kind)), case
        if not is_refused(name, kind):
            assert_array_equal(apply(widget).data, getattr(mf, name)(scan).data, err_msg=case)
        viewer.layers.clear()


@pytest.mark.parametrize(
    ("case", "plane"), [("thick along x", None), ("channels", (1, 2)), ("ultrasound", (1, 2))]
)
def test_a_recipe_s_3d_is_space_on_a_layer_too(viewer, tmp_path, case, plane):
    (scan,) = mf.read(CASES[case][1](tmp_path))
    recipe = mf.Recipe(
        [{"filter": "mean_filter", "axes": [-3, -2, -1]}, {"filter": "median_filter", "axes": [-2, -1]}]
    )
    expected = mf.median_filter(mf.mean_filter(scan.data, axes=plane or (0, 1, 2)), axes=plane or (0, 1))
    assert_array_equal(recipe(scan).data, expected)
    assert_array_equal(mf.filter_layer(add_layer(viewer, scan), recipe).data, expected)


@pytest.mark.parametrize(
    ("shape", "labels", "axes"),
    [
        ((6, 3, 20, 24), ("z", "c", "y", "x"), (2, 3)),
        ((20, 24, 6, 5), ("y", "x", "echo", "t"), (0, 1)),
        ((32, 32, 6, 5), None, (0, 1)),
        ((20, 24, 6), ("y", "x", "Time (s)"), (0, 1)),
    ],
)
def test_a_bare_layer_goes_by_its_axis_labels_or_else_its_shape(viewer, shape, labels, axes):
    data = np.random.default_rng(0).normal(size=shape)
    layer = viewer.add_image(data, axis_labels=labels)
    assert_array_equal(mf.filter_layer(layer, mf.mean_filter).data, mf.mean_filter(data, axes=axes))


def test_a_layer_s_recipe_follows_the_slices_of_other_scans(viewer, tmp_path):
    (sagittal,) = mf.read(CASES["thick along x"][1](tmp_path))
    result = mf.filter_layer(add_layer(viewer, sagittal), mf.median_filter)
    recipe = mf.layer_recipe(result)
    assert_array_equal(recipe(sagittal).data, result.data)
    (axial,) = mf.read(CASES["ct"][1](tmp_path))
    assert_array_equal(recipe(axial).data, mf.median_filter(axial.data))
