import gzip
import pickle
import zlib

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from napari_medfilters.formats.arrays import pixel_loading
from napari_medfilters.formats.storage import seekable_gzip, size_limits
from tests.formats.volumes import RAS, in_itk, in_nibabel, oblique, raw_header, save_nifti, values

VOLUME = values(5, 6, 7)


def content(path):
    return gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()


@pytest.mark.parametrize("shape", [(6, 7), (1, 6, 7), (5, 6, 7), (3, 5, 6, 7), (3, 1, 5, 6, 4)])
@pytest.mark.parametrize(
    ("name", "kind", "order", "lazy"),
    [
        ("a.nii", nib.Nifti1Image, "<", False),
        ("a.nii.gz", nib.Nifti1Image, ">", True),
        ("A.NII.GZ", nib.Nifti2Image, "<", False),
        ("a.nii", nib.Nifti2Image, ">", True),
    ],
)
def test_read_as_nibabel_does_and_written_back_byte_for_byte(
    tmp_path, monkeypatch, shape, name, kind, order, lazy
):
    monkeypatch.setattr(pixel_loading, "CHUNK_BYTES", 200)
    source = save_nifti(tmp_path / name.lower(), values(*shape), oblique(lazy), kind, order, slice_code=3)
    data, affine = in_nibabel(source)
    before = content(source)
    (scan,) = mf.read(source.rename(tmp_path / name), lazy=lazy)
    assert (isinstance(scan.data, np.ndarray), scan.name, scan.rgb) == (not lazy, name[0], False)
    assert_array_equal(scan.data, data)
    assert_allclose(scan.affine, affine)
    assert_allclose(scan.spacing, (2.5, 0.75, 0.5)[-len(shape) :], rtol=1e-6)
    assert scan.axis_labels == ("component", "time", "z", "y", "x")[-len(shape) :]
    for target in "b.nii", "b.nii.gz":
        assert content(*mf.write(tmp_path / target, scan.data, scan)) == before


def test_extensions_stay_and_a_description_follows_the_old_one(tmp_path):
    image = nib.Nifti1Image(VOLUME.T, oblique())
    image.header["descrip"] = b"TE=30"
    image.header["cal_max"] = 100
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    image.to_filename(tmp_path / "a.nii")
    (scan,) = mf.read(tmp_path / "a.nii")
    mf.write(tmp_path / "b.nii", VOLUME / 7, scan, description="Catté\0\n" + "é" * 80, same_units=False)
    again = nib.load(tmp_path / "b.nii")
    assert (scan.window, again.header["cal_max"], again.header.extensions[0].content) == (
        (0, 100),
        0,
        b"kept",
    )
    assert again.header["descrip"].item().decode().startswith("TE=30; Catté  éé")
    assert_array_equal(again.get_fdata().T, VOLUME / 7)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("stored", "slope", "intercept", "real"),
    [
        ("i2", 1, -1024, "i4"),
        ("u1", 2, 0, "i2"),
        ("i2", 1.37, -3.1, "f4"),
        ("i4", 0.1, 0, "f8"),
        ("f4", 2, 1, "f4"),
    ],
)
def test_scaling_is_applied_and_kept_while_it_holds_the_result(
    tmp_path, lazy, stored, slope, intercept, real
):
    source = save_nifti(
        tmp_path / "a.nii", VOLUME.astype(stored), order=">", scl_slope=slope, scl_inter=intercept
    )
    (scan,) = mf.read(source, lazy=lazy)
    assert scan.data.dtype == real
    assert_allclose(scan.data, in_nibabel(source)[0], rtol=1e-6)
    (median,) = mf.write(tmp_path / "median.nii", mf.median_filter(scan.data), scan)
    assert raw_header(median).binaryblock == raw_header(source).binaryblock
    for number, result in enumerate(
        [scan.data * 0.3, np.where(VOLUME[-1, 0, 0] == VOLUME, np.nan, scan.data)]
    ):
        (file,) = mf.write(tmp_path / f"{number}.nii.gz", result, scan)
        assert_allclose(in_nibabel(file)[0], result, rtol=1e-6)
        assert_array_equal(mf.read(file)[0].data, result)


@pytest.mark.parametrize("slope", [0, np.nan])
def test_no_slope_is_no_scaling(tmp_path, slope):
    (scan,) = mf.read(save_nifti(tmp_path / "a.nii", VOLUME, scl_slope=slope, scl_inter=5))
    assert_array_equal(scan.data, VOLUME, strict=True)


