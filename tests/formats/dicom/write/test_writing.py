"""What a written series holds, as we, pydicom, SimpleITK and dciodvfy see it."""

import numpy as np
import pydicom
import pytest
import SimpleITK
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.pixels import apply_modality_lut

from napari_medfilters import DicomWarning, read_dicom, write_dicom
from napari_medfilters.formats.dicom.read.scan_description import frames_of
from tests.formats.dicom.builders import (
    AXIAL,
    SAGITTAL,
    item,
    jpeg_image,
    make_image,
    ramp,
    rewritten,
    write_enhanced,
    write_image,
    write_series,
)

VOLUME = ramp(3, 6, 7)
SOURCES = {
    "CT": lambda folder: write_series(folder, VOLUME, RescaleIntercept=-1024),
    "MR": lambda folder: write_series(folder, VOLUME, "MR", BitsStored=12, PixelRepresentation=0),
    "PT": lambda folder: write_series(
        folder, VOLUME, "PT", RescaleSlope=lambda i: i + 0.5, RescaleIntercept=0
    ),
    "CR": lambda folder: write_image(folder / "a", VOLUME[0].astype("u2"), "CR"),
    "DX": lambda folder: write_image(folder / "a", VOLUME[0].astype("u2"), "DX"),
    "cine": lambda folder: write_image(folder / "a", ramp(3, 5, 7, dtype="u1"), "US", FrameTime=40),
    "enhanced": lambda folder: write_enhanced(folder / "a", ramp(4, 6, 7), [2, 0, 2, 0], times=[2, 2, 1, 1]),
    "echoes": lambda folder: write_series(
        folder,
        ramp(4, 6, 7),
        "MR",
        EchoTime=lambda i: 9 - i % 2,
        ImagePositionPatient=lambda i: [0, 0, i // 2],
    ),
}
RESULTS = {
    "same type": lambda data: data[..., ::-1],
    "negative": lambda data: data.astype(np.int32) - 20000,
    "offset": lambda data: data.astype(np.int64) + 10**6,
    "wide": lambda data: data.astype(np.int32) * 50000,
    "float": lambda data: np.sin(data.astype(float)) * 900.5,
    "tiny": lambda data: data * -1.234567e-12,
}


def open_source(folder, kind="CT"):
    SOURCES[kind](folder / "source")
    return read_dicom(folder / "source")[0]


@pytest.mark.parametrize("result", RESULTS)
@pytest.mark.parametrize("kind", SOURCES)
def test_values_and_geometry_come_back(tmp_path, kind, result):
    scan = open_source(tmp_path, kind)
    data = RESULTS[result](scan.data)
    (again,) = read_dicom(write_dicom(tmp_path / "out", data, like=scan))
    step = frames_of(again).frames[0].values.slope if data.dtype.kind == "f" else 0
    assert step <= max(abs(data.astype(float)).max() / 32000, kind == "PT")
    assert_allclose(again.data.astype(float), data, rtol=0, atol=0.505 * step)
    assert (again.spacing, again.axis_labels, again.modality) == (
        scan.spacing,
        scan.axis_labels,
        scan.modality,
    )
    assert_array_equal(again.affine, scan.affine)


@pytest.mark.parametrize("result", ["same type", "wide", "float"])
@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("same_units", [True, False])
def test_validator_finds_no_new_error(tmp_path, validator_errors, kind, result, same_units):
    scan = open_source(tmp_path, kind)
    files = write_dicom(
        tmp_path / "out", RESULTS[result](scan.data), like=scan, description="Médiane", same_units=same_units
    )
    assert validator_errors(files[0]) <= validator_errors(scan.files[0])


@pytest.mark.parametrize("result", ["same type", "negative", "wide", "float"])
@pytest.mark.parametrize("kind", ["CT", "MR", "PT", None])
def test_other_readers_agree(tmp_path, kind, result):
    scan = kind and open_source(tmp_path, kind)
    data = RESULTS[result](VOLUME)
    files = write_dicom(tmp_path / "out", data, like=scan, spacing=(2.5, 0.5, 0.75))
    image = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "out")))
    by_pydicom = [apply_modality_lut(each.pixel_array, each) for each in map(pydicom.dcmread, files)]
    assert_allclose(SimpleITK.GetArrayFromImage(image), data, rtol=0, atol=0.015)
    assert_allclose(by_pydicom, data, rtol=0, atol=0.015)
    assert image.GetSpacing() == pytest.approx((0.75, 0.5, 2.5))


