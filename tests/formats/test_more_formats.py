"""Pairs, MGH, MetaImage, JPEG and BMP, judged by nibabel, SimpleITK and Pillow."""

import gzip
import shutil
import zipfile

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

import napari_medfilters as mf
from napari_medfilters.cli import main
from napari_medfilters.formats.arrays import pixel_loading
from tests.formats.dicom.builders import write_image
from tests.formats.volumes import (
    assert_same_in_space,
    in_itk,
    in_nibabel,
    in_ours,
    oblique,
    save_nifti,
    values,
)

VOLUME = values(5, 6, 7)
SERIES = values(4, 5, 6, 7)
PICTURE = values(16, 24, dtype="u1")
both_ways = pytest.mark.parametrize("lazy", [False, True])


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(pixel_loading, "CHUNK_BYTES", 200)


def by_itk(path, compress=False):
    sitk.WriteImage(sitk.ReadImage(save_nifti(path.with_name(".itk.nii"), VOLUME)), path, compress)


def by_nibabel(kind, data=VOLUME):
    return lambda path: kind(data.T, oblique(left_handed=True)).to_filename(path)


MAKERS = {
    "nifti.hdr": by_nibabel(nib.Nifti1Pair),
    "two.hdr.gz": by_nibabel(nib.Nifti2Pair, SERIES),
    "spm.hdr": by_nibabel(nib.Spm2AnalyzeImage),
    "a.mgz": by_nibabel(nib.MGHImage, SERIES),
    "b.mgh": by_nibabel(nib.MGHImage, VOLUME.astype("f4")),
    "plain.mha": by_itk,
    "packed.mha": lambda path: by_itk(path, True),
    "plain.mhd": by_itk,
    "packed.mhd": lambda path: by_itk(path, True),
}


def in_theirs(path):
    if path.suffix == ".mgh":  # nibabel would leave it open.
        path.with_name(".mgh.mgz").write_bytes(gzip.compress(path.read_bytes()))
        return in_nibabel(path.with_name(".mgh.mgz"))
    return in_itk(path) if path.suffix in (".mha", ".mhd") else in_nibabel(path)


@both_ways
@pytest.mark.parametrize("name", MAKERS)
def test_read_and_written_like(tmp_path, name, lazy):
    source = tmp_path / name
    MAKERS[name](source)
    (scan,) = mf.read(tmp_path, lazy=lazy)
    data, affine = in_theirs(source)
    assert isinstance(scan.data, np.ndarray) != lazy
    assert_same_in_space((np.asarray(scan.data), scan.affine), (data, affine))
    assert_allclose(scan.spacing, (2.5, 0.75, 0.5), rtol=1e-5)
    for folder, factor in ("whole", 2), ("fractions", np.float32(0.5)):
        target = tmp_path / folder / name
        mf.write(target, scan.data * factor, scan)
        assert_same_in_space(in_theirs(target), (data * factor, affine))
    assert in_theirs(tmp_path / "whole" / name)[0].dtype == data.dtype
    assert_same_in_space(in_nibabel(mf.write(tmp_path / "one/a.nii", scan.data, scan)[0]), (data, affine))


@pytest.mark.parametrize("name", ["b.hdr", "b.img", "b.img.gz", "b.mgz", "b.mha", "b.mhd"])
@pytest.mark.parametrize("left_handed", [False, True])
def test_from_nifti_with_a_record(tmp_path, name, left_handed):
    recipe = mf.Recipe([{"filter": "median_filter"}] * 6)  # A record that is longer than ITK's lines.
    source = save_nifti(tmp_path / "a.nii", VOLUME, oblique(left_handed))
    result = recipe(mf.read(source)[0])
    image = mf.write(tmp_path / name, result.data, result)[0]
    assert_same_in_space(in_theirs(image), (result.data, in_nibabel(source)[1]))
    (again,) = mf.read(tmp_path / name)
    assert again.recipe == recipe
    assert mf.read(mf.write(tmp_path / "changed" / name, again.data + 1, again))[0].recipe is None


def test_analyzes_time_step_is_not_guessed(tmp_path):
    image = nib.AnalyzeImage(SERIES.T, np.eye(4))
    image.header["pixdim"][4] = 2500
    image.to_filename(tmp_path / "a.hdr")
    with pytest.warns(UserWarning, match="its time step of 2500 is not used"):
        assert mf.read(tmp_path / "a.hdr")[0].details.time_step is None


