"""Masks from NIfTI and NRRD files lie on their image, and serve as regions, however they are stored."""

import nibabel as nib
import nrrd
import numpy as np
import pytest
from napari.layers import Image, Labels
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from tests.formats.dicom.builders import write_series
from tests.formats.volumes import RAS, assert_same_in_space, in_nibabel, oblique, save_nifti, values

OURS = {"plugin": "napari-medfilters"}
VOLUME = values(6, 20, 30)
MASK = np.zeros(VOLUME.shape, np.uint8)
MASK[1:3, 2:9, 4:20] = 2
AXIAL = RAS @ np.diag([0.75, 0.5, 2.5, 1])  # Of `write_series`.


def assert_filters_the_mask(image, labels):
    result = mf.filter_layer(image, "add_gaussian_noise", sigma=1e4, rng=0, region=labels)
    assert_array_equal(result.data != VOLUME, MASK > 0)


@pytest.fixture
def open_ct(viewer, tmp_path):
    write_series(tmp_path / "ct", VOLUME)
    return lambda: viewer.open(tmp_path / "ct", **OURS)[0]


@pytest.mark.parametrize("mask_first", [False, True])
@pytest.mark.parametrize(
    "turn", [[(0, 1), (1, 1), (2, 1)], [(0, 1), (1, -1), (2, 1)], [(2, -1), (0, 1), (1, -1)]]
)
def test_turned_and_cropped(viewer, open_ct, tmp_path, turn, mask_first):
    stored = nib.Nifti1Image(MASK.T.astype("f4"), AXIAL).slicer[2:, 1:12].as_reoriented(np.array(turn))
    stored.to_filename(path := tmp_path / "liver_mask.nii.gz")
    image = None if mask_first else open_ct()
    (labels,) = viewer.open(path, **OURS)
    assert isinstance(labels, Labels)
    assert_filters_the_mask(image or open_ct(), labels)
    if image:
        seen = np.array([labels.data_to_world(voxel) for voxel in np.argwhere(labels.data)]) / image.scale
        assert_array_equal(seen.round(6), np.argwhere(MASK))
    labels.save(str(tmp_path / "saved.nii"))
    assert_same_in_space(in_nibabel(tmp_path / "saved.nii"), in_nibabel(path))


def test_a_slicer_segmentation_of_two_layers(viewer, open_ct, tmp_path):
    layers = np.stack([MASK * (np.arange(30) < 9), MASK * (np.arange(30) >= 9)], axis=-1)
    header = {"kinds": ["list", *["domain"] * 3], "space": "LPS", "Segment0_Name": "Liver"}
    header["space directions"] = np.r_[np.full((1, 3), np.nan), np.diag([0.75, 0.5, 2.5])]
    nrrd.write(str(tmp_path / "a.nrrd"), layers, header, index_order="C")
    assert_filters_the_mask(open_ct(), *viewer.open(tmp_path / "a.nrrd", **OURS))


def test_any_image_can_be_asked_for_as_labels_and_moved(viewer, tmp_path):
    (image,) = viewer.open(save_nifti(tmp_path / "a.nii", VOLUME), **OURS)
    (labels,) = viewer.open(save_nifti(tmp_path / "b.nii", np.roll(MASK, -3, 2)), layer_type="labels", **OURS)
    labels.translate = 0, 0, 3 * 0.5
    assert_filters_the_mask(image, labels)


def test_oblique_labels_say_so(viewer, open_ct, tmp_path, messages):
    affine = oblique()
    affine[:3, 3] = AXIAL[:3] @ [15, 10, 3, 1]
    image, (labels,) = open_ct(), viewer.open(save_nifti(tmp_path / "mask.nii", MASK, affine), **OURS)
    assert any("oblique" in message for message in messages())
    assert (mf.filter_layer(image, "median_filter", region=labels).data != VOLUME).any()


@pytest.mark.parametrize(
    ("name", "data", "fields", "kind"),
    [
        ("a", MASK // 2, {}, Labels),
        ("a", np.where(MASK, 1, np.nan), {}, Labels),
        ("a", VOLUME, {"intent_code": 1002}, Labels),
        ("a", MASK * 50, {}, Image),
        ("brainmask", VOLUME * (MASK > 0), {}, Image),
        ("soft_mask", MASK / 4, {}, Image),
    ],
)
def test_what_opens_as_labels(viewer, tmp_path, name, data, fields, kind):
    assert type(*viewer.open(save_nifti(tmp_path / f"{name}.nii", data, **fields), **OURS)) is kind


def test_a_painted_mask_is_saved_at_its_images_place(viewer, tmp_path, messages):
    viewer.open(source := save_nifti(tmp_path / "a.nii", VOLUME, scl_slope=0.3), **OURS)
    viewer._new_labels()
    viewer.layers[-1].data[...] = MASK
    viewer.layers[-1].save(str(tmp_path / "painted.nii.gz"))
    assert_same_in_space(in_nibabel(tmp_path / "painted.nii.gz"), (MASK, in_nibabel(source)[1]))
    assert not messages()
    viewer.add_labels(MASK[1:]).save(str(tmp_path / "other.nrrd"))
    assert "no place in the patient" in messages()[-1]
