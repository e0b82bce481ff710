"""A damaged file gives a scan that can be written, or an error that names the file. Never anything else."""

import gzip
import os
import tracemalloc
import zipfile

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image

import napari_medfilters as mf
from napari_medfilters.formats.file_formats import output_name
from tests.formats.dicom.builders import write_image
from tests.formats.volumes import save_nifti, values

VOLUME = values(3, 6, 8, dtype="u2")
ROUNDS = int(os.environ.get("MEDFILTERS_MUTATIONS", 120))


def like_a_nifti(path):
    (scan,) = mf.read(save_nifti(path.with_name("like.nii"), VOLUME))
    mf.write(path, scan.data, scan)


def packed_by_itk(path):
    sitk.WriteImage(sitk.GetImageFromArray(VOLUME), path, True)


def picture(path):
    Image.fromarray(VOLUME[0].astype("u1")).save(path)


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(write_image(path.with_name("IM1"), VOLUME[0]), "IM1")


MAKERS = {
    "one.nii": like_a_nifti,
    "two.nii": lambda path: save_nifti(path, VOLUME, kind=nib.Nifti2Image, scl_slope=0.3),
    "a.nii.gz": like_a_nifti,
    "a.nrrd": like_a_nifti,
    "a.hdr": like_a_nifti,
    "analyze.hdr": lambda path: nib.Spm2AnalyzeImage(VOLUME.T.astype("i2"), np.eye(4)).to_filename(path),
    "a.mgh": like_a_nifti,
    "a.mgz": like_a_nifti,
    "a.mhd": like_a_nifti,
    "packed.mha": packed_by_itk,
    "a.jpg": picture,
    "a.bmp": picture,
    "a.ome.tif": like_a_nifti,
    "imagej.tif": lambda path: tifffile.imwrite(
        path, VOLUME, imagej=True, metadata={"axes": "ZYX", "spacing": 2}
    ),
    "tiled.tif": lambda path: tifffile.imwrite(
        path, VOLUME, photometric="minisblack", tile=(16, 16), compression="lzw"
    ),
    "a.png": lambda path: mf.write(path, VOLUME[0]),
    "a.npy": like_a_nifti,
    "a.zip": zipped,
    "a.dcm.gz": lambda path: path.write_bytes(gzip.compress(write_image(path, VOLUME[0]).read_bytes())),
}


def mutated(content, rng):
    content, at = bytearray(content), int(rng.integers(len(content)))
    kind = rng.integers(5)
    if kind == 0:
        return content[:at]
    if kind == 1:
        content[at : at + 4] = rng.choice([0, 0x7F, 0xFF], 4).astype(np.uint8).tobytes()
    elif kind == 2:
        content[at:at] = rng.choice([b"9", b"-", b"999999", b"\n"]).item()
    else:
        for at in rng.integers(len(content), size=kind - 2):
            content[at] = rng.integers(256)
    return content


@pytest.mark.filterwarnings("ignore::napari_medfilters.scan.problems.ScanWarning")
@pytest.mark.parametrize("name", MAKERS)
def test_mutations(tmp_path, name):
    MAKERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    refusals = []
    mf.read(tmp_path / name)
    tracemalloc.start()
    for seed in range(ROUNDS):
        path = tmp_path / f"{seed}-{name}"
        path.write_bytes(mutated(content, np.random.default_rng(seed)))
        for beside in tmp_path.glob(f"{name.partition('.')[0]}.[im][ma][gt]"):
            path.with_suffix(beside.suffix).hardlink_to(beside)
        try:
            (scan,) = mf.read(path, lazy=bool(seed % 2))
            data = np.asarray(scan.data)
        except ValueError as error:
            refusals.append(str(error))
            continue
        assert (len(scan.axis_labels), min(scan.spacing) > 0) == (data.ndim - scan.rgb, True)
        is_dicom = name in ("a.zip", "a.dcm.gz")
        target = tmp_path / "out" / (str(seed) if is_dicom else output_name(path, None).name)
        np.testing.assert_array_equal(mf.read(mf.write(target, data, scan))[0].data, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(message.startswith(str(tmp_path)) for message in refusals)
    assert len(refusals) > ROUNDS / 20
    assert peak < 200 << 20
