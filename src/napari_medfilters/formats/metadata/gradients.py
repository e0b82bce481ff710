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
    axes, triangle = np.linalg.qr(affine[:3, 2::-1])  # Without a gantry's tilt.
    axes = axes * np.sign(np.diag(triangle))
    handedness = np.sign(np.linalg.det(axes))
    return axes * [-handedness, 1, 1]


def _rows(text: str, decimal_comma: bool = False) -> list[list[float]]:
    """The numbers in each line that has any, apart from comments."""
    lines = text.replace("\N{MINUS SIGN}", "-").splitlines()
    rows = []
    for number, line in enumerate(lines, 1):
        line, _, _comment = line.partition("#")
        line = line.replace(",", "." if decimal_comma else " ")
        words = _SEPARATORS.sub(" ", line).split()
        try:
            row = [float(word) for word in words]
        except ValueError:
            raise Unreadable(f"line {number} holds more than numbers; start a comment with #") from None
        if row:
            rows.append(row)
    return rows


def _table(content: bytes, count: int) -> list[list[float]]:
    """The rows of a table of `count` numbers. That count tells whether commas part or belong to numbers."""
    text = decoded(content)
    rows = _rows(text)
    held = sum(map(len, rows))
    if held == count:
        return rows
    if held > count:
        with suppress(Unreadable):
            rows = _rows(text, decimal_comma=True)
            if sum(map(len, rows)) == count:
                return rows
    raise Unreadable(f"it holds {held} numbers, and the image needs {count}")


def _line(numbers: Iterable[float]) -> bytes:
    # Adding 0.0 turns -0.0 into 0.0.
    return " ".join(f"{round(number, 8) + 0.0:.8g}" for number in numbers).encode()


def _directions(vectors: NDArray, bvals: NDArray) -> NDArray:
    """Unit vectors, and zeros for the volumes that have no direction."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    has_one = np.isfinite(lengths) & (lengths > 0) & (bvals[:, None] > 0)
    directions = np.divide(vectors, lengths, out=np.zeros_like(vectors), where=has_one)
    return frozen(directions + 0.0)


def _are_b_values(bvals: NDArray) -> bool:
    return bool(np.all(np.isfinite(bvals) & (bvals >= 0)))


def fsl_b_values(content: bytes, volumes: int) -> NDArray:
    """The b-values in a .bval file."""
    bvals = np.concatenate(_table(content, volumes))
    if not _are_b_values(bvals):
        raise Unreadable("a b-value is negative or not a number")
    grouped = _THOUSANDS.search(decoded(content))
    has_small_values = np.any((bvals > 0) & (bvals < 100))
    if grouped and has_small_values:
        raise Unreadable(f"{grouped[0]} may be in thousands or have decimals; write it as 1000 or 1.0")
    return frozen(bvals)


def fsl_directions(content: bytes, bvals: NDArray | None, affine: NDArray | None) -> NDArray:
    """The directions in a .bvec file, in the form of `Scan.bvecs`."""
    if bvals is None:
        raise Unreadable("there are no b-values to go with it")
    if affine is None:
        raise Unreadable("the image's place in the patient is unknown")
    rows = _table(content, 3 * len(bvals))
    row_lengths = {len(row) for row in rows}
    if row_lengths not in ({len(bvals)}, {3}):
        raise Unreadable("it needs three rows, or three columns")
    vectors = np.transpose(rows) if len(rows) == 3 else np.array(rows)
    with np.errstate(all="ignore"):
        in_patient = np.nan_to_num(vectors) @ _fsl_axes(affine).T
        return _directions(in_patient, bvals)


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
        vectors = like.bvecs @ _fsl_axes(like.affine)
        sidecars[".bvec"] = b"".join(_line(row) + b"\n" for row in vectors.T)
    return sidecars


def from_nrrd(lines: Iterable[bytes], volumes: int, to_patient: NDArray | None) -> Gradients:
    """The gradients in NA-MIC's DWMRI keys. There are none if a key is missing or damaged."""
    keys = {}
    for line in lines:
        key, _, value = line.partition(b":=")
        keys[key] = value
    try:
        vectors = _nrrd_vectors(keys, volumes)
        bvals = _nrrd_b_values(keys, vectors)
    except (KeyError, ValueError, Unreadable):
        return Gradients()
    if not _are_b_values(bvals):
        return Gradients()
    if to_patient is None:
        return Gradients(frozen(bvals))
    return Gradients(frozen(bvals), _directions(vectors @ to_patient.T, bvals))


def _nrrd_vectors(keys: dict[bytes, bytes], volumes: int) -> NDArray:
    """A vector for each volume. A missing one repeats the one before."""
    stated = {}
    for key, value in keys.items():
        match = _NRRD_GRADIENT.fullmatch(key)
        if match:
            stated[int(match[1])] = value
    lines = [stated[0]]
    if max(stated) >= volumes:
        raise Unreadable("it has more gradients than volumes")
    for number in range(1, volumes):
        lines.append(stated.get(number, lines[-1]))
    rows = _rows(decoded(b"\n".join(lines)))
    return np.array(rows).reshape(volumes, 3)


def _nrrd_b_values(keys: dict[bytes, bytes], vectors: NDArray) -> NDArray:
    """The stated b-value is that of the longest vector. Squared lengths scale it for the others."""
    squares = (vectors**2).sum(axis=1)
    bvals = float(keys[_NRRD_B_VALUE]) * squares
    if squares.any():
        bvals /= squares.max()
    bvals = bvals.round(2)
    if _OUR_B_VALUES in keys:
        (exact,) = _rows(decoded(keys[_OUR_B_VALUES]))
        bvals = np.where(squares > 0, bvals, np.reshape(exact, len(vectors)))
    return bvals


def as_nrrd(like: Scan) -> list[bytes]:
    """The DWMRI header lines for a NRRD in LPS space. None, unless it is one series with directions."""
    bvals = like.bvals
    bvecs = like.bvecs
    if bvals is None or not bvals.any():
        return []
    is_series = like.affine is not None and len(like.axis_labels) - len(like.spacing) == 1
    if bvecs is None or not is_series or trace_volumes(like).any() or not bvecs.any():
        return []
    lines = [
        b"measurement frame: (1,0,0) (0,1,0) (0,0,1)",
        b"modality:=DWMRI",
        _NRRD_B_VALUE + b":=" + _line([bvals.max()]),
    ]
    vectors = bvecs * np.sqrt(bvals / bvals.max())[:, None]
    for number, vector in enumerate(vectors):
        lines.append(b"DWMRI_gradient_%04d:=" % number + _line(vector))
    has_direction = bvecs.any(axis=1)
    if bvals[~has_direction].any():
        lines.append(_OUR_B_VALUES + b":=" + _line(bvals))
    return lines
