import numpy as np
import pytest
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import FILTERS, NOISES
from napari_medfilters.pipeline.steps import Step
from tests.noises import brain, white
from tests.plugin.screen import OURS, click
from tests.scans import random_image

STACK = random_image((6, 40, 50), "i2", levels=1000)
TWO_STEPS = mf.Recipe([{"filter": "median_filter", "size": 5}, {"filter": "mean_filter"}])


def test_steps_are_added_edited_moved_switched_off_and_undone(viewer, dock, apply):
    viewer.add_image(STACK)
    widget = dock("Recipe")
    for name in "median_filter", "gaussian_filter", "mean_filter":
        widget.add.value = name
    widget.steps.view.setCurrentRow(0)
    widget._form.controls["size"].value = 5
    click(widget, "▼")
    widget.steps.view.item(2).setCheckState(Qt.CheckState.Unchecked)
    assert widget.steps.lines == ["1. Gaussian", "2. Median (size 5)", "3. Mean (size 3)"]
    result = apply(widget)
    assert_array_equal(result.data, mf.median_filter(mf.gaussian_filter(STACK), 5))
    click(widget, "Remove")
    assert (widget.steps.lines, len(viewer.layers)) == (["1. Gaussian", "2. Mean (size 3)"], 2)
    for _ in range(5):
        click(widget, "Undo")
    assert widget.steps.lines == ["1. Median (size 3)", "2. Gaussian", "3. Mean (size 3)"]
    assert (widget._form.controls["size"].value, len(viewer.layers)) == (3, 1)
    for _ in range(4):
        click(widget, "Redo")
    assert (widget.steps.lines[1], viewer.layers[-1]) == ("2. Median (size 5)", result)


def test_an_unsure_step_is_said_on_apply_and_in_the_preview(viewer, dock, apply, settle, tmp_path):
    clean = brain(24)
    viewer.add_image((clean + 30 * white(clean.shape)) * (clean > 0))
    mf.Recipe([{"filter": "denoise"}, {"filter": "mean_filter"}]).save(tmp_path / "r.json")
    widget = dock("Recipe")
    widget.recipe.value = tmp_path / "r.json"
    widget.preview.native.click()
    settle(widget)
    assert "Unsure" in widget._status.value
    widget._say("")
    apply(widget)
    assert "Unsure" in widget._status.value


