"""Sidecars are found where people put them, and read as people save them."""

import json
import shutil

import numpy as np
import pytest
from bids import BIDSLayout
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import napari_medfilters as mf
from tests.formats.volumes import save_nifti, values
from tests.noises import white

SERIES = values(4, 3, 6, 7)
BVALS = [0, 1000, 1000, 2000]
BVAL = "0 1000 1000 2000\n"
BVEC = "0 0.6 0 0.48\n0 0.8 -0.6 0.6\n0 0 0.8 -0.64\n"
DWI = "sub-1/ses-a/dwi/sub-1_ses-a_part-mag_dwi.nii.gz"


def data_set(root, image, files):
    for name, content in {image: "", **files}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return save_nifti(root / image, SERIES)


@pytest.mark.parametrize(
    ("image", "bval"),
    [
        (DWI, "dwi.bval"),
        (DWI, "sub-1/sub-1_dwi.bval"),
        (DWI, "sub-1/ses-a/part-mag_dwi.bval"),
        ("sub-1_part-mag_dwi.nii", "sub-1_dwi.bval"),
        ("a.nii", "a.bvals"),
        ("a.nii", "a.BVAL"),
    ],
)
@pytest.mark.parametrize("zipped", [False, True])
def test_b_values_are_found(tmp_path, image, bval, zipped):
    data_set(tmp_path / "in", image, {bval: BVAL})
    (scan,) = mf.read(
        shutil.make_archive(tmp_path / "in", "zip", tmp_path / "in") if zipped else tmp_path / "in"
    )
    assert scan.bvals.tolist() == BVALS
    assert mf.write(tmp_path / "b.nii", scan.data, scan)[1:] == [tmp_path / "b.bval"]


@pytest.mark.parametrize(
    "bval", ["../dwi.bval", "bold.bval", "sub-2_dwi.bval", "acq-b_dwi.bval", "sub-1/ses-b/dwi.bval"]
)
def test_other_images_b_values_are_not(tmp_path, bval):
    assert mf.read(data_set(tmp_path / "in", DWI, {bval: BVAL}))[0].bvals is None


def test_the_nearest_sidecar_wins_as_in_pybids(tmp_path):
    files = {
        "dataset_description.json": '{"Name": "a", "BIDSVersion": "1.9.0"}',
        "dwi.json": '{"EchoTime": 0.1, "RepetitionTime": 5, "Modality": "MR"}',
        "sub-1/sub-1_dwi.json": '{"EchoTime": 0.2, "FlipAngle": 90}',
        DWI.replace(".nii.gz", ".json"): '{"EchoTime": 0.3}',
        "dwi.bval": "5 5 5 5",
        DWI.replace(".nii.gz", ".bval"): BVAL,
        "dwi.bvec": BVEC,
    }
    image = data_set(tmp_path / "in", DWI, files)
    (scan,) = mf.read(image)
    _, bval, bvec, description = mf.write(tmp_path / "b.nii", scan.data, scan)
    assert (scan.modality, bval.read_text(), bvec.read_text()) == ("MR", BVAL, BVEC)
    assert json.loads(description.read_text()) == BIDSLayout(tmp_path / "in").get_metadata(str(image))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: f"# Größe\n{text}".encode("cp1252"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace(" ", ","),
        lambda text: text.replace(" ", ";").replace(".", ","),
        lambda text: text.replace(" ", "\t").replace("-", "\N{MINUS SIGN}"),
    ],
)
def test_gradients_as_people_save_them(tmp_path, saved):
    (plain,) = mf.read(data_set(tmp_path, "a.nii", {"a.bval": BVAL, "a.bvec": BVEC}))
    (scan,) = mf.read(data_set(tmp_path, "b.nii", {"b.bval": saved(BVAL), "b.bvec": saved(BVEC)}))
    assert scan.bvals.tolist() == BVALS
    assert_allclose(scan.bvecs, plain.bvecs)


PHASE = '{"InstitutionName": "Zürich // #1, ]",\n "ImageType": ["ORIGINAL", "PRIMARY", "P"]}'


