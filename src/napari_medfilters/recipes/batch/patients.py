"""Tell whether DICOM files are of different patients. What is read here is compared, and never written."""

import re
from collections.abc import Hashable
from pathlib import Path

from ...formats.dicom.headers import Attributes, parse_header
from ...formats.dicom.read.recognition import open_dicom
from ...formats.storage.errors import errors_naming

# What anonymisers give to every patient alike.
_PLACEHOLDER = re.compile(r"(anon[a-z]*+|unknown|none|removed|patient|[\W_0])*", re.IGNORECASE)


def patient_of(file: Path) -> Hashable:
    """A key for the file's patient: the ID and name, or the study if an anonymiser has left neither."""
    with errors_naming(file, "its header is damaged"), open_dicom(file) as stream:
        header = Attributes(parse_header(stream)[0])
        stated = header.text("PatientID"), header.text("PatientName").rstrip("^ ").casefold()
        return header.text("StudyInstanceUID") if all(map(_PLACEHOLDER.fullmatch, stated)) else stated


def is_named(patient: Hashable) -> bool:
    """Whether a key from `patient_of` is a patient's own, and not a study's."""
    return isinstance(patient, tuple)
