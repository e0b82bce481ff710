"""b-values and diffusion directions, as FSL's two files and a NRRD's keys state them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...scan.model import Scan, frozen
from ..storage.errors import Unreadable
from ..storage.text_files import decoded

UNWEIGHTED = 50  # s/mm². Up to this b-value a volume needs no direction, as in DIPY.

_SEPARATORS = re.compile(r"""[;|\[\]"']""")
_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d?,\d00(?![\d.,])")  # As a spreadsheet may show 1000.
_NRRD_B_VALUE = b"DWMRI_b-value"
_OUR_B_VALUES = b"napari-medfilters b-values"  # For those without a direction, which DWMRI takes for 0.
_NRRD_GRADIENT = re.compile(rb"DWMRI_gradient_(\d+)")


class Gradients(NamedTuple):
    """b-values and directions, in the form of `Scan.bvals` and `Scan.bvecs`."""

    bvals: NDArray | None = None
    bvecs: NDArray | None = None


def _fsl_axes(affine: NDArray) -> NDArray:
    """FSL's bvec axes as columns in patient coordinates: the voxel axes, with x flipped if right-handed."""
    axes, lengths = np.linalg.qr(affine[:3, 2::-1])  # Without a gantry's tilt.
    axes = axes * np.sign(np.diag(lengths))
    return axes * [-np.sign(np.linalg.det(axes)), 1, 1]


def _rows(text: str, decimal_comma: bool = False) -> list[list[float]]:
    """The numbers in each line that has any, apart from comments."""
    rows = []
    for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").splitlines(), 1):
        line = line.partition("#")[0].replace(",", "." if decimal_comma else " ")
        try:
            rows.append([float(word) for word in _SEPARATORS.sub(" ", line).split()])
        except ValueError:
            raise Unreadable(f"line {number} holds more than numbers; start a comment with #") from None
    return [row for row in rows if row]


def _table(content: bytes, count: int) -> list[list[float]]:
    """The rows of a table of `count` numbers. That count tells whether commas part or belong to numbers."""
    text = decoded(content)
    rows = _rows(text)
    if sum(map(len, rows)) > count:
        with suppress(Unreadable):
            if sum(map(len, other := _rows(text, decimal_comma=True))) == count:
                return other
    if (held := sum(map(len, rows))) != count:
        raise Unreadable(f"it holds {held} numbers, and the image needs {count}")
    return rows


def _line(numbers: Iterable[float]) -> bytes:
    return " ".join(f"{round(number, 8) + 0.0:.8g}" for number in numbers).encode()


def _directions(vectors: NDArray, bvals: NDArray) -> NDArray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    has_one = np.isfinite(lengths) & (lengths > 0) & (bvals[:, None] > 0)
    return frozen(np.divide(vectors, lengths, out=np.zeros_like(vectors), where=has_one) + 0.0)


def fsl_b_values(content: bytes, volumes: int) -> NDArray:
    """The b-values in a .bval file."""
    bvals = np.concatenate(_table(content, volumes))
    if not (np.isfinite(bvals) & (bvals >= 0)).all():
        raise Unreadable("a b-value is negative or not a number")
    if (grouped := _THOUSANDS.search(decoded(content))) and np.any((bvals > 0) & (bvals < 100)):
        raise Unreadable(f"{grouped[0]} may be in thousands or have decimals; write it as 1000 or 1.0")
    return frozen(bvals)


def fsl_directions(content: bytes, bvals: NDArray | None, affine: NDArray | None) -> NDArray:
    """The directions in a .bvec file, in the form of `Scan.bvecs`."""
    if bvals is None:
        raise Unreadable("there are no b-values to go with it")
    if affine is None:
        raise Unreadable("the image's place in the patient is unknown")
    rows = _table(content, 3 * len(bvals))
    if {len(row) for row in rows} not in ({len(bvals)}, {3}):
        raise Unreadable("it needs three rows, or three columns")
    vectors = np.transpose(rows) if len(rows) == 3 else np.array(rows)
    with np.errstate(all="ignore"):
        return _directions(np.nan_to_num(vectors) @ _fsl_axes(affine).T, bvals)


def trace_volumes(scan: Scan) -> NDArray:
    """Whether each volume is weighted but has no direction, as the mean over directions that scanners add."""
    if scan.bvals is None or scan.bvecs is None:
        return np.zeros(0, bool)
    return (scan.bvals > UNWEIGHTED) & ~scan.bvecs.any(axis=1)


def as_fsl(like: Scan) -> dict[str, bytes]:
    """The content of the scan's .bval and .bvec sidecars, by suffix."""
    sidecars = {}
    if like.bvals is not None:
        sidecars[".bval"] = _line(like.bvals) + b"\n"
    if like.bvecs is not None and like.affine is not None:
        sidecars[".bvec"] = b"".join(_line(row) + b"\n" for row in (like.bvecs @ _fsl_axes(like.affine)).T)
    return sidecars


def from_nrrd(lines: Iterable[bytes], volumes: int, to_patient: NDArray | None) -> Gradients:
    """The gradients in NA-MIC's DWMRI keys. Squared lengths scale the b-value; a missing vector repeats."""
    keys = {key: value for key, _, value in (line.partition(b":=") for line in lines)}
    stated = {int(match[1]): value for key, value in keys.items() if (match := _NRRD_GRADIENT.fullmatch(key))}
    with suppress(KeyError, ValueError, Unreadable):
        rows = [stated[0]]
        for number in range(1, volumes):
            rows.append(stated.get(number, rows[-1]))
        vectors = np.array(_rows(decoded(b"\n".join(rows)))).reshape(volumes, 3)
        squares = (vectors**2).sum(axis=1)
        bvals = (float(keys[_NRRD_B_VALUE]) * squares / (squares.max() or 1)).round(2)
        if _OUR_B_VALUES in keys:
            (exact,) = _rows(decoded(keys[_OUR_B_VALUES]))
            bvals = np.where(squares > 0, bvals, np.reshape(exact, volumes))
        if max(stated) < volumes and (np.isfinite(bvals) & (bvals >= 0)).all():
            bvecs = None if to_patient is None else _directions(vectors @ to_patient.T, bvals)
            return Gradients(frozen(bvals), bvecs)
    return Gradients()


def as_nrrd(like: Scan) -> list[bytes]:
    """The DWMRI header lines for a NRRD in LPS space. None, unless it is one series with directions."""
    bvals, bvecs = like.bvals, like.bvecs
    if bvals is None or not bvals.any():
        return []
    is_series = like.affine is not None and len(like.axis_labels) - len(like.spacing) == 1
    if bvecs is None or not is_series or trace_volumes(like).any() or not bvecs.any():
        return []
    vectors = bvecs * np.sqrt(bvals / bvals.max())[:, None]
    return [
        b"measurement frame: (1,0,0) (0,1,0) (0,0,1)",
        b"modality:=DWMRI",
        _NRRD_B_VALUE + b":=" + _line([bvals.max()]),
        *(b"DWMRI_gradient_%04d:=" % number + _line(vector) for number, vector in enumerate(vectors)),
        *([_OUR_B_VALUES + b":=" + _line(bvals)] if bvals[~bvecs.any(axis=1)].any() else []),
    ]