@pytest.mark.parametrize(
    "result", [VOLUME.astype("i4") * 1000, -VOLUME, VOLUME > 50, VOLUME.astype("i8") << 40]
)
def test_values_beyond_the_sources_type_get_their_own(tmp_path, result):
    (scan,) = mf.read(save_nifti(tmp_path / "a.nii", VOLUME.astype("u1")))
    assert_array_equal(in_nibabel(*mf.write(tmp_path / "b.nii", result, scan))[0], result)


@pytest.mark.parametrize(("code", "millimetres"), [(0, 1), (1, 1000), (2 + 8, 1), (3 + 16, 1e-3)])
def test_units(tmp_path, code, millimetres):
    (scan,) = mf.read(save_nifti(tmp_path / "a.nii", VOLUME, xyzt_units=code))
    assert_allclose(scan.spacing, np.array([2.5, 0.75, 0.5]) * millimetres, rtol=1e-6)
    assert_allclose(scan.affine, in_itk(tmp_path / "a.nii")[1], rtol=1e-4)


def test_the_sform_comes_first_then_the_qform_then_the_voxel_size(tmp_path):
    def read(name, **fields):
        return mf.read(save_nifti(tmp_path / f"{name}.nii", VOLUME, **fields))[0]

    assert read("sform", qoffset_x=99).affine[0, 3] == -11
    assert read("qform", qoffset_x=99, sform_code=0).affine[0, 3] == -99
    neither = read("neither", sform_code=0, qform_code=0, pixdim=[0, -1, 2, 3, 0, 0, 0, 0])
    assert (neither.affine, neither.spacing) == (None, (3, 2, 1))
    with pytest.warns(UserWarning, match="sform is damaged"):
        assert read("flat", srow_x=0, qoffset_x=99).affine[0, 3] == -99
    with pytest.warns(UserWarning, match="disagree on left and right"):
        assert_allclose(read("mirror", srow_x=-oblique()[0]).affine[0], oblique()[0, [2, 1, 0, 3]], rtol=1e-6)
    with pytest.warns(UserWarning, match="no voxel size"):
        assert read("nothing", sform_code=0, qform_code=0, pixdim=0).spacing == (1, 1, 1)


def test_sidecars_go_along(tmp_path):
    sidecars = {
        ".json": '{"Modality": "CT", "PatientName": "Phantom"}',
        ".bval": "0 1000",
        ".bvec": "1 0\n0 1\n0 0",
    }
    for suffix, text in sidecars.items():
        (tmp_path / f"a.b{suffix}").write_text(text)
    (scan,) = mf.read(save_nifti(tmp_path / "a.b.nii.gz", values(2, 5, 6, 7)))
    assert (scan.modality, scan.units, scan.name) == ("CT", "HU", "a.b")
    image, *others = mf.write(tmp_path / "out/c.nii", scan.data, scan)
    assert (image.name, {file.suffix: file.read_text() for file in others}) == ("c.nii", sidecars)
    mf.write(tmp_path / "a.b.nii", scan.data, scan)  # Beside its source, the two share them.
    (tmp_path / "out/d.json").write_text("theirs")
    with pytest.raises(FileExistsError, match=r"d\.json"):
        mf.write(tmp_path / "out/d.nii", scan.data, scan)
    assert [(file.name, file.read_text()) for file in tmp_path.glob("out/d*")] == [("d.json", "theirs")]
    with pytest.warns(UserWarning, match=r"only a NIfTI gets its \.json$"):
        mf.write(tmp_path / "e.nrrd", scan.data, scan)


@pytest.mark.parametrize("channels", [3, 4])
def test_colour(tmp_path, channels):
    colour = values(5, 6, 7, channels, dtype="u1")
    (file,) = mf.write(tmp_path / "a.nii", colour)
    assert_array_equal(np.asarray(nib.load(file).dataobj)["G"].T, colour[..., 1])
    (scan,) = mf.read(file)
    assert_array_equal(mf.read(mf.write(tmp_path / "b.nii", scan.data, scan))[0].data, colour)
    with pytest.raises(ValueError, match="colour only as whole numbers"):
        mf.write(tmp_path / "c.nii", scan.data / 3, scan)


