"""What analysis needs to know of an acquisition, under the names of BIDS and dcm2niix.

Only numbers and defined terms are taken, because free text may name the patient. What the headers do not
state is left out. Axes and slices are those of our array, whose rows dcm2niix would reverse.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ....core.engine.monitor import checkpoint
from ....scan.model import Scan, header_of
from ...storage.errors import quiet
from .. import vendors
from ..errors import DicomError, dicom_errors_naming
from ..headers import Attributes, Key, parse_header, read_csa
from .frame_coordinates import acquisition_time, clock_seconds
from .frame_headers import DicomFrame, frame_views
from .recognition import open_dicom
from .stacking import FrameStack
from .stored_values import PixelStore

Parameters = dict[str, Any]
Table = dict[str, tuple[Key, float]]  # Each field's attribute, and what to divide that by.

_MAKERS = {
    "SIEMENS": "Siemens",
    "GE": "GE",
    "PHILIPS": "Philips",
    "UIH": "UIH",
    "CANON": "Canon",
    "TOSHIBA": "Toshiba",
}
_TERMS = {"MRAcquisitionType": "[123]D", "DecayCorrection": "NONE|START|ADMIN"}
_NUMBERS: Table = {
    "MagneticFieldStrength": ("MagneticFieldStrength", 1),
    "RepetitionTime": ("RepetitionTime", 1000),
    "FlipAngle": ("FlipAngle", 1),
    "PixelBandwidth": ("PixelBandwidth", 1),
    "SliceThickness": ("SliceThickness", 1),
    "SpacingBetweenSlices": ("SpacingBetweenSlices", 1),
}
_TRACER: Table = {
    "InjectedRadioactivity": ("RadionuclideTotalDose", 1e6),
    "RadionuclideHalfLife": ("RadionuclideHalfLife", 1),
    "RadionuclidePositronFraction": ("RadionuclidePositronFraction", 1),
}
_PET_FRAMES: Table = {
    "FrameDuration": ("ActualFrameDuration", 1000),
    "FrameReferenceTime": ("FrameReferenceTime", 1000),
    "DecayCorrectionFactor": ("DecayFactor", 1),
}
_PET_FACTORS: Table = {
    "PhilipsSUVScaleFactor": (vendors.PHILIPS_SUV_FACTOR, 1),
    "PhilipsActivityScaleFactor": (vendors.PHILIPS_ACTIVITY_FACTOR, 1),
}
_REAL_WORLD: Table = {
    "PhilipsRWVSlope": ("RealWorldValueSlope", 1),
    "PhilipsRWVIntercept": ("RealWorldValueIntercept", 1),
}
# GE's Rectilinear Phase Encode Reordering tells the polarity. These are dcm2niix's readings of it.
_GE_POLARITY = {"REVERSE_LINEAR": 1, "LINEAR": 0}
_OTHER_GROUPS = "MRFOVGeometrySequence", "MRImagingModifierSequence"
_LONGEST_SCAN = 12 * 3600  # Seconds.
_NO_SCALE = "only DICOM holds a Philips scale that differs between slices"
_NO_FILES = "its files have gone or changed, so its timing and scale factors are lost"
_NO_MAPPING = "only DICOM holds its Real World Value Mapping"


def with_parameters(scan: Scan) -> Scan:
    """The scan with the `parameters` of its DICOM headers, which are parsed again. Others stay the same."""
    stack = header_of(scan, FrameStack)
    if stack is None:
        return scan
    caveats: list[str] = []
    try:
        with quiet():
            parameters = _parameters(stack, scan.details.time_step, caveats)
    except DicomError:
        parameters = {}
        caveats = [_NO_FILES]
    details = replace(scan.details, parameters=parameters, caveats=(*scan.details.caveats, *caveats))
    return replace(scan, details=details)


def _parameters(stack: FrameStack, time_step: float | None, caveats: list[str]) -> Parameters:
    views_of = lru_cache(maxsize=1)(_views)

    def view_of(frame: DicomFrame) -> Attributes:
        checkpoint()
        return views_of(frame.instance.pixels)[frame.index]

    first = stack.frames[0]
    view = view_of(first)
    modality = first.instance.modality
    maker = _maker(view)
    found: Parameters = {}
    if maker:
        found["Manufacturer"] = maker
    if first.instance.has_burned_in_text:
        found["BurnedInAnnotation"] = "YES"
    for keyword, terms in _TERMS.items():
        if re.fullmatch(terms, view.text(keyword)):
            found[keyword] = view.text(keyword)
    for field, value in _numbers(view, _NUMBERS).items():
        if value > 0:
            found[field] = value

    if modality == "MR":
        found |= _phase_encoding(view, stack)
        found |= _slice_timing(view, stack, maker)
        if maker == "Philips":
            found |= _philips_repetition(stack, found.get("RepetitionTime"), time_step)
            scales = [_philips_scale(view_of(volume[0]), volume, caveats) for volume in stack.volumes]
            found |= _by_volume(stack, scales)
    elif modality == "PT":
        found |= _tracer(view)
        pet_frames = [_pet_frame(view_of(volume[0]), volume) for volume in stack.volumes]
        found |= _by_volume(stack, pet_frames)
    if "RealWorldValueMappingSequence" in view and "PhilipsRWVSlope" not in found:
        caveats.append(_NO_MAPPING)
    return found


def _views(pixels: PixelStore) -> list[Attributes]:
    """The attributes of each frame of a file."""
    with dicom_errors_naming(pixels.path, "its header is damaged"), open_dicom(pixels.path) as file:
        pixels.require_unchanged(file)
        dataset, _, _ = parse_header(file)
        return [view for view, _ in frame_views(Attributes(dataset), pixels.layout.frames)]


def _maker(view: Attributes) -> str:
    for start, name in _MAKERS.items():
        if view.manufacturer.upper().startswith(start):
            return name
    return ""


def _numbers(view: Attributes, table: Table) -> dict[str, float]:
    """Those of the table's fields that the view states."""
    found = {}
    for field, (key, divisor) in table.items():
        value = view.number(key)
        if value is not None:
            found[field] = value / divisor
    return found