def test_analyze_claims_no_place_and_stays_analyze(tmp_path):
    image = nib.Spm99AnalyzeImage(VOLUME.T / 7, np.diag([0.5, 0.75, 2.5, 1]), dtype="i2")
    image.header["origin"][:3] = 3, 4, 2  # Where NIfTI has its form codes.
    image.to_filename(tmp_path / "a.hdr")
    (tmp_path / "a.mat").write_bytes(b"junk")
    with pytest.warns(UserWarning, match="a.mat is not used"):
        mf.read(tmp_path / "a.img")
    (tmp_path / "a.mat").unlink()
    (scan,) = mf.read([tmp_path / "a.img", tmp_path / "a.hdr"])
    assert (scan.affine, scan.spacing) == (None, (2.5, 0.75, 0.5))
    assert_allclose(scan.data, VOLUME / 7, atol=1e-3)
    for written, source in zip(mf.write(tmp_path / "b.hdr", scan.data, scan), scan.files, strict=True):
        assert written.read_bytes() == source.read_bytes()
    assert nib.load(*mf.write(tmp_path / "c.nii", scan.data, scan)).header["sform_code"] == 0
    (tmp_path / "a.img").unlink()
    with pytest.raises(ValueError, match=r"a\.img: No such file"):
        mf.read(tmp_path / "a.hdr")


def test_dicom_named_img_is_still_dicom(tmp_path):
    assert mf.read(write_image(tmp_path / "a.img", VOLUME[0]))[0].modality == "CT"


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha"])
@pytest.mark.parametrize("other", ["b.nii", "b.nrrd", "b.mhd"])
def test_a_displacement_field_has_three_components(tmp_path, name, other):
    field = values(5, 6, 7, 3, dtype="f4")
    sitk.WriteImage(sitk.GetImageFromArray(field, isVector=True), tmp_path / name)
    (scan,) = mf.read(tmp_path / name)
    image = sitk.ReadImage(mf.write(tmp_path / other, scan.data, scan)[0])
    assert (image.GetDimension(), image.GetNumberOfComponentsPerPixel()) == (3, 3)
    assert_array_equal(sitk.GetArrayFromImage(image), field)


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha"])
def test_itks_time_step_arrives(tmp_path, name):
    image = sitk.GetImageFromArray(SERIES, isVector=False)
    image.SetSpacing((1, 2, 3, 2.5))
    sitk.WriteImage(image, tmp_path / name)
    (scan,) = mf.read(tmp_path / name)
    nrrd = mf.write(tmp_path / "b.nrrd", scan.data, scan)[0]
    (by_nrrd,) = mf.read(nrrd)
    assert sitk.ReadImage(nrrd).GetSpacing()[:3] == (1, 2, 3)
    assert nib.load(*mf.write(tmp_path / "c.nii", by_nrrd.data, by_nrrd)).header.get_zooms() == (1, 2, 3, 2.5)
    assert nib.load(*mf.write(tmp_path / "d.mgz", scan.data, scan)).header.get_zooms() == (1, 2, 3, 2500)
    assert sitk.ReadImage(mf.write(tmp_path / "e.mha", scan.data, scan)[0]).GetSpacing() == (1, 2, 3, 2.5)


