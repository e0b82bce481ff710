"""b-values and directions point the same way in the patient, in every format that holds them."""

import nibabel
import nrrd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_medfilters as mf
from tests.formats.dicom.builders import AXIAL, SAGITTAL
from tests.formats.dicom.converter import dcm2niix
from tests.formats.dicom.makers import DIFFUSION, diffusion_slices, save_all, siemens_mosaic
from tests.formats.volumes import in_patient, oblique, save_nifti, values

BVALS = [0, 1000, 1000, 2000]
BVECS = np.array([[0, 0, 0], [0.6, 0.8, 0], [0, -0.6, 0.8], [0.48, 0.6, -0.64]])
SERIES = values(4, 3, 6, 7)


def dicom(folder, maker="SIEMENS", bvecs=BVECS, **attributes):
    return save_all(diffusion_slices(SERIES, maker, BVALS, bvecs, **attributes), folder / "in")


@pytest.mark.parametrize("orientation", [[1, 0, 0, 0, 1, 0], [0.8, 0.6, 0, 0.6, -0.8, 0]])
@pytest.mark.parametrize("maker", ["SIEMENS", "Philips"])
def test_a_nifti_from_dicom_agrees_with_dcm2niix(tmp_path, maker, orientation):
    files = dicom(tmp_path, maker, ImageOrientationPatient=orientation)
    (scan,) = mf.read(files)
    theirs = dcm2niix(files, tmp_path)["s.nii"]
    ours, bval, *_ = mf.write(tmp_path / "a.nii", scan.data, scan)
    assert np.loadtxt(bval).tolist() == BVALS
    assert_allclose(in_patient(ours), BVECS, atol=1e-5)
    assert_allclose(abs((in_patient(theirs) * BVECS).sum(axis=1)), [0, 1, 1, 1], atol=1e-4)
    assert_allclose(mf.read(theirs)[0].bvecs, in_patient(theirs), atol=1e-5)


@pytest.mark.parametrize("orientation", [AXIAL, SAGITTAL, [1, 0, 0, 0, 0, -1]])
@pytest.mark.parametrize("ahead", [1, -1])
def test_a_mosaics_directions_have_dcm2niixs_signs(tmp_path, orientation, ahead):
    mosaics = [siemens_mosaic(volume, number, orientation, ahead) for number, volume in enumerate(SERIES)]
    for mosaic, b_value, direction in zip(mosaics, BVALS, BVECS.tolist(), strict=True):
        DIFFUSION["SIEMENS"](mosaic, b_value, direction)
    files = save_all(mosaics, tmp_path / "in")
    (scan,) = mf.read(files)
    assert_allclose(scan.bvecs, in_patient(dcm2niix(files, tmp_path)["s.nii"]), atol=1e-4)


@pytest.mark.parametrize("left_handed", [False, True])
def test_around_nifti_and_nrrd(tmp_path, left_handed):
    path = source = save_nifti(tmp_path / "a.nii", SERIES, oblique(left_handed))
    np.savetxt(tmp_path / "a.bval", [BVALS])
    np.savetxt(tmp_path / "a.bvec", BVECS if left_handed else BVECS.T)  # Either layout is met with.
    for name in "b.nrrd", "c.nii":
        (scan,) = mf.read(path)
        path = tmp_path / name
        assert scan.bvals.tolist() == BVALS
        mf.write(path, scan.data, scan)
    assert_allclose(np.loadtxt(tmp_path / "c.bvec").T, BVECS, atol=1e-5)
    header = nrrd.read_header(str(tmp_path / "b.nrrd"))
    assert (header["modality"], header["DWMRI_b-value"]) == ("DWMRI", "2000")
    assert_allclose(
        np.fromstring(header["DWMRI_gradient_0001"], sep=" ") * 2**0.5, in_patient(path)[1], atol=1e-5
    )
    assert_allclose(mf.read(source)[0].bvecs, in_patient(path), atol=1e-5)


def test_the_measurement_frame_of_a_nrrd_counts(tmp_path):
    header = {
        "space": "right-anterior-superior",
        "space directions": np.r_[np.eye(3), [[np.nan] * 3]],
        "measurement frame": np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
        "DWMRI_b-value": "800",
        "DWMRI_gradient_0000": "0 0 0",
        "DWMRI_NEX_0000": "2",
        "DWMRI_gradient_0002": "1 0 0",
        "DWMRI_gradient_0003": "0 0 0.5",
    }
    nrrd.write(str(tmp_path / "a.nrrd"), SERIES, header, index_order="C")
    (scan,) = mf.read(tmp_path / "a.nrrd")
    assert (scan.bvals.tolist(), scan.bvecs[2:].tolist()) == ([0, 0, 800, 200], [[0, -1, 0], [0, 0, 1]])


def test_a_nrrd_cannot_hold_a_trace_images_b_value(tmp_path):
    (scan,) = mf.read(dicom(tmp_path, bvecs=BVECS * [[1], [1], [1], [0]]))  # The last is a trace image.
    with pytest.warns(UserWarning, match="its b-values and diffusion directions are lost in NRRD"):
        mf.write(tmp_path / "a.nrrd", scan.data, scan)


@pytest.mark.parametrize("lazy", [False, True])
def test_diffusion_is_the_fourth_axis_of_a_nifti_with_echoes(tmp_path, lazy):
    datasets = [
        dataset
        for echo in (0, 1)
        for dataset in diffusion_slices(SERIES + echo, "", BVALS, BVECS, EchoTime=50 + 30 * echo)
    ]
    (scan,) = mf.read(save_all(datasets, tmp_path / "in"), lazy=lazy)
    assert scan.axis_labels[:2] == ("diffusion", "echo")
    image, bval, *_ = mf.write(tmp_path / "a.nii", scan.data, scan)
    assert_allclose(nibabel.load(image).get_fdata().T, [SERIES, SERIES + 1])
    assert nibabel.load(image).header["pixdim"][4] == 0.5
    assert np.loadtxt(bval).tolist() == BVALS * 2
