"""Layers' units count wherever two layers meet, and in what is saved."""

import nibabel as nib
import numpy as np
import pydicom
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.plugin.compare.compare_figures import plot_profile
from napari_medfilters.plugin.compare.comparison import ComparedImage
from napari_medfilters.plugin.layers.snapshot import LayerSnapshot
from tests.formats.dicom.builders import write_image, write_series
from tests.formats.volumes import assert_same_in_space, in_nibabel, in_ours, values

OURS = {"plugin": "napari-medfilters"}
VOLUME = values(6, 20, 30)
MM, UM = {"scale": (2, 0.5, 0.5), "units": "mm"}, {"scale": (2000, 500, 500), "units": "um"}


@pytest.mark.parametrize(("own", "other"), [(MM, UM), (UM, MM)])
def test_the_preview_shows_the_slice_on_screen(viewer, dock, settle, own, other):
    viewer.add_image(VOLUME, **other)
    viewer.add_image(VOLUME, **own)
    viewer.dims.set_current_step(0, 2)
    (widget := dock("Median")).preview.value = True
    settle(widget)
    assert_array_equal(viewer.layers[-1].data[2], mf.median_filter(VOLUME[2]))


@pytest.mark.parametrize(("own", "other"), [(MM, UM), (UM, MM)])
def test_a_region_in_other_units_covers_the_same_place(viewer, own, other):
    mask = np.zeros(VOLUME.shape, bool)
    mask[3, 4:11, 5:16] = True
    layer, moved = viewer.add_image(VOLUME, **own), other | {"translate": np.multiply(other["scale"], 2)}
    labels = viewer.add_labels(np.roll(mask, -2, (0, 1, 2)).astype("u1"), **moved)
    shapes = viewer.add_shapes([[[1, 2, 3], [1, 2, 13], [1, 8, 13], [1, 8, 3]]], **moved)
    for region in labels, shapes:
        result = mf.filter_layer(layer, "median_filter", region=region)
        assert_array_equal(result.data, mf.median_filter(VOLUME, mask=mask))


def test_while_napari_ignores_units_a_region_acts_where_it_is_seen(viewer):
    layer = viewer.add_image(VOLUME[0], units="mm")
    viewer.add_points()
    labels = viewer.add_labels((VOLUME[0] > 60).astype("u1"), units="um")
    result = mf.filter_layer(layer, "median_filter", region=labels)
    assert_array_equal(result.data, mf.median_filter(VOLUME[0], mask=VOLUME[0] > 60))


def test_axes_in_different_units_give_the_true_proportions(viewer):
    layer = viewer.add_image(VOLUME, scale=(2, 500, 500), units=("um", "nm", "nm"))
    assert LayerSnapshot.of(layer).spacing == (0.002, 0.0005, 0.0005)


@pytest.mark.parametrize(
    ("settings", "spacing"),
    [
        ({"scale": (0.5, 0.5), "units": "um"}, [0.0005, 0.0005]),
        ({"scale": (-2, 3), "units": ("cm", "mm")}, [20, 3]),
        ({"affine": np.diag([2, 3, 1]), "units": "mm"}, [2, 3]),
        ({"units": "mm"}, [1, 1]),
        ({}, None),
        ({"scale": (2, 1)}, [2, 1]),
    ],
)
def test_saved_spacing(viewer, tmp_path, messages, settings, spacing):
    layer = viewer.add_image(VOLUME[0], **settings)
    assert pydicom.dcmread(*layer.save(str(tmp_path / "a.dcm"))).get("PixelSpacing") == spacing
    header = nib.load(*layer.save(str(tmp_path / "a.nii"))).header
    assert header.get_xyzt_units()[0] == ("mm" if spacing else "unknown")
    assert header.get_zooms()[::-1] == pytest.approx(spacing or layer.scale)
    assert any("taken for millimetres" in message for message in messages()) == (list(settings) == ["scale"])


def test_an_axis_of_seconds_is_not_saved_as_depth(viewer, tmp_path):
    layer = viewer.add_image(VOLUME, scale=(2, 0.5, 0.5), units=("s", "mm", "mm"))
    (scan,) = mf.read(layer.save(str(tmp_path / "a.dcm")))
    assert (scan.axis_labels, scan.spacing) == (("time", "y", "x"), (0.5, 0.5))


@pytest.mark.parametrize("known", [False, True])
def test_unknown_spacing_stays_unknown(viewer, tmp_path, known):
    size = [0.2, 0.2] if known else None
    (layer,) = viewer.open(write_image(tmp_path / "a.dcm", VOLUME[0], "OT", PixelSpacing=size), **OURS)
    result = mf.filter_layer(layer, "median_filter")
    assert str(result.units[0]) == ("millimeter" if known else "pixel")
    axes = Figure().subplots()
    plot_profile(axes, [ComparedImage("Input", LayerSnapshot.of(result), {}, True)], np.s_[:, :], None)
    assert axes.get_xlabel() == ("Distance (mm)" if known else "Distance (pixels)")
    assert pydicom.dcmread(*result.save(str(tmp_path / "b.dcm"))).get("PixelSpacing") == size


def test_a_spacing_that_the_user_gives_to_such_a_scan_is_saved(viewer, tmp_path):
    (layer,) = viewer.open(write_image(tmp_path / "a.dcm", VOLUME[0], "OT", PixelSpacing=None), **OURS)
    layer.scale, layer.units = (250, 250), ("um", "um")
    saved = pydicom.dcmread(*layer.save(str(tmp_path / "b.dcm")))
    assert (saved.PixelSpacing, saved.StudyInstanceUID) == ([0.25, 0.25], "2.25.1")


def test_a_scan_keeps_its_own_spacing_and_says_so(viewer, tmp_path, messages):
    write_series(tmp_path / "in", VOLUME)
    (layer,) = viewer.open(tmp_path / "in", **OURS)
    layer.scale, layer.units = layer.scale * 1000, "um"
    layer.save(str(tmp_path / "a.nii"))
    assert not messages()
    layer.scale = (1, 1, 1)
    assert mf.read(layer.save(str(tmp_path / "b.dcm")))[0].spacing == (2.5, 0.5, 0.75)
    assert "not with the layer's new scale" in messages()[0]


def test_labels_painted_in_other_units_lie_on_their_scan(viewer, tmp_path):
    write_series(tmp_path / "in", VOLUME)
    (layer,) = viewer.open(tmp_path / "in", **OURS)
    labels = viewer.add_labels(VOLUME, scale=layer.scale * 1000, units="um")
    assert_same_in_space(in_nibabel(*labels.save(str(tmp_path / "a.nii"))), in_ours(tmp_path / "in"))
