"""Find what kind of image a scan is: from its header, else from its values, else from its name."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..core.engine.arrays import is_lazy
from ..core.engine.image_kinds import Kind
from .label_maps import as_one_number, holds_labels, is_plainly_a_scan

if TYPE_CHECKING:
    from .model import Scan

KIND_NAMES: dict[Kind, str] = {
    "mr": "an MR image",
    "ct": "a CT",
    "emission": "an emission image",
    "xray": "an X-ray image",
    "ultrasound": "an ultrasound image",
    "phase": "a phase image",
    "map": "a quantitative map",
    "screenshot": "a screenshot",
    "labels": "a label map",
    "unknown": "of unknown kind",
}

_MODALITIES: dict[Kind, tuple[str, ...]] = {  # PS3.3 C.7.3.1.1.1.
    "mr": ("MR",),
    "ct": ("CT",),
    "emission": ("PT", "NM", "PET"),
    "xray": ("CR", "DX", "MG", "RF", "RG", "XA", "IO", "PX", "RTIMAGE", "BMD"),
    "ultrasound": ("US", "IVUS"),
}
_UNITS: dict[Kind, str] = {
    "ct": r"hu",
    "emission": r"[km]?bq/?(ml|cc)|suv\w*|g/?ml",
    "phase": r"rad",
    "map": r"m?s|1/s|hz|rad/s|c?gy|ppm|%|percent|.*m\^?[2²]/m?s.*|ml/.*",
}
_MAP_TYPES = re.compile(  # Terms of Image Type, by PS3.3 C.8.16.1 and by the makers.
    r"(.*[ _])?(E?ADC|FA|EXP|COLFA|TENSOR|R?CB[FV]|R?MTT|TTP|TMAX|T_?TEST|Z_SCORE|QUANTITY|\w*MAP)([ _].*)?"
)
_SCREEN_WORDS = re.compile(
    r"screen ?(save|shot|cap)|snapshot|exam summary|dose (report|record|info)|patient protocol", re.IGNORECASE
)


def _words(*patterns: str) -> re.Pattern[str]:
    """Matches any of these between two characters that are no letters, in either case."""
    return re.compile(rf"(?<![a-z])({'|'.join(patterns)})(?![a-z])", re.IGNORECASE)


_LABEL_NAME = re.compile(
    r"mask(?!ed)|label|seg|parc|atlas|ribbon|atropos|annot|(?<![a-z])(rois?|gt)(?![a-z])", re.IGNORECASE
)
_ENTITY = re.compile(r"(^|_)[a-z]+-[a-zA-Z0-9+]+(?=_)")  # As BIDS has them, such as task-probability.
# Public data sets name a mask as its image, and tell them apart by folder, such as nnU-Net's labelsTr.
_LABEL_FOLDER = re.compile(r"(mask|label|seg|segmentation)s?(Tr|Ts)?", re.IGNORECASE)
_MAP_NAMES = (
    # Statistics, by FSL and SPM.
    _words("z?[ztf]stat", "tfce", "(var)?cope", "sigmasquareds", "melodic_ic", "spm[tf]", "resms"),
    _words(r"^pe\d+$", r"(beta|con|ess)_\d{4}"),
    # Diffusion and perfusion. A number right after FA is a flip angle, and AD may be a diagnosis.
    _words("[ed]?adc(map)?", "apparent diffusion", r"fractional aniso\w*", "colfa", "(wm)?fod"),
    _words(r"(fa|md|rd)(?![\W_]?\d+(deg|_|$))", r"dti\w*_(fa|[amrl]d|[lv][123]|mo)"),
    _words("r?cb[fv]", "mtt", "tmax", "perfusion_calib", "suvr"),
    # Relaxation and fields.
    _words(r"([tr][12](star|rho|s)?|[ztp]|b[01]|[tr]b1|m0|s0|pd|chi|mwf|mtr|mtv|prob|stat)[_ -]?map"),
    _words("r2star", "mtsat", "qsm", "fieldmap$"),
    # Tissue classes, registration and dose.
    _words("probseg", r"pve_\d", "probability", r"\w*posteriors?\d+", "corticalthickness"),
    _words("(log)?jacobian", "(inverse)?warp", "displacement", "rt_?dose", r"^dose[\d_]*$"),
    re.compile(r"^([smwr]{0,3}c[1-6]|m?wp[1-3])(?!_?(?i:spine|vert))_?[A-Za-z]|^i?y_"),  # By SPM and CAT.
)
# The suffixes of BIDS, and other usual words. The first that is found counts.
_SCAN_NAMES: dict[Kind, re.Pattern[str]] = {
    "emission": _words("pet", "spect", "suv"),
    "xray": _words("x[_ -]?ray", "cxr", "radiograph", "mammo(gram)?"),
    "ultrasound": _words("ultrasound"),
    "ct": _words("ct", "cbct", "cta"),
    "mr": _words(
        "mri?",
        r"t[12](w|ce|star|starw)?(?!\d)",
        "pdw",
        "flair",
        "dwi",
        "dti",
        "bold",
        "sbref",
        "asl",
        "mprage",
    ),
}

_AIR_HU = -1100, -900
_BELOW_AIR_HU = -1450, -1200  # Noise does not reach so low, and padding lies lower.
_TISSUE_HU = -200, 200
_LEAST_SHARE = 0.01  # Of a CT's slice, for each of air and tissue.
# Budgets.
_MOST_SLICES_READ = 32  # Of a lazy scan.
_MOST_SLICES_JUDGED = 5


def identified(scan: Scan, reads_pixels: bool = True) -> Scan:
    """The scan with its kind, and that of each volume if they differ.

    Without `reads_pixels`, a header that calls the image original is believed.
    """
    components = np.asarray(scan.coordinates.get("component", ""))
    kinds = np.vectorize(_component_kind, otypes=[object])(components)
    if len(set(kinds.flat)) == 1:
        return replace(scan, kind=kinds.flat[0] or _kind_of(scan, reads_pixels))

    # Components are MR's, so a volume that is neither phase nor map is an MR image.
    is_image = kinds == ""
    kind: Kind = "mr" if is_image.any() else "map"
    kinds = np.where(is_image, kind, kinds)
    missing_axes = scan.data.ndim - kinds.ndim
    kinds = kinds.reshape(kinds.shape + (1,) * missing_axes)
    return replace(scan, kind=kind, details=replace(scan.details, volume_kinds=kinds))


def may_be_pictured(scan: Scan) -> bool:
    """Whether a report may show the scan, because it can be taken to hold no text."""
    is_derived = _origin(scan) == "DERIVED" or bool(scan.details.record)
    if is_derived or scan.rgb or scan.details.may_show_text:
        return False
    return scan.kind in ("ct", "mr", "phase", "emission")


def has_label_name(scan: Scan) -> bool:
    if scan.files and _LABEL_FOLDER.fullmatch(scan.files[0].parent.name):
        return True
    return bool(_LABEL_NAME.search(_telling_name(scan)))


def _origin(scan: Scan) -> str:
    """The first term of Image Type, which is ORIGINAL or DERIVED. Empty if there is none."""
    if not scan.details.image_type:
        return ""
    return scan.details.image_type[0]


def _telling_name(scan: Scan) -> str:
    """In a BIDS name, only the suffix tells what the image is."""
    if scan.name.startswith("sub-"):
        return _ENTITY.sub("", scan.name)
    return scan.name


def _component_kind(component: str) -> str:
    if component == "phase":
        return "phase"
    if component.endswith((" map", " fraction")):
        return "map"
    return ""


def _kind_of(scan: Scan, reads_pixels: bool) -> Kind:
    stated = _stated_kind(scan)
    if stated:
        return stated

    acquired = _acquired_kind(scan)
    shown = None
    if reads_pixels:
        shown = _kind_by_values(scan)
    elif acquired and _origin(scan) == "ORIGINAL":
        return acquired

    if shown == "labels" and (acquired != "emission" or has_label_name(scan)):
        return "labels"
    if shown != "ct" and _has_map_name(scan):
        return "map"
    if acquired:
        return acquired
    if shown:
        return shown
    return _kind_by_name(scan)


def _stated_kind(scan: Scan) -> Kind | None:
    """The kind, if the header says what the values mean."""
    details = scan.details
    if details.stated_kind:
        return details.stated_kind
    if scan.modality == "SEG" or scan.name.endswith("_dseg"):
        return "labels"
    has_map_type = any(_MAP_TYPES.fullmatch(term) for term in details.image_type[2:])
    if scan.modality == "RTDOSE" or details.is_vector or has_map_type:
        return "map"
    if details.image_type and _SCREEN_WORDS.search(" ".join([scan.name, *details.image_type])):
        return "screenshot"
    by_units = _kind_by_units(scan)
    if by_units in ("map", "phase"):
        return by_units
    return None


def _acquired_kind(scan: Scan) -> Kind | None:
    """The kind of the scanner. A mask or map that was made of its image may have inherited that."""
    for kind, modalities in _MODALITIES.items():
        if scan.modality in modalities:
            return kind
    return _kind_by_units(scan)


def _kind_by_units(scan: Scan) -> Kind | None:
    for kind, pattern in _UNITS.items():
        if re.fullmatch(pattern, scan.units.lower()):
            return kind
    return None


def _has_map_name(scan: Scan) -> bool:
    name = _telling_name(scan)
    return any(pattern.search(name) for pattern in _MAP_NAMES)


def _kind_by_name(scan: Scan) -> Kind:
    for kind, pattern in _SCAN_NAMES.items():
        if pattern.search(scan.name):
            return kind
    return "unknown"


def _kind_by_values(scan: Scan) -> Kind | None:
    planes: list[NDArray] = []
    for plane in _slices(scan):
        if _is_blank(plane):
            continue
        if not planes and _shows_air_and_tissue(plane):
            return "ct"
        if is_plainly_a_scan(plane):
            return None  # So a scan costs one slice.
        planes.append(plane)
        if len(planes) == _MOST_SLICES_JUDGED:
            break

    is_named = has_label_name(scan)
    if planes:
        is_label_map = holds_labels(planes, is_named)
    else:
        # A small mask may lie between the slices of a lazy scan that were read.
        has_unread_slices = is_lazy(scan.data) and _slice_count(scan) > _MOST_SLICES_READ
        is_label_map = is_named or has_unread_slices
    return "labels" if is_label_map else None


def _slice_count(scan: Scan) -> int:
    axis = len(scan.axis_labels) - 3
    if axis >= 0 and scan.axis_labels[axis] == "z":
        return scan.data.shape[axis]
    return 1


def _slices(scan: Scan) -> Iterator[NDArray]:
    """Each volume's planes, from the middle one to ever closer ones. Colours become numbers."""
    for index in _slice_indices(scan):
        plane: Any = scan.data[index]
        if is_lazy(plane):
            plane = plane.compute(scheduler="synchronous")
        if scan.rgb:
            plane = as_one_number(plane)
        yield plane


