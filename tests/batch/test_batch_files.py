"""What a batch finds, converts and says."""

import gzip
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from pydicom import uid

import napari_medfilters as mf
from napari_medfilters.batch import jobs
from napari_medfilters.cli import main
from napari_medfilters.formats.arrays import slab_writing
from napari_medfilters.formats.file_discovery import NOT_AN_IMAGE
from tests.batch.batches import MEDIAN, STACK, outputs, run, summary
from tests.formats.dicom.builders import write_image, write_series
from tests.formats.dicom.makers import diffusion_slices, save_all, siemens_mosaic
from tests.formats.volumes import assert_same_in_space, in_itk, in_nibabel, save_nifti, values
from tests.noises import blobs, white

pytestmark = pytest.mark.usefixtures("folder")


def test_nifti_zips_and_gzipped_dicom_in_a_folder(folder, capsys):
    (folder / "in/sub").mkdir()
    save_nifti(folder / "in/sub/dwi.nii.gz", STACK)
    (folder / "in/sub/dwi.bval").write_text("0")
    write_series(folder / "cd", STACK[:2])
    mf.write("cd/t1.nrrd", STACK)
    shutil.make_archive("in/study", "zip", "cd")
    (folder / "in/xray.dcm.gz").write_bytes(
        gzip.compress(write_image(folder / "a", STACK[0], "CR").read_bytes())
    )
    assert run("in") == 0
    series = ["study/CT_2/IM00001.dcm", "study/CT_2/IM00002.dcm"]
    assert outputs(folder) == [*series, "study/t1.nrrd", "sub/dwi.bval", "sub/dwi.nii.gz", "xray.dcm"]
    assert_array_equal(in_nibabel("out/sub/dwi.nii.gz")[0], MEDIAN)
    assert_array_equal(mf.read("out/study")[0].data, MEDIAN[:2])
    assert run("in") == 0
    assert "Passed over" not in capsys.readouterr().out
    assert {row["status"] for row in summary(folder)} == {"skipped"}


def test_sidecars_are_no_inputs_and_never_collide(folder):
    for name in "in/a.nii.gz", "other/a.nii":
        (folder / name).parent.mkdir(exist_ok=True)
        save_nifti(folder / name, STACK).with_name("a.json").write_text(name)
    assert run("in/a.json", "in/a.nii.gz", "other/a.nii") == 0
    assert outputs(folder) == ["a-2.json", "a-2.nii", "a.json", "a.nii.gz"]
    assert (folder / "out/a-2.json").read_text() == "other/a.nii"
    (folder / "out/a.nii.gz").unlink()  # As after a kill between the two.
    assert run("in/a.nii.gz") == 0
    assert (len(outputs(folder)), summary(folder)[0]["status"]) == (4, "done")


@pytest.mark.parametrize(("conversion", "name"), [("nifti", "CT_2.nii.gz"), ("nrrd", "CT_2.nrrd")])
def test_converting_as_it_filters(folder, conversion, name):
    write_series(folder / "in", STACK)
    assert run("in") == run("in", "--format", conversion) == 0
    assert [row["output"] for row in summary(folder)] == [str(Path("out", name))]
    assert_same_in_space(in_itk(folder / "out" / name), in_itk(folder / "out/CT_2"))


def test_nifti_to_dicom_and_a_stretch_as_floats(folder):
    source = save_nifti(folder / "in/t1.v2.nii.gz", STACK)
    assert run("in", "--format", "dicom") == 0
    assert_same_in_space(in_itk(folder / "out/t1_v2"), (MEDIAN, in_nibabel(source)[1]))
    mf.Recipe([{"filter": "stretch_contrast"}]).save("recipe.json")
    assert run("in", out="stretched") == 0
    expected = mf.stretch_contrast(STACK, scope="stack")
    assert_array_equal(in_nibabel("stretched/t1.v2.nii.gz")[0], expected, strict=True)


def test_it_says_what_it_passed_over(folder, capsys):
    write_series(folder / "in", STACK)
    write_image(folder / "in/report", STACK[0], "SR", SOPClassUID=uid.BasicTextSRStorage, PixelData=None)
    for name in "a.txt", "b.xml", "c.csv", "d.pdf", ".hidden.npy":
        (folder / "in" / name).write_text("other")
    assert run("in") == 0
    assert sorted(capsys.readouterr().out.splitlines()[1:]) == [
        "Passed over 1 file: DICOM without an image, or a copy of another file (report)",
        "Passed over 1 file: a hidden name (.hidden.npy)",
        f"Passed over 4 files: {NOT_AN_IMAGE} (a.txt, b.xml, c.csv, ...)",
    ]


