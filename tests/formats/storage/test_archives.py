"""Zips and gzipped DICOM open as folders do, and nothing is unpacked."""

import gzip
import io
import pickle
import tempfile
import zipfile
import zlib

import nrrd
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import napari_medfilters as mf
from napari_medfilters.formats.storage import seekable_gzip, streams, zip_archives
from tests.formats.dicom.builders import write_image, write_series
from tests.formats.volumes import save_nifti, values

VOLUME = values(5, 6, 7)


@pytest.fixture
def slices(tmp_path_factory):
    return [file.read_bytes() for file in write_series(tmp_path_factory.mktemp("source"), VOLUME)]


def pack(path, entries, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in entries.items() if isinstance(entries, dict) else entries:
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("how", ["deflated", "stored", "gzipped", "both"])
def test_a_study_is_read_and_written_like(tmp_path, monkeypatch, slices, lazy, how):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    entries = {f"DICOM/IM{number}": content for number, content in enumerate(slices)}
    if how in ("gzipped", "both"):
        entries = {f"{name}.dcm.gz": gzip.compress(content) for name, content in entries.items()}
    entries |= {"README.txt": b"Not for diagnosis", "__MACOSX/._IM0.dcm": b"junk"}
    source = pack(
        tmp_path / "study.ZIP", entries, zipfile.ZIP_STORED if how == "stored" else zipfile.ZIP_DEFLATED
    )
    if how == "gzipped":
        with zipfile.ZipFile(source) as archive:
            source = tmp_path / "study"
            archive.extractall(source)
    before = set(tmp_path.rglob("*"))
    for read in mf.read, mf.read_dicom:
        (scan,) = pickle.loads(pickle.dumps(read(source, lazy=lazy)))
        assert_array_equal(scan.data, VOLUME)
    assert_array_equal(mf.read(scan.files)[0].data, VOLUME)
    assert set(tmp_path.rglob("*")) == before
    (again,) = mf.read(mf.write(tmp_path / "out", scan.data + 1, scan))
    assert (again.modality, again.data.tolist()) == ("CT", (VOLUME + 1).tolist())


def test_other_formats_in_a_zip_in_a_folder(tmp_path, slices):
    nifti = save_nifti(tmp_path / ".a.nii.gz", VOLUME + 1).read_bytes()
    others = [mf.write(tmp_path / f".b{end}", VOLUME + 2)[0].read_bytes() for end in (".tif", ".npy")]
    entries = {"b.tif": others[0], "b.npy": others[1], "x/a.nii.gz": nifti, "x/a.bval": "0", "IM0": slices[0]}
    pack(tmp_path / "study.zip", entries)
    scans = mf.read(tmp_path)
    assert [scan.data.min() for scan in scans] == [VOLUME[0].min(), 2, 3, 3]
    assert [file.name for file in mf.write(tmp_path / "c.nii", scans[1].data, scans[1])] == [
        "c.nii",
        "c.bval",
    ]


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_odd_names_stay_inside_and_lose_no_slice(tmp_path, slices):
    names = "../../up.dcm", "/root.dcm", "C:\\a\\b.dcm", "same.dcm", "same.dcm"
    (scan,) = mf.read(pack(tmp_path / "a.zip", zip(names, slices, strict=True)))
    assert_array_equal(scan.data, VOLUME)
    assert all(file.resolve().is_relative_to(tmp_path.resolve() / "a.zip") for file in scan.files)


def test_a_damaged_member_is_skipped_by_name(tmp_path, slices):
    source = pack(
        tmp_path / "a.zip", {f"{n}.dcm": content for n, content in enumerate(slices)}, zipfile.ZIP_STORED
    )
    content = bytearray(source.read_bytes())
    content[content.index(slices[4]) + len(slices[4]) - 2] ^= 1
    source.write_bytes(content)
    with pytest.warns(mf.DicomWarning, match=r"4\.dcm: it is damaged: its checksum is wrong"):
        assert_array_equal(mf.read(source)[0].data, VOLUME[:4])


def test_limits(tmp_path, slices, monkeypatch):
    def refused(path, message):
        with pytest.raises(ValueError, match=message):
            mf.read(path)

    bomb = slices[0] + bytes(70 << 20)
    refused(pack(tmp_path / "bomb.zip", {"a.dcm": bomb}), "expands to more than its limit")
    pixels = slices[0].rindex(b"\xe0\x7f\x10\0")
    private = b"\x29\0\0\x10OB\0\0" + (70 << 20).to_bytes(4, "little")
    header = slices[0][:pixels] + private + bytes(70 << 20) + slices[0][pixels:]
    refused(pack(tmp_path / "header.zip", {"a.dcm": header}), "expands to more than its limit")
    (tmp_path / "bomb.dcm.gz").write_bytes(gzip.compress(bomb))
    refused(tmp_path / "bomb.dcm.gz", "expands to more than its limit")
    refused(pack(tmp_path / "lzma.zip", {"IM0": slices[0]}, zipfile.ZIP_LZMA), "packed with lzma")
    refused(pack(tmp_path / "text.zip", {"a.txt": "a"}), "holds no DICOM")
    content = bytearray(pack(tmp_path / "a.zip", {"a.dcm": slices[0]}).read_bytes())
    (tmp_path / "cut.zip").write_bytes(content[:-30])
    refused(tmp_path / "cut.zip", "truncated")
    content[content.index(b"PK\1\2") + 8] |= 1
    (tmp_path / "locked.zip").write_bytes(content)
    refused(tmp_path / "locked.zip", "password")
    many = pack(tmp_path / "many.zip", dict.fromkeys("abcd", ""))
    monkeypatch.setattr(zip_archives, "MAX_ENTRIES", 3)
    monkeypatch.setattr(zipfile, "ZipFile", None)  # Refused before the table is read.
    refused(many, "it lists 4 entries; the limit is 3")


@pytest.mark.parametrize(
    ("name", "head"),
    [
        ("a.png", b"\x89PNG\r\n\x1a\n"),
        ("a.jpg", b"\xff\xd8\xff\xe0\0\4\0\0"),
        ("a.nrrd", b"NRRD0004\ntype: uchar\ndimension: 2\nsizes: 2 2\nencoding: text\n\n"),
        ("a.npy", b"\x93NUMPY\2\0" + (70 << 20).to_bytes(4, "little")),
    ],
    ids=["png", "jpg", "nrrd", "npy"],
)
def test_no_parser_goes_through_a_bomb(tmp_path, monkeypatch, name, head):
    monkeypatch.setattr(streams, "FREE_REPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match=f"{name}: .*expands to more than"):
        mf.read(pack(tmp_path / "a.zip", {name: head + bytes(71 << 20)}))


@pytest.mark.parametrize(
    "name", ["tif.zip", "nii.zip", "dcm.zip", "a.dcm.gz", "bzip2.nrrd", "zstd.tif", "bits.png"]
)
def test_a_large_mask_is_no_bomb(tmp_path, name):
    mask = np.zeros((300, 512, 512), np.uint8)
    path = tmp_path / name
    mask[140:150, 200:260, 200:260] = 1
    if name == "nii.zip":
        pack(path, {"mask.nii": save_nifti(tmp_path / "a.nii", mask).read_bytes()})
    elif name == "tif.zip":
        pack(path, {"mask.tif": mf.write(tmp_path / "a.tif", mask)[0].read_bytes()})
    elif "dcm" in name:
        content = write_image(tmp_path / "a", mask, "US", FrameTime=40).read_bytes()
        if name == "dcm.zip":
            pack(path, {"a": content})
        else:
            path.write_bytes(gzip.compress(content))
    elif name == "bzip2.nrrd":
        nrrd.write(str(path), mask, {"encoding": "bzip2", "spacings": [1, 1, 1]}, index_order="C")
    elif name == "zstd.tif":
        tifffile.imwrite(
            path, mask.reshape(3, -1, 512), compression="zstd", rowsperstrip=51200, photometric=1
        )
    else:
        Image.fromarray(mask.reshape(10240, -1).astype(bool)).save(path)
    assert mask.nbytes > 250 * path.stat().st_size
    assert_array_equal(np.flatnonzero(mf.read(path)[0].data), np.flatnonzero(mask))


@pytest.mark.parametrize("encoding", ["utf-8", "cp437"])
def test_names_without_a_flag_for_their_encoding(tmp_path, encoding):
    name = "Schädel".encode(encoding)
    source = pack(
        tmp_path / "a.zip", {"x" * len(name) + ".nii": save_nifti(tmp_path / "a.nii", VOLUME).read_bytes()}
    )
    source.write_bytes(source.read_bytes().replace(b"x" * len(name), name))
    assert mf.read(source)[0].name == "Schädel"


def test_a_long_multi_frame_member(tmp_path):
    frames = values(40, 256, 256)
    source = pack(tmp_path / "a.zip", {"a": write_image(tmp_path / "a", frames, FrameTime=40).read_bytes()})
    assert_array_equal(mf.read(source, lazy=True)[0].data[::-1], frames[::-1])


@pytest.mark.parametrize("method", ["gzip", "deflate", "stored"])
@pytest.mark.parametrize("seed", range(3))
def test_any_seek_gives_what_a_plain_file_would(monkeypatch, method, seed):
    for name, value in {
        "_STEP_BYTES": 500,
        "_LASTING_BYTES": 5000,
        "_RECENT_MARKS": 4,
        "_INPUT_BYTES": 64,
    }.items():
        monkeypatch.setattr(seekable_gzip, name, value)
    rng = np.random.default_rng(seed)
    plain = rng.integers(0, 4, 3000, np.uint8).repeat(rng.integers(1, 60, 3000)).tobytes()
    packed = {
        "gzip": gzip.compress(plain[:777]) + gzip.compress(b"") + gzip.compress(plain[777:]),
        "deflate": zlib.compress(plain, wbits=-15),
        "stored": plain,
    }[method]
    place = seekable_gzip.Packed(method, 3, 3 + len(packed), len(plain), zlib.crc32(plain))
    for _ in range(3):  # Later files share the first one's marks.
        file = seekable_gzip.inflated(io.BytesIO(b"abc" + packed + b"xyz"), place, seed)
        for start, count in rng.integers(0, [len(plain) + 50, 20_000], (30, 2)):
            file.seek(start)
            assert file.read(count) == plain[start : start + count]
        assert file.seek(0, io.SEEK_END) == len(plain)