def _slice_indices(scan: Scan) -> Iterator[tuple[int, ...]]:
    """Of a lazy scan, only some slices of the first volume."""
    leading_shape = scan.data.shape[: len(scan.axis_labels) - 2]
    count = _slice_count(scan)
    indices: Iterator[tuple[int, ...]]
    if count > 1:
        volumes = np.ndindex(leading_shape[:-1])
        places = _coarse_to_fine(count)
        indices = ((*volume, place) for volume in volumes for place in places)
    else:
        indices = np.ndindex(leading_shape)
    if is_lazy(scan.data):
        return islice(indices, min(count, _MOST_SLICES_READ))
    return indices


def _coarse_to_fine(count: int) -> list[int]:
    """All numbers below `count`: that at a half, those at the other quarters, the other eighths and so on."""
    places = []
    for halvings in range(1, count.bit_length() + 2):
        parts = 2**halvings
        places += [count * odd // parts for odd in range(1, parts, 2)]
    return list(dict.fromkeys(places))


def _is_blank(plane: NDArray) -> bool:
    if plane.dtype.kind == "f":
        plane = np.nan_to_num(plane)
    return bool(plane.min() == plane.max())


def _shows_air_and_tissue(plane: NDArray) -> bool:
    def share(low: float, high: float) -> float:
        return np.count_nonzero((plane >= low) & (plane <= high)) / plane.size

    if plane.dtype.kind in "ub":
        return False
    air = share(*_AIR_HU)
    tissue = share(*_TISSUE_HU)
    if min(air, tissue) < _LEAST_SHARE:
        return False
    return share(*_BELOW_AIR_HU) < air / 10
