"""What the widgets and the batch take from a scan's header, and the contrast tools on stacks."""

import json

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from napari_medfilters.batch.runner import run_batch
from tests.formats.dicom.builders import make_image, write_series
from tests.formats.dicom.makers import save_all
from tests.formats.volumes import save_nifti
from tests.phases import NOISY, phase_error
from tests.plugin.screen import OURS
from tests.series import echoes, head, noisy

SERIES = noisy(echoes(head((5, 32, 32)))[0][:3], 30, rician=True).astype(np.int16)
MAGNITUDE, PHASE = abs(NOISY[:2]).astype(np.int16), (np.angle(NOISY[:2]) * 1000).astype(np.int16)


def write_echoes(folder):
    cells = np.ndindex(SERIES.shape[:2])
    datasets = [
        make_image(SERIES[at, z], "MR", EchoTime=10 + at, ImagePositionPatient=[0, 0, z]) for at, z in cells
    ]
    return save_all(datasets, folder)[0].parent


def write_complex(folder, layout):
    """Philips puts both in one series, and Siemens each in its own."""
    folder.mkdir()
    if layout == "nifti":
        for name, data, kind in ("a", MAGNITUDE, "M"), ("a_ph", PHASE, "P"):
            save_nifti(folder / f"{name}.nii", data)
            (folder / f"{name}.json").write_text(json.dumps({"ImageType": ["ORIGINAL", "PRIMARY", kind]}))
        return
    for number, (data, kind) in enumerate([(MAGNITUDE, "M"), (PHASE, "P")][layout == "alone" :]):
        series = {"SeriesInstanceUID": f"2.25.{number if layout == 'apart' else 9}", "SeriesNumber": number}
        write_series(folder, data, "MR", prefix=kind, ImageType=["ORIGINAL", "PRIMARY", kind], **series)


def test_auto_denoise_points_to_the_series_widget(viewer, dock, apply, settle, tmp_path):
    viewer.add_image(SERIES[0])
    auto = dock("Auto denoise")
    assert auto._advice.value == ""
    (layer,) = viewer.open(write_echoes(tmp_path), **OURS)
    assert "Denoise series uses that" in auto._advice.value
    auto.series_button.native.click()
    widget = viewer.window.dock_widgets["Denoise series (napari-medfilters)"]
    assert (widget.image.value, widget.series_axis.current_choice, widget.mode.value) == (
        layer,
        "echo (3)",
        "3-D",
    )
    viewer.dims.current_step = (1, 2, 0, 0)
    widget.preview.value = True
    settle(widget)
    expected = mf.denoise_series(SERIES, spacing=layer.scale[1:])
    assert_array_equal(viewer.layers[-1].data[1, 2], expected[1, 2])
    assert_array_equal(apply(widget).data, expected)


def test_the_series_axis_comes_from_the_labels(viewer, dock):
    layer = viewer.add_image(SERIES.swapaxes(0, 1), axis_labels=("z", "time", "y", "x"))
    assert dock("Denoise series").series_axis.current_choice == f"time ({len(SERIES)})"
    assert (
        mf.layer_recipe(mf.filter_layer(layer, mf.denoise_series, axes=(0, 2, 3))).steps[0]["series_axis"]
        == 1
    )


def test_a_batch_finds_each_scan_s_series(tmp_path):
    write_echoes(tmp_path / "in/echoes")
    write_series(tmp_path / "in/plain", SERIES[0], "MR")
    summary = run_batch(mf.Recipe([{"filter": "denoise_series"}]), [tmp_path / "in"], tmp_path / "out")
    series, plain = mf.read(tmp_path / "out")
    assert_array_equal(series.data, mf.denoise_series(SERIES, spacing=series.spacing))
    assert_array_equal(plain.data, mf.denoise(mf.read(tmp_path / "in/plain")[0]).data)
    assert not summary.failures


@pytest.mark.parametrize("layout", ["together", "apart", "nifti", "alone"])
def test_phase_is_denoised_through_its_complex_form(viewer, dock, apply, settle, tmp_path, layout):
    write_complex(tmp_path / "in", layout)
    for path in sorted((tmp_path / "in").glob("*.nii")) or [tmp_path / "in"]:
        viewer.open(path, **OURS)
    (phase,) = (layer for layer in viewer.layers if layer.data.min() < 0)
    widget = dock("Auto denoise")
    widget.image.value, widget.preview.value = phase, True
    assert ("with its magnitude" in widget._advice.value) == (layout != "alone")
    settle(widget)
    assert phase_error(viewer.layers[-1].data / 1000) < 0.5 * phase_error(PHASE / 1000)
    result = apply(widget).data
    assert phase_error(result / 1000) < 0.5 * phase_error(PHASE / 1000)

    run_batch(mf.Recipe([{"filter": "denoise"}]), [tmp_path / "in"], tmp_path / "out")
    outputs = [
        path for path in (tmp_path / "out").iterdir() if path.suffix in ("", ".nii") and path.name[0] != "."
    ]
    volumes = [volume for scan in mf.read(outputs) for volume in scan.data.reshape(-1, *PHASE.shape)]
    for volume in volumes:
        assert_array_equal(volume, result if volume.min() < 0 else mf.denoise(MAGNITUDE))
    assert len(volumes) == (1 if layout == "alone" else 2)


def test_other_filters_leave_a_phase_alone(viewer, dock, tmp_path):
    write_complex(tmp_path / "in", "alone")
    viewer.open(tmp_path / "in", **OURS)
    widget = dock("Gaussian")
    summary = run_batch(mf.Recipe([{"filter": "gaussian_filter"}]), [tmp_path / "in"], tmp_path / "out")
    assert not widget.apply_button.enabled
    for text in widget._refusal.value, summary.outcomes[0].message:
        assert "it is a phase image" in text
    assert_array_equal(mf.read(tmp_path / "out")[0].data, PHASE)


def test_the_widget_stretches_equal_values_alike(viewer, dock, apply, settle):
    stack = np.full((2, 32, 32), 40, np.int16)
    stack[:, :4], stack[1, 20:24, 20:24] = -1000, 1200
    viewer.add_image(xarray.DataArray(stack))
    widget = dock("Stretch contrast")
    widget.preview.value = True
    settle(widget)
    assert_allclose(viewer.layers[-1].data[0, 10, 10], 1040 / 2200)
    assert_allclose(apply(widget).data[:, 10, 10], 1040 / 2200)


def test_the_series_widget_adds_its_noise_map(viewer, dock, apply):
    source = viewer.add_image(SERIES, axis_labels=("time", "z", "y", "x"), scale=(1, 2, 1, 1))
    widget = dock("Denoise series")
    widget.add_map.value = True
    apply(widget)
    sigmas = viewer.layers[f"Noise map of {source.name}"]
    assert_array_equal(sigmas.data, mf.series_noise_map(SERIES, spacing=(2, 1, 1)))
    assert_array_equal(sigmas.scale, source.scale)
    assert viewer.layers[-1].name.startswith("Denoise series")