def _by_volume(stack: FrameStack, volumes: Sequence[Parameters]) -> Parameters:
    """An array for each field that all volumes state."""
    found = {}
    for field in volumes[0]:
        if all(field in volume for volume in volumes):
            found[field] = np.reshape([volume[field] for volume in volumes], stack.volumes_shape)
    return found


def _phase_encoding(view: Attributes, stack: FrameStack) -> Parameters:
    view = view.overlaid(*view.first_items(*_OTHER_GROUPS))
    view = view.with_private(*view.first_items(vendors.SIEMENS_XA_FRAME))
    found: Parameters = _numbers(view, {"PixelBandwidth": _NUMBERS["PixelBandwidth"]})
    first = stack.frames[0]
    slice_shape = first.mosaic.tile if first.mosaic else first.shape
    direction = view.text("InPlanePhaseEncodingDirection")
    if direction.startswith("ROW"):
        axis = "i"
        lines = slice_shape[1]
    elif direction.startswith("COL"):
        axis = "j"
        lines = slice_shape[0]
    else:
        return found

    csa_polarity, csa_bandwidth = read_csa(
        view, "PhaseEncodingDirectionPositive", "BandwidthPerPixelPhaseEncode"
    )
    polarity: float | None
    if _maker(view) == "GE":
        polarity = _GE_POLARITY.get(view.text("RectilinearPhaseEncodeReordering"))
    elif csa_polarity:
        polarity = csa_polarity[0]
    else:
        polarity = view.number(vendors.SIEMENS_XA_POLARITY)
    if polarity == 1:
        found["PhaseEncodingDirection"] = axis
    elif polarity == 0:
        found["PhaseEncodingDirection"] = f"{axis}-"
    else:
        found["PhaseEncodingAxis"] = axis

    bandwidth = view.number(vendors.SIEMENS_PHASE_BANDWIDTH, vendors.SIEMENS_XA_PHASE_BANDWIDTH) or 0
    if not bandwidth and csa_bandwidth:
        bandwidth = csa_bandwidth[0]
    if bandwidth > 0:  # As the BIDS specification derives them for Siemens.
        found["EffectiveEchoSpacing"] = 1 / (bandwidth * lines)
        found["TotalReadoutTime"] = (lines - 1) / (bandwidth * lines)
    return found


