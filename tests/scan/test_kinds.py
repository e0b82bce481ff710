"""What kind of image a file is taken for."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from pydicom import uid
from scipy import ndimage

import napari_medfilters as mf
from tests.formats.dicom.builders import write_image, write_series
from tests.kinds import BALL, CT, LABELS, MR, nifti, picture
from tests.scans import real

NAMES = {
    "map": "zstat1 thresh_zstat2 cope1 spmT_0001 con_0003 sub-1_FA dti_MD dtifit_L1 sub-1_ADC c1T1 mwc2sub01 "
    "T1_pve_1 sub-1_T1map sub-1_T2starmap sub-1_label-GM_probseg sub-1_cbf rtdose T1_1Warp "
    "pe1 melodic_IC mwp1T1 y_T1 c1_T1 BrainSegmentationPosteriors2 wmfod sub01_FA_2mm "
    "DTI_FA_7 ADCmap dose_01",
    "mr": "sub-1_T1w t2_visit1 flair sub-1_task-rest_bold flash_FA15_t1 AD_017_mprage c2spine_t2 "
    "sub-01_task-probability_bold sub-ADC001_T1w",
    "emission": "sub-1_pet SUV",
    "unknown": "case1 c1 C2_spine low_dose safari command orig brainmask sub_AD perfect",
}


def kind_of(path):
    (scan,) = mf.read(path)
    assert mf.read(path, lazy=True)[0].kind == scan.kind
    return scan.kind


@pytest.mark.parametrize(("name", "kind"), [(name, kind) for kind in NAMES for name in NAMES[kind].split()])
def test_by_name(tmp_path, name, kind):
    assert kind_of(nifti(tmp_path / f"{name}.nii.gz", MR)) == kind


@pytest.mark.parametrize(
    ("header", "kind"),
    [
        ({"intent": "z score"}, "map"),
        ({"intent": "label"}, "labels"),
        ({"Units": "ms"}, "map"),
        ({"Units": "mm^2/s"}, "map"),
        ({"Units": "rad"}, "phase"),
        ({"Units": "Bq/mL"}, "emission"),
        ({"Modality": "MR", "ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]}, "map"),
        ({"Modality": "MR", "ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "TRACEW"]}, "mr"),
    ],
)
def test_by_a_nifti_s_header(tmp_path, header, kind):
    assert kind_of(nifti(tmp_path / "a.nii", MR, **header)) == kind


CAPTURE = {"SOPClassUID": uid.SecondaryCaptureImageStorage, "ImageType": ["DERIVED", "SECONDARY"]}


@pytest.mark.parametrize(
    ("modality", "header", "kind"),
    [
        ("CT", {}, "ct"),
        ("PT", {}, "emission"),
        ("MR", {"SeriesDescription": "dti FA protocol"}, "mr"),
        ("MR", {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]}, "map"),
        ("MR", {"ImageType": ["DERIVED", "SECONDARY"], "SeriesDescription": "ep2d_diff_FA"}, "map"),
        ("CT", {"ImageType": ["DERIVED", "PRIMARY", "PERFUSION", "RCBF"]}, "map"),
        ("CT", {"ImageType": ["DERIVED", "SECONDARY"], "SeriesDescription": "Low dose"}, "ct"),
        ("CT", CAPTURE, "screenshot"),
        ("CR", CAPTURE, "xray"),
        ("CT", {"Modality": "RTDOSE"}, "map"),
    ],
)
def test_by_a_dicom_header(tmp_path, modality, header, kind):
    assert kind_of(write_image(tmp_path / "a.dcm", MR[0].astype("u2"), modality, **header)) == kind


def test_a_scan_that_we_converted_to_dicom_is_no_screenshot(tmp_path):
    (file,) = mf.write(tmp_path / "a.dcm", mf.read(nifti(tmp_path / "a.nii", CT[:1]))[0])
    assert kind_of(file) == "ct"


def atlas(count, side=48):
    seeds = np.zeros((side,) * 3, np.int16)
    seeds[tuple(np.random.default_rng(count).integers(0, side, (3, count)))] = np.arange(1, count + 1)
    return seeds[tuple(ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1])]


def lesion():
    mask = np.zeros((100, 32, 32), np.uint8)
    mask[13:15, 8:14, 9:16] = 255
    return mask


@pytest.mark.parametrize(
    "labels",
    [
        LABELS,
        LABELS.astype("f4") * 1.00001,
        np.where(BALL, LABELS, np.nan),
        BALL.astype("u1"),
        atlas(7),
        atlas(200),
        lesion(),
    ],
    ids=["integers", "floats", "NaN outside", "binary", "7 regions", "200 regions", "two slices"],
)
def test_labels_by_their_patches(tmp_path, labels):
    assert kind_of(nifti(tmp_path / "tumour.nii.gz", labels)) == "labels"


def test_named_labels_may_be_mere_points(tmp_path):
    points = np.zeros(MR.shape, np.uint8)
    points[3, 10:40:9, 20] = [1, 2, 3, 4]
    assert kind_of(nifti(tmp_path / "landmark_labels.nii", points)) == "labels"


def test_labels_in_a_later_volume(tmp_path):
    assert mf.read(nifti(tmp_path / "a.nii", np.stack([0 * LABELS, LABELS])))[0].kind == "labels"


@pytest.mark.parametrize(("name", "data", "kind"), [("sub-1_T1map", MR, "map"), ("tumour", LABELS, "labels")])
def test_an_inherited_sidecar_does_not_make_it_a_scan(tmp_path, name, data, kind):
    assert (
        kind_of(nifti(tmp_path / f"{name}.nii", data, Modality="MR", ImageType=["ORIGINAL", "PRIMARY"]))
        == kind
    )


def test_a_palette_of_labels(tmp_path):
    image = Image.fromarray(LABELS[0] // 17)
    image.putpalette([0, 0, 0, 128, 0, 0, 0, 128, 0, 128, 128, 0, 0, 0, 128])
    image.save(tmp_path / "case1.png")
    assert kind_of(tmp_path / "case1.png") == "labels"


@pytest.mark.parametrize("name", ["ct", "mr", "xray"])
@pytest.mark.parametrize("levels", [8, 16, 64])
def test_a_scan_in_few_grey_levels_is_no_label_map(tmp_path, name, levels):
    few = np.rint(mf.stretch_contrast(real(name), (1, 99)) * (levels - 1)).astype(np.uint8)
    assert kind_of(picture(tmp_path / "a.png", few)) == "unknown"


def test_few_counts_are_no_labels(tmp_path):
    counts = np.random.default_rng(0).poisson(0.05 + 1.5 * BALL).astype(np.uint16)
    assert kind_of(nifti(tmp_path / "a.nii", counts)) == "unknown"


@pytest.mark.parametrize("change", [lambda ct: ct, lambda ct: ct.clip(-1000).astype("f4")])
def test_a_ct_by_its_air(tmp_path, change):
    assert kind_of(nifti(tmp_path / "low_dose_t1.nii", change(CT))) == "ct"


def test_a_wide_range_is_no_ct(tmp_path):
    assert (
        kind_of(nifti(tmp_path / "a.nii", np.random.default_rng(0).integers(-4096, 4096, MR.shape, "i2")))
        == "unknown"
    )


def test_a_kind_can_be_overruled(tmp_path):
    (scan,) = mf.read(nifti(tmp_path / "a.nii", LABELS))
    assert mf.gaussian_filter(replace(scan, kind="mr")).kind == "mr"
    assert mf.denoise(mf.add_gaussian_noise(scan, 5, rng=0)).kind == "unknown"
    with pytest.raises(ValueError, match="kind must be one of mr, ct"):
        replace(scan, kind="MRI")


@pytest.mark.parametrize("names", [("A^a", "B^b"), ("Anonymous", "Anonymous")])
def test_two_patients_with_one_series_uid_are_two_scans(tmp_path, names):
    for number, name in enumerate(names):
        patient = {"PatientName": name, "PatientID": "", "StudyInstanceUID": f"2.25.{number + 1}"}
        write_series(tmp_path / str(number), CT + number, SeriesInstanceUID="2.25.7", **patient)
    assert sorted((scan.data - CT).max() for scan in mf.read(tmp_path)) == [0, 1]
