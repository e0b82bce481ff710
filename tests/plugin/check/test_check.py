"""Check a filter, and the caution that follows Apply."""

import csv
import gc
import re
from dataclasses import replace
from functools import partial
from html import unescape

import numpy as np
import pytest
from pydicom.uid import SecondaryCaptureImageStorage
from scipy import ndimage

import napari_medfilters as mf
from napari_medfilters._version import __version__
from napari_medfilters.plugin.check.replay import Replay
from napari_medfilters.plugin.filtering.residual_warning import REMOVED_EDGES
from tests.formats.dicom.builders import write_image
from tests.noises import back_projected, white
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
    assert all(
        "Doe" not in re.sub('base64,[^"]*', "", path.read_text("utf-8")) for path in tmp_path.iterdir()
    )


def test_drawings_add_spectra_and_edges_and_all_is_saved(viewer, check, apply, tmp_path):
    widget = check(viewer.add_image(PHANTOM, **IN_MM))
    region = viewer.add_shapes([[[100, 20], [180, 180]]], shape_type="rectangle", **IN_MM)
    circle = viewer.add_shapes([[[62, 59], [14, 14]]], shape_type="ellipse", **IN_MM)
    apply(widget, region=region, insert_circle=circle, contrast=-25, diameter=3)
    assert widget._status.value.startswith("3 mm spots of -25 keep")
    assert list(tabs(widget))[3:] == ["Noise", "Edge"]
    widget.note.value = note = "=1+1 <script>alert(1)</script> & co"
    widget.pictures.value = True
    widget.save_report(tmp_path / "report.html")
    widget.save_csv(tmp_path / "figures.csv")

    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<script" not in page
    assert note in unescape(page)
    assert f"napari-medfilters {__version__}" in page
    assert re.findall('(?:src|href)="(.{5})', page) == ["data:"] * 6
    assert "channelised Hotelling" in page
    assert page.endswith(f"<p>{widget._verdict.value}</p>\n</html>\n")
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


@pytest.mark.parametrize("depth_axis", [0, 2])
def test_a_3d_filter_is_checked_with_spheres(viewer, check, depth_axis):
    data, scale = white((20, 128, 128)), np.roll([1.5, 1, 1], depth_axis)
    volume = viewer.add_image(np.moveaxis(data, 0, depth_axis), scale=scale)
    viewer.dims.order = (depth_axis, *sorted({0, 1, 2} - {depth_axis}))
    widget = check(volume, "mean_filter", axes=viewer.dims.order[1:])
    assert (widget.check.spheres, widget.check.notes) == (False, [])
    assert "4 px spots are about as easy to detect" in widget._verdict.value
    check(volume, "mean_filter", axes=(0, 1, 2))
    assert "4 px spheres are easier to detect" in widget._verdict.value
    middle = np.arange(20)[:, None, None] == 9
    for lesion in widget.check.of_contrast(widget.check.contrast):
        options = {"diameter": lesion.diameter, "contrast": 1, "spacing": (1.5, 1, 1), "axes": (0, 1, 2)}
        alone = mf.lesion_test(data, partial(mf.mean_filter, axes=(0, 1, 2)), mask=middle, **options)
        assert lesion.result.kept == pytest.approx(alone.kept, abs=0.005)


@pytest.mark.parametrize(("keep_faint", "words"), [(True, "about as easy to"), (False, "harder to")])
def test_the_verdict_tells_whether_lesions_suffered(viewer, check, keep_faint, words):
    widget = check(viewer.add_image(20 * back_projected((256, 256))), "denoise", keep_faint=keep_faint)
    interval = r"[\d.]+( %)? \([\d.]+ to [\d.]+\)"
    sentence = (
        f"Verdict: 4 px spots are {words} detect, with {interval} times their d′ and {interval} of their"
    )
    assert re.match(sentence, widget._verdict.value)


@pytest.mark.parametrize(
    ("header", "is_shown"),
    [
        ({"BurnedInAnnotation": "NO"}, True),
        ({"BurnedInAnnotation": "YES"}, False),
        ({"SOPClassUID": SecondaryCaptureImageStorage}, False),
    ],
)
def test_the_report_shows_the_slice_only_if_it_holds_no_text(viewer, check, tmp_path, header, is_shown):
    path = write_image(tmp_path / "a.dcm", PHANTOM.astype(np.int16), **header)
    (layer,) = viewer.open(path, plugin="napari-medfilters")
    widget = check(layer)
    widget.save_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ['<img alt="Whole' in page, '<img alt="Spots' in page] == [is_shown] * 2
    assert np.array_equal(widget.check.whole_slice.after, widget.image.value.data)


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
    assert np.array_equal(replay(replay.image)[replay.shown_slice], result.data[1, :, 7])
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
