"""A written file names the release that wrote it, where its header has room."""

import nibabel as nib
import nrrd
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from tests.formats.volumes import values

RELEASE = f"napari-medfilters {mf.__version__}"
VOLUME = values(5, 6, 7)


def rewritten(source, description):
    (scan,) = mf.read(source)
    assert_array_equal(scan.data, VOLUME)
    return mf.write(source.with_name(f"new-{source.name}"), scan.data, scan, description=description)[0]


def test_dicom_names_it_as_contributing_equipment(tmp_path):
    (file,) = mf.write(tmp_path / "a.dcm", VOLUME[0], description="Median")
    (software,) = pydicom.dcmread(file).ContributingEquipmentSequence
    assert software.ContributionDescription == f"{RELEASE}: Median"


FITTING = "x" * (79 - len(f"TE=30;  ({RELEASE})"))


@pytest.mark.parametrize(
    ("before", "description", "after"),
    [
        ("", "Median", f"Median ({RELEASE})"),
        ("TE=30", "", "TE=30"),
        ("TE=30", FITTING, f"TE=30; {FITTING} ({RELEASE})"),
        ("TE=30", FITTING + "x", f"TE=30; {FITTING}x"),
        ("TE=30; Median (napari-medfilters 0.2.9)", "Gaussian", f"TE=30; Median; Gaussian ({RELEASE})"),
        (f"Median ({RELEASE})", "x" * 70, "Median; " + "x" * 70),
    ],
)
def test_nifti_names_it_only_in_room_that_is_left(tmp_path, before, description, after):
    image = nib.Nifti1Image(VOLUME.T, np.eye(4))
    image.header["descrip"] = before
    image.to_filename(tmp_path / "a.nii")
    assert nib.load(rewritten(tmp_path / "a.nii", description)).header["descrip"].item().decode() == after


def test_nrrd_names_it_after_each_description(tmp_path):
    nrrd.write(
        str(tmp_path / "a.nrrd"), VOLUME.T, {"spacings": [1, 1, 1], "napari-medfilters": "Unversioned"}
    )
    file = rewritten(rewritten(tmp_path / "a.nrrd", "Median"), "Gaussian")
    history = nrrd.read_header(str(file))["napari-medfilters"]
    assert history == f"Unversioned; Median ({RELEASE}); Gaussian ({RELEASE})"


@pytest.mark.parametrize("kind", [{}, {"ome": True}, {"imagej": True}])
def test_tiff_names_it_as_software(tmp_path, kind):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, **kind)
    new = mf.write(tmp_path / "b.tif", VOLUME, description="Median")[0]
    for file in rewritten(rewritten(tmp_path / "a.tif", ""), "Median"), new:
        with tifffile.TiffFile(file) as tiff:
            assert (tiff.pages.first.software, tiff.pages.first.tags.valueof(37395)) == (RELEASE, "Median")
