"""A saved result records its steps, and knows them when it is opened again."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.formats.storage import size_limits
from napari_medfilters.plugin.check.replay import last_filters
from tests.formats.dicom.builders import write_series
from tests.formats.volumes import values

OURS = {"plugin": "napari-medfilters"}
VOLUME = values(5, 20, 30)


@pytest.mark.parametrize(("name", "lazy"), [("a.nii.gz", False), ("a.nrrd", True), ("a.dcm", False)])
def test_a_reopened_result_knows_its_steps(viewer, dock, tmp_path, monkeypatch, name, lazy):
    if lazy:
        monkeypatch.setattr(size_limits, "MAX_EAGER_BYTES", 0)
    write_series(tmp_path / "in", VOLUME)
    (layer,) = viewer.open(tmp_path / "in", **OURS)
    first = mf.filter_layer(layer, "perona_malik", iterations=2)
    first.save(str(tmp_path / name), **OURS)
    (reopened,) = viewer.open(tmp_path / name, **OURS)
    assert mf.layer_recipe(reopened) == mf.layer_recipe(first)
    (widget := dock("Recipe")).image.value = reopened
    assert widget.steps.lines[0].startswith("1. Perona")
    second = mf.filter_layer(reopened, "median_filter", size=5)
    assert [step.name for step in last_filters(second)] == ["median_filter"]  # Check has only its input.
    second.save(str(tmp_path / "second" / name), **OURS)
    (scan,) = mf.read(tmp_path / "second" / name)
    assert scan.recipe == mf.layer_recipe(second)
    assert_array_equal(scan.recipe(VOLUME), scan.data)
    diffusion, _ = scan.details.record
    assert (diffusion.found["iterations"], diffusion.sampled) == (2, lazy)


def test_a_step_in_a_region_is_recorded_but_makes_no_recipe(viewer, tmp_path):
    layer, region = viewer.add_image(VOLUME), viewer.add_labels((VOLUME > 60).astype(np.uint8))
    mf.filter_layer(layer, "median_filter", region=region).save(str(tmp_path / "a.nii"), **OURS)
    assert mf.read(tmp_path / "a.nii")[0].recipe is None
    with pytest.raises(mf.RecipeError, match=r"step 1 \(median_filter\): it used a drawn region"):
        mf.layer_recipe(viewer.open(tmp_path / "a.nii", **OURS)[0])
