"""A NIfTI from DICOM gets a JSON sidecar that agrees with dcm2niix's."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from tests.formats.dicom.builders import AXIAL, SAGITTAL, item, make_image
from tests.formats.dicom.converter import dcm2niix
from tests.formats.dicom.makers import add_private, csa, diffusion_slices, save_all, siemens_mosaic
from tests.formats.volumes import in_nibabel, in_patient, values

SERIES = values(3, 4, 8, 8)
# Where dcm2niix has one of these, so must we.
NEEDED = {
    *("EchoTime", "RepetitionTime", "SliceTiming", "PhaseEncodingDirection", "Units", "FrameTimesStart"),
    *("FrameDuration", "PhilipsRescaleSlope", "PhilipsRescaleIntercept", "PhilipsScaleSlope"),
}
# Our values are rescaled ones, as dcm2niix's are with -p n.
OUR_OWN = {"ConversionSoftware", "ConversionSoftwareVersion", "UsePhilipsFloatNotDisplayScaling"}


def description(image):
    """Its sidecar, with what depends on the order of voxels restated in the patient."""
    fields = json.loads(image.with_suffix(".json").read_text(errors="replace"), strict=False)
    affine = in_nibabel(image)[1]
    direction = fields.get("PhaseEncodingDirection")
    if direction:
        sign = -1 if "-" in direction else 1
        fields["PhaseEncodingDirection"] = sign * affine[:3, "kji".index(direction[0])]
    if "SliceTiming" in fields and affine[:3, 0][abs(affine[:3, 0]).argmax()] < 0:
        fields["SliceTiming"].reverse()
    return fields


def assert_agrees(files, folder, unstated=()):
    (scan,) = mf.read(files)
    theirs = dcm2niix(files, folder)
    ours = description(mf.write(folder / "a.nii", scan.data, scan)[0])
    # dcm2niix writes a file for each echo and component, where we list their values.
    each = [description(file) for name, file in theirs.items() if name.endswith(".nii")]
    assert (NEEDED & each[0].keys()) - ours.keys() == set(unstated)
    for key in (ours.keys() & each[0].keys()) - OUR_OWN:
        if len(each) > 1 and isinstance(ours[key], list):
            assert_allclose(
                np.unique(ours[key]), np.unique([one[key] for one in each]), rtol=1e-5, err_msg=key
            )
        elif isinstance(ours[key], str):
            assert ours[key] == each[0][key], key
        elif (key, ours.get("Manufacturer")) == ("SliceTiming", "UIH"):
            assert_allclose(ours[key], each[0][key], atol=1 / 64)  # dcm2niix has clock times in float32.
        else:
            assert_allclose(
                ours[key], each[0][key], rtol=1e-4, atol=1e-4 * (np.ndim(ours[key]) > 0), err_msg=key
            )
    return ours


VENDOR = [
    *("ge_diffusion", "philips_asl", "philips_enhanced_asl", "philips_enhanced_field_map"),
    *("philips_magnitude_phase", "philips_pet_counts", "siemens_diffusion", "siemens_mosaic_coronal"),
    *("siemens_mosaic_diffusion", "siemens_mosaic_sagittal", "uih_grid_diffusion"),
]


@pytest.mark.parametrize("name", VENDOR)
def test_real_series(corpus, tmp_path, name):
    # For GE, dcm2niix works slice times out from a model of the sequence.
    unstated = ["SliceTiming"] if name == "ge_diffusion" else []
    ours = assert_agrees(sorted((corpus / "vendor" / name).iterdir()), tmp_path, unstated)
    assert ours.get("ASLContext", [])[:2] == (["control", "label"] if "asl" in name else [])


@pytest.mark.parametrize(("orientation", "ahead"), [(AXIAL, 1), (AXIAL, -1), (SAGITTAL, -1)])
@pytest.mark.parametrize(("along", "positive"), [("COL", 1), ("COL", 0), ("ROW", 0)])
def test_a_mosaic(tmp_path, orientation, ahead, along, positive):
    mosaics = [siemens_mosaic(volume, number, orientation, ahead) for number, volume in enumerate(SERIES)]
    for mosaic in mosaics:
        mosaic.InPlanePhaseEncodingDirection = along
        mosaic.SeriesDescription = "Phantom"
        mosaic[0x0029, 0x1010].value = csa(
            NumberOfImagesInMosaic=[4],
            SliceNormalVector=(ahead * np.cross(orientation[:3], orientation[3:])).astype(float).tolist(),
            MosaicRefAcqTimes=[1000.0, 0.0, 1500.0, 500.0],
            PhaseEncodingDirectionPositive=[positive],
            BandwidthPerPixelPhaseEncode=[50.0],
        )
    ours = assert_agrees(save_all(mosaics, tmp_path / "in"), tmp_path)
    assert ours.keys() >= {"SliceTiming", "PhaseEncodingDirection", "TotalReadoutTime"}
    assert "Phantom" not in (tmp_path / "a.json").read_text()


@pytest.mark.parametrize("positive", [0, 1])
def test_the_polarity_of_siemens_xa(tmp_path, positive):
    datasets = diffusion_slices(SERIES[:1], "SIEMENS", [0], [[0, 0, 0]], SoftwareVersions="syngo MR XA30")
    for dataset in datasets:
        add_private(dataset, (0x0021, "SIEMENS MR SDI 02"), 0x1C, "IS", positive)
    assert "PhaseEncodingDirection" in assert_agrees(save_all(datasets, tmp_path / "in"), tmp_path)


def dynamic_pet(folder, series_date="20200101"):
    frames = ("120005", 10, 1.001), ("120015", 30, 1.003), ("120045", 120, 1.011)
    datasets = [
        make_image(
            SERIES[t, z],
            "PT",
            ImagePositionPatient=[0, 0, 3 * z],
            InstanceNumber=4 * t + z + 1,
            SeriesDate=series_date,
            SeriesTime="120000",
            AcquisitionDate="20200101",
            AcquisitionTime=start,
            ActualFrameDuration=1000 * duration,
            DecayFactor=decay,
            DecayCorrection="START",
            RadiopharmaceuticalInformationSequence=[
                item(RadionuclideTotalDose=2e8, RadionuclideHalfLife=6586.2)
            ],
        )
        for t, (start, duration, decay) in enumerate(frames)
        for z in range(4)
    ]
    return save_all(datasets, folder)


def test_a_dynamic_pet(tmp_path):
    ours = assert_agrees(dynamic_pet(tmp_path / "in"), tmp_path)
    assert (ours["Units"], ours["FrameTimesStart"], ours["FrameDuration"]) == (
        "Bq/mL",
        [5, 15, 45],
        [10, 30, 120],
    )


@pytest.mark.parametrize("series_date", ["19000101", "20200102", ""])
def test_frame_times_do_not_tell_a_date_that_an_anonymiser_missed(tmp_path, series_date):
    (scan,) = mf.read(dynamic_pet(tmp_path / "in", series_date))
    assert description(mf.write(tmp_path / "a.nii", scan.data, scan)[0])["FrameTimesStart"] == [0, 10, 40]


@pytest.mark.parametrize("modality", ["PT", "CT"])
def test_stretched_values_claim_no_units(tmp_path, modality):
    (dicom,) = mf.read(save_all([make_image(SERIES[0, 0], modality)], tmp_path / "in"))
    (nifti,) = mf.read(mf.write(tmp_path / "a.nii", dicom.data, dicom)[0])
    for name, scan in ("b.nii", dicom), ("c.nii", nifti):
        (result,) = mf.read(mf.write(tmp_path / name, scan.data / 120, scan, same_units=False)[0])
        assert (bool(scan.units), result.units, result.modality) == (True, "", modality)


def test_sources_that_have_gone_are_warned_of(tmp_path):
    (scan,) = mf.read(dynamic_pet(tmp_path / "in"))
    shutil.rmtree(tmp_path / "in")
    with pytest.warns(UserWarning, match="its files have gone"):
        mf.write(tmp_path / "a.nii", scan.data, scan)
    assert description(tmp_path / "a.nii")["FrameTimesStart"] == [0, 10, 40]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_trace_image_is_set_apart(tmp_path, lazy):
    series = values(8, 3, 6, 7)
    bvecs = np.r_[[[0, 0, 0]], np.eye(3), 0.6 * np.eye(3) + 0.8 * np.roll(np.eye(3), 1, 0), [[0, 0, 0]]]
    files = save_all(diffusion_slices(series, "Philips", [0, *[1000] * 7], bvecs), tmp_path / "in")
    (scan,) = mf.read(files, lazy=lazy)
    theirs = dcm2niix(files, tmp_path)
    with pytest.warns(UserWarning, match="its trace image .* is in a_trace.nii"):
        image, *others = mf.write(tmp_path / "a.nii", scan.data, scan)
    assert (tmp_path / "a.bval").read_text().split() == theirs["s.bval"].read_text().split()
    assert_allclose(in_patient(image), in_patient(theirs["s.nii"]), atol=1e-5)
    assert_array_equal(np.r_[in_nibabel(image)[0], in_nibabel(tmp_path / "a_trace.nii")[0]], series)
    assert tmp_path / "a_trace.nii" in others
