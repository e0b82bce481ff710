"""Stored values, transfer syntaxes and real values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.pixels import convert_color_space, get_decoder

from napari_medfilters import DicomError, read_dicom
from tests.formats.dicom.builders import (
    compress,
    item,
    jpeg_image,
    make_image,
    ramp,
    save,
    write_image,
    write_series,
)

COMPRESSED = [uid.RLELossless, uid.JPEGLSLossless, uid.JPEG2000Lossless]
NATIVE = [uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian]


def read_one(folder, stored, modality="CT", **attributes):
    (scan,) = read_dicom(write_image(folder / "a.dcm", stored, modality, **attributes))
    return scan


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("syntax", NATIVE + COMPRESSED, ids=lambda syntax: syntax.keyword)
def test_transfer_syntaxes(tmp_path, syntax, lazy):
    frames = ramp(3, 33, 35) - 1000
    dataset = make_image(frames.astype(">i2" if syntax == uid.ExplicitVRBigEndian else "<i2"), FrameTime=40)
    if syntax in COMPRESSED:
        compress(dataset, syntax)
    dataset.file_meta.TransferSyntaxUID = syntax
    (scan,) = read_dicom(save(dataset, tmp_path / "a"), lazy=lazy)
    assert_array_equal(np.asarray(scan.data), frames, strict=True)


@pytest.mark.parametrize("fragments", [1, 3])
def test_jpeg_cine_becomes_rgb(tmp_path, fragments):
    colours = np.array([[200, 30, 30], [30, 30, 200]], np.uint8)
    pictures = np.tile(colours[:, None, None], (1, 16, 16, 1))
    dataset = jpeg_image(pictures, fragments=fragments, rgb=True, PhotometricInterpretation="YBR_FULL_422")
    (scan,) = read_dicom(save(dataset, tmp_path / "a"))
    assert_allclose(scan.data.astype(int), pictures, atol=3)
    assert (scan.rgb, scan.axis_labels) == (True, ("time", "y", "x"))


@pytest.mark.parametrize("syntax", [uid.JPEGExtended12Bit, uid.JPEGLosslessSV1])
def test_missing_decoder_names_the_extra(tmp_path, monkeypatch, syntax):
    plugins = get_decoder(syntax)._available
    for name in set(plugins) - {"pillow"}:
        monkeypatch.delitem(plugins, name)
    dataset = jpeg_image(ramp(1, 16, 16, dtype=np.uint8), syntax, BitsAllocated=16, BitsStored=12)
    with pytest.raises(DicomError, match=r"`jpeg` extra \(pylibjpeg-libjpeg\)"):
        read_dicom(save(dataset, tmp_path / "a"), lazy=True)


@pytest.mark.parametrize(
    ("stored", "slope", "intercept", "dtype"),
    [
        (np.uint16([0, 4095]), 1, -1024, np.int16),
        (np.int16([-2000, 3000]), 1, -1024, np.int16),
        (np.int16([-32768, 3000]), 1, -1024, np.int32),
        (np.int16([0, 30000]), 2, 0, np.uint16),
        (np.uint16([0, 65535]), 1, -32768, np.int16),
        (np.uint8([0, 255]), -1, 0, np.int16),
        (np.uint16([0, 65535]), 0.25, -0.5, np.float32),
        (np.uint16([0, 65535]), 2**-10, 10**6, np.float64),
    ],
)
def test_rescale_keeps_the_smallest_exact_type(tmp_path, stored, slope, intercept, dtype):
    scan = read_one(tmp_path, stored[None], RescaleSlope=slope, RescaleIntercept=intercept)
    assert_array_equal(scan.data[0], stored.astype(float) * slope + intercept)
    assert scan.data.dtype == dtype
    assert_array_equal(read_dicom(tmp_path, lazy=True)[0].data.compute(), scan.data)


def test_each_slice_has_its_own_rescale(tmp_path):
    write_series(tmp_path, ramp(3, 4, 5), "PT", RescaleSlope=lambda index: 1 + index / 2, RescaleIntercept=0)
    (scan,) = read_dicom(tmp_path)
    assert_array_equal(scan.data, ramp(3, 4, 5) * [[[1]], [[1.5]], [[2]]])
    assert scan.units == "BQML"


@pytest.mark.parametrize(
    ("tags", "expected"),
    [({}, [1, 4095]), ({"PixelRepresentation": 1}, [1, -1]), ({"HighBit": 15}, [0xF00, 0x0FF])],
)
def test_junk_bits_and_sign(tmp_path, tags, expected):
    assert read_one(tmp_path, np.uint16([[0xF001, 0x0FFF]]), BitsStored=12, **tags).data.tolist() == [
        expected
    ]


def test_modality_lut_clamps_outside_its_range(tmp_path):
    lut = item(ModalityLUTType="OD")
    lut.add_new("LUTDescriptor", "SS", [3, -1, 16])
    lut.add_new("LUTData", "US", [10, 500, 60000])
    scan = read_one(tmp_path, np.int16([[-9, -1, 0, 1, 9]]), "CR", ModalityLUTSequence=[lut])
    assert (scan.data.tolist(), scan.units) == ([[10, 10, 500, 60000, 60000]], "OD")


@pytest.mark.parametrize("scale", [1, 256, 257])
def test_palette_becomes_rgb(tmp_path, scale):
    palette = np.uint16([[255, 0, 10], [0, 128, 20]])
    dataset = make_image(np.uint8([[1, 0]]), "US", PhotometricInterpretation="PALETTE COLOR")
    for colour, entries in zip(("Red", "Green", "Blue"), palette.T * scale, strict=True):
        dataset.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", [2, 0, 16])
        dataset.add_new(f"{colour}PaletteColorLookupTableData", "OW", entries.tobytes())
    assert_array_equal(read_dicom(save(dataset, tmp_path / "a"))[0].data[0], palette[::-1])


def test_planar_ybr_becomes_rgb(tmp_path):
    picture = ramp(3, 5, 3, dtype=np.uint8) * 5
    planes = convert_color_space(picture, "RGB", "YBR_FULL").transpose(2, 0, 1)
    tags = {"PixelData": planes.tobytes(), "PlanarConfiguration": 1, "PhotometricInterpretation": "YBR_FULL"}
    assert_allclose(read_one(tmp_path, picture, "US", rgb=True, **tags).data.astype(int), picture, atol=2)


def test_float_and_single_bit_pixels(tmp_path):
    floats = np.float32([[0.25, -1e9]])
    assert_array_equal(
        read_one(tmp_path, floats, "OT", PixelData=None, FloatPixelData=floats.tobytes()).data, floats
    )
    bits = ramp(3, 3, 3, dtype=np.uint8) % 5 // 3
    packed = np.packbits(bits, bitorder="little").tobytes()
    assert_array_equal(
        read_one(tmp_path, bits, "OT", BitsAllocated=1, BitsStored=1, PixelData=packed).data, bits
    )


@pytest.mark.parametrize(("vr", "value"), [("SS", -2000), ("US", 63536)])
def test_padding_and_window_are_in_real_units(tmp_path, vr, value):
    dataset = make_image(ramp(4, 5), RescaleIntercept=-1024, WindowCenter=[40, 0], WindowWidth=[400, 9])
    dataset.add_new("PixelPaddingValue", vr, value)
    (scan,) = read_dicom(save(dataset, tmp_path / "a"))
    assert (scan.padding, scan.window, scan.units) == (-3024, (-160, 240), "HU")
