"""Order, axes and geometry."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_medfilters import DicomWarning, read_dicom
from tests.formats.dicom.builders import (
    AXIAL,
    SAGITTAL,
    item,
    ramp,
    write_enhanced,
    write_image,
    write_series,
)

SERIES = {"SeriesInstanceUID": "2.25.7"}


def test_sagittal_slices_with_shuffled_names_ascend_along_the_normal(tmp_path):
    volume = ramp(5, 4, 6)
    order = [3, 0, 4, 2, 1]
    write_series(
        tmp_path,
        volume[order],
        ImageOrientationPatient=SAGITTAL,
        ImagePositionPatient=lambda index: [10 - 2 * order[index], 1, 3],
    )
    (scan,) = read_dicom(tmp_path)
    assert_array_equal(scan.data, volume)
    assert_allclose(scan.affine @ [4, 2, 4, 1], [2, 1 + 4 * 0.75, 3 - 2 * 0.5, 1])


def test_spacing_comes_from_positions_not_thickness(tmp_path):
    write_series(tmp_path, ramp(4, 4, 5), gap=2.5, SliceThickness=5)
    (scan,) = read_dicom(tmp_path)
    assert (scan.spacing, scan.axis_labels, scan.warnings) == ((2.5, 0.5, 0.75), ("z", "y", "x"), ())


def test_two_positions_at_three_times(tmp_path):
    data = ramp(3, 2, 4, 5)
    for time, prefix in enumerate("CAB"):
        write_series(tmp_path, data[time], prefix=prefix, AcquisitionTime=f"12000{time}", **SERIES)
    (scan,) = read_dicom(tmp_path)
    assert_array_equal(scan.data, data)
    assert scan.axis_labels == ("time", "z", "y", "x")


def test_times_and_echoes_get_an_axis_each(tmp_path):
    data = ramp(3, 2, 4, 4, 5)
    for time, echo in np.ndindex(3, 2):
        tags = {"EchoTime": 5 + 10 * echo, "TemporalPositionIdentifier": time + 1}
        write_series(tmp_path / f"{-echo}{-time}", data[time, echo], "MR", **tags, **SERIES)
    (scan,) = read_dicom(tmp_path)
    assert_array_equal(scan.data, data)
    assert scan.axis_labels == ("time", "echo", "z", "y", "x")


@pytest.mark.parametrize("numbered", [True, False])
def test_incomplete_volume_does_not_mix_times(tmp_path, numbered):
    data = ramp(3, 3, 4, 5)
    files = write_series(
        tmp_path,
        data.reshape(9, 4, 5),
        ImagePositionPatient=lambda index: [0, 0, index % 3],
        AcquisitionNumber=lambda index: index // 3 * numbered,
    )
    files[2].unlink()
    with pytest.warns(DicomWarning) as caught:
        complete, partial = read_dicom(tmp_path)
    assert "opens as 2 scans" in str(caught[-1].message)
    assert ("instance numbers" in str(caught[0].message)) != numbered
    assert_array_equal(complete.data, data[1:])
    assert_array_equal(partial.data, data[0, :2])


def test_series_sizes_and_localizers_stay_apart(tmp_path):
    write_series(tmp_path, ramp(3, 4, 5), **SERIES)
    write_series(tmp_path / "second", ramp(4, 4, 5))
    localizer = {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"], **SERIES}
    write_image(tmp_path / "parallel", ramp(4, 5), **localizer)
    write_image(tmp_path / "large", ramp(64, 64), **localizer)
    write_image(tmp_path / "unmarked", ramp(4, 5), ImageOrientationPatient=SAGITTAL, **SERIES)
    shapes = [scan.data.shape for scan in read_dicom(tmp_path)]
    assert shapes == [(4, 4, 5), (3, 4, 5), (4, 5), (64, 64), (4, 5)]


def test_rounding_noise_splits_nothing(tmp_path):
    write_series(
        tmp_path,
        ramp(6, 4, 5),
        ImageOrientationPatient=lambda index: [1, index * 1e-5, 0, 0, 1, 0],
        ImagePositionPatient=lambda index: [0, 0, round(index * 0.625, 2)],
    )
    (scan,) = read_dicom(tmp_path)
    assert scan.spacing[0] == pytest.approx(0.625, abs=0.002)


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([[0, 0, z] for z in (0, 2, 6, 8)], r"1 slice\(s\) missing"),
        ([[0, 0, z] for z in (0, 2, 4, 7)], "uneven slice spacing, from 2 to 3"),
        ([[0, z, z] for z in (0, 2, 4, 6)], "gantry tilt of 45.0"),
        ([None] * 4, "guessed their order and a slice spacing of 2"),
    ],
)
def test_odd_geometry_opens_with_a_warning(tmp_path, positions, message):
    write_series(tmp_path, ramp(4, 4, 5), ImagePositionPatient=positions.__getitem__, SliceThickness=2)
    with pytest.warns(DicomWarning, match=message) as caught:
        (scan,) = read_dicom(tmp_path)
    assert_array_equal(scan.data, ramp(4, 4, 5))
    assert scan.spacing[0] == 2
    assert scan.warnings == tuple(str(warning.message) for warning in caught)


@pytest.mark.parametrize("spacing", [None, [0, 0]])
def test_guessed_pixel_spacing_keeps_the_aspect_ratio(tmp_path, spacing):
    write_image(tmp_path / "a", ramp(4, 5), PixelSpacing=spacing, PixelAspectRatio=[2, 1])
    with pytest.warns(DicomWarning, match="no pixel spacing"):
        (scan,) = read_dicom(tmp_path)
    assert (scan.spacing, scan.affine) == ((2, 1), None)


def test_radiographs_are_not_slices(tmp_path):
    for view in "AB":
        write_image(tmp_path / view, ramp(4, 5), "CR")
    assert [(scan.data.shape, scan.spacing) for scan in read_dicom(tmp_path)] == [((4, 5), (0.2, 0.2))] * 2


def test_cine_frames_are_time(tmp_path):
    region = item(
        PhysicalDeltaX=0.02, PhysicalDeltaY=0.03, PhysicalUnitsXDirection=3, PhysicalUnitsYDirection=3
    )
    frames = ramp(6, 4, 5, dtype=np.uint8)
    write_image(tmp_path / "a", frames, "US", PixelSpacing=None, SequenceOfUltrasoundRegions=[region])
    (scan,) = read_dicom(tmp_path)
    assert_array_equal(scan.data, frames)
    assert (scan.axis_labels, scan.spacing) == (("time", "y", "x"), pytest.approx((0.3, 0.2)))


@pytest.mark.parametrize(
    ("modality", "tags"),
    [
        ("RTDOSE", {"GridFrameOffsetVector": [0, -4, -8]}),
        ("NM", {"SliceVector": [1, 2, 3], "SpacingBetweenSlices": -4}),
    ],
)
def test_offset_vectors_make_a_volume(tmp_path, modality, tags):
    plane = {"ImagePositionPatient": [0, 0, 10], "ImageOrientationPatient": AXIAL}
    placed = {"DetectorInformationSequence": [item(**plane)]} if modality == "NM" else plane
    (scan,) = read_dicom(write_image(tmp_path / "a", ramp(3, 4, 5), modality, **tags, **placed))
    assert_array_equal(scan.data, ramp(3, 4, 5)[::-1])
    assert (scan.spacing[0], scan.affine[2, 3]) == (4, 2)


def test_enhanced_frames_follow_their_functional_groups(tmp_path):
    stored = ramp(5, 4, 5)
    slopes = [1, 2, 3, 4, 1]
    tags = {"times": [2, 1, 2, 1, 1], "slopes": slopes, "orientations": [AXIAL] * 4 + [SAGITTAL]}
    volumes, stray = read_dicom(write_enhanced(tmp_path / "a", stored, [3, 3, 0, 0, 0], **tags))
    real = stored * np.reshape(slopes, (5, 1, 1)) - 1024
    assert_array_equal(volumes.data, real[[[3, 1], [2, 0]]])
    assert_array_equal(stray.data, real[4])
    assert (volumes.spacing, volumes.window, volumes.units) == ((3, 0.5, 0.75), (-160, 240), "HU")
