"""Bring the functional groups of an enhanced multi-frame image into line with its new pixels."""

from collections.abc import Sequence

from pydicom.dataset import Dataset

from ..headers import Attributes
from ..read.frame_headers import Frame
from .derived_header import code, refresh_window, source_reference
from .new_series import NewSeries, item, remove

_RESCALE = "PixelValueTransformationSequence"
# The standard has no code for filtering in general. Designators that start with 99 are private.
_FILTERING = ("99MEDFILTERS", "FILTER", "Image filtering")


def derive_functional_groups(dataset: Dataset, series: NewSeries, frames: Sequence[Frame]) -> None:
    """Keep the groups of `frames` only, and give each its source, rescale and window."""
    source_groups = Attributes(dataset).items("PerFrameFunctionalGroupsSequence")
    per_frame = [source_groups[frame.index] if source_groups else Dataset() for frame in frames]
    shared = next(iter(Attributes(dataset).items("SharedFunctionalGroupsSequence")), Dataset())
    dataset.PerFrameFunctionalGroupsSequence, dataset.SharedFunctionalGroupsSequence = per_frame, [shared]
    had_rescale = _RESCALE in shared or _RESCALE in per_frame[0]
    had_window = "FrameVOILUTSequence" in shared or "FrameVOILUTSequence" in per_frame[0]

    _mark_derived(dataset, series)
    for groups, frame in zip([shared, *per_frame], [frames[0], *frames], strict=True):
        remove(groups, _RESCALE, "RealWorldValueMappingSequence", "DerivationImageSequence")
        for element in groups:
            if element.VR == "SQ" and element.value:
                _mark_derived(element.value[0], series)
        for window in Attributes(groups).items("FrameVOILUTSequence"):
            refresh_window(window, series, frame)
        if groups is not shared and (reference := source_reference(frame)):
            filtering = code(*_FILTERING)
            groups.DerivationImageSequence = [
                item(SourceImageSequence=reference, DerivationCodeSequence=filtering)
            ]

    if not series.rgb:
        if had_rescale or not series.encoding.is_identity:
            shared.PixelValueTransformationSequence = [Dataset()]
            series.set_rescale(shared.PixelValueTransformationSequence[0])
        if not had_window and not series.same_units:
            shared.FrameVOILUTSequence = [Dataset()]
            series.set_window(shared.FrameVOILUTSequence[0])
    _cite_evidence(dataset, frames[0])


def _mark_derived(dataset: Dataset, series: NewSeries) -> None:
    if frame_type := Attributes(dataset).values("FrameType"):
        dataset.FrameType = ["DERIVED", *frame_type[1:]]
    if "PixelPresentation" in dataset and not series.rgb:
        dataset.PixelPresentation = "MONOCHROME"  # A supplemental palette maps the old stored values.


def _cite_evidence(dataset: Dataset, frame: Frame) -> None:
    """List the source, as an image whose frames refer to it must."""
    remove(dataset, "SourceImageEvidenceSequence")
    instance = frame.instance
    if source_reference(frame):
        image = item(ReferencedSOPClassUID=instance.sop_class, ReferencedSOPInstanceUID=instance.sop_instance)
        series = item(SeriesInstanceUID=instance.series[0], ReferencedSOPSequence=[image])
        dataset.SourceImageEvidenceSequence = [
            item(StudyInstanceUID=dataset.StudyInstanceUID, ReferencedSeriesSequence=[series])
        ]