def test_linked_folders_are_followed_and_unreadable_ones_are_failures(folder, monkeypatch):
    mf.write("elsewhere/a.npy", STACK)
    (folder / "in/linked").symlink_to(folder / "elsewhere")
    (folder / "in/locked").mkdir()
    scandir = os.scandir

    def refusing(path):  # Permissions do not hold for root.
        if str(path).endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", refusing)
    assert run("in") == 1
    assert [(row["input"], row["message"]) for row in summary(folder)] == [
        ("locked", "Permission denied"),
        ("linked/a.npy", ""),
    ]


def test_a_second_link_and_a_mask_are_told_of(folder, capsys):
    mf.write("in/a_mask.nii", STACK > 2000)
    (folder / "in/b.nii").symlink_to("a_mask.nii")
    assert run("in") == 0
    assert "Passed over 1 file: a second link" in capsys.readouterr().out
    assert "label map" in summary(folder)[0]["message"]


def test_folders_of_one_name_keep_their_subjects(folder):
    for subject in "12":
        mf.write(f"in/{subject}/anat/a.npy", STACK)
    mf.write("in/other/a.npy", STACK)
    assert run("in/1/anat", "in/2/anat", "in/other") == 0
    assert outputs(folder) == ["1/anat/a.npy", "2/anat/a.npy", "other/a.npy"]


def test_a_3d_step_gets_an_ome_tiffs_spacing(folder):
    metadata = {"axes": "ZYX", "PhysicalSizeZ": 5, "PhysicalSizeY": 0.5, "PhysicalSizeX": 0.5}
    tifffile.imwrite("in/a.ome.tif", STACK, metadata=metadata)
    mf.Recipe([{"filter": "perona_malik", "iterations": 3, "axes": [-3, -2, -1]}]).save("recipe.json")
    assert run("in") == 0
    assert_array_equal(
        tifffile.imread("out/a.ome.tif"), mf.perona_malik(STACK, 3, spacing=(10, 1, 1), axes=(0, 1, 2))
    )


def test_a_console_that_lacks_the_letters(folder):
    np.save("in/图.npy", STACK)
    command = [sys.executable, "-m", "napari_medfilters", "run", "recipe.json", "in", "-o", "输出"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, timeout=300)
    assert printed.startswith(b"1 done")


def test_a_summary_that_cannot_be_saved_fails_nothing(folder, monkeypatch, capsys):
    np.save("in/a.npy", STACK)
    replace = Path.replace

    def locked(self, target):
        if target.name == "summary.csv":
            raise PermissionError(13, "Permission denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", locked)
    assert run("in") == 0
    assert "The summary was not saved" in capsys.readouterr().out


@pytest.mark.parametrize("shape", [(256, 256, 256), (64, 16, 128, 128)])
def test_a_large_nifti_is_never_whole_in_memory(folder, monkeypatch, shape):
    monkeypatch.setattr(jobs, "LARGE_BYTES", 1 << 20)
    monkeypatch.setattr(jobs, "CHUNK_BYTES", 1 << 19)
    monkeypatch.setattr(slab_writing, "BATCH_BYTES", 1 << 20)
    volume = np.broadcast_to(values(*shape[-2:]), shape)
    save_nifti(folder / "in/a.nii.gz", volume)
    expected = mf.median_filter(volume[..., :1, :, :])
    tracemalloc.start()
    assert run("in") == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < volume.nbytes / 2
    assert (in_nibabel("out/a.nii.gz")[0] == expected).all()


def test_denoise_needs_no_recipe(folder, capsys):
    noisy = blobs(6, size=48) + 15 * white((6, 48, 48))
    save_nifti(folder / "in/volume.nii", noisy)
    save_nifti(folder / "in/plane.nii", noisy[0])
    assert main(["denoise", "in", "-o", "flat", "--2d"]) == 0
    assert_array_equal(in_nibabel("flat/volume.nii")[0], mf.denoise(noisy))
    assert main(["denoise", "in", "-o", "deep", "--3d", "--strength", "0.7"]) == 0
    expected = mf.denoise(noisy, 0.7, spacing=mf.read("in/volume.nii")[0].spacing, axes=(0, 1, 2))
    assert_array_equal(in_nibabel("deep/volume.nii")[0], expected)
    assert_array_equal(in_nibabel("deep/plane.nii")[0], mf.denoise(noisy[0], 0.7))
    assert main(["denoise", "in", "-o", "none", "--strength", "9"]) == 2
    assert "strength must be" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("depth", "distance", "axes"), [(6, 1.5, (0, 1, 2)), (6, 5, (1, 2)), (3, 1, (1, 2))], ids=str
)
@pytest.mark.parametrize("smooth", [False, True])
def test_denoise_chooses_3d_for_thin_slices(folder, depth, distance, axes, smooth):
    noisy = blobs(depth, size=48) + 15 * white((depth, 48, 48))
    save_nifti(folder / "in/volume.nii", noisy, np.diag([1, 1, distance, 1]))
    assert main(["denoise", "in", "-o", "out", *["--smooth"] * smooth]) == 0
    expected = mf.denoise(noisy, keep_faint=not smooth, spacing=(distance, 1, 1), axes=axes)
    assert_array_equal(in_nibabel("out/volume.nii")[0], expected)
    assert main(["denoise", "in", "-o", "out", "--2d", *["--smooth"] * smooth]) == 1


