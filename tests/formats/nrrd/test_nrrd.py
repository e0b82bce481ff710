import gzip
from contextlib import suppress

import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from napari_medfilters.formats.arrays import pixel_loading
from tests.formats.volumes import assert_same_in_space, in_itk, in_ours, oblique, values

VOLUME = values(5, 6, 7)


def save(path, data=VOLUME, left_handed=False, **fields):
    affine = oblique(left_handed)
    header = {
        "space": "left-posterior-superior",
        "space directions": affine[:3, :3].T,
        "space origin": affine[:3, 3],
    }
    nrrd.write(str(path), data, header | {k.replace("_", " "): v for k, v in fields.items()}, index_order="C")
    return path


def by_hand(path, *lines, data=b""):
    path.write_bytes("\n".join(["NRRD0004", *lines, "", ""]).encode() + data)
    return path


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("name", "encoding", "dtype", "space"),
    [
        ("a.nrrd", "raw", ">i2", "left-posterior-superior"),
        ("a.nrrd", "gzip", "<f4", "right-anterior-superior"),
        ("a.nrrd", "ascii", "<i4", "LAS"),
        ("a.nhdr", "raw", "u1", "RAS"),
        ("a.nhdr", "gzip", "<u2", "LPS"),
    ],
)
def test_read_as_itk_does_and_written_like_it(tmp_path, monkeypatch, lazy, name, encoding, dtype, space):
    monkeypatch.setattr(pixel_loading, "CHUNK_BYTES", 200)
    source = save(tmp_path / name, VOLUME.astype(dtype), lazy, encoding=encoding, space=space, mine="kept")
    (scan,) = mf.read(tmp_path, lazy=lazy)
    assert_array_equal(scan.data, VOLUME)
    assert_allclose(scan.affine, in_itk(source)[1])
    assert scan.spacing == (2.5, 0.75, 0.5)
    (same,) = mf.write(tmp_path / "same.nrrd", scan.data, scan)
    before = nrrd.read_header(str(source))
    after = nrrd.read_header(str(same))
    before.pop("data file", None)
    assert repr(after) == repr(before)
    assert_same_in_space(in_itk(same), in_itk(source))
    (third,) = mf.write(tmp_path / "third.nrrd", scan.data / 3, scan)
    assert_same_in_space(in_itk(third), (np.asarray(scan.data / 3), scan.affine))


def test_bzip2(tmp_path):
    (scan,) = mf.read(save(tmp_path / "a.nrrd", encoding="bzip2"))
    data, header = nrrd.read(str(*mf.write(tmp_path / "b.nrrd", scan.data, scan)), index_order="C")
    assert (header["encoding"], data.tolist()) == ("bzip2", VOLUME.tolist())


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("lazy", [False, True])
def test_a_list_axis_comes_first_wherever_it_is_stored(tmp_path, monkeypatch, place, lazy):
    monkeypatch.setattr(pixel_loading, "CHUNK_BYTES", 200)
    series = values(4, 5, 6, 7)
    kinds = ["domain"] * 3
    kinds.insert(3 - place, "list")
    directions = np.insert(oblique()[:3, :3].T, 3 - place, np.nan, axis=0)
    stored = np.moveaxis(series, 0, place)
    source = save(
        tmp_path / "a.nrrd", stored, kinds=kinds, space_directions=directions, **{"DWMRI_b-value": "800"}
    )
    (scan,) = mf.read(source, lazy=lazy)
    assert (scan.axis_labels, scan.spacing, scan.rgb) == (("time", "z", "y", "x"), (2.5, 0.75, 0.5), False)
    (file,) = mf.write(tmp_path / "b.nrrd", mf.median_filter(scan.data, axes=(1, 2, 3)), scan)
    data, header = nrrd.read(str(file), index_order="C")
    assert_array_equal(np.moveaxis(data, place, 0), mf.median_filter(series, axes=(1, 2, 3)))
    assert repr(header) == repr(nrrd.read_header(str(source)))


@pytest.mark.parametrize(("shape", "vector"), [((6, 7), False), ((3, 5, 6, 7), False), ((5, 6, 7, 3), True)])
def test_what_itk_writes(tmp_path, shape, vector):
    data = values(*shape, dtype="u1")
    image = sitk.GetImageFromArray(data, isVector=vector)
    image.SetSpacing((0.5, 0.75, 2.5, 9)[: image.GetDimension()])
    sitk.WriteImage(image, str(tmp_path / "a.nrrd"), True)
    (scan,) = mf.read(tmp_path / "a.nrrd")
    assert (scan.rgb, scan.spacing) == (vector, (2.5, 0.75, 0.5)[-len(shape) :])
    assert_array_equal(scan.data, data)
    again = sitk.ReadImage(str(*mf.write(tmp_path / "b.nrrd", scan.data, scan)))
    assert (again.GetSpacing(), sitk.Hash(again)) == (image.GetSpacing(), sitk.Hash(image))


