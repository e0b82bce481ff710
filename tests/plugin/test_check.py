"""Check a filter, and the caution that follows Apply."""

import csv
import gc
import re
from dataclasses import replace
from html import unescape
from importlib.metadata import version

import numpy as np
import pytest
from scipy import ndimage

import napari_medfilters as mf
from napari_medfilters.plugin.check.removed import REMOVED_EDGES
from napari_medfilters.plugin.check.replay import Replay
from tests.noises import white
from tests.scans import real, sample_path

INSERT = ndimage.gaussian_filter(500.0 * (np.hypot(*np.ogrid[-60:132, -60:132]) < 15), 1)
PHANTOM = (INSERT + 10 * white((192, 192))).astype(np.float32)
IN_MM = {"scale": (0.5, 0.5), "units": "mm"}


@pytest.fixture
def check(viewer, dock, apply):
    def run(layer, function="gaussian_filter", **options):
        mf.filter_layer(layer, function, viewer=viewer, **options)
        widget = dock("Check a filter")
        apply(widget)
        return widget

    return run


def tabs(widget):
    """Draws each."""
    for number in range(widget._tabs.count()):
        widget._tabs.setCurrentIndex(number)
        widget._tabs.currentWidget().draw()
        yield widget._tabs.tabText(number)


def test_one_click_gives_a_sentence_and_charts_in_few_runs(viewer, check, monkeypatch, tmp_path):
    runs, run = [], Replay.__call__
    monkeypatch.setattr(Replay, "__call__", lambda *arguments: runs.append(1) or run(*arguments))
    (layer,) = viewer.open(sample_path("ct"), plugin="napari-medfilters")
    layer.name = "Doe^Jane"
    widget = check(layer, "mean_filter")
    sentence = r"4 mm spots of 30 HU keep (\d+) % of their contrast;\s2 mm spots keep (\d+) %\."
    kept = re.fullmatch(sentence, widget._status.value).groups()
    for diameter, percent in zip((4, 2), kept, strict=True):
        alone = mf.lesion_test(
            layer.data, mf.mean_filter, diameter=diameter, contrast=30, spacing=layer.scale
        )
        assert int(percent) == pytest.approx(100 * alone.kept, abs=1.5)
    assert list(tabs(widget)) == ["Kept", "Spots", "d′"]
    assert len(runs) == 10
    assert len(viewer.layers) == 2
    widget.save_report(tmp_path / "report.html")
    widget.save_csv(tmp_path / "figures.csv")
    assert all("Doe" not in path.read_text("utf-8") for path in tmp_path.iterdir())


def test_drawings_add_spectra_and_edges_and_all_is_saved(viewer, check, apply, tmp_path):
    widget = check(viewer.add_image(PHANTOM, **IN_MM))
    region = viewer.add_shapes([[[100, 20], [180, 180]]], shape_type="rectangle", **IN_MM)
    circle = viewer.add_shapes([[[62, 59], [14, 14]]], shape_type="ellipse", **IN_MM)
    apply(widget, region=region, insert_circle=circle, contrast=-25, diameter=3)
    assert widget._status.value.startswith("3 mm spots of -25 keep")
    assert list(tabs(widget))[3:] == ["Noise", "Edge"]
    widget.note.value = note = "=1+1 <script>alert(1)</script> & co"
    widget.save_report(tmp_path / "report.html")
    widget.save_csv(tmp_path / "figures.csv")

    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert note in unescape(page)
    assert version("napari-medfilters") in page
    assert re.findall('(?:src|href)="(.{5})', page) == ["data:"] * 5
    (tmp_path / "recipe.json").write_text(unescape(re.search("<pre>(.*)</pre>", page, re.DOTALL)[1]))
    assert mf.Recipe.load(tmp_path / "recipe.json") == mf.layer_recipe(widget.image.value)
    with (tmp_path / "figures.csv").open(encoding="utf-8-sig", newline="") as file:
        values = {row["Measure"]: row["Value"] for row in csv.DictReader(file)}
    assert values["Note"] == f"'{note}"
    assert float(values["Noise sigma before"]) == pytest.approx(10, rel=0.03)
    assert float(values["Noise sigma after"]) == pytest.approx(10 / np.sqrt(4 * np.pi), rel=0.08)
    assert float(values["f50 after (1/mm)"]) == pytest.approx(0.1874 / 0.5 / np.sqrt(2.08), rel=0.04)

    apply(widget, region=circle, insert_circle=viewer.add_shapes(name="Doe"))
    assert list(tabs(widget)) == ["Kept", "Spots", "d′"]
    assert "No spectrum: the region is not uniform" in widget._details.value
    assert "No edge response: nothing is drawn on this slice." in widget._details.value


