"""A second run into one folder: after damage, after a move, with more slices, or while the first runs."""

import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import locket
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.batch import jobs
from napari_medfilters.batch.runner import run_batch
from tests.batch.batches import MEDIAN, STACK, outputs, run, statuses, summary, write_patient
from tests.formats.dicom.builders import write_series
from tests.formats.dicom.makers import diffusion_slices, save_all
from tests.formats.volumes import save_nifti

pytestmark = pytest.mark.usefixtures("folder")

STUDY = "CT_2", "a.npy", "dwi.nii.gz"


def write_study(folder):
    write_series(folder / "ct", STACK)
    np.save(folder / "a.npy", STACK)
    save_nifti(folder / "dwi.nii.gz", STACK.reshape(2, 3, 30, 40))
    (folder / "dwi.bval").write_text("0 1000\n")


def as_released(out):
    """Reduce the ledger to what the releases before 0.3.0 kept."""
    for file in Path(out).glob(".medfilters/*.json"):
        claim = json.loads(file.read_text())
        file.write_text(json.dumps({key: claim[key] for key in ("output", "work")}))


def test_a_second_batch_is_refused_while_the_first_runs(folder, capsys):
    for number in range(3):
        np.save(f"in/{number}.npy", STACK)
    refusals = []
    first = mf.Recipe([{"filter": "gaussian_filter"}])
    run_batch(first, [Path("in")], folder / "out", report=lambda *_: refusals.append(run("in")))
    assert refusals == [2] * 3
    assert "another batch is writing into out" in capsys.readouterr().err
    assert run("in") == 1
    assert set(statuses(folder).values()) == {"failed"}
    assert_array_equal([np.load(f"out/{number}.npy") for number in range(3)], [first.apply(STACK)] * 3)


def test_the_lock_of_another_process_ends_when_that_is_killed(folder):
    np.save("in/a.npy", STACK)
    code = (
        "import pathlib; from napari_medfilters.batch.ledger.claims import locked\n"
        "with locked(pathlib.Path('out'), []): print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        while_held = run("in"), run("in", "--dry-run")
        holder.kill()
    assert (while_held, run("in")) == ((2, 0), 0)


def test_a_file_system_without_locks_is_told_of(folder, monkeypatch, capsys):
    def unsupported(file):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locket, "_lock_file_non_blocking", unsupported)
    np.save("in/a.npy", STACK)
    assert run("in") == 0
    assert "cannot lock out" in capsys.readouterr().out


@pytest.mark.parametrize("conversion", [[], ["--format", "nifti"]], ids=["DICOM", "NIfTI"])
@pytest.mark.parametrize("late", [[0], [3], [4, 5], [1, 2, 3, 4, 5]], ids=str)
@pytest.mark.parametrize("fault", ["missing", "damaged"])
def test_slices_that_arrive_later_replace_the_incomplete_result(folder, fault, late, conversion):
    files = write_series(folder / "in", STACK)
    contents = {files[number]: files[number].read_bytes() for number in late}
    for file, content in contents.items():
        file.unlink() if fault == "missing" else file.write_bytes(content[:-500])
    assert run("in", *conversion) == (fault == "damaged")
    for file, content in contents.items():
        file.write_bytes(content)
    assert run("in", *conversion) == 0
    (row,) = summary(folder)
    assert Path(row["output"]).name in ("CT_2", "CT_2.nii.gz")
    assert f"had {6 - len(late)} of its 6 images" in row["message"]
    (result,) = mf.read("out")
    assert_array_equal(result.data, MEDIAN)
    assert any(folder.glob("out/.medfilters/replaced/*"))


def test_other_slices_of_a_series_and_fewer_replace_nothing(folder):
    files = write_series(folder / "in", STACK)
    assert run(*files[:3]) == run(*files[2:]) == run(*files[:2]) == 0
    assert [len(mf.read(f"out/CT_2{end}")[0].data) for end in ("", "-2", "-3")] == [3, 4, 2]
    assert "an earlier run made CT_2 from other files" in summary(folder)[0]["message"]


@pytest.mark.parametrize(
    ("name", "harm"),
    [
        ("a.npy", "emptied"),
        ("dwi.nii.gz", "cut"),
        ("dwi.nii.gz", "removed"),
        ("dwi.bval", "removed"),
        ("dwi.bval", "emptied"),
        ("CT_2/IM00002.dcm", "removed"),
        ("CT_2/IM00002.dcm", "cut"),
        ("CT_2/*", "removed"),
    ],
)
def test_a_damaged_output_is_made_again(folder, name, harm):
    write_study(folder / "in")
    assert run("in") == 0
    sound = outputs(folder)
    for file in Path("out").glob(name):
        file.unlink() if harm == "removed" else file.write_bytes(file.read_bytes()[: 200 * (harm == "cut")])
    assert run("in") == 0
    (row,) = (row for row in summary(folder) if row["status"] != "skipped")
    assert (Path(row["output"]).name[0], "made again" in row["message"]) == (name[0], True)
    assert outputs(folder) == sound
    assert all(np.array_equal(scan.data.reshape(STACK.shape), MEDIAN) for scan in mf.read("out"))
    assert mf.read("out/dwi.nii.gz")[0].bvals.tolist() == [0, 1000]


def test_an_edited_json_sidecar_is_no_damage(folder):
    save_nifti(folder / "in/a.nii", STACK).with_suffix(".json").write_text("{}")
    assert run("in") == 0
    Path("out/a.json").write_text('{"TaskName": "rest"}')
    assert (run("in"), statuses(folder)) == (0, {"a.nii": "skipped"})


