"""A series appears whole or not at all, and a lazy one is streamed."""

import tracemalloc

import dask.array
import numpy as np
import pytest

from napari_medfilters import DicomError, read_dicom, write_dicom
from napari_medfilters.core.engine.monitor import Cancelled, Monitor
from napari_medfilters.formats.arrays import slab_writing
from napari_medfilters.formats.dicom.write.value_encoding import Encoding
from napari_medfilters.formats.file_discovery import holds_scans
from tests.formats.dicom.builders import ramp, write_series


@pytest.fixture
def scan(tmp_path_factory):
    return read_dicom(write_series(tmp_path_factory.mktemp("source"), ramp(4, 6, 7)))[0]


def test_nothing_is_overwritten(scan):
    before = [file.read_bytes() for file in scan.files]
    for target in (scan.files[0], scan.files[0].parent):
        with pytest.raises(FileExistsError, match="nothing is ever overwritten"):
            write_dicom(target, scan.data, like=scan)
    assert [file.read_bytes() for file in scan.files] == before


@pytest.mark.parametrize(("name", "rival"), [("out", "out/theirs"), ("out.dcm", "out.dcm")])
def test_name_taken_during_the_write_is_left_alone(tmp_path, name, rival):
    def take_name(block):
        (tmp_path / rival).parent.mkdir(exist_ok=True)
        (tmp_path / rival).write_text("theirs")
        return block

    with pytest.raises(FileExistsError):
        write_dicom(tmp_path / name, dask.array.ones((2, 2)).map_blocks(take_name, meta=np.ones((0, 0))))
    assert (tmp_path / rival).read_text() == "theirs"


def test_where_files_go(tmp_path, scan):
    (tmp_path / "empty").mkdir()
    for name in ("empty", "new/nested", "several.dcm"):
        assert write_dicom(tmp_path / name, scan.data, like=scan) == sorted((tmp_path / name).iterdir())
    assert write_dicom(tmp_path / "one.dcm", scan.data[0]) == [tmp_path / "one.dcm"]
    assert {path.name for path in tmp_path.iterdir()} == {"empty", "new", "several.dcm", "one.dcm"}


def test_cancel_midway_leaves_nothing_and_shows_nothing(tmp_path, scan, monkeypatch):
    visible = []
    encode = Encoding.encode

    def encode_then_cancel(*args):
        visible.append(holds_scans(tmp_path))
        if len(visible) == 3:
            monitor.cancel()
        return encode(*args)

    monkeypatch.setattr(Encoding, "encode", encode_then_cancel)
    with Monitor() as monitor, pytest.raises(Cancelled):
        write_dicom(tmp_path / "out", scan.data, like=scan)
    assert (visible, monitor.progress) == ([False] * 3, pytest.approx(0.75))
    assert not list(tmp_path.iterdir())


def test_wrong_shape_or_lost_source_leaves_nothing(tmp_path, scan):
    with pytest.raises(ValueError, match="must have that of like"):
        write_dicom(tmp_path / "out", scan.data[1:], like=scan)
    scan.files[-1].unlink()
    with pytest.raises(DicomError, match=scan.files[-1].name):
        write_dicom(tmp_path / "out", scan.data, like=scan, same_units=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("chunks", [(1, 6, 7), (3, 6, 7), (4, 4, 3)])
def test_each_chunk_is_computed_once(tmp_path, scan, chunks, monkeypatch):
    monkeypatch.setattr(slab_writing, "BATCH_BYTES", 700)
    computed = []
    lazy = dask.array.from_array(scan.data, chunks).map_blocks(
        lambda block: computed.append(1) or block / 3, meta=np.ones((0, 0, 0))
    )
    files = write_dicom(tmp_path / "out", lazy, like=scan)
    assert len(computed) == lazy.npartitions
    np.testing.assert_allclose(read_dicom(files)[0].data, scan.data / 3, atol=1e-3)


def test_lazy_stack_is_never_whole_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(slab_writing, "BATCH_BYTES", 2**20)
    lazy = dask.array.random.default_rng(0).random((64, 256, 256), chunks=(1, 256, 256))
    tracemalloc.start()
    try:
        write_dicom(tmp_path / "out", lazy)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < lazy.nbytes / 4


def test_lazy_scan_goes_through_a_cluster(tmp_path, scan):
    distributed = pytest.importorskip("distributed")
    (lazy,) = read_dicom(scan.files, lazy=True)
    options = {
        "n_workers": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster):
        files = write_dicom(tmp_path / "out", lazy.data + 1, like=lazy)
    np.testing.assert_array_equal(read_dicom(files)[0].data, scan.data + 1)


@pytest.mark.parametrize("name", [".DS_Store", "._in", "Thumbs.db", "desktop.ini"])
def test_a_folder_that_was_only_looked_at_is_empty(tmp_path, scan, name):
    (tmp_path / name).write_text("theirs")
    assert len(write_dicom(tmp_path, scan.data, scan)) == len(scan.files)
    assert (tmp_path / name).read_text() == "theirs"
