"""Walking folders, and writing whole."""

import os
import stat
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.formats.arrays import slab_writing
from napari_medfilters.formats.storage import disk
from tests.formats.volumes import values

VOLUME = values(5, 6, 7)
NAMES = ["series", "a.nii.gz", "a.nrrd", "a.tif", "a.npy"]


def test_links_are_followed_once_and_never_upwards(tmp_path):
    for name in "in/z/a", "elsewhere/b", "neighbour/c", "in/out/d":
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    links = {"again": "z", "far": "../elsewhere", "z/loop": "..", "up": "..", "gone": "nowhere", "to": "out"}
    for name, target in links.items():
        (tmp_path / "in" / name).symlink_to(target)
    problems = []
    files = disk.walk(tmp_path / "in", problems, without=tmp_path / "in/out")
    assert [file.relative_to(tmp_path / "in").as_posix() for file in files] == ["z/a", "far/b"]
    assert list(map(str, problems)) == [f"{tmp_path / 'in/gone'}: the link leads to no file"]


@pytest.mark.parametrize("here", [False, True])
def test_an_empty_folder_stays_itself(tmp_path, monkeypatch, here):
    folder = tmp_path / "private"
    folder.mkdir(0o700)
    before = folder.stat()
    monkeypatch.chdir(folder)
    files = mf.write("." if here else folder, VOLUME)
    after = folder.stat()
    assert (after.st_ino, after.st_gid, stat.S_IMODE(after.st_mode)) == (before.st_ino, before.st_gid, 0o700)
    assert sorted(file.name for file in Path().iterdir()) == [file.name for file in files]
    assert len(files) == 5


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    file = tmp_path / "recipe.json"
    file.touch(0o600)
    mf.Recipe([{"filter": "mean_filter"}]).save(file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


@pytest.mark.parametrize("name", NAMES)
def test_files_are_synced_before_they_appear_and_their_folder_after(tmp_path, monkeypatch, name):
    synced = {}
    target = tmp_path / name
    monkeypatch.setattr(
        os, "fsync", lambda descriptor: synced.update({os.fstat(descriptor).st_ino: target.exists()})
    )
    files = mf.write(target, VOLUME)
    assert [synced[file.stat().st_ino] for file in files] == [False] * len(files)
    assert synced[tmp_path.stat().st_ino]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("error", [mf.Cancelled, OSError])
def test_a_failure_midway_leaves_nothing(tmp_path, monkeypatch, name, error):
    def fail_at_the_end(block, block_id=None):
        if block_id[0] == 4:
            raise error
        return block

    monkeypatch.setattr(slab_writing, "BATCH_BYTES", 100)
    with pytest.raises(error):
        mf.write(
            tmp_path / name, da.from_array(VOLUME, (1, 6, 7)).map_blocks(fail_at_the_end, meta=VOLUME[:0])
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seed", range(10))
def test_slabs_follow_each_other_however_the_array_is_chunked(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(slab_writing, "BATCH_BYTES", int(rng.integers(8, 2000)))
    data = values(*rng.integers(1, 7, rng.integers(2, 6)))
    computed = []
    lazy = da.from_array(data, tuple(rng.integers(1, 5, data.ndim).tolist()))
    lazy = lazy.map_blocks(lambda block: computed.append(1) or block, meta=data[(slice(0),) * data.ndim])
    for array in data, lazy:
        with mf.Monitor() as monitor:
            parts = list(slab_writing.slabs(array, 2))
        assert_array_equal(np.concatenate([part.ravel() for part in parts]), data.ravel())
        assert ({part.shape[-2:] for part in parts}, monitor.progress) == (
            {data.shape[-2:]},
            pytest.approx(1),
        )
    assert len(computed) == lazy.npartitions


def test_one_bad_file_among_sound_ones_is_a_warning(tmp_path):
    mf.write(tmp_path / "a.npy", VOLUME)
    (tmp_path / "b.nii").write_text("not an image")
    (tmp_path / "c.txt").write_text("not an image")
    with pytest.warns(UserWarning, match=r"Skipped .*b\.nii: it is not a NIfTI file"):
        (scan,) = mf.read(tmp_path)
    assert len(scan.warnings) == 1
    for name, message in ("c.txt", "it is not a DICOM, NIfTI"), ("d.nii", "no such file"):
        with pytest.raises(ValueError, match=f"{name}: .*{message}"):
            mf.read(tmp_path / name)
