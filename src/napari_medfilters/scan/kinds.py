"""Find what kind of image a scan is: from its header, else from its values, else from its name."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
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
_LOOKED_AT, _KEPT = 32, 5  # Budgets: the slices that are read at most, and those that are judged.


def identified(scan: Scan, reads_pixels: bool = True) -> Scan:
    """The scan with its kind, and that of each volume if they differ.

    Without `reads_pixels`, a header that calls the image original is believed.
    """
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
    is_derived = "DERIVED" in scan.details.image_type[:1] or bool(scan.details.record)
    is_plain = not (scan.rgb or scan.details.may_show_text or is_derived)
    return is_plain and scan.kind in ("ct", "mr", "phase", "emission")


def has_label_name(scan: Scan) -> bool:
    in_folder = bool(scan.files) and _LABEL_FOLDER.fullmatch(scan.files[0].parent.name)
    return bool(in_folder or _LABEL_NAME.search(_telling_name(scan)))


def _telling_name(scan: Scan) -> str:
    """In a BIDS name, only the suffix tells what the image is."""
    return _ENTITY.sub("", scan.name) if scan.name.startswith("sub-") else scan.name


def _component_kind(component: str) -> str:
    if component == "phase":
        return "phase"
    return "map" if component.endswith((" map", " fraction")) else ""


def _kind_of(scan: Scan, reads_pixels: bool) -> Kind:
    if kind := _stated_kind(scan):
        return kind
    acquired = _acquired_kind(scan)
    if acquired and "ORIGINAL" in scan.details.image_type[:1] and not reads_pixels:
        return acquired
    shown = _kind_by_values(scan) if reads_pixels else None
    if shown == "labels" and (acquired != "emission" or has_label_name(scan)):
        return "labels"
    if any(pattern.search(_telling_name(scan)) for pattern in _MAP_NAMES) and shown != "ct":
        return "map"
    named = (kind for kind, pattern in _SCAN_NAMES.items() if pattern.search(scan.name))
    return acquired or shown or next(named, "unknown")


def _stated_kind(scan: Scan) -> Kind | None:
    """The kind, if the header says what the values mean."""
    details = scan.details
    if details.stated_kind:
        return details.stated_kind
    if scan.modality == "SEG" or scan.name.endswith("_dseg"):
        return "labels"
    if (
        scan.modality == "RTDOSE"
        or details.is_vector
        or any(map(_MAP_TYPES.fullmatch, details.image_type[2:]))
    ):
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
        if is_plainly_a_scan(plane):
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
    """Each volume's planes, from the middle one to ever closer ones. Colours become numbers."""
    count, leading = _slice_count(scan), len(scan.axis_labels) - 2
    halvings = range(1, count.bit_length() + 2)
    places = list(
        dict.fromkeys(count * odd >> level for level in halvings for odd in range(1, 1 << level, 2))
    )
    places = places[:_LOOKED_AT] if is_lazy(scan.data) else places
    volumes = scan.data.shape[: leading - 1 if count > 1 else leading]
    numbers = range(math.prod(volumes))
    for number, place in product(numbers[:1] if is_lazy(scan.data) else numbers, places):
        index: Any = (*np.unravel_index(number, volumes), place)[:leading]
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
