"""JPEG-LS is decoded by imagecodecs, so that nothing needs pyjpegls."""

import subprocess
import sys

import numpy as np
import pytest
from imagecodecs import jpegls_encode
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.pixels import convert_color_space, get_decoder

from napari_medfilters import DicomError, read_dicom
from tests.formats.dicom.builders import compress, encapsulated, make_image, ramp, save

COLOURS = np.zeros((8, 12, 3), np.uint8)
COLOURS[:4] = 200, 30, 10
COLOURS[:, 7:] += np.array([5, 60, 90], np.uint8)
SIGNED = np.zeros((8, 12), np.int16)
SIGNED[:4] = -2048
SIGNED[:, 7:] += 2047

# These two arrays as pyjpegls encodes them. imagecodecs cannot choose the interleave mode or the precision.
INTERLEAVED = {
    "none": (
        "ffd8fff70011080008000c03011100021100031100ffda00080101000000000000016d95c01973e4f77740bff27d5df7"
        "80ffda00080102000000000001e5700000176aaaa9f27bbba1d4444449b6d577deffda00080103000000000795c00000"
        "6ca567c9eeee82a1084224aaaaabbef0ffd9"
    ),
    "line": (
        "ffd8fff70011080008000c03011100021100031100ffda000c030100020003000001000000016d95c019677f800000bb"
        "6db3395c000006cb6da7c9df2e7cbdfdfdfbefbc0be49249b6c1d492491248650842112555555ebabbefbefbefffd9"
    ),
    "sample": (
        "ffd8fff70011080008000c03011100021100031100ffda000c030100020003000002000000016e79a4a5bbfe00800000"
        "bb000000d95556db6db694f904107b8421dc2108000206d3921242484909224924dab4a95555aa1086e1086e1084ffd9"
    ),
}
TWELVE_BITS = (
    "ffd8fff7000b0c0008000c01011100ffda0008010100000000000000001ffd810410840000000007ff100402010081f2"
    "07b83b821ffd0080402010081020a0a0a0a0a86e1b84ffd9"
)


def read_pixels(folder, dataset):
    (scan,) = read_dicom(save(dataset, folder / "a.dcm"))
    return scan.data


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2"])
def test_lossless_over_the_whole_range(tmp_path, dtype):
    stored = (
        np.linspace(np.iinfo(dtype).min, np.iinfo(dtype).max, 2 * 33 * 35).astype(dtype).reshape(2, 33, 35)
    )
    dataset = compress(make_image(stored, "OT"), uid.JPEGLSLossless)
    assert_array_equal(read_pixels(tmp_path, dataset), stored, strict=True)


def test_near_lossless_stays_within_its_bound(tmp_path):
    stored = np.random.default_rng(0).integers(1000, 1100, (32, 32), np.uint16)
    dataset = encapsulated(make_image(stored, "OT"), uid.JPEGLSNearLossless, [jpegls_encode(stored, level=3)])
    assert 0 < abs(read_pixels(tmp_path, dataset).astype(int) - stored).max() <= 3


def test_sign_is_extended_from_12_bits(tmp_path):
    dataset = encapsulated(
        make_image(SIGNED, "OT", BitsStored=12), uid.JPEGLSLossless, [bytes.fromhex(TWELVE_BITS)]
    )
    assert_array_equal(read_pixels(tmp_path, dataset), SIGNED, strict=True)


def test_8_bit_codestream_in_16_bits_allocated(tmp_path):
    stored = ramp(8, 12, dtype=np.uint8)
    header = make_image(stored.astype(np.uint16), "OT", BitsStored=8)
    dataset = encapsulated(header, uid.JPEGLSLossless, [jpegls_encode(stored)])
    assert_array_equal(read_pixels(tmp_path, dataset), stored)


@pytest.mark.parametrize("planar", [0, 1])
@pytest.mark.parametrize("mode", INTERLEAVED)
def test_interleave_mode_overrides_planar_configuration(tmp_path, mode, planar):
    header = make_image(COLOURS, "US", rgb=True, PlanarConfiguration=planar)
    dataset = encapsulated(header, uid.JPEGLSLossless, [bytes.fromhex(INTERLEAVED[mode])])
    assert_array_equal(read_pixels(tmp_path, dataset), COLOURS, strict=True)


def test_ybr_becomes_rgb(tmp_path):
    stored = convert_color_space(COLOURS, "RGB", "YBR_FULL")
    header = make_image(stored, "US", rgb=True, PhotometricInterpretation="YBR_FULL")
    dataset = encapsulated(header, uid.JPEGLSLossless, [jpegls_encode(stored)])
    assert_allclose(read_pixels(tmp_path, dataset).astype(int), COLOURS, atol=2)


@pytest.mark.parametrize(
    ("rows", "end", "cause"), [(9, None, "not the 9 x 12 declared"), (8, -10, "truncated")]
)
def test_wrong_size_is_refused(tmp_path, rows, end, cause):
    header = make_image(SIGNED, "OT", BitsStored=12, Rows=rows)
    with pytest.raises(DicomError, match=cause):
        read_pixels(tmp_path, encapsulated(header, uid.JPEGLSLossless, [bytes.fromhex(TWELVE_BITS)[:end]]))


def test_pydicom_keeps_its_own_plugins(tmp_path):
    read_pixels(tmp_path, compress(make_image(SIGNED), uid.JPEGLSLossless))
    assert "imagecodecs" not in get_decoder(uid.JPEGLSLossless).available_plugins


def test_decodes_without_pyjpegls(tmp_path):
    path = save(compress(make_image(SIGNED, "OT"), uid.JPEGLSLossless), tmp_path / "a.dcm")
    script = (
        "import sys; sys.modules.update(jpeg_ls=None, pylibjpeg=None, gdcm=None);"
        "import napari_medfilters as mf; print(mf.read_dicom(sys.argv[1])[0].data.tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, path], text=True, timeout=120)
    assert printed.strip() == str(SIGNED.tolist())
