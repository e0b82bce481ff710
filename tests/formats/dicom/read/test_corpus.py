"""Public files from real equipment, against the figures in the corpus's expected.json."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from napari_medfilters import DicomError, read_dicom, write_dicom
from napari_medfilters.formats.dicom.read.scan_description import frames_of

pytestmark = pytest.mark.filterwarnings("ignore::napari_medfilters.formats.dicom.DicomWarning")

FOLDER = os.environ.get("MEDFILTERS_CORPUS")
CASES = json.loads(Path(FOLDER, "expected.json").read_text()) if FOLDER else {}
READABLE = [case for case, expected in CASES.items() if not expected.get("error")]


@pytest.mark.parametrize("case", [case for case in CASES if case not in READABLE])
def test_refusal_names_file_and_cause(corpus, case):
    with pytest.raises(DicomError, match=rf"{Path(case).name}: .*(truncated|not an image)"):
        read_dicom(corpus / case)


def as_stored(scan):
    """The scan with its mosaics packed again, because the corpus's figures are of the stored planes."""
    mosaic = frames_of(scan).unpacked
    if mosaic is None:
        return scan
    return replace(scan, data=mosaic.pack(scan.data, blank=0), spacing=scan.spacing[-2:])


@pytest.mark.parametrize("case", READABLE)
def test_values_and_geometry(corpus, case):
    expected = CASES[case]
    scans = [as_stored(scan) for scan in read_dicom(corpus / case)]
    values = np.concatenate([scan.data.ravel() for scan in scans])
    found = {
        "values": values.size,
        "min": values.min(),
        "max": values.max(),
        "mean": values.mean(dtype=float),
        "shape": list(scans[0].data.shape),
        # For a multi-frame file, only the spacing within a frame is listed.
        "spacing": list(scans[0].spacing[-len(expected.get("spacing", [])) :]),
        "first_slice_mean": scans[0].data[0].mean(dtype=float),
    }
    assert len(scans) == 1 or "shape" not in expected
    for key, value in expected.items():
        assert found[key] == pytest.approx(value, abs=1e-3), key


@pytest.mark.parametrize("case", [case for case in READABLE if not case.startswith("series/")])
def test_round_trip_adds_no_validator_error(corpus, case, tmp_path, validator_errors):
    scan = read_dicom(corpus / case)[0]
    files = write_dicom(tmp_path / "out", scan.data, like=scan, description="Médiane 3 \u00d7 3")
    (again,) = read_dicom(files)
    step = np.ptp(scan.data) / 65535 if scan.data.dtype.kind == "f" else 0
    assert abs(again.data.astype(float) - scan.data).max() <= 0.51 * step
    assert again.spacing == pytest.approx(scan.spacing)
    assert (again.units, again.inverted, again.axis_labels) == (scan.units, scan.inverted, scan.axis_labels)
    assert validator_errors(files[0]) <= validator_errors(scan.files[0])
