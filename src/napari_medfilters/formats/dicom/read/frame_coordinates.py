"""The non-spatial coordinates that distinguish frames at one position: echo, time, b-value and so on."""

import re
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from .. import vendors
from ..headers import Attributes, Vector
from .diffusion_attributes import Diffusion, read_diffusion

# In the order of their axis, with the terms of Image Type that name them.
COMPONENTS = {
    "magnitude": ("M", "MAGNITUDE", "SW_M"),
    "phase": ("P", "PHASE", "PHASE MAP", "SW_P"),
    "real": ("R", "REAL"),
    "imaginary": ("I", "IMAGINARY"),
    "water": ("W", "WATER"),
    "fat": ("F", "FAT"),
    "in phase": ("IP", "IN_PHASE"),
    "opposed phase": ("OP", "OUT_OF_PHASE", "OUT_PHASE", "OPP_PHASE"),
    "field map": ("B0", "B0 MAP", "B0_MAP", "FIELD MAP", "FIELD_MAP", "FIELDMAP"),
    "fat fraction": ("FF", "FAT_FRACTION", "FAT_FRAC", "FAT FRACTION"),
    "T1 map": ("T1 MAP", "T1_MAP", "T1MAP"),
    "T2 map": ("T2 MAP", "T2_MAP", "T2MAP"),
    "T2* map": ("T2_STAR MAP", "T2_STAR_MAP", "T2STAR_MAP", "T2_STAR_UNSPECIF"),
    "R2* map": ("R2_STAR MAP", "R2_STAR_MAP", "R2STAR_MAP", "R2_STAR"),
    "ADC map": ("ADC", "ADC MAP", "ADC_MAP"),
}
COMPONENT_NAMES = list(COMPONENTS)
_COMPONENT_OF = {term: number for number, terms in enumerate(COMPONENTS.values()) for term in terms}
_COMPLEX_COMPONENTS = 4  # The first of `COMPONENTS`, which GE numbers as we do.
_LABELS = {"CONTROL": "control", "LABEL": "label", "M_ZERO_SCAN": "m0"}
_TIME = re.compile(r"(\d\d):?(\d\d)?:?(\d\d(?:\.\d*)?)?")
_DAY = 86400


class Echo(NamedTuple):
    time: float  # In ms.
    number: float


@dataclass(frozen=True, slots=True)
class Coordinates:
    """One frame's non-spatial coordinates. What the file does not state is zero or empty."""

    dimensions: Vector  # The Dimension Index Values (PS3.3 C.7.6.17.1).
    component: int  # Its place in `COMPONENTS`.
    echo: Echo
    diffusion: Diffusion
    label: str
    temporal_position: float
    heart_phase: float  # In ms after the R wave, or else in per cent.
    inversion_time: float
    time: float  # In seconds.
    trigger_time: float  # Vendors also use it as a clock.
    reference_time: float  # Frame Reference Time, in ms.
    acquisition: float
    image_type: tuple[str, ...]
    repetition: float  # The planned seconds from one volume to the next.
    private: tuple[str, ...]  # Phrases for a warning: what was read from private attributes alone.


def read_coordinates(
    view: Attributes, image_type: tuple[str, ...], orientation: Vector | None
) -> Coordinates:
    component = _component([view.text("ComplexImageComponent"), *image_type[2:]])
    if "T2_STAR" in image_type[3:]:  # As the third term, it only names a weighting.
        component = _COMPONENT_OF["T2_STAR_MAP"]
    diffusion = Diffusion()
    label = ""
    private = []
    if view.text("Modality") == "MR":
        label = _LABELS.get(view.inside("MRArterialSpinLabelingSequence").text("ASLContext"), "")
        if not label:
            label = _LABELS.get(view.text(vendors.PHILIPS_LABEL), "")
            if label:
                private.append("which volumes are control and label")
        diffusion, is_private = read_diffusion(view, orientation)
        if is_private:
            private.append("its b-values or diffusion directions")
        if not component:
            component = _private_component(view)
            if component:
                private.append("which images are magnitude and phase")
    echo = Echo(
        time=view.number("EffectiveEchoTime", "EchoTime") or 0.0, number=view.number("EchoNumbers") or 0.0
    )
    return Coordinates(
        dimensions=view.numbers("DimensionIndexValues"),
        component=component,
        echo=echo,
        diffusion=diffusion,
        label=label,
        temporal_position=view.number("TemporalPositionIndex", "TemporalPositionIdentifier") or 0.0,
        heart_phase=_heart_phase(view),
        inversion_time=view.number("InversionTimes", "InversionTime") or 0.0,
        time=acquisition_time(view),
        trigger_time=view.number("TriggerTime") or 0.0,
        reference_time=view.number("FrameReferenceTime") or 0.0,
        acquisition=view.number("FrameAcquisitionNumber", "AcquisitionNumber") or 0.0,
        image_type=image_type,
        repetition=(view.number("FrameTime", "RepetitionTime") or 0.0) / 1000,
        private=tuple(private),
    )


def _component(terms: list[str]) -> int:
    """The index in `COMPONENTS` of the most specific term: a field map is also called real, for example."""
    return max(_COMPONENT_OF.get(term, 0) for term in terms)


def _private_component(view: Attributes) -> int:
    number = view.number(vendors.GE_COMPONENT)
    if number is not None and number in range(_COMPLEX_COMPONENTS):
        return int(number)
    return _component([view.text(vendors.PHILIPS_COMPONENT)])


def _heart_phase(view: Attributes) -> float:
    for keyword in "NominalCardiacTriggerDelayTime", "NominalPercentageOfCardiacPhase":
        if phase := view.number(keyword):
            return phase
    phase_count = view.number("CardiacNumberOfImages", "NumberOfTimeSlots") or 0
    if phase_count > 1:
        return view.number("TriggerTime") or 0.0
    return 0.0


def acquisition_time(view: Attributes) -> float:
    """The acquisition time in seconds since the year 1, so that a series may run past midnight."""
    date_time = view.text("FrameAcquisitionDateTime", "AcquisitionDateTime")
    day = date_time[:8] or view.text("AcquisitionDate")
    time = date_time[8:] or view.text("AcquisitionTime")
    return clock_seconds(day, time)


def clock_seconds(day: str, time: str) -> float:
    """A DA and a TM value (PS3.5 6.2) as seconds. 0 without a time."""
    match = _TIME.match(time)
    if match is None:
        return 0.0
    hours, minutes, seconds = map(float, match.groups(default="0"))
    try:
        days = date.fromisoformat(day.replace(".", "")).toordinal()
    except ValueError:
        days = 0
    return days * _DAY + hours * 3600 + minutes * 60 + seconds