def test_new_series_of_the_same_study(tmp_path):
    scan = open_source(tmp_path)
    new = list(
        map(pydicom.dcmread, write_dicom(tmp_path / "out", scan.data, like=scan, description="Median"))
    )
    old = list(map(pydicom.dcmread, scan.files))
    assert len({each.SeriesInstanceUID for each in new + old}) == 2
    assert len({each.SOPInstanceUID for each in new + old}) == 6
    for derived, source in zip(new, old, strict=True):
        for keyword in (
            "PatientName",
            "StudyInstanceUID",
            "FrameOfReferenceUID",
            "ImagePositionPatient",
            "SOPClassUID",
        ):
            assert derived[keyword] == source[keyword]
        assert derived.ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
        assert derived.SourceImageSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
        assert derived.file_meta.MediaStorageSOPInstanceUID == derived.SOPInstanceUID
        assert derived.DerivationDescription == derived.SeriesDescription == "Median"


def test_part_of_an_enhanced_file_keeps_its_own_frames(tmp_path):
    path = write_enhanced(tmp_path / "a", VOLUME, [0, 5, 0], orientations=[SAGITTAL, AXIAL, AXIAL])
    scan = read_dicom(path)[0]
    dataset = pydicom.dcmread(write_dicom(tmp_path / "out.dcm", scan.data, like=scan)[0])
    sources = [
        each.DerivationImageSequence[0].SourceImageSequence[0]
        for each in dataset.PerFrameFunctionalGroupsSequence
    ]
    assert [source.ReferencedFrameNumber for source in sources] == [2, 3]
    assert_array_equal(dataset.pixel_array, VOLUME[1:])


def test_stale_attributes_go_and_padding_follows_the_encoding(tmp_path):
    source = make_image(VOLUME[0], RescaleSlope=2, RescaleIntercept=-1024, IconImageSequence=[item(Rows=1)])
    source.add_new("LargestImagePixelValue", "SS", 41)
    source.add_new("PixelPaddingValue", "SS", 0)
    derived = rewritten(tmp_path, source)
    assert not {"IconImageSequence", "LargestImagePixelValue"} & {element.keyword for element in derived}
    assert derived.PixelPaddingValue * derived.RescaleSlope + derived.RescaleIntercept == -1024