@pytest.mark.parametrize("move", ["project", "input", "output", "copy", "project of a release"])
def test_a_moved_project_resumes(folder, move):
    write_study(folder / "old/in")
    assert run("old/in", out="old/out") == 0
    Path("old/out/a.npy").unlink()  # As if the run had been killed.
    if move == "project of a release":
        as_released("old/out")
    source, out = {"input": ("new", "old/out"), "output": ("old/in", "new")}.get(move, ("new/in", "new/out"))
    if move == "copy":
        shutil.copytree("old", "new", copy_function=shutil.copyfile)
    else:
        Path({"input": "old/in", "output": "old/out"}.get(move, "old")).rename("new")
    assert run(source, out=out) == 0
    assert statuses(folder, out) == {"CT_2": "skipped", "dwi.nii.gz": "skipped", "a.npy": "done"}
    assert (run(source, out=out), statuses(folder, out)) == (0, dict.fromkeys(STUDY, "skipped"))


def test_a_moved_project_still_refuses_another_recipe(folder):
    write_patient("in/ct", 1)
    assert run("in") == 0
    Path("in").rename("moved")
    mf.Recipe([{"filter": "mean_filter"}]).save("other.json")
    assert (
        "another recipe"
        in run_batch(mf.Recipe.load("other.json"), [Path("moved")], Path("out")).failures[0].message
    )
    assert (run("moved"), statuses(folder)) == (0, {"CT_2_Chest": "skipped"})


def test_a_moved_project_that_refuses_another_kind_still_resumes(folder):
    save_nifti(folder / "in/t1.nii", STACK)
    assert run("in") == 0
    Path("in").rename("moved")
    assert run("moved", "--kind", "ct") == 1
    assert "was made for the kind mr" in summary(folder)[0]["message"]
    assert (run("moved"), statuses(folder)) == (0, {"t1.nii": "skipped"})


def test_a_namesake_of_equal_size_and_time_is_not_taken_for_moved(folder):
    for number in 0, 1:
        shutil.copystat("recipe.json", mf.write(f"{number}/a.npy", STACK + number)[0])
        assert run(number) == 0
    assert_array_equal([np.load("out/a.npy"), np.load("out/a-2.npy")], [MEDIAN, MEDIAN + 1])


def test_a_changed_input_is_noticed_also_by_an_inherited_sidecar(folder):
    (folder / "in/sub-1/anat").mkdir(parents=True)
    save_nifti(folder / "in/sub-1/anat/sub-1_T1w.nii", STACK)
    Path("in/T1w.json").write_text('{"EchoTime": 1}')
    assert run("in") == 0
    Path("in/T1w.json").write_text('{"EchoTime": 22}')
    assert run("in") == 1
    assert "before the input changed" in summary(folder)[0]["message"]


def test_resuming_an_earlier_release_s_batch_says_so_and_measures_its_outputs(folder, capsys):
    write_study(folder / "in")
    assert run("in") == 0
    before = {row["output"]: row["noise_after"] for row in summary(folder)}
    as_released("out")
    np.save("in/b.npy", STACK)
    for _ in range(2):
        capsys.readouterr()
        assert run("in") == 0
        assert f"Version 0.1.0 made 3 of the outputs, and this is {mf.__version__}" in capsys.readouterr().out
    assert {
        row["output"]: row["noise_after"] for row in summary(folder) if row["version"] == "0.1.0"
    } == before
    assert f"napari-medfilters 0.1.0 and {mf.__version__}." in Path("out/methods.txt").read_text("utf-8")


@pytest.mark.parametrize("name", ["dwi.nii.gz", "dwi.bval"])
def test_an_earlier_release_s_damaged_output_is_told_of(folder, capsys, name):
    write_study(folder / "in")
    assert run("in") == 0
    as_released("out")
    Path("out", name).write_bytes(b"")
    assert run("in") == 0
    assert capsys.readouterr().err.count("to have it made again") == 1


@pytest.mark.parametrize("receipt", [None, 3, {"figures": []}, {"version": "9"}])
def test_a_receipt_that_cannot_be_read_is_made_anew(folder, receipt):
    np.save("in/a.npy", STACK)
    assert run("in") == 0
    (file,) = folder.glob("out/.medfilters/*.json")
    sound = json.loads(file.read_text())
    file.write_text(json.dumps(sound | {"receipt": receipt}))
    assert (run("in"), statuses(folder)) == (0, {"a.npy": "skipped"})
    assert json.loads(file.read_text()) == sound


def test_an_output_that_another_batch_s_worker_wrote_late_is_not_taken_for_finished(folder, monkeypatch):
    save_nifti(folder / "in/a.nii", STACK)
    run_job = jobs.Job.run

    def overtaken(job):
        result = mf.Recipe([{"filter": "median_filter", "size": 5}])(mf.read("in/a.nii")[0])
        mf.write(job.output, result.data, result)
        return run_job(job)

    with monkeypatch.context() as patch:
        patch.setattr(jobs.Job, "run", overtaken)
        assert run("in") == 1
    assert run("in") == 1
    assert "written by another batch" in summary(folder)[0]["message"]


def test_a_damaged_trace_image_is_made_again(folder):
    directions = np.r_[[[0, 0, 0]], np.eye(3), [[0, 0, 0]]]
    series = np.stack([STACK + volume for volume in range(5)])
    save_all(diffusion_slices(series, "Philips", [0, *[1000] * 4], directions), folder / "in")
    assert run("in", "--format", "nifti") == 0
    (trace,) = Path("out").glob("*_trace.nii.gz")
    trace.write_bytes(b"")
    assert run("in", "--format", "nifti") == 0
    assert_array_equal(mf.read(trace)[0].data.squeeze(), MEDIAN + 4)
