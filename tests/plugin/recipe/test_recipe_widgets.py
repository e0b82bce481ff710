from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QApplication

import napari_medfilters as mf
from tests.scans import random_image

STACK = random_image((6, 40, 50), "i2", levels=1000)


def copied_function():
    exec(QApplication.clipboard().text(), namespace := {})
    return namespace["process"]


def test_steps_become_python_a_recipe_and_a_batch(viewer, dock, apply, tmp_path, messages):
    noisy = mf.filter_layer(viewer.add_image(STACK, scale=(3, 1, 1)), "add_gaussian_noise", sigma=9)
    result = mf.filter_layer(noisy, "perona_malik", iterations=2, axes=(-3, -2, -1))
    widget = dock("Recipe")
    widget.copy_button.native.click()
    assert_array_equal(copied_function()(STACK), result.data)
    widget.save(tmp_path / "r.json")
    viewer.add_image(STACK, scale=(3, 1, 1))
    assert_array_equal(apply(widget).data, result.data)

    (tmp_path / "in").mkdir()
    np.save(tmp_path / "in/a.npy", STACK)
    (tmp_path / "in/bad.png").write_text("not an image")
    apply(batch := dock("Batch"), recipe=tmp_path / "r.json", input=tmp_path / "in", output=tmp_path / "out")
    assert_array_equal(np.load(tmp_path / "out/a.npy"), mf.layer_recipe(result).apply(STACK))
    assert "bad.png" in batch._status.value
    assert messages() == ["Batch: 1 done, 0 skipped as already finished, 1 failed."]


def test_a_step_with_a_region_says_so(viewer, dock, tmp_path, messages):
    inside = STACK[0] > 500
    result = mf.filter_layer(viewer.add_image(STACK), "mean_filter", region=viewer.add_labels(inside))
    (widget := dock("Recipe")).copy_python()
    assert_array_equal(copied_function()(STACK, inside), result.data)
    widget.save(tmp_path / "r.json")
    widget.apply()
    assert ["drawn region" in message for message in messages()] == [True, True]
    assert not any(tmp_path.iterdir())


def test_the_batch_widget_chooses_lists_and_opens_the_overview(dock, apply, settle, tmp_path, monkeypatch):
    (tmp_path / "in/sub-1/anat").mkdir(parents=True)
    (tmp_path / "in/dataset_description.json").write_text("{}")
    for suffix in "T1w", "T2w", "PDw", "FLAIR":
        mf.write(tmp_path / f"in/sub-1/anat/sub-1_{suffix}.nii", STACK)
    mf.Recipe([{"filter": "median_filter"}]).save(tmp_path / "r.json")
    batch, out = dock("Batch"), tmp_path / "out"
    batch.recipe.value, batch.input.value, batch.output.value = tmp_path / "r.json", tmp_path / "in", out
    batch.include.value, batch.exclude.value, batch.bids.value = "*_T?w.nii, flair", "T2w", True
    batch.dry_run_button.native.click()
    settle(batch)
    assert batch._status.value.startswith("2 to do")
    assert "sub-1_desc-denoised_FLAIR.nii" in batch._details.value
    assert (out.exists(), batch.overview_button.enabled) == (False, False)

    apply(batch, pictures="none")
    assert sorted(file.stem.rpartition("_")[2] for file in out.rglob("*.nii")) == ["FLAIR", "T1w"]
    opened = []
    monkeypatch.setattr(QDesktopServices, "openUrl", opened.append)
    batch.overview_button.native.click()
    assert [Path(url.toLocalFile()) for url in opened] == [out / "overview.html"]
    assert "<img" not in (out / "overview.html").read_text("utf-8")
