"""An export keeps all of its source's header that is still true, and no copy of the old pixels."""

import numpy as np
import pydicom
import pytest
from pydicom import uid

import napari_medfilters as mf
from tests.formats.dicom.builders import item, make_image, ramp, rewritten, save, write_enhanced
from tests.formats.dicom.converter import assert_converts_alike, dcm2niix
from tests.formats.dicom.makers import add_private
from tests.formats.volumes import values

PLANE = values(40, 50)
VENDOR = 0x0041, "Vendor"


@pytest.mark.parametrize(
    "syntax", ["ExplicitVRLittleEndian", "ImplicitVRLittleEndian", "ExplicitVRBigEndian"]
)
def test_private_attributes_keep_their_values_and_encoding(tmp_path, syntax):
    source = make_image(PLANE.astype(">i2" if "Big" in syntax else "<i2"))
    source.file_meta.TransferSyntaxUID = getattr(uid, syntax)
    nested = add_private(item(EchoTime=5), VENDOR, 0x01, "US", 513)
    for element, (vr, value) in enumerate([("FD", [1.5, -2.0]), ("OB", b"\1\2\3\4"), ("SQ", [nested])]):
        add_private(source, VENDOR, element, vr, value)
    add_private(source, (0x7FE1, "After the pixels"), 0x01, "LO", "note")
    new = rewritten(tmp_path, source, lambda data: data + 0.5)
    old = pydicom.dcmread(tmp_path / "source")
    assert new.file_meta.TransferSyntaxUID.is_implicit_VR == ("Implicit" in syntax)
    for tag in 0x00410010, 0x00411000, 0x00411001, 0x7FE11001:
        assert (new[tag].VR, new[tag].value) == (old[tag].VR, old[tag].value)
    assert new[0x00411002].value == old[0x00411002].value


def test_a_private_value_that_breaks_its_vr_is_kept_as_bytes(tmp_path):
    path = save(add_private(make_image(PLANE), VENDOR, 0x01, "DS", "1234"), tmp_path / "a")
    path.write_bytes(path.read_bytes().replace(b"DS\4\0001234", b"DS\4\0n/a "))
    (scan,) = mf.read(path)
    assert b"n/a " in mf.write(tmp_path / "b.dcm", scan.data, scan)[0].read_bytes()


def test_copies_of_the_old_pixels_go(tmp_path):
    thumbnail = item(Rows=2, Columns=2)
    thumbnail.add_new("PixelData", "OB", b"ICON")
    source = make_image(PLANE, IconImageSequence=[thumbnail])
    add_private(source, VENDOR, 0x01, "SQ", [thumbnail])
    add_private(source, VENDOR, 0x02, "OB", b"head" + PLANE.tobytes())
    add_private(source, VENDOR, 0x03, "OB", b"\xff\xd8\xff\xe0JFIF")
    add_private(source, VENDOR, 0x04, "SQ", [add_private(item(), VENDOR, 0x01, "OW", PLANE.tobytes())])
    add_private(source, VENDOR, 0x05, "OB", b"protocol" * 999)
    new = rewritten(tmp_path, source, np.zeros_like, same_units=True)
    content = (tmp_path / "out.dcm").read_bytes()
    assert not any(part in content for part in (b"ICON", b"JFIF", PLANE[20].tobytes()))
    assert new[0x00411005].value == b"protocol" * 999


def test_this_software_is_named_after_earlier_contributors(tmp_path):
    source = make_image(
        PLANE, Manufacturer="Maker", ContributingEquipmentSequence=[item(Manufacturer="PACS")]
    )
    new = rewritten(tmp_path, source, description="Median")
    earlier, ours = new.ContributingEquipmentSequence
    assert (new.Manufacturer, earlier.Manufacturer, ours.Manufacturer) == (
        "Maker",
        "PACS",
        "napari-medfilters",
    )
    assert ours.PurposeOfReferenceCodeSequence[0].CodeValue == "109102"
    assert ours.ContributionDescription.endswith(": Median")


def test_converters_still_find_the_pulse_sequence_of_an_enhanced_mr(tmp_path, validator_errors):
    sequence = {"PulseSequenceName": "tfl3d1", "MRAcquisitionType": "3D", "Modality": "MR"}
    files = [
        write_enhanced(
            tmp_path / "a", ramp(3, 6, 7), [0, 5, 10], SOPClassUID=uid.EnhancedMRImageStorage, **sequence
        )
    ]
    theirs = dcm2niix(files, tmp_path)
    errors = validator_errors(files[0])
    assert "tfl3d1" in theirs["s.json"].read_text()
    for name in "once", "twice":
        (scan,) = mf.read(files)
        files = mf.write(tmp_path / name, scan.data, scan)
        assert_converts_alike(dcm2niix(files, tmp_path), theirs)
        assert not any("PulseSequence" in error for error in validator_errors(files[0]) - errors)


@pytest.mark.filterwarnings("ignore:.*no pixel spacing")
@pytest.mark.parametrize("timing", [{"FrameTime": 40}, {"FrameTimeVector": [0, 40, 40]}])
def test_the_capture_of_a_cine_is_shown_and_timed_as_it_was(tmp_path, validator_errors, timing):
    shown = {"PixelSpacing": None, "PixelAspectRatio": [4, 3], "WindowCenter": 60, "WindowWidth": 100}
    (scan,) = mf.read(save(make_image(ramp(3, 6, 8, dtype="u1"), "US", **shown, **timing), tmp_path / "a"))
    files = mf.write(tmp_path / "out", scan.data + 0.25, scan, same_units=True)
    new = pydicom.dcmread(files[1])
    (again,) = mf.read(files)
    assert (new.SOPClassUID, new.PixelAspectRatio, new.FrameTime) == (
        uid.SecondaryCaptureImageStorage,
        [4, 3],
        40,
    )
    assert not [keyword for keyword in new.dir() if "Spacing" in keyword]
    assert (again.axis_labels, again.spacing, again.window) == (scan.axis_labels, scan.spacing, scan.window)
    assert validator_errors(files[0]) <= validator_errors(scan.files[0])


def test_a_capture_keeps_ultrasound_regions_and_shutters(tmp_path):
    units = {"PhysicalUnitsXDirection": 3, "PhysicalUnitsYDirection": 3}
    region = item(PhysicalDeltaX=0.02, PhysicalDeltaY=0.03, **units)
    shutter = {"ShutterShape": "CIRCULAR", "RadiusOfCircularShutter": 3}
    source = make_image(
        ramp(6, 8, dtype="u1"), "US", PixelSpacing=None, SequenceOfUltrasoundRegions=[region], **shutter
    )
    new = rewritten(tmp_path, source, lambda data: data + 0.25)
    assert (new.SequenceOfUltrasoundRegions[0], new.RadiusOfCircularShutter) == (region, 3)
    assert "PixelSpacing" not in new


def test_a_size_on_the_detector_does_not_become_one_in_the_patient(tmp_path):
    source = make_image(PLANE.astype("u2"), "DX", ImageLaterality="L", PatientOrientation=["A", "F"])
    new = rewritten(tmp_path, source, lambda data: data - 0.25)
    assert (new.SOPClassUID, "PixelSpacing" in new) == (uid.SecondaryCaptureImageStorage, False)
    assert (new.ImagerPixelSpacing, new.ImageLaterality, new.PatientOrientation) == (
        [0.2, 0.2],
        "L",
        ["A", "F"],
    )
