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
from ..headers import Attributes, Key, parse_header
from .csa import read_csa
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
_NO_MAPPING = "only DICOM holds its Real World Value Mapping"


def with_parameters(scan: Scan) -> Scan:
    """The scan with the `parameters` of its DICOM headers, which are parsed again. Others stay the same."""
    if (stack := header_of(scan, FrameStack)) is None:
        return scan
    details, caveats = scan.details, list[str]()
    try:
        with quiet():
            parameters = _parameters(stack, details.time_step, caveats)
    except DicomError:
        parameters, caveats = {}, ["its files have gone or changed, so its timing and scale factors are lost"]
    return replace(
        scan, details=replace(details, parameters=parameters, caveats=(*details.caveats, *caveats))
    )


def _parameters(stack: FrameStack, time_step: float | None, caveats: list[str]) -> Parameters:
    views_of = lru_cache(maxsize=1)(_views)

    def view_of(frame: DicomFrame) -> Attributes:
        checkpoint()
        return views_of(frame.instance.pixels)[frame.index]

    first = stack.frames[0]
    view, modality = view_of(first), first.instance.modality
    maker = next((name for start, name in _MAKERS.items() if view.manufacturer.upper().startswith(start)), "")
    found: Parameters = {"Manufacturer": maker} if maker else {}
    if first.instance.has_burned_in_text:
        found["BurnedInAnnotation"] = "YES"
    found |= {key: view.text(key) for key, terms in _TERMS.items() if re.fullmatch(terms, view.text(key))}
    found |= {key: value for key, value in _numbers(view, _NUMBERS).items() if value > 0}
    if modality == "MR":
        found |= _phase_encoding(view, stack) | _slice_timing(view, stack, maker)
    if maker == "Philips" and modality == "MR":
        found |= _philips_repetition(stack, found.get("RepetitionTime"), time_step)
        found |= _by_volume(
            stack, [_philips_scale(view_of(each[0]), each, caveats) for each in stack.volumes]
        )
    elif modality == "PT":
        found |= _tracer(view)
        found |= _by_volume(stack, [_pet_frame(view_of(each[0]), each) for each in stack.volumes])
    if "RealWorldValueMappingSequence" in view and "PhilipsRWVSlope" not in found:
        caveats.append(_NO_MAPPING)
    return found


def _views(pixels: PixelStore) -> list[Attributes]:
    with dicom_errors_naming(pixels.path, "its header is damaged"), open_dicom(pixels.path) as file:
        pixels.require_unchanged(file)
        return [view for view, _ in frame_views(Attributes(parse_header(file)[0]), pixels.layout.frames)]


def _numbers(view: Attributes, table: Table) -> dict[str, float]:
    return {
        field: value / unit for field, (key, unit) in table.items() if (value := view.number(key)) is not None
    }


def _by_volume(stack: FrameStack, volumes: Sequence[Parameters]) -> Parameters:
    """An array for each field that all volumes state."""
    shape = [size for label, size in stack.axes.items() if label != "z"]
    shared = [key for key in volumes[0] if all(key in volume for volume in volumes)]
    return {key: np.reshape([volume[key] for volume in volumes], shape) for key in shared}


def _phase_encoding(view: Attributes, stack: FrameStack) -> Parameters:
    view = view.overlaid(*(item for group in _OTHER_GROUPS for item in view.items(group)[:1]))
    view = view.with_private(*view.items(vendors.SIEMENS_XA_FRAME)[:1])
    found: Parameters = _numbers(view, {"PixelBandwidth": _NUMBERS["PixelBandwidth"]})
    axis = {"ROW": "i", "COL": "j"}.get(view.text("InPlanePhaseEncodingDirection")[:3])
    if axis is None:
        return found
    polarities, bandwidths = read_csa(view, "PhaseEncodingDirectionPositive", "BandwidthPerPixelPhaseEncode")
    polarity = polarities[0] if polarities else view.number(vendors.SIEMENS_XA_POLARITY)
    if view.manufacturer.upper().startswith("GE"):
        polarity = _GE_POLARITY.get(view.text("RectilinearPhaseEncodeReordering"))
    if polarity in (0, 1):
        found["PhaseEncodingDirection"] = axis if polarity else f"{axis}-"
    else:
        found["PhaseEncodingAxis"] = axis
    bandwidth = view.number(vendors.SIEMENS_PHASE_BANDWIDTH, vendors.SIEMENS_XA_PHASE_BANDWIDTH) or sum(
        bandwidths[:1]
    )
    first = stack.frames[0]
    lines = (first.mosaic.tile if first.mosaic else first.shape)[0 if axis == "j" else 1]
    if bandwidth > 0:  # As the BIDS specification derives them for Siemens.
        found["EffectiveEchoSpacing"] = 1 / (bandwidth * lines)
        found["TotalReadoutTime"] = (lines - 1) / (bandwidth * lines)
    return found


