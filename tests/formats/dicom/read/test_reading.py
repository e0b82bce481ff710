"""Lazy reading, damaged files, and what must not leak."""

import copy
import logging
import pickle
import subprocess
import sys
import threading
import warnings
from contextlib import suppress

import numpy as np
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from napari_medfilters import DicomError, DicomWarning, read_dicom, write_dicom
from napari_medfilters.core.engine.monitor import Cancelled, Monitor
from napari_medfilters.formats.dicom.read import reader as dicom_reader
from napari_medfilters.formats.dicom.read.stored_values import PixelStore
from napari_medfilters.formats.file_discovery import holds_scans
from napari_medfilters.formats.storage import size_limits
from napari_medfilters.formats.storage.errors import quiet
from tests.formats.dicom.builders import (
    compress,
    make_image,
    ramp,
    save,
    write_enhanced,
    write_image,
    write_series,
)

MUTATIONS = 150


def compressed_image(syntax, **attributes):
    dataset = compress(make_image(ramp(32, 32)), syntax)
    dataset.update(attributes)
    return dataset


def test_long_series_decodes_only_what_is_asked_for(tmp_path, monkeypatch):
    volume = ramp(dicom_reader.MAX_EAGER_FRAMES + 1, 2, 2)
    write_image(tmp_path / "a", volume, FrameTime=40)
    decoded = []
    decode = PixelStore.decode
    monkeypatch.setattr(PixelStore, "decode", lambda *args: decoded.append(args[2]) or decode(*args))
    (scan,) = read_dicom(tmp_path)
    assert scan.data.chunksize == (1, 2, 2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(scan)).data[7].compute(), volume[7])
    assert decoded == [7]


def test_study_turns_lazy_once_memory_is_spent(tmp_path, monkeypatch):
    for name in "ab":
        write_series(tmp_path / name, ramp(3, 4, 5))
    monkeypatch.setattr(size_limits, "MAX_EAGER_BYTES", 200)
    assert [isinstance(scan.data, np.ndarray) for scan in read_dicom(tmp_path)] == [True, False]


def test_lazy_slice_refuses_a_replaced_file(tmp_path):
    files = write_series(tmp_path, ramp(2, 4, 5))
    (scan,) = read_dicom(tmp_path, lazy=True)
    files[0].replace(files[1])
    with pytest.raises(DicomError, match=r"IM0001\.dcm: it has changed"):
        scan.data[1].compute()


@pytest.mark.parametrize("kept_bytes", [0, 100, 140, 300, 700, -3])
def test_truncated_slice_is_named(tmp_path, kept_bytes):
    files = write_series(tmp_path, ramp(3, 4, 5))
    files[2].write_bytes(files[2].read_bytes()[:kept_bytes])
    with pytest.warns(DicomWarning, match=r"IM0002\.dcm"):
        (scan,) = read_dicom(tmp_path)
    np.testing.assert_array_equal(scan.data, ramp(3, 4, 5)[:2])
    with pytest.raises(DicomError, match=r"IM0002\.dcm"):
        read_dicom(files[2])


@pytest.mark.parametrize("bad", [0, 2])
def test_undecodable_slice_is_named(tmp_path, bad):
    for index in range(3):
        junk = {"PixelData": encapsulate([bytes(200)])} if index == bad else {}
        save(
            compressed_image(uid.JPEGLSLossless, ImagePositionPatient=[0, 0, index], **junk),
            tmp_path / f"s{index}",
        )
    with pytest.warns(DicomWarning, match=f"s{bad}: its compressed pixel data is damaged"):
        (scan,) = read_dicom(tmp_path)
    np.testing.assert_array_equal(scan.data, [ramp(32, 32)] * 2)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("syntax", [None, uid.RLELossless, uid.JPEGLSLossless, uid.JPEG2000Lossless])
@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        ({"Rows": 65535, "Columns": 65535}, "the limit is"),
        ({"NumberOfFrames": 2**31 - 1}, "the limit is"),
        ({"Rows": 16000, "Columns": 16000}, "truncated|16000 x 16000"),
        ({"NumberOfFrames": 90000}, "truncated"),
    ],
)
def test_absurd_size_is_refused(tmp_path, syntax, tags, cause, lazy):
    dataset = compressed_image(syntax, **tags) if syntax else make_image(ramp(4, 5), **tags)
    with pytest.raises(DicomError, match=cause):
        read_dicom(save(dataset, tmp_path / "a"), lazy=lazy)


