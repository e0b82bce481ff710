"""Update the functional groups (PS3.3 C.7.6.16) of an enhanced multi-frame image for its new pixels."""

from collections.abc import Sequence
from copy import deepcopy

from pydicom.dataset import Dataset

from ..headers import Attributes
from ..read.frame_headers import DicomFrame
from .derived_header import refresh_window, source_reference
from .new_series import NewSeries, code, item, remove
from .value_attributes import recoding_of, restate, restate_intensity

_WINDOW = "FrameVOILUTSequence"
_RESCALE = "PixelValueTransformationSequence"
# The standard has no code for filtering in general. Designators that start with 99 are private.
_FILTERING = ("99MEDFILTERS", "FILTER", "Image filtering")


def groups_of(dataset: Dataset, frames: Sequence[DicomFrame]) -> tuple[Dataset, list[Dataset]]:
    """The shared groups, and those of each of these frames."""
    view = Attributes(dataset)
    each = view.items("PerFrameFunctionalGroupsSequence")
    shared = next(iter(view.items("SharedFunctionalGroupsSequence")), Dataset())
    return shared, [each[frame.index] if each else Dataset() for frame in frames]


def derive_functional_groups(dataset: Dataset, series: NewSeries, frames: Sequence[DicomFrame]) -> None:
    """Keep the groups of `frames` only, and give each its source, rescale and window."""
    shared, per_frame = groups_of(dataset, frames)
    dataset.PerFrameFunctionalGroupsSequence, dataset.SharedFunctionalGroupsSequence = per_frame, [shared]
    if not series.rgb and not series.is_as_source:
        _prepare_value_groups(shared, per_frame, series, frames)

    manufacturer = Attributes(dataset).manufacturer
    has_palette = "RedPaletteColorLookupTableData" in dataset
    _mark_derived(dataset, has_palette or series.rgb)
    for groups, frame in zip([shared, *per_frame], [frames[0], *frames], strict=True):
        remove(groups, "DerivationImageSequence")
        restate(groups, series, frame, manufacturer)
        if "PixelIntensityRelationshipLUTSequence" in groups and not series.is_as_source:
            restate_intensity(groups, series, frame)
        for element in groups:
            if element.VR == "SQ" and element.value:
                _mark_derived(element.value[0], has_palette or series.rgb)
        view = Attributes(groups)
        for window in view.items(_WINDOW):
            refresh_window(window, series, frame)
        if not series.is_as_source:
            for rescale in view.items(_RESCALE):
                series.set_rescale(rescale, frame)
        if groups is not shared and (reference := source_reference(frame)):
            derivation = item(SourceImageSequence=reference, DerivationCodeSequence=code(*_FILTERING))
            groups.DerivationImageSequence = [derivation]
    _set_source_evidence(dataset, frames[0])


def _prepare_value_groups(
    shared: Dataset, per_frame: list[Dataset], series: NewSeries, frames: Sequence[DicomFrame]
) -> None:
    """Add the groups that the new values need, and stop sharing those that will differ between frames."""
    is_rescaled = not all(series.encoding_of(frame).is_identity for frame in frames)
    for keyword, is_needed in (_RESCALE, is_rescaled), (_WINDOW, not series.same_units):
        if is_needed and keyword not in shared and keyword not in per_frame[0]:
            shared.add_new(keyword, "SQ", [Dataset()])
    varying = []
    if len({frame.coordinates.component for frame in frames}) > 1:
        varying += [_RESCALE, _WINDOW]
    if len({recoding_of(series, frame) for frame in frames}) > 1:
        varying.append("RealWorldValueMappingSequence")
    for keyword in varying:
        if items := Attributes(shared).items(keyword):
            remove(shared, keyword)
            for groups in per_frame:
                groups.setdefault(keyword, deepcopy(items))


def _mark_derived(dataset: Dataset, may_be_colour: bool) -> None:
    if frame_type := Attributes(dataset).values("FrameType"):
        dataset.FrameType = ["DERIVED", *frame_type[1:]]
    if "PixelPresentation" in dataset and not may_be_colour:
        dataset.PixelPresentation = "MONOCHROME"


def _set_source_evidence(dataset: Dataset, frame: DicomFrame) -> None:
    """Set the Source Image Evidence Sequence, required if frames cite a source (PS3.3 C.8.13.2.1.2)."""
    remove(dataset, "SourceImageEvidenceSequence")
    instance = frame.instance
    if source_reference(frame):
        image = item(ReferencedSOPClassUID=instance.sop_class, ReferencedSOPInstanceUID=instance.sop_instance)
        series = item(SeriesInstanceUID=instance.series[0], ReferencedSOPSequence=[image])
        study = item(StudyInstanceUID=dataset.StudyInstanceUID, ReferencedSeriesSequence=[series])
        dataset.SourceImageEvidenceSequence = [study]