def test_a_plain_array_claims_no_place_and_a_long_one_is_nifti_2(tmp_path):
    image = nib.load(*mf.write(tmp_path / "a.nii", values(2, 40_000)))
    assert (type(image), image.shape, image.header["sform_code"]) == (nib.Nifti2Image, (40_000, 2), 0)
    assert image.header.get_xyzt_units() == ("unknown", "unknown")


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("a.nii", {"dim": [3, 30000, 30000, 30000, 1, 1, 1, 1]}, "the limit is"),
        ("a.nii", {"dim": [3, 1000, 1000, 1000, 1, 1, 1, 1]}, "truncated"),
        (
            "a.nii.gz",
            {"dim": [3, 1000, 1000, 400, 1, 1, 1, 1]},
            "would expand to .*; the limit is 1,100 times",
        ),
        ("a.nii.gz", {"dim": [3, 7, 6, 6, 1, 1, 1, 1]}, "truncated"),
        ("a.nii", {"dim": [3, 7, -6, 5, 1, 1, 1, 1]}, "no pixels"),
        ("a.nii", {"dim": [1, 7, 1, 1, 1, 1, 1, 1]}, "2 to 8 axes"),
        ("a.nii.gz", {"vox_offset": 1e12}, "the limit is 64 MiB"),
        ("a.nii", {"datatype": 32}, "complex64"),
        ("a.nii", {"datatype": 77}, "unknown"),
        ("a.nii", {"intent_code": 3002}, "CIFTI"),
    ],
)
def test_refusals_name_the_cause(tmp_path, name, fields, message):
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        mf.read(save_nifti(tmp_path / name, VOLUME, **fields))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_wrong_checksum_is_noticed(tmp_path, lazy):
    packed = bytearray(gzip.compress(save_nifti(tmp_path / "a.nii", values(40, 128, 128)).read_bytes(), 0))
    packed[100_000] ^= 1
    (tmp_path / "b.nii.gz").write_bytes(packed)
    with pytest.raises(ValueError, match="compressed data is damaged"):
        np.asarray(mf.read(tmp_path / "b.nii.gz", lazy=lazy)[0].data)


def test_large_files_are_lazy_and_notice_a_change(tmp_path, monkeypatch):
    monkeypatch.setattr(size_limits, "MAX_EAGER_BYTES", VOLUME.nbytes + 1)
    first, second = mf.read([save_nifti(tmp_path / name, VOLUME) for name in ("a.nii", "b.nii.gz")])
    assert (isinstance(first.data, np.ndarray), isinstance(second.data, np.ndarray)) == (True, False)
    assert_array_equal(pickle.loads(pickle.dumps(second)).data, VOLUME)
    save_nifti(tmp_path / "b.nii.gz", VOLUME[1:], RAS)
    with pytest.raises(ValueError, match="changed since it was opened"):
        second.data.compute()


def test_slices_in_any_order_do_not_inflate_from_the_start(tmp_path, monkeypatch):
    volume = values(40, 512, 512)
    inflated = []
    (scan,) = mf.read(save_nifti(tmp_path / "a.nii.gz", volume), lazy=True)
    decode = seekable_gzip._Inflating._decode

    def counting_decode(*arguments):
        data = decode(*arguments)
        inflated.append(len(data))
        return data

    monkeypatch.setattr(seekable_gzip._Inflating, "_decode", counting_decode)
    for z in np.random.default_rng(0).permutation(40):
        assert zlib.crc32(scan.data[z].compute()) == zlib.crc32(volume[z])
    assert sum(inflated) < 3 * volume.nbytes


@pytest.mark.parametrize("qform_code", [0, 1])
def test_an_sform_of_unit_steps_takes_the_size_of_pixdim(tmp_path, qform_code):
    pixdim = [1, 0.87, 0.87, 0.8, 1, 1, 1, 1]
    source = save_nifti(
        tmp_path / "a.nii", VOLUME, oblique(steps=(1, 1, 1)), pixdim=pixdim, qform_code=qform_code
    )
    with pytest.warns(UserWarning, match="the voxel size is that of its pixdim"):
        (scan,) = mf.read(source)
    assert_allclose(scan.spacing, (0.8, 0.87, 0.87), rtol=1e-6)
    assert_allclose(scan.affine, in_itk(source)[1], atol=1e-5)


def test_any_other_sform_wins_over_pixdim(tmp_path):
    with pytest.warns(UserWarning, match="disagree on the voxel size; the sform is used"):
        (scan,) = mf.read(save_nifti(tmp_path / "a.nii", VOLUME, pixdim=[1, 2, 2, 2, 1, 1, 1, 1]))
    assert_allclose(scan.spacing, (2.5, 0.75, 0.5), rtol=1e-6)


@pytest.mark.parametrize("dim", [[4, 7, 6, 5, 0, 1, 1, 1], [5, 7, 6, 5, 0, 0, 0, 0]])
def test_unused_axes_of_length_0(tmp_path, dim):
    source = save_nifti(tmp_path / "a.nii", VOLUME, dim=dim)
    (scan,) = mf.read(source)
    assert_array_equal(scan.data, in_itk(source)[0], strict=True)
    assert_array_equal(in_nibabel(*mf.write(tmp_path / "b.nii", scan.data, scan))[0], VOLUME)
