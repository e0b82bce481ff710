"""BIDS derivatives, as the BIDS validator and pybids see them."""

import json
import shutil
import subprocess
import sysconfig
from pathlib import Path

import nibabel
import numpy as np
import pytest
from bids import BIDSLayout
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from tests.batch.batches import MEDIAN, STACK, outputs, run, statuses, summary

OUT = "in/derivatives/medfilters"
SERIES = STACK.reshape(2, 3, 30, 40)
ASL = {
    "ArterialSpinLabelingType": "PCASL",
    "PostLabelingDelay": 1.8,
    "LabelingDuration": 1.8,
    "BackgroundSuppression": False,
    "M0Type": "Separate",
    "TotalAcquiredPairs": 1,
}
SCANNER = {
    "MagneticFieldStrength": 3,
    "MRAcquisitionType": "3D",
    "EchoTime": 0.01,
    "RepetitionTimePreparation": 2,
}
DATASET = {
    "dataset_description.json": {"Name": "Phantoms", "BIDSVersion": "1.10.0"},
    "README": "Drawn images.",
    "T1w.json": {"EchoTime": 0.003, "FlipAngle": 8},
    "task-rest_bold.json": {"TaskName": "rest", "RepetitionTime": 2},
    "dwi.bval": "0 1000\n",
    "dwi.bvec": "0 1\n0 0\n0 0\n",
    "asl.json": ASL | SCANNER,
    "aslcontext.tsv": "volume_type\ncontrol\nlabel\n",
    "sub-1/anat/sub-1_T1w.nii.gz": STACK,
    "sub-1/anat/sub-1_T1w.json": {"FlipAngle": 9},
    "sub-1/anat/sub-1_mod-T1w_defacemask.nii.gz": (STACK > 2000).astype(np.uint8),
    "sub-1/dwi/sub-1_dwi.nii.gz": SERIES,
    "sub-1/func/sub-1_task-rest_run-1_bold.nii.gz": SERIES,
    "sub-1/fmap/sub-1_dir-AP_epi.nii.gz": STACK,
    "sub-1/fmap/sub-1_dir-AP_epi.json": {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05},
    "sub-1/perf/sub-1_asl.nii.gz": SERIES,
    "sub-1/perf/sub-1_m0scan.nii.gz": SERIES[0],
    "sub-1/perf/sub-1_m0scan.json": SCANNER | {"IntendedFor": "perf/sub-1_asl.nii.gz"},
    "sub-2/ses-a/anat/sub-2_ses-a_T2w.nii": STACK,
    "derivatives/other/sub-1/anat/sub-1_desc-preproc_T1w.nii.gz": STACK,
    "derivatives/other/sub-1/anat/sub-1_dseg.nii.gz": STACK % 4,
    "derivatives/other/dataset_description.json": {
        "Name": "Other",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "other"}],
    },
    "sourcedata/scan.nii": STACK,
    "sourcedata/scan.dcm": "damaged",
}
T1 = "sub-1/anat/sub-1_desc-denoised_T1w.nii.gz"
IMAGES = {
    T1,
    "sub-1/anat/sub-1_mod-T1w_defacemask.nii.gz",
    "sub-1/dwi/sub-1_desc-denoised_dwi.nii.gz",
    "sub-1/func/sub-1_task-rest_run-1_desc-denoised_bold.nii.gz",
    "sub-1/perf/sub-1_desc-denoised_asl.nii.gz",
    "sub-1/perf/sub-1_desc-denoised_m0scan.nii.gz",
    "sub-2/ses-a/anat/sub-2_ses-a_desc-denoised_T2w.nii",
}


@pytest.fixture(autouse=True)
def dataset(folder):
    for name, content in DATASET.items():
        (path := folder / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, np.ndarray):
            image = nibabel.Nifti1Image(content.T, np.eye(4))
            image.header.set_xyzt_units("mm", "sec")
            image.header["pixdim"][4] = 2
            image.to_filename(path)
        else:
            path.write_text(content if isinstance(content, str) else json.dumps(content))


def errors(dataset):
    validator = shutil.which("bids-validator-deno", path=sysconfig.get_path("scripts"))
    done = subprocess.run([validator, "--json", dataset], capture_output=True, text=True, timeout=300)
    return [issue for issue in json.loads(done.stdout)["issues"]["issues"] if issue["severity"] == "error"]


