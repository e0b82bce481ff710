import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import NOISES, STEPS
from napari_medfilters.pipeline.recipe import as_python, steps_of
from napari_medfilters.pipeline.steps import describe
from tests.scans import random_image

VERSION_1 = Path(__file__).with_name("version_1.json")  # A released format: this file never changes.
VERSION_2 = Path(__file__).with_name("version_2.json")  # Nor does this.
STACK = random_image((4, 30, 40), "i2", levels=1000)


def test_version_1_means_what_it_says():
    expected = mf.adaptive_median(mf.add_salt_and_pepper(STACK, 0.1, rng=7, value_range=(0, 2000)), 7)
    expected = mf.median_filter(expected, 3, "cross", axes=(0, 1, 2))
    expected = mf.perona_malik(expected, 2, conductance="rational", spacing=(2, 1))
    expected = mf.wavelet_enhance(expected, (1.5, 1.2), levels=2, threshold=0)
    assert_array_equal(mf.Recipe.load(VERSION_1).apply(STACK, spacing=(5, 2, 1)), expected)


def test_version_2_means_what_it_says():
    expected = mf.denoise_series(mf.denoise(STACK, 0.8), keep_faint=False)
    assert_array_equal(mf.Recipe.load(VERSION_2).apply(STACK), expected)


@pytest.mark.parametrize("name", ["denoise", "denoise_series"])
def test_version_1_denoises_smoothly_also_once_it_is_saved_again(name, tmp_path):
    path = tmp_path / "r.json"
    path.write_text(json.dumps({"version": 1, "steps": [{"filter": name}]}))
    old = mf.Recipe.load(path)
    assert_array_equal(old.apply(STACK), getattr(mf, name)(STACK, keep_faint=False))
    assert describe(steps_of(old)).endswith(" (smooth)")
    old.save(path)
    assert json.loads(path.read_text())["version"] == 3
    assert mf.Recipe.load(path) == old != mf.Recipe([{"filter": name}])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_loads_as_windows_saves(encoding, tmp_path):
    (tmp_path / "r.json").write_bytes(VERSION_1.read_text().replace("\n", "\r\n").encode(encoding))
    assert mf.Recipe.load(tmp_path / "r.json") == mf.Recipe.load(VERSION_1)


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("rgb", [False, True])
def test_every_step_survives_saving_and_becomes_python(name, rgb, tmp_path):
    step = {"filter": name} | ({next(iter(NOISES[name].options)): 0.5, "rng": 1} if name in NOISES else {})
    mf.Recipe([step]).save(tmp_path / "r.json")
    recipe, namespace = mf.Recipe.load(tmp_path / "r.json"), {}
    image = np.stack([np.dstack(STACK[:3]), np.dstack(STACK[1:])]) if rgb else STACK
    exec(as_python(steps_of(recipe), image.ndim, (2, 1), rgb), namespace)
    assert recipe == mf.Recipe([step])
    assert_array_equal(namespace["process"](image), recipe.apply(image, spacing=(2, 1), rgb=rgb))


def test_colour_is_filtered_by_channel_and_alpha_is_not():
    result = mf.Recipe([{"filter": "median_filter"}]).apply(np.dstack(STACK), rgb=True)
    assert_array_equal(result, np.dstack([*mf.median_filter(STACK[:3]), STACK[3]]))


