"""b-values and diffusion directions, as FSL's two files and a NRRD's keys state them."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..storage.errors import warn
from .model import Scan, frozen

_NRRD_B_VALUE = b"DWMRI_b-value"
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


def _table(content: bytes) -> NDArray:
    rows = [line.replace(b",", b" ").split() for line in content.splitlines()]
    return np.array([[float(word) for word in row] for row in rows if row])


def _line(numbers: Iterable[float]) -> bytes:
    return " ".join(f"{round(number, 8) + 0.0:.8g}" for number in numbers).encode()


def _directions(vectors: NDArray, bvals: NDArray) -> NDArray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    has_one = np.isfinite(lengths) & (lengths > 0) & (bvals[:, None] > 0)
    return frozen(np.divide(vectors, lengths, out=np.zeros_like(vectors), where=has_one) + 0.0)


def from_fsl(sidecars: Mapping[str, bytes], volumes: int, affine: NDArray | None) -> Gradients:
    """The gradients in .bval and .bvec sidecars. A table that does not fit the image counts as absent."""
    found = Gradients()
    with suppress(KeyError, ValueError):
        bvals = _table(sidecars[".bval"]).reshape(volumes)
        if not (np.isfinite(bvals) & (bvals >= 0)).all():
            return found
        found = Gradients(frozen(bvals))
        vectors = _table(sidecars[".bvec"])
        vectors = vectors.T if len(vectors) == 3 else vectors  # Some programs write a row for each volume.
        if affine is not None and vectors.shape == (volumes, 3):
            found = Gradients(found.bvals, _directions(np.nan_to_num(vectors) @ _fsl_axes(affine).T, bvals))
    return found


def as_fsl(like: Scan) -> dict[str, bytes]:
    """The content of the scan's .bval and .bvec sidecars, by suffix."""
    sidecars = {}
    if like.bvals is not None:
        sidecars[".bval"] = _line(like.bvals) + b"\n"
    if like.bvecs is not None and like.affine is not None:
        sidecars[".bvec"] = b"".join(_line(row) + b"\n" for row in (like.bvecs @ _fsl_axes(like.affine)).T)
    elif like.bvecs is not None and like.bvecs.any():
        warn(f"{like.name}: its place in the patient is unknown, so it gets no .bvec")
    return sidecars


def from_nrrd(lines: Iterable[bytes], volumes: int, to_patient: NDArray | None) -> Gradients:
    """The gradients in NA-MIC's DWMRI keys. Squared lengths scale the b-value; a missing vector repeats."""
    keys = {key: value for key, _, value in (line.partition(b":=") for line in lines)}
    stated = {int(match[1]): value for key, value in keys.items() if (match := _NRRD_GRADIENT.fullmatch(key))}
    with suppress(KeyError, ValueError):
        rows = [stated[0]]
        for number in range(1, volumes):
            rows.append(stated.get(number, rows[-1]))
        vectors = _table(b"\n".join(rows)).reshape(volumes, 3)
        squares = (vectors**2).sum(axis=1)
        bvals = (float(keys[_NRRD_B_VALUE]) * squares / (squares.max() or 1)).round(2)
        if max(stated) < volumes and (np.isfinite(bvals) & (bvals >= 0)).all():
            bvecs = None if to_patient is None else _directions(vectors @ to_patient.T, bvals)
            return Gradients(frozen(bvals), bvecs)
    return Gradients()


def as_nrrd(like: Scan) -> list[bytes]:
    """The DWMRI header lines for a NRRD in LPS space. Warns if the b-values cannot be stored."""
    bvals, bvecs = like.bvals, like.bvecs
    if bvals is None or not bvals.any():
        return []
    is_series = like.affine is not None and len(like.axis_labels) - len(like.spacing) == 1
    if bvecs is None or not is_series or not bvecs[bvals > 0].any(axis=1).all():
        warn(f"{like.name}: its b-values are lost, for a NRRD needs a series with a direction for each")
        return []
    vectors = bvecs * np.sqrt(bvals / bvals.max())[:, None]
    return [
        b"measurement frame: (1,0,0) (0,1,0) (0,0,1)",
        b"modality:=DWMRI",
        _NRRD_B_VALUE + b":=" + _line([bvals.max()]),
        *(b"DWMRI_gradient_%04d:=" % number + _line(vector) for number, vector in enumerate(vectors)),
    ]
