"""Exports of files from real equipment, as dcm2niix and dciodvfy judge them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_medfilters as mf
from tests.formats.dicom.converter import assert_converts_alike, dcm2niix
from tests.formats.dicom.read.test_corpus import READABLE
from tests.formats.volumes import assert_same_in_space, in_nibabel, in_patient

pytestmark = pytest.mark.filterwarnings("ignore::napari_medfilters.DicomWarning")

MOSAICS = [
    "siemens_mosaic_coronal",
    "siemens_mosaic_sagittal",
    "siemens_mosaic_diffusion",
    "uih_grid_diffusion",
]
DIFFUSION = ["ge_diffusion", "siemens_diffusion", *MOSAICS[2:]]
PHILIPS = ["asl", "enhanced_asl", "enhanced_field_map", "magnitude_phase", "pet_counts"]
VENDORS = [*MOSAICS[:2], *DIFFUSION, *(f"philips_{name}" for name in PHILIPS)]
SERIES = sorted(
    {f"vendor/{name}" for name in VENDORS}
    | {case for case in READABLE if case.startswith(("folders", "multiframe"))}
)


@pytest.mark.parametrize("case", SERIES)
def test_an_export_converts_as_its_source_does(corpus, case, tmp_path, validator_errors):
    scan = mf.read(corpus / case)[0]
    theirs = dcm2niix(scan.files, tmp_path)
    errors = validator_errors(scan.files[0])
    results = {"unchanged": scan.data}
    if not scan.rgb:
        results["filtered"] = mf.mean_filter(scan.data.astype(np.float32))
    for name, data in results.items():
        files = mf.write(tmp_path / name, data, scan, description=name)
        assert_converts_alike(dcm2niix(files, tmp_path), theirs, same_voxels=name == "unchanged")
        assert validator_errors(files[0]) <= errors


@pytest.mark.parametrize("name", MOSAICS)
def test_mosaics_unpack_as_in_dcm2niix(corpus, name, tmp_path):
    (scan,) = mf.read(corpus / "vendor" / name)
    assert_same_in_space((scan.data, scan.affine), in_nibabel(dcm2niix(scan.files, tmp_path)["s.nii"]))


@pytest.mark.parametrize("name", DIFFUSION)
def test_gradients_agree_with_dcm2niix(corpus, name, tmp_path):
    (scan,) = mf.read(corpus / "vendor" / name)
    theirs = dcm2niix(scan.files, tmp_path)
    ours, bval, *_ = mf.write(tmp_path / "a.nii", scan.data, scan)
    assert_allclose(np.loadtxt(bval), np.loadtxt(theirs["s.bval"]), atol=1)
    cosines = (in_patient(ours) * in_patient(theirs["s.nii"])).sum(axis=1)
    assert_allclose(abs(cosines), scan.bvecs.any(axis=1), atol=1e-3)  # A direction and its opposite are one.