@pytest.mark.filterwarnings("ignore::napari_medfilters.formats.dicom.DicomWarning")
@pytest.mark.parametrize(
    "kind",
    ["enhanced", "ExplicitVRLittleEndian", "ImplicitVRLittleEndian", "DeflatedExplicitVRLittleEndian"]
    + [syntax.keyword for syntax in (uid.RLELossless, uid.JPEGLSLossless, uid.JPEG2000Lossless)],
)
def test_mutations_give_a_result_or_a_dicom_error(tmp_path, kind):
    path = tmp_path / "a.dcm"
    fixed = {"SOPInstanceUID": "2.25.5"}
    syntax = getattr(uid, kind, None)
    if kind == "enhanced":
        write_enhanced(path, ramp(3, 4, 5), [0, 1, 2], **fixed)
    elif syntax.is_compressed:
        save(compressed_image(syntax, **fixed), path)
    else:
        dataset = make_image(ramp(4, 5), **fixed)
        dataset.file_meta.TransferSyntaxUID = syntax
        save(dataset, path)
    original = np.fromfile(path, np.uint8)
    rng = np.random.default_rng(0)
    refused = 0
    for attempt in range(MUTATIONS):
        content = original.copy()
        places = rng.integers(128, content.size, rng.integers(1, 5))
        content[places] = rng.choice([0, 255, *b"\\-e9", *rng.integers(256, size=4)], places.size)
        content[: places[0] if attempt % 10 == 0 else None].tofile(path)
        assert holds_scans(path) in (True, False)
        try:
            scans = read_dicom(path)
        except DicomError:
            refused += 1
            continue
        assert all(np.isfinite(scan.spacing).all() and min(scan.spacing) > 0 for scan in scans)
        with suppress(DicomError):
            write_dicom(tmp_path / str(attempt), scans[0].data, like=scans[0])
    assert 0 < refused < MUTATIONS


@pytest.mark.parametrize(
    ("charset", "patient", "description", "name"),
    [
        ("ISO_IR 100", "Phantom^Test", "T1 PHANTOM_test ph0001 Schädel", "CT 2 T1 _ Schädel"),
        ("ISO_IR 100", "Phantom^T", "Phantom^T T1", "CT 2 T1"),
        ("GB18030", "模体^测试", "模体测试头部", "CT 2 头部"),
    ],
)
def test_name_and_repr_hold_no_patient_details(tmp_path, charset, patient, description, name):
    tags = {"SpecificCharacterSet": charset, "PatientName": patient, "SeriesDescription": description}
    (scan,) = read_dicom(write_image(tmp_path / "Phantom/a", ramp(4, 5), **tags))
    assert scan.name == name
    assert "phantom" not in repr(scan).lower()
    assert copy.deepcopy(scan).data is scan.data


def test_pydicom_neither_warns_nor_logs(tmp_path, caplog):
    path = write_image(
        tmp_path / "a", ramp(4, 5), SpecificCharacterSet="ISO_IR 100", SeriesDescription="Head"
    )
    path.write_bytes(path.read_bytes().replace(b"ISO_IR 100", b"Phantom^Te"))
    with caplog.at_level(logging.DEBUG, "pydicom"):
        (scan,) = read_dicom(path)
        write_dicom(tmp_path / "out", scan.data, like=scan)
    assert (scan.name, caplog.text) == ("CT 2 Head", "")


def test_silence_does_not_reach_other_threads():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with quiet():
            warnings.warn("ours", stacklevel=1)
            thread = threading.Thread(target=warnings.warn, args=["theirs"])
            thread.start()
            thread.join()
        warnings.warn("later", stacklevel=1)
    assert [str(warning.message) for warning in caught] == ["theirs", "later"]


def test_progress_and_cancel(tmp_path):
    write_series(tmp_path, ramp(3, 4, 5))
    with Monitor() as monitor:
        read_dicom(tmp_path)
        assert monitor.progress == pytest.approx(1)
        monitor.cancel()
        with pytest.raises(Cancelled):
            read_dicom(tmp_path)


def test_reading_loads_nothing_heavy(tmp_path):
    script = (
        "import sys; from napari_medfilters import read_dicom; read_dicom(sys.argv[1]);"
        "print(*{'dask', 'napari', 'numba', 'qtpy'} & set(sys.modules))"
    )
    path = write_image(tmp_path / "a", ramp(4, 5))
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True, timeout=120).strip() == ""