def test_the_preview_runs_only_from_the_changed_step(viewer, dock, settle, monkeypatch):
    source = viewer.add_image(STACK)
    mf.filter_layer(source, TWO_STEPS)
    widget, ran, run = dock("Recipe"), [], Step.apply

    def noting(step, *arguments, **options):
        ran.append(step.name)
        return run(step, *arguments, **options)

    monkeypatch.setattr(Step, "apply", noting)

    def after(change, plane, size):
        ran.clear()
        change()
        settle(widget)
        assert_array_equal(viewer.layers[-1].data[0], mf.mean_filter(mf.median_filter(plane, 5), size))
        return ran

    both, z = ["median_filter", "mean_filter"], viewer.dims.current_step[0]
    assert after(widget.preview.native.click, STACK[z], 3) == both
    assert after(lambda: widget._form.controls["size"].native.setValue(7), STACK[z], 7) == ["mean_filter"]
    assert after(lambda: viewer.dims.set_current_step(0, 5), STACK[5], 7) == both
    assert after(lambda: setattr(source, "data", STACK // 2), STACK[5] // 2, 7) == both


@pytest.mark.parametrize("way", ["save", "load", "apply again"])
def test_a_recipe_never_runs_on_its_own_result(viewer, dock, apply, tmp_path, way):
    result, widget = mf.filter_layer(viewer.add_image(STACK), TWO_STEPS), dock("Recipe")
    if way == "save":
        widget.save(tmp_path / "r.json")
    elif way == "load":
        TWO_STEPS.save(tmp_path / "r.json")
        widget.recipe.value = tmp_path / "r.json"
    else:
        widget._form.controls["size"].value = 7
        result = widget.image.value = apply(widget)
    again = apply(widget)
    assert again is not result
    assert_array_equal(again.data, result.data)


def test_a_file_applies_to_another_result(viewer, dock, apply, tmp_path, messages):
    noisy = mf.filter_layer(viewer.add_image(STACK), "add_gaussian_noise", sigma=9)
    TWO_STEPS.save(tmp_path / "r.json")
    assert_array_equal(
        apply(widget := dock("Recipe"), recipe=tmp_path / "r.json").data, TWO_STEPS(noisy.data)
    )
    apply(widget, recipe=tmp_path / "missing.json")
    assert (len(viewer.layers), "cannot be read" in messages()[-1]) == (3, True)


def test_a_saved_result_is_edited_the_next_day(viewer, dock, apply, tmp_path, messages):
    mf.filter_layer(viewer.add_image(STACK), TWO_STEPS).save(str(tmp_path / "a.nii"), **OURS)
    viewer.layers.clear()
    (reopened,), widget = viewer.open(tmp_path / "a.nii", **OURS), dock("Recipe")
    widget.add.value = "mean_filter"
    assert_array_equal(apply(widget).data, mf.mean_filter(reopened.data))
    click(widget, "Remove")
    widget._form.controls["size"].value = 7
    apply(widget)
    assert "its source is not open" in messages()[-1]
    viewer.add_image(STACK)
    assert_array_equal(apply(widget).data, mf.mean_filter(mf.median_filter(STACK, 5), 7))


def test_an_edit_keeps_what_no_control_can_show(viewer, dock, tmp_path):
    steps = [
        {
            "filter": "wavelet_enhance",
            "gain": [2, 1.5, 1],
            "wavelet": "db3",
            "threshold": 1.23456,
            "axes": [0, 2],
        },
        {"filter": "gaussian_filter", "sigma": 0.777, "spacing": [2, 1]},
    ]
    mf.Recipe(steps).save(tmp_path / "r.json")
    viewer.add_image(STACK)
    (widget := dock("Recipe")).recipe.value = tmp_path / "r.json"
    widget._form.controls["sigma"].value = 2
    widget.select(0)
    widget._form.controls["threshold"].value = None
    widget.save(tmp_path / "edited.json")
    assert mf.Recipe.load(tmp_path / "edited.json") == mf.Recipe(
        [steps[0] | {"threshold": None}, steps[1] | {"sigma": 2}]
    )


def test_every_step_has_its_controls_and_fits_the_dock(viewer, dock, qtbot, messages):
    viewer.add_image(STACK.reshape(2, 3, 40, 50))
    widget = dock("Recipe")
    for name, declaration in (FILTERS | NOISES).items():
        widget.add.value = name
        qtbot.wait(1)
        assert widget._form.controls.keys() == declaration.options.keys()
        assert widget._form.step(None) == widget._chain.steps[-1]
        assert widget._docking.area.horizontalScrollBar().maximum() == 0, name
    assert messages() == []


def test_one_button_hands_the_steps_to_batch(viewer, dock, apply, tmp_path):
    mf.filter_layer(viewer.add_image(STACK), TWO_STEPS)
    (tmp_path / "in").mkdir()
    np.save(tmp_path / "in/a.npy", STACK)
    click(dock("Recipe"), "To Batch")
    apply(dock("Batch"), input=tmp_path / "in", output=tmp_path / "out")
    assert_array_equal(np.load(tmp_path / "out/a.npy"), TWO_STEPS(STACK))


def test_undoing_apply_keeps_the_steps_and_can_be_redone(viewer, dock, apply):
    source = viewer.add_image(STACK)
    first, _ = mf.filter_layer(source, TWO_STEPS), mf.filter_layer(source, "mean_filter")
    result = apply(widget := dock("Recipe"), image=first)
    click(widget, "Undo")
    assert (result in viewer.layers, widget.image.value, len(widget.steps.lines)) == (False, first, 2)
    click(widget, "Redo")
    assert viewer.layers[-1] is result
