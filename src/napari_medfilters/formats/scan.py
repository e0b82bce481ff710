"""What reading gives, and what writing takes as its pattern."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

if TYPE_CHECKING:
    from .dicom.read.stacking import Stack


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """One image, volume or series of volumes, as returned by `read_dicom`.

    Attributes
    ----------
    data : numpy.ndarray or dask.array.Array
        Real values, such as Hounsfield units. Slices ascend along their normal.
    spacing : tuple of float
        Millimetres along each spatial axis: two for a plane or cine, three for a volume. The
        spatial axes are the last ones, before a colour axis.
    name : str
        Modality, series number and description, without the patient's name or ID.
    modality : str
        Such as ``"CT"``.
    window : tuple of float or None
        The lower and upper end of the file's display window, in real units.
    inverted : bool
        Whether low values should be shown white (MONOCHROME1).
    rgb : bool
        Whether the last axis holds red, green and blue.
    units : str
        Such as ``"HU"``; empty if unknown.
    padding : float or None
        The real value that marks pixels outside the field of view.
    axis_labels : tuple of str
        One for each axis but colour, from ``time``, ``component``, ``echo``, ``z``, ``y``, ``x``.
    affine : numpy.ndarray or None
        The 4 x 4 matrix from ``(z, y, x, 1)`` indices to the patient's (left, posterior,
        superior, 1) in millimetres, shear included. A single plane has z = 0.
    files : tuple of pathlib.Path
        The source files, in the order of their first frames in `data`.
    warnings : tuple of str
        What reading this scan warned of.
    """

    data: Any
    spacing: tuple[float, ...]
    name: str
    modality: str
    window: tuple[float, float] | None
    inverted: bool
    rgb: bool
    units: str
    padding: float | None
    axis_labels: tuple[str, ...]
    affine: np.ndarray | None
    files: tuple[Path, ...]
    warnings: tuple[str, ...]
    _stack: "Stack"

    def __repr__(self) -> str:
        # No paths, and no warnings that quote them: folders are often named after patients.
        spacing = " x ".join(f"{step:.4g}" for step in self.spacing)
        return f"<Scan {self.name!r}: {self.data.shape} {self.data.dtype}, {spacing} mm>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # napari copies a layer's metadata freely, and the pixels must not be copied along.
        return self