def test_units_and_plain_spacings(tmp_path):
    (scan,) = mf.read(save(tmp_path / "a.nrrd", space_units=["um"] * 3, sample_units="HU"))
    assert (scan.spacing, scan.units) == ((0.0025, 0.00075, 0.0005), "HU")
    assert_allclose(scan.affine[:3, 3], [0.011, -0.022, 0.033])
    assert mf.read(mf.write(tmp_path / "b.nrrd", scan.data, scan, same_units=False))[0].units == ""
    nrrd.write(str(tmp_path / "c.nrrd"), VOLUME.T, {"spacings": [1, 2, 3], "units": ["cm"] * 3})
    (scan,) = mf.read(tmp_path / "c.nrrd")
    assert (scan.spacing, scan.affine) == ((30, 20, 10), None)


BYTES = "type: uchar", "dimension: 2", "sizes: 3 2", "spacings: 1 1"


def test_comments_and_text_stay_text(tmp_path):
    lines = "# A comment", "encoding: raw", "type:=Größe: 3", "max: 5"
    (scan,) = mf.read(by_hand(tmp_path / "a.nrrd", *BYTES, *lines, data=bytes(range(6))))
    (file,) = mf.write(tmp_path / "b.nrrd", scan.data, scan, description="One\n\ndata file: other")
    header, data = file.read_bytes().split(b"\n\n")
    history = f"napari-medfilters:=One  data file: other (napari-medfilters {mf.__version__})"
    assert header.decode().splitlines()[5:-1] == [*lines[:3], history]  # The last is the record.
    assert data == bytes(range(6))


@pytest.mark.parametrize(
    ("lines", "data"),
    [
        (["encoding: raw", "byte skip: -1"], b"junk" + bytes(range(6))),
        (["encoding: raw", "line skip: 1", "byte skip: 2"], b"line\nab" + bytes(range(6))),
        (
            ["encoding: gz", "byte skip: 2"],
            gzip.compress(b"ab\0\1", mtime=0) + gzip.compress(bytes(range(2, 6)), mtime=0),
        ),
        (["encoding: gzip", "byte skip: -1"], gzip.compress(b"junk" + bytes(range(6)), mtime=0)),
        (["encoding: txt"], b"0, 1, 2\n3 4 5\n"),
    ],
)
def test_skips(tmp_path, lines, data):
    (scan,) = mf.read(by_hand(tmp_path / "a.nrrd", *BYTES, *lines, data=data))
    assert in_ours(*mf.write(tmp_path / "b.nrrd", scan.data, scan))[0].tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"type: uint16", b"Type: UINT16"),
        (b"endian: little", b"ENDIAN: Little"),
        (b"space directions", b"Space Directions"),
        (b"encoding: raw", b"Encoding:  RAW"),
        (b",", b", "),
    ],
)
def test_other_spellings_are_read_as_itk_reads_them(tmp_path, old, new):
    head, data = save(tmp_path / "a.nrrd", VOLUME.astype("u2"), encoding="raw").read_bytes().split(b"\n\n", 1)
    assert old in head
    (tmp_path / "b.nrrd").write_bytes(head.replace(old, new) + b"\n\n" + data)
    assert_same_in_space(in_ours(tmp_path / "b.nrrd"), in_itk(tmp_path / "b.nrrd"))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([*BYTES, "encoding: raw"], "truncated"),
        ([*BYTES, "encoding: hex"], "its encoding is not"),
        ([*BYTES], "no 'encoding'"),
        ([*BYTES, "encoding: raw", "data file: ../secret"], "outside its own folder"),
        ([*BYTES, "encoding: raw", "data file: /secret"], "outside its own folder"),
        ([*BYTES, "encoding: raw", "data file: s%03d.raw 1 2 1"], "many files"),
        ([*BYTES, "encoding: raw", "data file: gone.raw"], "gone.raw: No such file"),
        (["type: short", "dimension: 2", "sizes: 3 2", "encoding: raw"], "byte order"),
        (["type: uchar", "dimension: 2", "sizes: 200000 200000", "encoding: gzip"], "the limit is"),
        (["type: uchar", "dimension: 3", "sizes: 900 900 900", "encoding: bzip2"], "would expand"),
        (["type: uchar", "dimension: 3", "sizes: 900 900 900", "encoding: text"], "truncated"),
    ],
)
def test_refusals_name_the_cause(tmp_path, lines, message):
    with pytest.raises(ValueError, match=message):
        mf.read(by_hand(tmp_path / "a.nrrd", *lines))


@pytest.mark.parametrize("encoding", ["gzip", "bzip2"])
def test_no_flipped_bit_gives_wrong_values(tmp_path, encoding):
    data = values(8, 36, 40)
    content = save(tmp_path / "a.nrrd", data, encoding=encoding).read_bytes()
    for at in range(content.index(b"\n\n") + 2, len(content), 53):
        (tmp_path / f"{at}.nrrd").write_bytes(content[:at] + bytes([content[at] ^ 4]) + content[at + 1 :])
        with suppress(ValueError):
            assert_array_equal(mf.read(tmp_path / f"{at}.nrrd")[0].data, data)