def _slice_timing(view: Attributes, stack: FrameStack, maker: str) -> Parameters:
    """When each slice began, in seconds. Only Siemens and UIH state that; others give a volume's time."""
    if maker not in ("Siemens", "UIH") or view.text("MRAcquisitionType") == "3D":
        return {}
    mosaic = stack.unpacked
    if mosaic is None:
        times = np.array([frame.coordinates.time for frame in stack.volumes[0]])
    elif maker == "UIH":
        times = np.array([acquisition_time(Attributes(tile)) for tile in view.items(vendors.UIH_SLICES)])
    else:
        (milliseconds,) = read_csa(view, "MosaicRefAcqTimes")
        times = np.divide(milliseconds, 1000)
    needed = len(mosaic.order) if mosaic else 2
    if len(times) < needed or times.min() < 0:
        return {}
    if mosaic:
        times = times[list(mosaic.order)]
    is_within_a_volume = 0 < np.ptp(times) < stack.frames[0].coordinates.repetition
    if not is_within_a_volume:
        return {}
    return {"SliceTiming": (times - times.min()).round(4).tolist()}


def _philips_repetition(stack: FrameStack, stated: float | None, time_step: float | None) -> Parameters:
    """Philips states the time between excitations. As dcm2niix does, give the mean one between volumes."""
    count = stack.axes.get("time", 1)
    if count < 2 or not stated or np.isclose(time_step or 0, stated):
        return {}
    starts = stack.start_times
    duration = float(np.ptp(starts))
    if not starts.all() or duration == 0:
        return {}
    return {"RepetitionTime": round(duration, 4) / (count - 1), "RepetitionTimeExcitation": stated}


def _philips_scale(view: Attributes, volume: Sequence[DicomFrame], caveats: list[str]) -> Parameters:
    """Our values are rescaled ones. Philips's floating-point ones are those over both slopes."""
    scale = view.number(vendors.PHILIPS_SCALE_SLOPE)
    if not scale:
        return {}
    rescales = {(frame.values.slope, frame.values.intercept) for frame in volume}
    if len(rescales) > 1:
        if _NO_SCALE not in caveats:
            caveats.append(_NO_SCALE)
        return {}
    slope, intercept = rescales.pop()
    return _numbers(view.inside("RealWorldValueMappingSequence"), _REAL_WORLD) | {
        "PhilipsRescaleSlope": slope,
        "PhilipsRescaleIntercept": intercept,
        "PhilipsScaleSlope": scale,
        "UsePhilipsFloatNotDisplayScaling": 0,
    }


def _tracer(view: Attributes) -> Parameters:
    found: Parameters = _numbers(view.inside("RadiopharmaceuticalInformationSequence"), _TRACER)
    if "InjectedRadioactivity" in found:
        found["InjectedRadioactivityUnits"] = "MBq"
    return found


def _pet_frame(view: Attributes, volume: Sequence[DicomFrame]) -> Parameters:
    """The timing of a frame, from its series' start (PS3.3 C.8.9.4), and Philips's factors for counts."""
    found = _numbers(view, _PET_FRAMES)
    if view.text("Units") != "BQML":
        found |= _numbers(view, _PET_FACTORS)
    start = min(frame.coordinates.time for frame in volume)
    series_start = clock_seconds(view.text("SeriesDate"), view.text("SeriesTime"))
    # Days apart, an anonymiser has changed or removed only one date, and the difference would tell the other.
    if start and series_start and abs(start - series_start) < _LONGEST_SCAN:
        found["FrameTimesStart"] = round(start - series_start, 4)
    return found
