"""Find what kind of image a scan is: from its header, else from its values, else from its name."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..core.engine.arrays import is_lazy
from ..core.engine.image_kinds import Kind
from .label_maps import as_one_number, holds_labels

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


_LABEL_NAME = re.compile(r"mask|label|seg|parc|atlas|ribbon|(?<![a-z])(rois?|gt)(?![a-z])", re.IGNORECASE)
# Public data sets name a mask as its image, and tell them apart by folder, such as nnU-Net's labelsTr.
_LABEL_FOLDER = re.compile(r"(mask|label|seg|segmentation)s?(Tr|Ts)?", re.IGNORECASE)
_MAP_NAMES = (
    _words("[ztf]stat", "zfstat", "tfce", "(var)?cope", "spm[tf]", r"(beta|con|ess)_\d{4}", "resms"),
    _words(
        "e?adc", "colfa", r"(?:fa|md)(?![\W_]?\d)", r"dti\w*_([arl]d|[lv][123]|mo)", "r?cb[fv]", "mtt", "tmax"
    ),
    _words(
        r"([tr][12](star|rho|s)?|[ztp]|b[01]|[tr]b1|m0|s0|pd|chi|mwf|mtv|prob|stat)[_ -]?map",
        "mtr",
        "mtsat",
        "qsm",
    ),
    _words("probseg", r"pve_\d", "probability", "jacobian", r"\d?(inverse)?warp", "displacement", "rt_?dose"),
    re.compile(r"^[smwr]{0,3}c[1-6][A-Za-z]{1,}|^dose$|_fieldmap$"),  # SPM's tissue classes come first.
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
_LOOKED_AT, _KEPT = 32, 5  # Budgets: the slices that are read at most, and those that are judged.


def identified(scan: Scan, reads_pixels: bool = True) -> Scan:
    """The scan with its kind, and that of each volume if they differ."""
    components = np.asarray(scan.coordinates.get("component", ""))
    kinds = np.vectorize(_component_kind, otypes=[object])(components)
    if len(set(kinds.flat)) == 1:
        return replace(scan, kind=kinds.flat[0] or _kind_of(scan, reads_pixels))
    kind: Kind = "mr" if "" in kinds else "map"
    kinds = np.where(kinds == "", kind, kinds)
    kinds = kinds.reshape(kinds.shape + (1,) * (scan.data.ndim - kinds.ndim))
    return replace(scan, kind=kind, details=replace(scan.details, volume_kinds=kinds))


def may_be_pictured(scan: Scan) -> bool:
    """Whether a report may show the scan, because it can be taken to hold no text."""
    is_derived = "DERIVED" in scan.details.image_type[:1]
    is_plain = not (scan.rgb or scan.details.may_show_text or is_derived)
    return is_plain and scan.kind in ("ct", "mr", "phase", "emission")


def has_label_name(scan: Scan) -> bool:
    in_folder = bool(scan.files) and _LABEL_FOLDER.fullmatch(scan.files[0].parent.name)
    return bool(in_folder or _LABEL_NAME.search(scan.name))


def _component_kind(component: str) -> str:
    if component == "phase":
        return "phase"
    return "map" if component.endswith((" map", " fraction")) else ""


def _kind_of(scan: Scan, reads_pixels: bool) -> Kind:
    if kind := _stated_kind(scan):
        return kind
    acquired = _acquired_kind(scan)
    if acquired and "ORIGINAL" in scan.details.image_type[:1] and not has_label_name(scan):
        return acquired
    shown = _kind_by_values(scan) if reads_pixels else None
    if shown == "labels" and (acquired != "emission" or has_label_name(scan)):
        return "labels"
    if any(pattern.search(scan.name) for pattern in _MAP_NAMES) and shown != "ct":
        return "map"
    named = (kind for kind, pattern in _SCAN_NAMES.items() if pattern.search(scan.name))
    return acquired or shown or next(named, "unknown")


def _stated_kind(scan: Scan) -> Kind | None:
    """The kind, if the header says what the values mean."""
    details = scan.details
    if details.stated_kind:
        return details.stated_kind
    if scan.name.endswith("_dseg"):
        return "labels"
    if details.is_vector or any(map(_MAP_TYPES.fullmatch, details.image_type[2:])):
        return "map"
    if details.image_type and _SCREEN_WORDS.search(" ".join([scan.name, *details.image_type])):
        return "screenshot"
    by_units = _kind_by_units(scan)
    return by_units if by_units in ("map", "phase") else None


def _kind_by_units(scan: Scan) -> Kind | None:
    return next((kind for kind, units in _UNITS.items() if re.fullmatch(units, scan.units.lower())), None)


def _acquired_kind(scan: Scan) -> Kind | None:
    """The kind of the scanner. A mask or map that was made of its image may have inherited that."""
    return next((kind for kind, names in _MODALITIES.items() if scan.modality in names), _kind_by_units(scan))


def _kind_by_values(scan: Scan) -> Kind | None:
    planes: list[NDArray] = []
    is_named = has_label_name(scan)
    for plane in _slices(scan):
        if _is_blank(plane):
            continue
        if not planes and _shows_air_and_tissue(plane):
            return "ct"
        planes.append(plane)
        if not holds_labels([plane], is_named=True) and np.count_nonzero(plane) > plane.size * _LEAST_SHARE:
            return None  # So a scan costs one slice.
        if len(planes) == _KEPT:
            break
    if not planes:  # A small mask may lie between the slices of a lazy scan that were read.
        return "labels" if is_named or (is_lazy(scan.data) and _slice_count(scan) > _LOOKED_AT) else None
    return "labels" if holds_labels(planes, is_named) else None


def _slice_count(scan: Scan) -> int:
    labels = scan.axis_labels
    return scan.data.shape[len(labels) - 3] if labels[-3:-2] == ("z",) else 1


def _slices(scan: Scan) -> Iterator[NDArray]:
    """The first volume's stored planes, from the middle one to ever closer ones. Colours become numbers."""
    count, leading = _slice_count(scan), len(scan.axis_labels) - 2
    halvings = range(1, count.bit_length() + 2)
    places = list(
        dict.fromkeys(count * odd >> level for level in halvings for odd in range(1, 1 << level, 2))
    )
    for place in places[:_LOOKED_AT] if is_lazy(scan.data) else places:
        index = (0,) * (leading - 1) + (place,) if leading else ()
        plane: Any = scan.data[index]
        if is_lazy(plane):
            plane = plane.compute(scheduler="synchronous")
        yield as_one_number(plane) if scan.rgb else plane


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
    return min(air, share(*_TISSUE_HU)) >= _LEAST_SHARE and share(*_BELOW_AIR_HU) < air / 10
