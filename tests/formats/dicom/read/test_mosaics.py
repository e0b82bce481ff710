"""Siemens mosaics and UIH grids: volumes when read, and mosaics again when written."""

import nibabel as nib
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from napari_medfilters.formats.dicom import stored_shape
from tests.formats.dicom.builders import AXIAL, SAGITTAL, write_image
from tests.formats.dicom.converter import assert_converts_alike, dcm2niix
from tests.formats.dicom.makers import GAP, PIXEL, save_all, siemens_mosaic, uih_grid
from tests.formats.volumes import assert_same_in_space, in_nibabel, oblique, values

SERIES = values(3, 7, 6, 8)
TURNED = oblique(steps=(1, 1, 1))[:3, :2].T.ravel().round(8).tolist()


def mosaics(folder, implicit=False, **options):
    return save_all([siemens_mosaic(*pair[::-1], **options) for pair in enumerate(SERIES)], folder, implicit)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("ahead", [1, -1])
@pytest.mark.parametrize("orientation", [AXIAL, SAGITTAL, TURNED])
def test_slices_lie_where_they_were_taken(tmp_path, orientation, ahead, lazy):
    files = mosaics(tmp_path / "in", orientation=orientation, ahead=ahead)
    (scan,) = mf.read(files, lazy=lazy)
    assert scan.axis_labels == ("time", "z", "y", "x")
    assert scan.spacing == pytest.approx((GAP, *PIXEL))
    assert_array_equal(scan.data, SERIES[:, ::ahead])
    assert_allclose(scan.affine @ [0 if ahead > 0 else 6, 0, 0, 1], [10, -20, 30, 1], atol=1e-3)
    assert_same_in_space((np.asarray(scan.data), scan.affine), in_nibabel(dcm2niix(files, tmp_path)["s.nii"]))


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("lazy", [False, True])
def test_an_export_converts_as_its_source_does(tmp_path, lazy, implicit):
    files = mosaics(tmp_path / "in", implicit, orientation=SAGITTAL, ahead=-1)
    (scan,) = mf.read(files, lazy=lazy)
    theirs = dcm2niix(files, tmp_path)
    assert "SliceTiming" in theirs["s.json"].read_text()
    assert_converts_alike(dcm2niix(mf.write(tmp_path / "same", scan.data, scan), tmp_path), theirs)
    smooth = mf.mean_filter(scan.data.astype(np.float32), axes=(1, 2, 3))
    written = mf.write(tmp_path / "smooth", smooth, scan, same_units=True)
    assert_converts_alike(dcm2niix(written, tmp_path), theirs, same_voxels=False)
    assert_allclose(mf.read(written)[0].data, smooth, atol=0.01)


def test_read_dicom_unpacks_too_and_the_ledger_still_gets_the_stored_shape(tmp_path):
    (scan,) = mf.read_dicom(mosaics(tmp_path / "in"))
    assert_array_equal(scan.data, SERIES)
    assert stored_shape(scan) == (3, 18, 24)


def test_uih_grid(tmp_path):
    series = values(2, 5, 6, 8)
    files = save_all([uih_grid(*pair[::-1]) for pair in enumerate(series)], tmp_path / "in")
    (scan,) = mf.read(files)
    assert scan.axis_labels == ("time", "z", "y", "x")
    assert_array_equal(scan.data, series[:, ::-1])
    assert_allclose(scan.affine @ [4, 0, 0, 1], [10, -20, 30, 1])
    for new, old in zip(mf.write(tmp_path / "out", scan.data, scan), files, strict=True):
        assert_array_equal(pydicom.dcmread(new).pixel_array, pydicom.dcmread(old).pixel_array)


def test_a_nifti_gets_the_time_between_volumes(tmp_path):
    (scan,) = mf.read(mosaics(tmp_path / "in"))
    header = nib.load(mf.write(tmp_path / "a.nii", scan.data, scan)[0]).header
    assert (header.get_zooms(), header.get_xyzt_units()) == ((3, 2, GAP, 2), ("mm", "sec"))
    assert scan.coordinates["time"].tolist() == [0, 2, 4]


def test_a_scanner_that_follows_the_head_gives_one_series(tmp_path):
    moved = [siemens_mosaic(volume, at, first=(10, -20, 30 + at)) for at, volume in enumerate(SERIES)]
    with pytest.warns(mf.DicomWarning, match="up to 2 mm from the first"):
        (scan,) = mf.read(save_all(moved, tmp_path))
    assert_array_equal(scan.data, SERIES)


def test_what_is_guessed_or_unknown_is_warned_of(tmp_path):
    with pytest.warns(mf.DicomWarning, match="check left and right"):
        assert_array_equal(mf.read(mosaics(tmp_path / "in", with_csa=False))[0].data, SERIES)
    bare = write_image(tmp_path / "a.dcm", SERIES[0, 0], "MR", ImageType=["ORIGINAL", "PRIMARY", "MOSAIC"])
    with pytest.warns(mf.DicomWarning, match="stays one plane"):
        assert mf.read(bare)[0].data.shape == (6, 8)


def test_dropping_private_attributes_warns(tmp_path):
    (scan,) = mf.read(mosaics(tmp_path / "in"))
    with pytest.warns(mf.DicomWarning, match="no longer tells where the slices"):
        files = mf.write_dicom(tmp_path / "out", scan.data, scan, keep_private=False)
    assert not any(element.tag.is_private for element in pydicom.dcmread(files[0]).iterall())
