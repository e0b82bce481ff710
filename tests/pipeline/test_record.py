"""A written result says how it was made, and its recipe makes it again."""

import json
import pickle
import re

import dask.array as da
import nibabel as nib
import nrrd
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import napari_medfilters as mf
from tests.formats.dicom.builders import write_series
from tests.formats.volumes import in_itk, save_nifti, values

KEY = "napari-medfilters record"
VOLUME = (1000 + np.random.default_rng(0).normal(0, 20, (4, 48, 48))).astype("i2")
MEDIAN = {"filter": "median_filter", "size": 5}
GAUSSIAN_3D = {"filter": "gaussian_filter", "sigma": 2.0, "axes": (-3, -2, -1)}
DIFFUSION = {"filter": "perona_malik", "iterations": 2}


def stored_record(path):
    """The record as the format's own library finds it."""
    if path.name.endswith((".nii", ".nii.gz")):
        (text,) = [each.content for each in nib.load(path).header.extensions if KEY.encode() in each.content]
    elif path.suffix == ".nrrd":
        text = nrrd.read_header(str(path))[KEY]
    elif path.suffix == ".tif":
        with tifffile.TiffFile(path) as tiff:
            text = tiff.pages.first.tags.valueof(65300)
    elif path.suffix == ".png":
        with Image.open(path) as image:
            text = image.text[KEY]
    else:
        text = pydicom.dcmread(next(path.iterdir())).private_block(0x001B, "napari-medfilters")[2].value
    return json.loads(text)


def saved(path, scan):
    mf.write(path, scan.data, scan)
    return mf.read(path)[0]