def test_a_metaimage_by_hand(tmp_path):
    lines = "NDims=2\r\nDimSize = 7 6\r\nElementSize = 2 3\r\nElementType = MET_SHORT\r\nHeaderSize = -1\r\n"
    (tmp_path / "a.mhd").write_text(f"{lines}ElementByteOrderMSB = True\r\nElementDataFile = my data.bin\r\n")
    (tmp_path / "my data.bin").write_bytes(b"junk" + VOLUME[0].astype(">i2").tobytes())
    (scan,) = mf.read(tmp_path)
    assert (scan.spacing, scan.affine, scan.data.tolist()) == ((3, 2), None, VOLUME[0].tolist())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= a.raw", "= ../a.raw", "outside its own folder"),
        ("= a.raw", "= LIST", "many files"),
        ("= a.raw", "= b.raw", "No such file"),
        ("7 6 5", "7 6 50", "truncated"),
        ("7 6 5", "70000 60000 5", "the limit is"),
        ("MET_SHORT", "MET_STRING", "not a number's"),
        ("ElementDataFile", "Data", "it has no ElementDataFile"),
    ],
)
def test_metaimage_refusals_name_the_cause(tmp_path, old, new, message):
    path = tmp_path / "a.mhd"
    by_itk(path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        mf.read(path)


@both_ways
@pytest.mark.parametrize(
    ("name", "mode", "read_as"),
    [
        ("a.jpg", "L", "L"),
        ("a.JPEG", "RGB", "RGB"),
        ("a.bmp", "L", "L"),
        ("a.bmp", "1", "L"),
        ("a.bmp", "P", "RGB"),
    ],
)
def test_pictures(tmp_path, name, mode, read_as, lazy):
    Image.fromarray(values(16, 24, 3, dtype="u1")).convert(mode).save(tmp_path / name)
    (scan,) = mf.read(tmp_path / name, lazy=lazy)
    with Image.open(tmp_path / name) as image:
        assert_array_equal(scan.data, image.convert(read_as))
    assert (scan.rgb, scan.details.spacing_known) == (read_as == "RGB", False)


def test_a_bmp_with_a_palette_of_greys_is_grey(tmp_path):
    image = Image.fromarray(PICTURE)
    image.putpalette(np.arange(256)[::-1].repeat(3).tolist())
    image.save(tmp_path / "a.bmp")
    assert_array_equal(mf.read(tmp_path / "a.bmp")[0].data, 255 - PICTURE)


def test_a_jpeg_is_shown_the_way_up_that_it_says(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(PICTURE).save(tmp_path / "a.jpg", exif=exif, dpi=(254, 127))
    (scan,) = mf.read(tmp_path / "a.jpg")
    with Image.open(tmp_path / "a.jpg") as image:
        assert_array_equal(scan.data, ImageOps.exif_transpose(image))
    assert scan.spacing == (0.1, 0.2)


@pytest.mark.parametrize(("name", "kind"), [("a.jpg", "PNG"), ("a.png", "BMP")])
def test_a_picture_under_anothers_suffix(tmp_path, name, kind):
    Image.fromarray(PICTURE).save(tmp_path / name, kind)
    assert_array_equal(mf.read(tmp_path / name)[0].data, PICTURE)


@pytest.mark.parametrize("name", ["a.nii (1).gz", "a.nii(1).gz", "a.nii copy.gz", "a.nii-2.gz"])
def test_a_numbered_copy(tmp_path, name):
    assert_array_equal(in_ours(save_nifti(tmp_path / "b.nii.gz", VOLUME).rename(tmp_path / name))[0], VOLUME)


def test_what_cannot_be_read_is_named_with_what_to_do(tmp_path):
    (tmp_path / "par").mkdir()
    for name in "a.PAR", "a.REC":
        (tmp_path / "par" / name).write_text("# === DATA DESCRIPTION FILE")
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as archive:
        archive.write(shutil.make_archive(tmp_path / "inner", "zip", tmp_path / "par"), "inner.zip")
    planes = "".join(
        f'<TiffData FirstZ="{z}"><UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>' for z in (0, 1)
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint8" SizeX="24" SizeY="16" SizeZ="2" SizeC="1" SizeT="1"'
    xml = (
        f'<?xml version="1.0"?><OME UUID="urn:uuid:0"><Image><Pixels {sizes}>{planes}</Pixels></Image></OME>'
    )
    tifffile.imwrite(tmp_path / "0.ome.tif", PICTURE, description=xml, ome=False, metadata=None)
    for name, message in {
        "par/a.PAR": "a.PAR: it is Philips PAR/REC.*dcm2niix",
        "par": "a.PAR, .*a.REC: it is Philips PAR/REC.*dcm2niix",
        "outer.zip": "inner.zip: it is a zip inside a zip; unzip",
        "0.ome.tif": "OME-TIFF in several files; join them",
    }.items():
        with pytest.raises(ValueError, match=message):
            mf.read(tmp_path / name)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_batch_covers_them_all(tmp_path, zipped):
    folder = tmp_path / "in"
    folder.mkdir()
    for name, make in MAKERS.items():
        make(folder / name)
    for name in "c.jpg", "d.bmp":
        Image.fromarray(PICTURE).save(folder / name)
    save_nifti(folder / "e.nii.gz", VOLUME).rename(folder / "e.nii (1).gz")
    results = {name: name for name in MAKERS} | {
        "c.jpg": "c.png",
        "d.bmp": "d.png",
        "e.nii (1).gz": "e (1).nii.gz",
    }
    mf.Recipe([{"filter": "median_filter"}]).save(tmp_path / "recipe.json")
    source = shutil.make_archive(folder, "zip", folder) if zipped else str(folder)
    for _ in "begun", "resumed":
        assert main(["run", str(tmp_path / "recipe.json"), source, "-o", str(tmp_path / "out")]) == 0
    assert len(mf.read(tmp_path / "out")) == len(results)
    for name, result in results.items():
        assert_array_equal(in_ours(tmp_path / "out" / result)[0], mf.median_filter(in_ours(folder / name)[0]))