@pytest.mark.parametrize(
    ("image", "description"),
    [
        ("a", PHASE.encode("cp1252")),
        ("a", PHASE.encode("utf-16")),
        ("a", PHASE.replace("]}", ",],\n}")),
        ("a", PHASE.replace("\n", " // Checked.\n /* Twice. */")),
        ("a", PHASE.replace("Z", "\tZ")),
        ("sub-1_phase1", "{}"),
        ("sub-1_phasediff", "{}"),
        ("sub-1_task-a_phase", "{}"),
        ("gre_e2_ph", "{}"),
    ],
)
def test_phase_is_recognised(tmp_path, image, description):
    (scan,) = mf.read(data_set(tmp_path, f"{image}.nii", {f"{image}.json": description}))
    assert np.unique(scan.coordinates["component"]).tolist() == ["phase"]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", ["gre_phase1", "fmap_phase2", "qsm_Phase", "phase", "b0_phasediff"])
def test_a_wrapped_image_is_phase_outside_bids_too(tmp_path, name, lazy):
    angles = np.angle(np.exp(0.3j * np.arange(40) + 0.05j * white((3, 30, 40))))
    (scan,) = mf.read(save_nifti(tmp_path / f"{name}.nii.gz", angles.astype("f4")), lazy=lazy)
    assert scan.coordinates["component"] == "phase"


@pytest.mark.parametrize("name", ["liver_arterial_phase", "ct_phase2", "sub-1_acq-phase1_T1w"])
@pytest.mark.parametrize("blur", [0, 1])
def test_a_contrast_phase_is_no_phase_image(tmp_path, name, blur):
    body = gaussian_filter(np.pad(np.full((20, 20), 1040.0), 10), blur) - 1000 + 10 * white((3, 40, 40))
    assert not mf.read(save_nifti(tmp_path / f"{name}.nii", body.astype("f4")))[0].coordinates


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.json", "", "it is empty"),
        ("a.json", '{\n"a": }', "it is not JSON: invalid value in line 2"),
        ("a.json", "[1]", "it is not a JSON object"),
        ("a.json", "[" * 9999, "it is nested too deeply"),
        ("a.bval", "", "it holds 0 numbers, and the image needs 4"),
        ("a.bval", "0 1000", "it holds 2 numbers, and the image needs 4"),
        ("a.bval", "0\nb c d", "line 2 holds more than numbers"),
        ("a.bval", "0 nan 5 5", "a b-value is negative or not a number"),
        ("a.bval", "0 -5 5 5", "a b-value is negative or not a number"),
        ("a.bval", "0 1,000 1,000 2,000", "1,000 may be in thousands"),
        ("a.bvec", BVEC, "there are no b-values"),
    ],
    ids=lambda text: text[:20],
)
def test_a_sidecar_that_cannot_be_used_is_named_and_still_copied(tmp_path, name, content, cause):
    with pytest.warns(UserWarning, match=f"{name} is not used, because {cause}"):
        (scan,) = mf.read(data_set(tmp_path, "a.nii", {name: content}))
    assert scan.bvals is None
    assert mf.write(tmp_path / "b.nii", scan.data, scan)[1].read_text() == content


@pytest.mark.parametrize(
    ("key", "entries", "cause"),
    [
        ("EchoTime", '"0.01", "0.02", "0.03", "0.04"', 'entry 1 is "0.01"; give a number without quotes'),
        ("EchoTime", "0.01, null, 0.03, 0.04", "entry 2 is null"),
        ("FrameTimesStart", "0, 10, NaN, 60", "entry 3 is NaN"),
        ("ASLContext", "0, 1, 0, 1", "entry 1 is 0; give a word in quotes"),
    ],
)
def test_a_bad_entry_in_a_list_for_each_volume_is_named(tmp_path, key, entries, cause):
    image = data_set(tmp_path, "a.nii", {"a.json": f'{{"Modality": "MR", "{key}": [{entries}]}}'})
    with pytest.warns(UserWarning, match=f"its JSON's {key} is not used, because {cause}"):
        (scan,) = mf.read(image)
    assert scan.modality == "MR"
    assert not scan.coordinates
