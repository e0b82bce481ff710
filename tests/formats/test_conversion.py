"""Written like a scan of another format, a file lies at the same place in the patient."""

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from tests.formats.dicom.builders import AXIAL, SAGITTAL, write_image, write_series
from tests.formats.dicom.converter import dcm2niix
from tests.formats.volumes import (
    assert_same_in_space,
    in_itk,
    in_nibabel,
    in_ours,
    oblique,
    save_nifti,
    values,
)

VOLUME = values(5, 6, 7)
TURNED = oblique(steps=(1, 1, 1))[:3, :2].T.ravel().round(8).tolist()


def converted(scan, folder):
    return in_nibabel(dcm2niix(scan.files, folder)["s.nii"])  # Not a resampled copy.


@pytest.mark.parametrize("orientation", [AXIAL, SAGITTAL, TURNED])
@pytest.mark.parametrize("slices", [1, 5])
def test_dicom_to_nifti_and_nrrd_agrees_with_dcm2niix(tmp_path, orientation, slices):
    normal = np.cross(orientation[:3], orientation[3:])
    place = {
        "ImageOrientationPatient": orientation,
        "ImagePositionPatient": lambda z: (7 - 2.5 * z * normal).round(6).tolist(),
    }
    write_series(tmp_path / "in", VOLUME[:slices], RescaleIntercept=-1024, **place)
    (scan,) = mf.read(tmp_path / "in")
    theirs = converted(scan, tmp_path)
    (nifti, _), (nrrd,) = (mf.write(tmp_path / name, scan.data, scan) for name in ("a.nii.gz", "a.nrrd"))
    for ours in in_nibabel(nifti), in_itk(nifti), in_itk(nrrd):
        assert_same_in_space(ours, theirs)
    assert b"Phantom" not in mf.write(tmp_path / "a.nii", scan.data, scan)[0].read_bytes() + nrrd.read_bytes()


@pytest.mark.filterwarnings("ignore::napari_medfilters.DicomWarning")
@pytest.mark.parametrize(
    "name",
    ["series/ct_chest_1mm", "series/mr_brain_t2", "folders/pet_slope_per_slice", "images/mr_brain_pd.dcm"],
)
def test_real_series_agree_with_dcm2niix(corpus, tmp_path, name):
    (scan,) = mf.read(corpus / name)
    ours = in_nibabel(mf.write(tmp_path / "a.nii", scan.data, scan)[0])
    assert_same_in_space(ours, converted(scan, tmp_path), rtol=1e-5)


def test_a_tilt_is_kept_and_uneven_slices_are_warned_of(tmp_path):
    write_series(
        tmp_path / "in", VOLUME, ImagePositionPatient=lambda z: [0, z, 2 * z], GantryDetectorTilt=26.565
    )
    with pytest.warns(mf.DicomWarning, match="gantry tilt"):
        (scan,) = mf.read(tmp_path / "in")
    file, _ = mf.write(tmp_path / "a.nii", scan.data, scan)
    assert (in_nibabel(file)[1] @ [4, 0, 0, 1]).tolist() == [0, 4, 8, 1]
    # Without resampling, dcm2niix stacks the slices straight, as our qform does.
    assert_same_in_space(in_itk(file), converted(scan, tmp_path))
    (tmp_path / "in/IM0002.dcm").unlink()
    with pytest.warns(mf.DicomWarning):
        (scan,) = mf.read(tmp_path / "in")
    with pytest.warns(UserWarning, match="slices now lie up to 2.24 mm from theirs"):
        mf.write(tmp_path / "b.nii", scan.data, scan)


def test_a_lost_polarity_is_warned_of(tmp_path):
    (scan,) = mf.read(
        write_image(tmp_path / "a.dcm", VOLUME[0], "CR", PhotometricInterpretation="MONOCHROME1")
    )
    assert mf.read(mf.write(tmp_path / "a.tif", scan.data, scan))[0].inverted
    with pytest.warns(UserWarning, match="meant to be white"):
        mf.write(tmp_path / "a.nii", scan.data, scan)


@pytest.mark.parametrize("left_handed", [False, True])
@pytest.mark.parametrize("names", [("b.nrrd", "c.nii"), ("b.nrrd", "c"), ("b", "c.nii.gz")])
def test_around_the_formats(tmp_path, left_handed, names):
    path = source = save_nifti(tmp_path / "a.nii", VOLUME, oblique(left_handed))
    for name in names:
        (scan,) = mf.read(path)
        path = tmp_path / name
        mf.write(path, scan.data, scan)
        assert_same_in_space(in_itk(path), in_nibabel(source))
        assert_same_in_space(in_ours(path), in_nibabel(source))


@pytest.mark.filterwarnings("ignore:a. its place in the patient")
@pytest.mark.parametrize("name", ["b.nrrd", "b", "b.tif", "b.npy"])
def test_four_axes(tmp_path, name):
    series = values(2, 5, 6, 7)
    (scan,) = mf.read(save_nifti(tmp_path / "a.nii", series), lazy=True)
    (again,) = mf.read(mf.write(tmp_path / name, scan.data, scan))
    assert_array_equal(again.data, series)
    assert again.axis_labels == ("time", "z", "y", "x")
    assert_allclose(again.spacing, (1, 1, 1) if name == "b.npy" else scan.spacing, rtol=1e-6)
    if name == "b.nrrd":
        assert_array_equal(
            np.moveaxis(sitk.GetArrayFromImage(sitk.ReadImage(str(tmp_path / name))), -1, 0), series
        )


def test_a_cines_frames_are_time_and_not_depth(tmp_path):
    (scan,) = mf.read(write_image(tmp_path / "a.dcm", VOLUME.astype("u1"), "US", FrameTime=40))
    for name in "b.nii", "b.nrrd":
        (again,) = mf.read(mf.write(tmp_path / name, scan.data, scan))
        assert (again.data.shape, again.spacing[1:], again.affine) == ((5, 1, 6, 7), (0.3, 0.3), None)
    assert tifffile.imread(*mf.write(tmp_path / "b.tif", scan.data, scan)).shape == VOLUME.shape


def test_dicom_from_nifti_is_valid(tmp_path, validator_errors):
    (tmp_path / "a.json").write_text('{"Modality": "CT"}')
    (scan,) = mf.read(save_nifti(tmp_path / "a.nii", VOLUME))
    with pytest.warns(UserWarning, match="only a NIfTI gets"):
        files = mf.write(tmp_path / "b", scan.data, scan)
    assert not validator_errors(files[0])
    assert mf.read(files)[0].units == "HU"


@pytest.mark.parametrize(
    ("name", "data", "error", "message"),
    [
        ("b.nii", VOLUME[1:], ValueError, "must have that of like"),
        ("b.nrrd", VOLUME * 1j, TypeError, "real numbers"),
        ("b.jpg", VOLUME, ValueError, r"\.jpg cannot be written; use \.nii\.gz"),
        ("b.nhdr", VOLUME, ValueError, "cannot be written"),
        ("b.png", VOLUME, ValueError, "one plane"),
        ("a.nii", VOLUME, FileExistsError, "nothing is ever overwritten"),
    ],
)
def test_refusals_leave_nothing(tmp_path, name, data, error, message):
    (scan,) = mf.read(save_nifti(tmp_path / "a.nii", VOLUME))
    with pytest.raises(error, match=message):
        mf.write(tmp_path / name, data, scan)
    assert [file.name for file in tmp_path.iterdir()] == ["a.nii"]