def test_filtered_copy_of_a_compressed_file_has_the_new_pixels_and_its_history(tmp_path):
    pictures = ramp(2, 16, 16, dtype=np.uint8)
    derived = rewritten(tmp_path, jpeg_image(pictures), lambda _: pictures // 2)
    assert_array_equal(derived.pixel_array, pictures // 2)
    assert (derived.LossyImageCompression, derived.LossyImageCompressionMethod) == ("01", "ISO_10918_1")


def test_monochrome1_ramp_keeps_values_and_polarity(tmp_path):
    stored = np.arange(4096, dtype=np.uint16).reshape(64, 64)
    derived = rewritten(
        tmp_path, make_image(stored, "CR", BitsStored=12, PhotometricInterpretation="MONOCHROME1")
    )
    assert (derived.PhotometricInterpretation, derived.BitsStored) == ("MONOCHROME1", 12)
    for name in ("source", "out.dcm"):
        (scan,) = read_dicom(tmp_path / name)
        assert scan.inverted
        assert_array_equal(scan.data, stored)


@pytest.mark.parametrize(
    "description", ["Median", "Médiane 中值 \\ \n\ud800" + "é" * 2000], ids=["ascii", "any"]
)
@pytest.mark.parametrize(
    ("charset", "patient"),
    [("ISO_IR 100", "Fantôme^Test"), (["", "ISO 2022 IR 87"], "Phantom^Test=模型^試験")],
)
def test_text_survives_any_character_set(tmp_path, charset, patient, description):
    source = make_image(VOLUME[0], SpecificCharacterSet=charset, PatientName=patient)
    derived = rewritten(tmp_path, source, description=description)
    assert derived.PatientName == patient
    assert derived.DerivationDescription.startswith(description[:12])
    assert derived.SeriesDescription.startswith(description[:10])
    assert len(derived.SeriesDescription.encode()) <= 64


@pytest.mark.filterwarnings("ignore:.*guessed:napari_medfilters.formats.dicom.DicomWarning")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (ramp(5, 7, dtype="u1"), {"inverted": True}),
        (ramp(5, 7) > 9, {}),
        (ramp(5, 7).astype(">u2").T, {"spacing": (0.1, 0.2)}),
        (ramp(5, 7).astype("f2"), {}),
        (np.full((5, 7), 0.25), {}),
        (ramp(12, 5, 7), {}),
        (ramp(2, 3, 5, 7), {"spacing": (2, 1, 1)}),
        (ramp(2, 5, 3), {"rgb": False, "spacing": (1, 1)}),
        (ramp(2, 5, 7, 3, dtype="u1"), {"rgb": True}),
        (ramp(5, 7, 3, dtype="u2") * 9, {}),
        (ramp(5, 7, 3, dtype="u4") * 9000, {}),
    ],
)
def test_array_without_a_source_is_a_secondary_capture(tmp_path, validator_errors, data, options):
    files = write_dicom(tmp_path / "out", data, **options)
    (scan,) = read_dicom(files)
    assert_array_equal(scan.data, data)
    assert scan.spacing == options.get("spacing", scan.spacing)
    assert scan.inverted == options.get("inverted", False)
    assert pydicom.dcmread(files[0]).SOPClassUID == uid.SecondaryCaptureImageStorage
    assert not validator_errors(files[0])


def test_colour(tmp_path):
    picture = ramp(2, 5, 7, 3, dtype=np.uint8)
    with pytest.raises(ValueError, match="do not fit what RGB can store"):
        rewritten(tmp_path / "clipped", make_image(picture, "US", rgb=True), lambda data: data - 9.8)
    derived = rewritten(tmp_path, make_image(picture, "US", rgb=True), lambda data: data + 0.2)
    assert_array_equal(derived.pixel_array, picture)
    (file,) = write_dicom(tmp_path / "alpha.dcm", np.full((2, 2, 4), [0, 0.2, 1, 0.5]), rgb=True)
    assert pydicom.dcmread(file).pixel_array[0, 0].tolist() == [0, 51, 255]


def test_nan_becomes_the_lowest_value_with_a_warning(tmp_path):
    data = np.array([[np.nan, -np.inf, np.inf, 3, 7]])
    with pytest.warns(DicomWarning, match="3 NaN or infinite"):
        (file,) = write_dicom(tmp_path / "a.dcm", data)
    assert pydicom.dcmread(file).pixel_array.tolist() == [[3, 3, 7, 3, 7]]


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        (np.zeros(4), {}, ValueError, "two axes"),
        (np.zeros((0, 4)), {}, ValueError, "none empty"),
        (np.zeros((1, 70000)), {}, ValueError, "the limit"),
        (np.zeros((2, 2), complex), {}, TypeError, "real numbers"),
        (np.full((2, 2), np.nan), {}, ValueError, "no finite value"),
        (np.array([[0, 2**40]]), {}, ValueError, "32 bits"),
        (VOLUME, {"rgb": True}, ValueError, "3 or 4 channels"),
        (VOLUME, {"spacing": (1, 0, 1)}, ValueError, "spacing"),
        (VOLUME, {"like": []}, TypeError, "like"),
        (VOLUME, {"description": None}, TypeError, "description"),
    ],
)
def test_bad_arguments_leave_nothing(tmp_path, data, options, error, message):
    with pytest.raises(error, match=message):
        write_dicom(tmp_path / "out", data, **options)
    assert not list(tmp_path.iterdir())
