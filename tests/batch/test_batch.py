import subprocess
import sys

import nibabel as nib
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import napari_medfilters as mf
from napari_medfilters.batch import jobs
from napari_medfilters.formats.arrays import pixel_loading
from tests.batch.batches import MEDIAN, STACK, run, summary
from tests.formats.dicom.builders import write_series
from tests.scans import random_image
from tests.waiting import wait_until

pytestmark = pytest.mark.usefixtures("folder")


def read_png(path):
    with Image.open(path) as image:
        return np.array(image)


def test_each_format_comes_out_as_it_came_in(folder):
    colour = np.dstack(STACK[:4]).astype(np.uint8)
    write_series(folder / "in/ct", STACK)
    np.save("in/a.npy", STACK.astype(">f4"))
    tifffile.imwrite(
        "in/b.tif", STACK, imagej=True, resolution=(4, 2), metadata={"axes": "ZYX", "spacing": 3}
    )
    tifffile.imwrite("in/c.TIFF", colour[..., :3], compression="zlib")
    Image.fromarray(STACK[0]).save("in/d.png")
    Image.fromarray(colour).save("in/e.png")
    assert run("in") == 0
    (scan,) = mf.read_dicom("out")
    assert_array_equal(scan.data, MEDIAN)
    assert pydicom.dcmread(scan.files[0]).ImageType[0] == "DERIVED"
    assert_array_equal(np.load("out/a.npy"), MEDIAN.astype(">f4"), strict=True)
    with tifffile.TiffFile("out/b.tif") as tiff:
        assert_array_equal(tiff.asarray(), MEDIAN, strict=True)
        assert (tiff.imagej_metadata["spacing"], tiff.pages[0].resolution) == (3, (4, 2))
    filtered = mf.median_filter(colour[..., :3], axes=(0, 1))
    assert_array_equal(tifffile.imread("out/c.TIFF"), filtered, strict=True)
    assert_array_equal(read_png("out/d.png"), MEDIAN[0], strict=True)
    assert_array_equal(read_png("out/e.png"), np.dstack([filtered, colour[..., 3]]), strict=True)


def test_a_stretch_keeps_the_bit_depth_and_claims_no_units(folder):
    mf.Recipe([{"filter": "stretch_contrast"}]).save("recipe.json")
    Image.fromarray(STACK[0]).save("in/a.png")
    write_series(folder / "in/ct", STACK)
    assert run("in") == 0
    assert (read_png("out/a.png").min(), read_png("out/a.png").max()) == (0, 65535)
    assert mf.read_dicom("out")[0].units != "HU"


@pytest.mark.parametrize("shape", [(6, 30, 40), (2, 3, 30, 40)])
def test_large_files_pass_through_in_slabs(folder, monkeypatch, shape):
    monkeypatch.setattr(jobs, "LARGE_BYTES", 1000)
    for module in jobs, pixel_loading:
        monkeypatch.setattr(module, "CHUNK_BYTES", 5000)
    mf.Recipe([{"filter": "median_filter", "axes": [-3, -2, -1]}]).save("recipe.json")
    np.save("in/a.npy", STACK.reshape(shape))
    tifffile.imwrite("in/a.tif", STACK.reshape(shape), photometric="minisblack")
    write_series(folder / "in/ct", STACK)
    assert all(
        mf.read(folder / "in" / name, lazy=True)[0].data.npartitions > 1 for name in ("a.npy", "a.tif")
    )
    assert run("in") == 0
    expected = mf.median_filter(STACK.reshape(shape), axes=(-3, -2, -1))
    assert_array_equal(np.load("out/a.npy"), expected)
    assert_array_equal(tifffile.imread("out/a.tif"), expected)
    assert_array_equal(mf.read_dicom("out")[0].data, mf.median_filter(STACK, axes=(0, 1, 2)))


def test_bad_inputs_are_listed_and_the_rest_is_done(folder, capsys):
    np.save("in/good.npy", STACK)
    np.save("in/objects.npy", np.array([{}]))
    for name in "bad.png", "bad.tif", "bad.npy", "notes.txt":
        (folder / "in" / name).write_text("not an image")
    write_series(folder / "in/ct", STACK)
    damaged = sorted((folder / "in/ct").iterdir())[0]
    damaged.write_bytes(damaged.read_bytes()[:-500])
    assert run("in", "missing.png", "in/notes.txt") == 1
    errors = capsys.readouterr().err
    for name in "bad.png", "bad.tif", "bad.npy", "objects.npy", "missing.png", "notes.txt", damaged.name:
        assert any(line.startswith("Failed") and name in line for line in errors.splitlines())
    assert sorted(row["status"] for row in summary(folder)) == ["done"] * 2 + ["failed"] * 7
    assert len(list((folder / "out/in").iterdir())) == 2


def test_slices_named_one_by_one_stay_a_series(folder):
    write_series(folder / "in", STACK)
    assert run(*(folder / "in").iterdir(), "in") == 0
    assert_array_equal(mf.read_dicom("out")[0].data, MEDIAN)
    assert len(summary(folder)) == 1


def test_equal_names_never_collide_in_any_order(folder):
    (folder / "other").mkdir()
    np.save("in/a.npy", STACK[0])
    np.save("other/a.npy", STACK[1])
    assert run("in/a.npy") == run("other/a.npy", "in/a.npy") == 0
    assert {row["output"][4:]: row["status"] for row in summary(folder)} == {
        "a.npy": "skipped",
        "a-2.npy": "done",
    }
    assert_array_equal([np.load("out/a.npy"), np.load("out/a-2.npy")], MEDIAN[:2])


