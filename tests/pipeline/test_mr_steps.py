"""Shading and ringing as steps of recipes and batches."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from napari_medfilters.cli import main
from tests.formats.volumes import oblique, save_nifti
from tests.mr_artifacts import head, shaded

CLEAN = head((20, 48, 48))
VOLUME = shaded(CLEAN, "Surface coil", 3)[0]
SERIES = np.stack([shaded(CLEAN * 0.8**n, "Surface coil", 3, n)[0] for n in range(4)])
SHADING = mf.Recipe([{"filter": "correct_bias"}])


@pytest.mark.parametrize(("number", "data"), [(0, VOLUME), (1, SERIES)], ids=["structural", "diffusion"])
def test_the_recipes_in_the_docs_run_in_a_batch(tmp_path, number, data):
    page = (Path(__file__).parents[2] / "docs/choosing.md").read_text("utf-8")
    (tmp_path / "mr.json").write_text(re.findall(r"```json\n(.*?)```", page, re.DOTALL)[number])
    source = save_nifti(tmp_path / "a.nii", data, oblique(steps=(4, 4, 4)))
    assert main(["run", str(tmp_path / "mr.json"), str(source), "-o", str(tmp_path / "out")]) == 0
    (result,) = mf.read(tmp_path / "out/a.nii")
    assert [step["filter"] for step in result.recipe.steps][1:] == ["remove_ringing", "correct_bias"]
    before, after = (each.reshape(-1, *CLEAN.shape)[0][CLEAN == 150] for each in (data, result.data))
    assert after.std() < 0.4 * before.std()
    methods = (tmp_path / "out/methods.txt").read_text("utf-8")
    assert "Kellner et al. 2016" in methods
    assert "Tustison et al. 2010" in methods


@pytest.mark.parametrize(
    ("data", "labels", "axes"),
    [
        (SERIES, ("echo", "z", "y", "x"), (-3, -2, -1)),
        (SERIES[:, 9:12], ("time", "z", "y", "x"), (-2, -1)),
        (SERIES[:, 10], ("time", "y", "x"), (-3, -2, -1)),
    ],
    ids=["volumes", "slice by slice", "a cine"],
)
def test_a_scans_series_gets_one_field(data, labels, axes):
    scan = mf.Scan(data, (4.0,) * (data.ndim - 1), "MR", axis_labels=labels)
    field = data / mf.Recipe([{"filter": "correct_bias", "axes": axes}])(scan).data
    assert_allclose(field[0], field[-1], rtol=1e-6)
    assert field.max() > 2 * field.min()


def test_the_default_axes_suit_one_slice():
    assert_array_equal(SHADING(VOLUME[10], spacing=(4, 4)), mf.correct_bias(VOLUME[10], spacing=(4, 4)))


@pytest.mark.parametrize(
    ("known", "cause"),
    [({"modality": "CT"}, "a CT"), ({"modality": "PT"}, "emission"), ({"units": "HU"}, "a CT")],
)
def test_measured_values_are_refused(known, cause):
    with pytest.raises(mf.RecipeError, match=f"Correct shading does not suit.*{cause}"):
        SHADING(mf.Scan(VOLUME[10], (4.0, 4.0), "Scan", axis_labels=("y", "x"), **known))


def test_phase_is_left_alone_and_does_not_set_the_field():
    phase = np.random.default_rng(0).uniform(-4096, 4096, VOLUME.shape).astype("f4")
    scan = mf.Scan(
        np.stack([VOLUME, phase]),
        (4.0,) * 3,
        "MR",
        axis_labels=("component", "z", "y", "x"),
        coordinates={"component": np.array(["magnitude", "phase"])},
    )
    result = SHADING(scan).data
    assert_array_equal(result, [mf.correct_bias(VOLUME, spacing=(4, 4, 4)), phase])
