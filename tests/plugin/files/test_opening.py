"""Opening and saving with a person at the screen."""

import fnmatch
import ntpath
import threading
import time

import numpy as np
import pytest
from napari._app_model import get_app_model
from napari.settings import get_settings
from npe2 import plugin_manager
from numpy.testing import assert_array_equal
from PIL import Image
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QFileDialog

import napari_medfilters as mf
from napari_medfilters.core.engine.monitor import checkpoint
from napari_medfilters.plugin.files import opening, saving
from napari_medfilters.plugin.files.series_chooser import SeriesChooser
from napari_medfilters.plugin.launch import make_viewer
from napari_medfilters.plugin.parts.task_window import TaskWindow, is_busy
from napari_medfilters.plugin.viewer.napari_internals import main_window
from tests.formats.dicom.builders import write_image, write_series
from tests.formats.volumes import save_nifti, values
from tests.plugin.screen import OURS

VOLUME = values(5, 20, 30)


@pytest.fixture
def finish(qtbot):
    return lambda viewer: qtbot.waitUntil(lambda: not is_busy(main_window(viewer)), timeout=60_000)


def open_from_menu(monkeypatch, folder):
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(folder))
    get_app_model().commands.execute_command("napari-medfilters.open_folder").result()


def stalling(monkeypatch, module, name):
    """Make a function wait until its job is cancelled. Returns an event that is set once it has ended."""
    ended = threading.Event()

    def stall(*_):
        try:
            deadline = time.monotonic() + 60
            while time.monotonic() < deadline and not ended.wait(0.01):
                checkpoint()
            raise TimeoutError("the job was never cancelled")
        finally:
            ended.set()

    monkeypatch.setattr(module, name, stall)
    return ended


def test_in_medfilters_a_dropped_file_gets_our_reader(finish, tmp_path):
    files = write_series(tmp_path, VOLUME)
    viewer, preferences = make_viewer([]), dict(get_settings().plugins.extension2reader)
    content = QMimeData()
    content.setUrls([QUrl.fromLocalFile(str(files[3]))])
    buttons = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    viewer.window._qt_viewer.dropEvent(QDropEvent(QPointF(), Qt.DropAction.CopyAction, content, *buttons))
    finish(viewer)
    assert_array_equal(viewer.layers[-1].data, VOLUME[3])
    assert viewer.layers[-1].scale.tolist() == [0.5, 0.75]
    assert get_settings().plugins.extension2reader == preferences
    viewer.close()


@pytest.mark.filterwarnings("ignore:The legacy `DICOM` plugin")
def test_in_a_plain_napari_one_click_reopens_a_layer(viewer, dock, finish, messages, tmp_path):
    viewer.open(write_image(tmp_path / "a.dcm", VOLUME[0]), plugin="napari")
    widget = dock("Mean")
    assert "another file's pixels" in widget._hint.value
    widget.reopen_button.native.click()
    finish(viewer)
    assert [layer.scale.tolist() for layer in viewer.layers] == [[0.5, 0.75]]
    assert (widget._hint.value, messages()) == ("", [])


@pytest.mark.parametrize("name", ["DICOMDIR", "IM1", "I1", "IM0001", "a.DCM", "notes.txt", "a.png"])
def test_patterns_match_as_windows_compares_them(name):
    (reader,) = plugin_manager.get_manifest("napari-medfilters").contributions.readers
    path = ntpath.normcase(rf"D:\Study 1.2\{name}")
    matches = [fnmatch.fnmatchcase(path, ntpath.normcase(pattern)) for pattern in reader.filename_patterns]
    assert any(matches) == (name not in ("notes.txt", "a.png"))


def test_only_ticked_series_are_loaded(viewer, finish, monkeypatch, tmp_path):
    write_series(tmp_path / "a", values(9, 20, 30), gap=1, SeriesDescription="Thin")
    write_series(tmp_path / "b", VOLUME, PatientName="Phantom^Other", PatientID="PH2", StudyDate="20210304")
    open_from_menu(monkeypatch, tmp_path)
    finish(viewer)
    chooser = main_window(viewer).findChild(SeriesChooser)
    first, second = (chooser.list.topLevelItem(row) for row in (0, 1))
    shown = [second.text(column) for column in range(1, 5)]
    assert shown == ["Phantom Other (PH2)", "2021-03-04", "CT 2", "5 \u00d7 20 \u00d7 30"]
    assert (len(viewer.layers), second.icon(0).isNull()) == (0, False)
    second.setCheckState(0, Qt.CheckState.Checked)
    assert "2 different patients" in chooser._note.value
    first.setCheckState(0, Qt.CheckState.Unchecked)
    chooser.open_button.click()
    finish(viewer)
    (layer,) = viewer.layers
    assert_array_equal(layer.data, VOLUME)
    assert viewer.dims.nsteps[0] == 5