def test_nothing_is_overwritten(folder):
    np.save("in/a.npy", STACK)
    (folder / "in/summary.csv").write_text("mine")
    assert run("in", out="in") == 2
    assert run("in/a.npy", out="in") == 0
    assert_array_equal(np.load("in/a.npy"), STACK)
    assert (folder / "in/summary.csv").read_text() == "mine"


def test_outputs_inside_an_input_folder_are_no_inputs(folder):
    np.save("in/a.npy", STACK)
    assert run("in", out="in/out") == run("in", out="in/out") == 0
    assert len(list(folder.rglob("*.npy"))) == 2


def test_another_recipe_is_not_taken_for_finished(folder):
    np.save("in/a.npy", STACK)
    assert run("in") == 0
    mf.Recipe([{"filter": "mean_filter"}]).save("recipe.json")
    assert run("in") == 1
    assert "another recipe" in summary(folder)[0]["message"]
    assert_array_equal(np.load("out/a.npy"), MEDIAN)


def test_the_summary_holds_no_formula(folder):
    np.save("=1+1.npy", STACK)
    assert run("=1+1.npy") == 0
    assert summary(folder)[0]["input"] == "'=1+1.npy"


def test_a_bad_recipe_stops_everything(folder, capsys):
    (folder / "recipe.json").write_text('{"version": 1, "steps": [{"filter": "median"}]}')
    assert run("in") == 2
    assert "step 1" in capsys.readouterr().err
    assert not (folder / "out").exists()


def test_no_qt_is_loaded(folder):
    write_series(folder / "in", STACK)
    code = (
        "import sys; from napari_medfilters.cli import main; main(['run', 'recipe.json', 'in', '-o', 'out']);"
        "print({'napari', 'qtpy', 'PySide6', 'magicgui'} & set(sys.modules))"
    )
    lines = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=300).splitlines()
    assert (lines[0][:6], lines[1]) == ("1 done", "set()")


def test_killed_and_resumed(folder):
    stack = random_image((40, 64, 64), "u2", levels=4000)
    for number in range(8):
        write_series(folder / f"in/{number}", stack, SeriesInstanceUID=f"2.25.9{number}", SeriesNumber=number)
    command = [sys.executable, "-m", "napari_medfilters", "run", "recipe.json", "in", "-o", "out"]

    def is_midway():
        return any(folder.glob("out/CT*")) and any(folder.glob("out/.*.partial"))

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: process.poll() is not None or is_midway(), interval=0.002)
        finally:
            process.kill()
    finished = list(folder.glob("out/CT*"))
    assert 0 < len(finished) < 8
    assert all(len(list(series.iterdir())) == 40 for series in finished)
    assert run("in") == 0
    assert [row["status"] for row in summary(folder)].count("skipped") == len(finished)
    assert [np.array_equal(scan.data, mf.median_filter(stack)) for scan in mf.read_dicom("out")] == [True] * 8
    assert not any(folder.glob("out/.*.partial"))


@pytest.mark.parametrize("large_bytes", [1000, 10**9])
def test_3d_steps_never_mix_channels(folder, monkeypatch, large_bytes):
    monkeypatch.setattr(jobs, "LARGE_BYTES", large_bytes)
    mf.Recipe([{"filter": "median_filter", "axes": [-3, -2, -1]}]).save("recipe.json")
    hyperstack = STACK.reshape(3, 2, 30, 40)
    tifffile.imwrite("in/a.tif", hyperstack, imagej=True, metadata={"axes": "ZCYX"})
    tifffile.imwrite("in/b.tif", STACK, imagej=True, metadata={"axes": "CYX"}, compression="lzw")
    assert run("in") == 0
    assert_array_equal(tifffile.imread("out/a.tif"), mf.median_filter(hyperstack, axes=(0, 2, 3)))
    assert_array_equal(tifffile.imread("out/b.tif"), MEDIAN)


@pytest.mark.parametrize("name", ["a.jpg", "a.bmp"])
def test_a_stretched_jpeg_or_bmp_is_a_png_of_its_depth(name):
    mf.Recipe([{"filter": "stretch_contrast"}]).save("recipe.json")
    Image.fromarray((60 + STACK[0] // 40).astype(np.uint8)).save(f"in/{name}")
    assert run("in") == 0
    expected = np.rint(255 * mf.stretch_contrast(mf.read("in")[0].data).astype(float)).astype(np.uint8)
    assert_array_equal(read_png("out/a.png"), expected, strict=True)


@pytest.mark.parametrize(("conversion", "suffix"), [("mgh", ".mgz"), ("metaimage", ".mha")])
def test_a_series_is_converted_to_mgh_and_metaimage(folder, conversion, suffix):
    write_series(folder / "in", STACK)
    assert run("in", "--format", conversion) == 0
    (result,) = mf.read(*(folder / "out").glob(f"*{suffix}"))
    assert_array_equal(result.data, MEDIAN)
    assert np.allclose(result.affine, mf.read("in")[0].affine, atol=1e-4)


def test_a_stretch_of_imagejs_ct_keeps_its_16_bits():
    mf.Recipe([{"filter": "stretch_contrast"}]).save("recipe.json")
    tifffile.imwrite("in/a.tif", STACK + 32768, imagej=True, metadata={"cf": 0, "c0": -33792, "c1": 1})
    assert run("in") == 0
    (result,) = mf.read("out/a.tif")
    assert (result.data.dtype, result.data.min(), result.data.max()) == (np.uint16, 0, 65535)


def test_nibabel_opens_the_result_of_a_pair_in_capitals():
    for file in mf.write("in/a.hdr", STACK):
        file.rename(file.with_name(file.name.upper()))
    assert run("in") == 0
    assert_array_equal(nib.load("out/A.hdr").get_fdata().T, MEDIAN)
