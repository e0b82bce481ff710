"""Which inputs a batch takes, and which it copies or only lists."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.batch import jobs
from napari_medfilters.cli import main
from tests.batch.batches import MEDIAN, STACK, outputs, run, statuses, summary, write_patient
from tests.formats.dicom.builders import write_image
from tests.formats.volumes import save_nifti
from tests.noises import blobs, white

pytestmark = pytest.mark.usefixtures("folder")

CHEST_1, SCOUT_1, CHEST_2, T1 = (
    "p01/ct/CT_2_Chest",
    "p01/scout/CT_1_Topogram",
    "p02/ct/CT_2_Chest",
    "p02/t1.nii",
)
LABELS = np.kron(STACK[:, :10, :10] % 5, np.ones((3, 4))).astype(np.uint8)


@pytest.fixture
def cohort(folder):
    write_patient("in/p01/ct", 1)
    write_patient("in/p01/scout", 1, SeriesNumber=1, SeriesDescription="Topogram")
    write_patient("in/p02/ct", 2)
    save_nifti(folder / "in/p02/t1.nii", STACK).with_suffix(".json").write_text(
        '{"SeriesDescription": "MPRAGE"}'
    )


@pytest.mark.usefixtures("cohort")
@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--include p01", {CHEST_1, SCOUT_1}),
        ("--include in/p02/*", {CHEST_2, T1}),
        ("--include p0[12]/ct", {CHEST_1, CHEST_2}),
        ("--include chest", {CHEST_1, CHEST_2}),
        ("--include Topo* --include *.nii", {SCOUT_1, T1}),
        ("--include mprage", {T1}),
        ("--exclude topogram", {CHEST_1, CHEST_2, T1}),
        ("--exclude *.dcm", {T1}),
        ("--include p01 --exclude scout/", {CHEST_1}),
        ("--exclude in", {CHEST_1, SCOUT_1, CHEST_2, T1}),  # The input folder's own name does not count.
    ],
)
def test_patterns_choose_by_path_or_description_and_change_no_name(folder, flags, expected):
    assert run("in", *flags.split()) == 0
    assert statuses(folder).keys() == expected


@pytest.mark.usefixtures("cohort")
def test_a_pattern_without_a_match_is_told_of(folder, capsys):
    assert run("in", "--include", "p03") == 2
    assert "none of the 4 inputs is left" in capsys.readouterr().err
    assert not Path("out").exists()
    assert run("in", "--include", "p03", "--include", "p02") == 0
    said = capsys.readouterr().out
    assert "Nothing matches 'p03'" in said
    assert "Passed over 2 inputs: not included" in said


@pytest.mark.usefixtures("cohort")
@pytest.mark.parametrize(
    ("flags", "status"),
    [("--include chest", 1), ("--include p02", 0), ("--exclude p01", 0), ("missing.nii --include p02", 1)],
)
def test_damage_counts_only_if_it_concerns_a_chosen_input(flags, status):
    Path("in/p01/ct/IM0002.dcm").write_bytes(b"")
    assert run("in", *flags.split()) == status


@pytest.mark.usefixtures("cohort")
def test_a_dry_run_writes_nothing_and_names_what_a_run_then_makes(folder, capsys):
    def state():
        return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}

    mf.write("in/p02/t1_dseg.nii", LABELS)
    for flags, tally in (["--include", "p01"], "2 to do, 0 already"), ([], "3 to do, 2 already"):
        before = state()
        assert run("in", "--dry-run", *flags) == 0
        assert state() == before
        said = capsys.readouterr().out
        assert tally in said
        assert run("in", *flags) == 0
        assert all(f"{row['input']} -> {row['output']}" in said for row in summary(folder))
    assert said.count("copied unchanged") == 1


def test_an_earlier_output_inside_the_input_is_passed_over(folder, capsys):
    np.save("in/x.npy", STACK)
    write_patient("in/ct", 1)
    assert run("in", out="in/a") == run("in", out="in/b") == 0
    assert outputs(folder, "in/b") == outputs(folder, "in/a")
    assert capsys.readouterr().out.splitlines()[2:] == [
        "Passed over 1 folder: an earlier batch's output, which is read only if you name it as an input (a)"
    ]
    assert run("in/a") == 0
    assert_array_equal(np.load("out/x.npy"), mf.median_filter(MEDIAN))


@pytest.mark.parametrize("large_bytes", [1000, 10**9])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("sub-1_dseg.nii.gz", LABELS),
        ("sub-1_dseg.nii", STACK % 7 + 1),
        ("sub-1_label-GM_probseg.nii", STACK / 4000),
        ("aparc.nrrd", LABELS),
        ("liver.nii", LABELS > 2),
        ("mask.png", 255 * (LABELS[0] > 2).astype(np.uint8)),
        ("labels.npy", LABELS),
        ("seg.tif", LABELS),
        ("patient001_gt.nii.gz", LABELS),
        ("labelsTr/liver_3.nii.gz", LABELS),
        ("masks/1.png", 255 * (LABELS[0] > 2).astype(np.uint8)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_label_map_is_copied(folder, monkeypatch, name, values, large_bytes):
    monkeypatch.setattr(jobs, "LARGE_BYTES", large_bytes)
    mf.write(f"in/{name}", values)
    assert run("in") == 0
    assert Path("out", name).read_bytes() == Path("in", name).read_bytes()
    assert "copied unchanged" in summary(folder)[0]["message"]


def test_a_dicom_segmentation_is_copied(folder):
    source = write_image(folder / "in/IM1", LABELS[0], "SEG")
    assert run("in") == 0
    assert Path("out/IM1.dcm").read_bytes() == source.read_bytes()


def test_a_label_map_keeps_its_values_out_of_a_zip_and_in_another_format(folder):
    mf.write("in/a_dseg.nii.gz", LABELS)
    mf.write("in/brainmask.nii.gz", STACK * (LABELS > 0))  # As FreeSurfer names a scan.
    shutil.make_archive("study", "zip", "in")
    assert run("study.zip") == run("in", "--format", "nrrd") == 0
    for suffix in ".nii.gz", ".nrrd":
        assert_array_equal(mf.read(f"out/a_dseg{suffix}")[0].data, LABELS)
        assert_array_equal(mf.read(f"out/brainmask{suffix}")[0].data, mf.median_filter(STACK * (LABELS > 0)))


@pytest.mark.parametrize(("flags", "axes"), [([], (-3, -2, -1)), (["--2d"], (-2, -1))])
def test_series_is_for_scans_that_have_one_and_fmri_gets_it_only_on_request(folder, flags, axes):
    noisy = blobs(4, size=32) + 15 * white((5, 4, 32, 32))
    save_nifti(folder / "in/bold.nii", noisy, np.eye(4))
    save_nifti(folder / "in/t1.nii", noisy[0], np.eye(4))
    assert main(["denoise", "in", "-o", "plain", *flags]) == 0
    assert_array_equal(mf.read("plain/bold.nii")[0].data, mf.denoise(noisy, axes=axes))
    assert not any("series" in row["message"].lower() for row in summary(folder, "plain"))
    assert main(["denoise", "in", "-o", "out", "--series", "--strength", "0.8", *flags]) == 0
    assert_array_equal(mf.read("out/bold.nii")[0].data, mf.denoise_series(noisy, 0.8, axes=axes))
    assert_array_equal(mf.read("out/t1.nii")[0].data, mf.denoise(noisy[0], 0.8, axes=axes))
    assert not any("series" in row["message"] for row in summary(folder))
    assert main(["denoise", "in", "-o", "plain", "--series", *flags]) == 1


@pytest.mark.parametrize("name", ["a_dseg.hdr", "mask.hdr.gz", "a_dseg.mhd", "aseg.mgz", "labels.mha"])
def test_a_label_map_is_copied_with_its_data_file(folder, name):
    files = mf.write(f"in/{name}", LABELS, mf.read(save_nifti(folder / "a.nii", LABELS))[0])
    assert run("in") == 0
    assert outputs(folder) == sorted(file.name for file in files)
    assert_array_equal(mf.read(f"out/{name}")[0].data, LABELS, strict=True)


def test_an_earlier_output_inside_a_zip_is_passed_over(folder, capsys):
    np.save("in/x.npy", STACK)
    assert run("in", out="in/a") == 0
    assert run(shutil.make_archive("study", "zip", "in")) == 0
    assert outputs(folder) == ["x.npy"]
    assert "an earlier batch's output" in capsys.readouterr().out
    assert run(shutil.make_archive("results", "zip", "in", "a"), out="again") == 0
    assert_array_equal(np.load("again/a/x.npy"), mf.median_filter(MEDIAN))