def with_step(**step):
    return json.dumps({"version": 1, "steps": [{"filter": "mean_filter"}, step]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_step(filter="adaptive_medain"), r"step 2 .*Did you mean 'adaptive_median'"),
        (
            with_step(filter="adaptive_median", maxsize=7),
            r"step 2 \(adaptive_median\).*Did you mean 'max_size'",
        ),
        (with_step(filter="median_filter", size=4), "step 2 .*size must be an odd"),
        (with_step(filter="median_filter", size="3"), "step 2 .*got '3'"),
        (with_step(filter="median_filter", axes=[[0], 1]), "step 2 .*axes must be"),
        (with_step(filter="fuzzy_median", axes=[0, 1, 2]), "step 2 .*only in 2-D"),
        (with_step(filter="perona_malik", time_step=0.4), "step 2 .*stable"),
        (with_step(filter="add_gaussian_noise"), "step 2 .*'sigma' must be given"),
        (with_step(filter="mean_filter", mask="drawn"), "step 2 .*drawn region"),
        (with_step(filter="write_dicom"), "step 2 .*no filter"),
        (with_step(filter=["mean_filter"]), "step 2 .*no filter"),
        (with_step(size=3), "step 2: it must be like"),
        ('{"version": 4, "steps": []}', "version 4 is newer"),
        ('{"version": "1", "steps": []}', "must be a whole number from 1"),
        ('{"version": 1, "steps": []}', "at least one step"),
        ('{"version": 1, "step": []}', '"steps" must be there'),
        ('{"version": 1, "version": 2}', "given twice"),
        ("{}", 'no "version"'),
        ("[]", "not a JSON object"),
        (" \n", "is empty"),
        ('{"version": 1,\n# Mine\n"steps": []}', "not JSON: missing a name for object member in line 2"),
        ("{\u201cversion\u201d: 1}", "missing a name for object member in line 1"),
        ('{"version": 1,\n"steps": [{"filter": "denoise", "quick": True}]}', "invalid value in line 2"),
        ('{"version": 1, "steps": [', "not JSON"),
        (with_step(filter="median_filter", axes=[-2.5, -1]), "step 2 .*axes must be"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_bad_recipes_name_the_file_step_and_cause(text, message, tmp_path):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(mf.RecipeError, match=f"bad.json: .*({message})"):
        mf.Recipe.load(tmp_path / "bad.json")


def test_a_3d_step_on_a_slice_is_named():
    with pytest.raises(mf.RecipeError, match=r"step 3 \(median_filter\).*2-D image"):
        mf.Recipe.load(VERSION_1).apply(STACK[0])


def test_version_2_keeps_the_defaults_that_it_had(tmp_path):
    steps = [{"filter": name} for name in ("denoise", "equalize_histogram", "correct_bias")]
    (tmp_path / "a.json").write_text(json.dumps({"version": 2, "steps": steps}))
    denoise, equalise, shading = mf.Recipe.load(tmp_path / "a.json").steps
    assert (denoise["axes"], equalise["scope"], shading["axes"]) == ((-2, -1), "slice", (-3, -2, -1))


@pytest.mark.parametrize("name", ["bias_field", "fuzzy_noise_mask", "series_noise_map", "noise_map"])
def test_a_function_that_makes_a_map_is_no_step(name):
    with pytest.raises(mf.RecipeError, match=f"there is no filter '{name}'"):
        mf.Recipe([{"filter": name}])


@pytest.mark.parametrize("sigma", [[1, 2], np.ones((4, 4))])
def test_a_map_is_refused(sigma):
    with pytest.raises(mf.RecipeError, match="cannot hold a map: give sigma as a number"):
        mf.Recipe([{"filter": "denoise", "sigma": sigma}])


def test_whole_numbers_may_have_a_point():
    plain = {"filter": "median_filter", "size": 5, "axes": [-3, -2, -1]}
    pointed = mf.Recipe([plain | {"size": 5.0, "axes": [-3.0, -2.0, -1.0]}])
    assert json.dumps(pointed.steps) == json.dumps(mf.Recipe([plain]).steps)


def test_a_name_in_capitals_is_not_taken_for_a_longer_one():
    with pytest.raises(mf.RecipeError, match="Did you mean 'denoise'"):
        mf.Recipe([{"filter": "Denoise"}])


def test_a_recipe_with_a_comment_and_a_last_comma_in_windows_1252(tmp_path):
    text = '// Größe\n{"version": 3, "steps": [{"filter": "median_filter", "size": 5},],}'
    (tmp_path / "a.json").write_text(text, "cp1252")
    assert mf.Recipe.load(tmp_path / "a.json") == mf.Recipe([{"filter": "median_filter", "size": 5}])


def test_version_3_means_what_it_says():
    recipe = mf.Recipe.load(Path(__file__).with_name("version_3.json"))  # This file never changes.
    assert_array_equal(recipe.apply(STACK), mf.equalize_histogram(mf.denoise(STACK, 0.8)))
    scan = mf.Scan(STACK, (1.0, 1.0, 1.0), "", axis_labels=("z", "y", "x"))
    expected = mf.equalize_histogram(mf.denoise(STACK, 0.8, axes=(0, 1, 2)), scope="stack")
    assert_array_equal(recipe(scan).data, expected)