def test_a_volume_is_checked_on_a_slab(viewer, check):
    volume = viewer.add_image(white((14, 96, 96)))
    flat, deep = (check(volume, "mean_filter", axes=axes).check for axes in ((1, 2), (0, 1, 2)))
    assert deep.lesions[-1].result.kept == pytest.approx(flat.lesions[-1].result.kept / 3, rel=0.01)
    assert not flat.notes
    assert deep.lesions[-1].left.max() == pytest.approx(deep.lesions[-1].contrast / 3, rel=0.01)


def test_the_replay_gives_the_slice_on_screen(viewer):
    image = viewer.add_image(white((2, 20, 30, 40)))
    noisy = mf.filter_layer(image, "add_gaussian_noise", sigma=1)
    between = mf.filter_layer(noisy, "median_filter", axes=(1, 2, 3))
    result = mf.filter_layer(between, "mean_filter", axes=(1, 3))
    viewer.layers.remove(between)
    del between
    gc.collect()
    viewer.dims.order, viewer.dims.current_step = (0, 2, 1, 3), (1, 0, 7, 0)
    replay = Replay.of(result, viewer)
    assert np.array_equal(replay.plane, noisy.data[1, :, 7])
    assert np.array_equal(replay(replay.plane), result.data[1, :, 7])
    with pytest.raises(ValueError, match="another plane"):
        Replay.of(mf.filter_layer(image, "mean_filter"), viewer)


def test_noise_that_a_recipe_added_is_part_of_the_input(viewer):
    recipe = mf.Recipe([{"filter": "add_gaussian_noise", "sigma": 5, "rng": 1}, {"filter": "mean_filter"}])
    result = mf.filter_layer(viewer.add_image(PHANTOM), recipe)
    replay = Replay.of(result, viewer)
    assert np.array_equal(replay(replay.plane), result.data)
    assert np.array_equal(replace(replay, preparation=()).plane, PHANTOM)


def test_other_units_and_colour_are_checked_too(viewer, check):
    stretched = check(viewer.add_image(100 + 10 * white((128, 128))), "stretch_contrast", window=(0, 300))
    assert "keep 100 %" in stretched._status.value
    assert "change the units" in stretched._details.value
    colours = viewer.add_image((100 + 10 * white((128, 128, 3))).astype(np.uint8), rgb=True)
    assert re.match(r"4 px spots of 10 keep 7\d %", check(colours, "mean_filter")._status.value)


def test_what_cannot_be_checked_is_explained(viewer, dock, check, apply, messages):
    layer = viewer.add_image(white((12, 12)))
    widget = dock("Check a filter")
    assert "Apply a filter first" in widget._hint.value
    assert not widget.apply_button.enabled
    check(layer)
    assert "too small" in messages()[-1]
    assert check(viewer.add_image(PHANTOM)).check is not None
    widget.image.value = viewer.layers[1]
    assert widget.check is None


@pytest.mark.parametrize(
    ("title", "options", "cautions"),
    [("Mean", {"size": 5}, True), ("Auto denoise", {}, False), ("Wavelet enhancement", {}, False)],
)
def test_apply_cautions_when_a_denoiser_removes_edges(viewer, dock, apply, title, options, cautions):
    viewer.add_image(real("ct"))
    widget = dock(title)
    apply(widget, **options)
    assert len(viewer.layers) == 2
    assert (REMOVED_EDGES in widget._status.value) == cautions