@pytest.fixture
def scan(tmp_path):
    return mf.read(save_nifti(tmp_path / "Phantom.nii", VOLUME, order=">"))[0]


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd", "a.tif", "a.png", "a"])
def test_each_format_holds_the_steps_and_what_they_found(tmp_path, name):
    like = mf.read(save_nifti(tmp_path / "b.nii", VOLUME[0] if name == "a.png" else VOLUME, np.eye(4)))[0]
    mf.write(tmp_path / "Phantom" / name, like.data, like if name == "a" else None)
    (source,), recipe = mf.read(tmp_path / "Phantom" / name), mf.Recipe([DIFFUSION, MEDIAN])
    with mf.Monitor() as monitor:
        result = saved(tmp_path / name, recipe(source))
    assert (source.recipe, result.recipe) == (None, recipe)
    assert_array_equal(result.recipe(source.data), result.data)
    record, kappas = stored_record(tmp_path / name), [report["kappa"] for report in monitor.reports]
    first, second = record["steps"]
    assert (record[KEY], record["version"], first["version"]) == (1, mf.__version__, mf.__version__)
    assert first["found"]["kappa"] == pytest.approx(sorted(kappas)[len(kappas) // 2], rel=1e-5)
    assert second["options"] == {"size": 5, "footprint": "square", "axes": [-2, -1]}
    assert "Phantom" not in json.dumps(record)


def test_sigma_is_recorded_with_every_option(tmp_path, scan):
    saved(tmp_path / "a.nii", mf.Recipe([{"filter": "denoise", "quick": True}])(scan))
    (step,) = stored_record(tmp_path / "a.nii")["steps"]
    assert step["options"].keys() >= {"strength", "sigma", "quick", "keep_faint", "axes"}
    low, high = step["ranges"]["sigma"]
    assert 17 < low <= step["found"]["sigma"] <= high < 23
    assert_array_equal(in_itk(tmp_path / "a.nii")[0], mf.denoise(VOLUME, quick=True))


def test_a_lazy_scan_records_what_its_middle_slice_gives(tmp_path, scan):
    result = mf.Recipe([DIFFUSION])(mf.read(scan.files, lazy=True)[0])
    assert isinstance(result.data, da.Array)
    with mf.Monitor() as monitor:
        assert_array_equal(saved(tmp_path / "a.nii", result).data, mf.Recipe([DIFFUSION])(scan).data)
    (step,), middle = stored_record(tmp_path / "a.nii")["steps"], monitor.reports[-3]
    assert (step["sampled"], step["found"]["kappa"]) == (True, pytest.approx(middle["kappa"], rel=1e-5))


def test_a_replay_uses_the_same_spacing_and_seed(tmp_path, scan):
    recipe = mf.Recipe([{"filter": "add_gaussian_noise", "sigma": 9}, GAUSSIAN_3D])
    result = saved(tmp_path / "a.nrrd", recipe(scan))
    for again in (
        result.recipe(VOLUME),
        result.recipe(scan).data,
        pickle.loads(pickle.dumps(result)).recipe(VOLUME),
    ):
        assert_array_equal(again, result.data)
    assert (result.recipe(VOLUME, spacing=(1, 1, 1)) != result.data).any()


@pytest.mark.filterwarnings("ignore:a. its place in the patient is lost in TIFF")
@pytest.mark.parametrize("name", ["b.nii", "b.nrrd", "b.tif", "b"])
def test_steps_add_up_and_an_unknown_change_ends_them(tmp_path, scan, name):
    first = saved(tmp_path / "first" / name, saved(tmp_path / "a.nii", mf.Recipe([MEDIAN])(scan)))
    second = saved(tmp_path / "second" / name, mf.Recipe([DIFFUSION])(first))
    assert second.recipe == mf.Recipe([MEDIAN, DIFFUSION])
    assert_array_equal(second.recipe(VOLUME), second.data)
    assert mf.read(mf.write(tmp_path / "copy" / name, second.data.copy(), second))[0].recipe == second.recipe
    (changed,) = mf.read(mf.write(tmp_path / "changed" / name, second.data + 1, second))
    assert changed.recipe is None
    assert saved(tmp_path / "third" / name, mf.Recipe([MEDIAN])(changed)).recipe == mf.Recipe([MEDIAN])


def test_a_dicom_result_knows_its_description_and_units(tmp_path, validator_errors):
    sources = write_series(tmp_path / "in", VOLUME, RescaleIntercept=-1024)
    recipe = mf.Recipe([{"filter": "equalize_histogram"}])
    result = recipe(mf.read(tmp_path / "in")[0])
    files = mf.write(tmp_path / "a", result.data, result)
    assert (mf.read(files)[0].recipe, mf.read(files)[0].units) == (recipe, "")
    assert "qualis" in pydicom.dcmread(files[0]).SeriesDescription
    assert validator_errors(files[0]) <= validator_errors(sources[0])
    files = mf.write_dicom(tmp_path / "b", result.data, result, keep_private=False)
    assert not any(element.tag.is_private for element in pydicom.dcmread(files[0]))


VERSION_1 = (
    '{"napari-medfilters record": 1, "version": "0.3.0", "steps": [{"filter": "median_filter", "options": '
    '{"size": 5, "footprint": "square", "axes": [-2, -1]}, "version": "0.3.0", "spacing": [2.5, 0.75, 0.5]}]}'
)


def with_record(path, text):
    nrrd.write(str(path), VOLUME.T, {"spacings": [1, 1, 1], KEY: text})
    return path


def test_version_1_of_the_record_stays_readable(tmp_path):
    assert mf.read(with_record(tmp_path / "a.nrrd", VERSION_1))[0].recipe == mf.Recipe([MEDIAN])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('record": 1', 'record": 2', "it is from a later release"),
        ("]}]}", "]}", "it is damaged"),
        ('"steps": [', '"steps": [7, ', "it is damaged"),
        ("2.5", "-1", "it is damaged"),
        ('"median_filter"', "[" * 5000, "it is damaged"),
        ("median_filter", "os.system", "step 1 (os.system): there is no filter"),
        ('"size": 5', '"size": 5, "path": "a"', "step 1 (median_filter): there is no option 'path'"),
        ('"size": 5', '"size": "5; x"', "step 1 (median_filter): size"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_record_is_warned_of_and_the_image_opens(tmp_path, old, new, cause):
    path = with_record(tmp_path / "a.nrrd", VERSION_1.replace(old, new))
    with pytest.warns(UserWarning, match=re.escape(f"a: its record of processing is not used: {cause}")):
        ((data, recipe),) = [(scan.data, scan.recipe) for scan in mf.read(path)]
    assert recipe is None
    assert_array_equal(data, VOLUME)


def test_a_recipe_is_a_transform(scan):
    recipe = mf.Recipe([GAUSSIAN_3D])
    assert_array_equal(recipe(VOLUME, spacing=scan.spacing), recipe.apply(VOLUME, spacing=scan.spacing))
    assert_array_equal(recipe(scan).data, recipe(VOLUME, spacing=scan.spacing))
    with pytest.raises(TypeError, match="give an array with spacing"):
        recipe(scan, spacing=(1, 1, 1))


def test_a_3d_step_mixes_no_channels(tmp_path):
    channels = values(9, 8, 2)
    np.save(tmp_path / "a.npy", channels)
    result = mf.Recipe([MEDIAN | {"axes": (-3, -2, -1)}])(mf.read(tmp_path / "a.npy")[0])
    assert_array_equal(result.data, mf.median_filter(np.moveaxis(channels, -1, 0), 5))