def _slice_timing(view: Attributes, stack: FrameStack, maker: str) -> Parameters:
    """When each slice began, in seconds. Only Siemens and UIH state that; others give a volume's time."""
    if maker not in ("Siemens", "UIH") or view.text("MRAcquisitionType") == "3D":
        return {}
    if not (mosaic := stack.unpacked):
        times = np.array([frame.coordinates.time for frame in stack.volumes[0]])
    elif maker == "UIH":
        times = np.array([acquisition_time(Attributes(tile)) for tile in view.items(vendors.UIH_SLICES)])
    else:
        times = np.divide(read_csa(view, "MosaicRefAcqTimes")[0], 1000)
    if len(times) < (len(mosaic.order) if mosaic else 2) or times.min() < 0:
        return {}
    times = times[list(mosaic.order)] if mosaic else times
    is_within_a_volume = 0 < np.ptp(times) < stack.frames[0].coordinates.repetition
    return {"SliceTiming": (times - times.min()).round(4).tolist()} if is_within_a_volume else {}


def _philips_repetition(stack: FrameStack, stated: float | None, time_step: float | None) -> Parameters:
    """Philips states the time between excitations. As dcm2niix does, give the mean one between volumes."""
    starts = np.array([min(frame.coordinates.time for frame in volume) for volume in stack.volumes])
    count = stack.axes.get("time", 1)
    if count < 2 or not (stated and starts.all() and np.ptp(starts)) or np.isclose(time_step or 0, stated):
        return {}
    return {
        "RepetitionTime": round(float(np.ptp(starts)), 4) / (count - 1),
        "RepetitionTimeExcitation": stated,
    }


def _philips_scale(view: Attributes, volume: Sequence[DicomFrame], caveats: list[str]) -> Parameters:
    """Our values are rescaled ones. Philips's floating-point ones are those over both slopes."""
    if not (scale := view.number(vendors.PHILIPS_SCALE_SLOPE)):
        return {}
    (slope, intercept), *others = {(frame.values.slope, frame.values.intercept) for frame in volume}
    if others:
        caveats[:] = [_NO_SCALE]
        return {}
    return _numbers(Attributes(*view.items("RealWorldValueMappingSequence")[:1]), _REAL_WORLD) | {
        "PhilipsRescaleSlope": slope,
        "PhilipsRescaleIntercept": intercept,
        "PhilipsScaleSlope": scale,
        "UsePhilipsFloatNotDisplayScaling": 0,
    }


def _tracer(view: Attributes) -> Parameters:
    found: Parameters = _numbers(
        Attributes(*view.items("RadiopharmaceuticalInformationSequence")[:1]), _TRACER
    )
    return found | {"InjectedRadioactivityUnits": "MBq"} if "InjectedRadioactivity" in found else found


def _pet_frame(view: Attributes, volume: Sequence[DicomFrame]) -> Parameters:
    """The timing of a frame, from its series' start (PS3.3 C.8.9.4), and Philips's factors for counts."""
    found = _numbers(view, _PET_FRAMES if view.text("Units") == "BQML" else _PET_FRAMES | _PET_FACTORS)
    start = min(frame.coordinates.time for frame in volume)
    series = clock_seconds(view.text("SeriesDate"), view.text("SeriesTime"))
    # Days apart, an anonymiser has changed or removed only one date, and the difference would tell the other.
    is_dated_alike = start and series and abs(start - series) < _LONGEST_SCAN
    return found | {"FrameTimesStart": round(start - series, 4)} if is_dated_alike else found