def test_opening_can_be_cancelled(viewer, qtbot, monkeypatch, tmp_path):
    write_series(tmp_path, VOLUME)
    ended = stalling(monkeypatch, opening, "_load_pixels")
    open_from_menu(monkeypatch, tmp_path)
    task = main_window(viewer).findChild(TaskWindow)
    qtbot.waitUntil(task.job.cancel_button.native.isVisible)
    task.job.cancel_button.native.click()
    assert ended.wait(10)
    qtbot.wait(50)
    assert not viewer.layers


def answering(monkeypatch, choose=lambda offered, types: (offered, types[0])):
    def dialog(_window, _title, offered, types, **_):
        return choose(offered, types.split(";;"))

    monkeypatch.setattr(QFileDialog, "getSaveFileName", dialog)


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ("ct", ["CT_2_median_filter", "CT_2_median_filter-2"]),
        ("ct/IM0001.dcm", ["ct/CT_2_median_filter.dcm"]),
        ("t1.v2.nii.gz", ["t1_v2_median_filter.nii.gz"]),
    ],
)
def test_save_as_offers_the_source_s_format(
    viewer, dock, apply, finish, monkeypatch, tmp_path, source, names
):
    write_series(tmp_path / "ct", VOLUME)
    save_nifti(tmp_path / "t1.v2.nii.gz", VOLUME)
    viewer.open(tmp_path / source, **OURS)
    widget = dock("Median")
    assert not widget.save_as_button.enabled
    result = apply(widget)
    answering(monkeypatch)
    for name in names:
        widget.save_as_button.native.click()
        finish(viewer)
        assert widget._status.value.endswith(str(tmp_path / name))
        assert_array_equal(mf.read(tmp_path / name)[0].data, result.data)


def test_save_as_takes_another_type_and_overwrites_nothing(viewer, finish, messages, monkeypatch, tmp_path):
    source = save_nifti(tmp_path / "a.nii", VOLUME)
    mf.filter_layer(viewer.open(source, **OURS)[0], "mean_filter")
    answering(monkeypatch, lambda offered, types: (offered, next(text for text in types if "NRRD" in text)))
    get_app_model().commands.execute_command("napari-medfilters.save_as").result()
    finish(viewer)
    assert messages()[-1] == f"Saved {tmp_path / 'a_mean_filter.nrrd'}"
    answering(monkeypatch, lambda _, types: (str(source), types[0]))
    saving.save_selected(viewer)
    finish(viewer)
    assert messages()[-1].startswith("Not saved")
    assert_array_equal(mf.read(source)[0].data, VOLUME)


def test_saving_can_be_cancelled(viewer, qtbot, messages, monkeypatch, tmp_path):
    viewer.add_image(VOLUME)
    ended = stalling(monkeypatch, saving, "write_like")
    answering(monkeypatch, lambda _, types: (str(tmp_path / "a.tif"), types[0]))
    saving.save_selected(viewer)
    task = main_window(viewer).findChild(TaskWindow)
    qtbot.waitUntil(task.isVisible)
    task.reject()
    assert ended.wait(10)
    qtbot.wait(50)
    assert messages() == []


@pytest.mark.parametrize("kind", ["inverted", "negative", "volume", "chosen", "corpus"])
def test_a_png_is_the_picture_as_shown(viewer, dock, apply, finish, monkeypatch, tmp_path, request, kind):
    extras = {"PhotometricInterpretation": "MONOCHROME1"} if kind == "inverted" else {}
    extras |= {"RescaleIntercept": -1024 * (kind == "negative"), "RescaleSlope": 1, "PixelSpacing": [1, 1]}
    write_series(source := tmp_path / "in", abs(VOLUME[: 3 if kind == "volume" else 1]), **extras)
    if kind == "corpus":
        source = request.getfixturevalue("corpus") / "images/xr_lower_leg.dcm"
    viewer.open(source, **OURS)
    result = apply(widget := dock("CLAHE"))
    result.contrast_limits = np.percentile(result.data, (20, 90))
    start = "PNG picture" if kind == "chosen" else "PNG ("
    answering(
        monkeypatch, lambda _, types: (str(tmp_path / "a.png"), next(t for t in types if t.startswith(start)))
    )
    widget.save_as_button.native.click()
    finish(viewer)
    plane = result.data[viewer.dims.current_step[0]] if kind == "volume" else result.data
    grey = np.interp(plane, result.contrast_limits, (0, 255))
    with Image.open(tmp_path / "a.png") as saved:
        assert abs(np.array(saved) - (255 - grey if kind in ("inverted", "corpus") else grey)).max() <= 1
    assert "as shown" in widget._status.value