def test_the_validator_passes_the_derivative(folder):
    assert errors("in") == []
    assert run("in", "--bids", out=OUT) == 0
    assert statuses(folder, OUT) == dict.fromkeys(IMAGES, "done")
    assert errors(OUT) == []
    assert run("in", "--bids", out=OUT) == 0
    assert statuses(folder, OUT) == dict.fromkeys(IMAGES, "skipped")


@pytest.mark.filterwarnings("ignore:Skipping association")  # It follows no IntendedFor into another data set.
def test_pybids_reads_it_with_inheritance_resolved(folder):
    assert run("in", "--bids", out=OUT) == 0
    layout = BIDSLayout("in", derivatives=OUT)
    (t1,), (dwi,) = (layout.get(desc="denoised", suffix=each, extension=".nii.gz") for each in ("T1w", "dwi"))
    stated = t1.get_metadata()
    assert (stated["EchoTime"], stated["FlipAngle"]) == (0.003, 9)
    assert stated["Sources"] == ["bids:source:sub-1/anat/sub-1_T1w.nii.gz"]
    assert_array_equal(np.asarray(t1.get_image().dataobj).T, MEDIAN)
    gradients = layout.get_bval(dwi.path), layout.get_bvec(dwi.path)
    assert [(Path(each).parent, Path(each).read_text()) for each in gradients] == [
        (Path(dwi.path).parent, DATASET[name]) for name in ("dwi.bval", "dwi.bvec")
    ]
    described = json.loads(Path(OUT, "dataset_description.json").read_text())
    assert described["GeneratedBy"] == [{"Name": "napari-medfilters", "Version": mf.__version__}]
    assert Path(OUT, described["DatasetLinks"]["source"]).samefile("in")
    assert mf.read(t1.path)[0].recipe == mf.Recipe.load("recipe.json")


def test_a_derivative_may_be_the_source(folder):
    assert run("in/derivatives/other", "--bids") == 0
    assert statuses(folder).keys() == {
        "sub-1/anat/sub-1_desc-preprocDenoised_T1w.nii.gz",
        "sub-1/anat/sub-1_dseg.nii.gz",
    }
    assert errors("out") == []


@pytest.mark.parametrize(
    "given", ["in/sub-1/anat", "in/sub-1/anat/sub-1_T1w.nii.gz", "in/sub-1 in/sub-2", "in.zip"]
)
def test_parts_of_a_data_set_keep_their_places(folder, given):
    shutil.make_archive("in", "zip", ".", "in")
    assert run(*given.split(), "--bids", "--include", "*_T1w.nii.gz") == 0
    assert outputs(folder) == [
        ".bidsignore",
        "README",
        "dataset_description.json",
        T1.replace(".nii.gz", ".json"),
        T1,
    ]


def test_what_is_left_alone_is_said_and_without_the_flag_there_is_a_hint(folder, capsys):
    assert run("in", "--bids", "--dry-run") == 0
    said = capsys.readouterr().out
    assert ["1 file: a BIDS field map" in said, "2 files: a BIDS derivative" in said, "--bids" in said] == [
        True,
        True,
        False,
    ]
    assert run("in/sub-2") == 0
    assert "With --bids" in capsys.readouterr().out


def test_additions_to_the_description_stay(folder):
    assert run("in/sub-2", "--bids") == 0
    file = Path("out/dataset_description.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"License": "CC0"}))
    assert run("in/sub-1/anat", "--bids") == 0
    assert json.loads(file.read_text())["License"] == "CC0"


@pytest.mark.parametrize(
    ("arguments", "out", "words"),
    [
        ("recipe.json", "out", "not a BIDS data set"),
        ("in --format nrrd", "out", "holds NIfTI"),
        ("in/sub-1/fmap", "out", "no NIfTI image with a BIDS name"),
        ("in/sub-1 in/derivatives/other", "out", "2 data sets"),
        ("in/sub-1", "in", "another BIDS data set"),
        ("in", "in/derivatives/other", "another BIDS data set"),
    ],
)
def test_what_cannot_become_a_derivative_is_refused(folder, capsys, arguments, out, words):
    before = set(folder.rglob("*"))
    assert run(*arguments.split(), "--bids", out=out) == 2
    assert words in capsys.readouterr().err
    assert set(folder.rglob("*")) == before


def test_a_taken_name_and_a_broken_sidecar_are_failures(folder):
    mf.write(f"out/{T1}", STACK)
    Path("in/task-rest_bold.json").write_text("{")
    assert run("in", "--bids") == 1
    failed = [row["message"] for row in summary(folder) if row["status"] == "failed"]
    assert ["allows no other name" in failed[0], "not a valid JSON" in failed[1], len(failed)] == [
        True,
        True,
        2,
    ]