def test_denoise_does_not_take_time_for_depth(folder):
    frames = (100 + 15 * white((6, 48, 48))).astype(np.float32)
    tifffile.imwrite(folder / "in/cine.tif", frames, imagej=True, metadata={"axes": "TYX"})
    assert main(["denoise", "in", "-o", "out"]) == 0
    assert_array_equal(tifffile.imread("out/cine.tif"), mf.denoise(frames))


def digest(value):
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


@pytest.mark.parametrize(("axes", "flags"), [([-2, -1], "--smooth --2d"), ([-3, -2, -1], "--smooth --3d")])
def test_a_folder_begun_by_the_first_denoise_resumes_with_its_settings(folder, axes, flags):
    np.save("in/a.npy", STACK), np.save("in/b.npy", STACK)
    done = folder / "in/b.npy"
    steps = [{"filter": "denoise", "strength": 1.0, "axes": axes}]
    claim = {"output": "b.npy", "work": digest([steps, [(done.stat().st_size, done.stat().st_mtime_ns)]])}
    (folder / "out/.medfilters").mkdir(parents=True)
    (folder / f"out/.medfilters/{digest([[str(done.resolve())], None])}.json").write_text(json.dumps(claim))
    (folder / "out/b.npy").touch()
    assert main(["denoise", "in", "-o", "out", *flags.split()]) == 0
    assert {Path(row["output"]).name: row["status"] for row in summary(folder)} == {
        "a.npy": "done",
        "b.npy": "skipped",
    }
    assert_array_equal(np.load("out/a.npy"), mf.denoise(STACK, keep_faint=False, axes=axes))


def test_a_batch_begun_by_the_first_release_resumes(folder):
    """That release's ledger, spelled out. This must never be changed to suit the code."""
    steps = [{"filter": "denoise", "strength": 1.0, "axes": [-2, -1]}]
    (folder / "recipe.json").write_text(json.dumps({"version": 1, "steps": steps}))
    (folder / "out/.medfilters").mkdir(parents=True)
    np.save("in/a.npy", STACK), np.save("in/b.npy", STACK)
    claims = {
        "CT_2": (write_series(folder / "in/ct", STACK), ["CT 2", STACK.shape]),
        "MR_2": (
            save_all([siemens_mosaic(values(3, 4, 5), n) for n in (0, 1)], folder / "in/mr"),
            ["MR 2", (2, 8, 10)],
        ),
        "a.npy": ([folder / "in/a.npy"], None),
        "b-2.npy": ([folder / "in/b.npy"], None),
    }
    for name, (files, scan) in claims.items():
        work = digest([steps, [(file.stat().st_size, file.stat().st_mtime_ns) for file in files]])
        source = digest([[str(file.resolve()) for file in files], scan])
        (folder / f"out/.medfilters/{source}.json").write_text(json.dumps({"output": name, "work": work}))
    (folder / "out/CT_2").mkdir()
    (folder / "out/MR_2").mkdir()
    (folder / "out/a.npy").touch()
    assert run("in") == 0
    statuses = {Path(row["output"]).name: row["status"] for row in summary(folder)}
    assert statuses == {"CT_2": "skipped", "MR_2": "skipped", "a.npy": "skipped", "b-2.npy": "done"}


def test_mosaics_are_filtered_as_slices_and_b_values_go_along(folder):
    series = values(2, 5, 6, 8)
    save_all([siemens_mosaic(volume, number) for number, volume in enumerate(series)], folder / "in")
    assert run("in") == 0
    assert_array_equal(mf.read("out")[0].data, mf.median_filter(series))
    save_all(diffusion_slices(series, "SIEMENS", [0, 900], [[0, 0, 0], [0, 0, 1]]), folder / "dwi")
    assert run("dwi", "--format", "nifti") == 0
    assert (folder / "out/MR_2.bval").read_text() == "0 900\n"
