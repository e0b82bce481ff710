"""`Scan`, which reading returns and writing takes as `like`, and the file details behind it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._version import __version__
from ..core.engine.arrays import Image, ImageLike, as_array, is_lazy, unmasked
from ..core.engine.image_kinds import KINDS, Kind
from .kinds import identified
from .problems import warn
from .record import NOT_USED, UNKNOWN_STEP, Record, encode_record, last_known

SOFTWARE = "napari-medfilters"  # Our own name in a header.
RELEASE = f"{SOFTWARE} {__version__}"
SPACE = "z", "y", "x"  # The labels of the spatial axes.
CONTRASTS = "component", "channel", "echo"  # The labels of axes that are neither space nor a repeat.


Header = TypeVar("Header")


@dataclass(frozen=True, eq=False)
class FileDetails:
    """What a scan's file says beyond the public attributes of `Scan`. Writing and the viewer need it."""

    header: object = None  # What its format needs to write another file like it. See `header_of`.
    shape: tuple[int, ...] = ()  # Of the data that `header` describes, also in a copy that has other data.
    spacing_known: bool = True  # Else only its ratios mean anything.
    # Patient directions of the last axes, where `affine` is absent or only nominal. Empty if unknown.
    directions: tuple[tuple[float, ...], ...] | None = None
    time_step: float | None = None  # Seconds between volumes.
    # Its clock and echo times, which a phase image shares with its magnitude.
    acquisition: tuple[object, ...] = ()
    slice_axis: int | None = None  # The axis across the acquired slices, from the end, if its file says.
    widest_gap: float = 0.0  # Between its slices, in mm. It exceeds the spacing where some are missing.
    stated_kind: Kind | None = None  # If its file says what the values mean, as a NIfTI's intent does.
    image_type: tuple[str, ...] = ()  # As DICOM has it, also in a sidecar.
    may_show_text: bool = False  # By its format or header, such as a name that is burned into the pixels.
    # The kind of each volume, if they differ, as magnitude and phase do. It broadcasts to the data.
    volume_kinds: np.ndarray | None = None
    is_vector: bool = False  # Its first axis holds the components of one quantity, such as a displacement.
    # What else is known of the acquisition, by its name in BIDS. An array has a value for each volume.
    parameters: Mapping[str, Any] = field(default_factory=dict)
    caveats: tuple[str, ...] = ()  # What is lost when it is written in another format.
    record: Record = ()  # The steps that made its data.
    # What the steps since it was read have done, which `header` does not know.
    description: str = ""
    same_units: bool | None = None


_NO_DETAILS = FileDetails()


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """One image, volume or series of volumes, as returned by `read`.

    Attributes
    ----------
    data : numpy.ndarray or dask.array.Array
        Real values, such as Hounsfield units. DICOM slices ascend along their normal; other
        formats keep their file's order, with its fastest axis last.
    spacing : tuple of float
        Millimetres along each spatial axis: two for a plane or cine, three for a volume. The
        spatial axes are the last ones, before a colour axis. Without a recorded size, only proportions.
        A TIFF stack that states its pixel size but no depth has two.
    name : str
        Modality, series number and description, without the patient's name or ID. For other formats
        than DICOM, the file's name.
    modality : str
        Such as ``"CT"``; empty if unknown.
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
        One for each axis but colour, from ``component``, ``channel``, ``echo``, ``z``, ``y``, ``x``.
        Other repeats come first, as ``time``, ``diffusion``, ``heart phase``, ``inversion``, ``label``,
        or ``volume`` for a mixture.
    affine : numpy.ndarray or None
        The 4 x 4 matrix from ``(z, y, x, 1)`` indices to the patient's (left, posterior,
        superior, 1) in millimetres, shear included. A single plane has z = 0.
    files : tuple of pathlib.Path
        The source files, in the order of their first frames in `data`.
    warnings : tuple of str
        What reading this scan warned of.
    bvals : numpy.ndarray or None
        For a diffusion scan, the b-value of each volume in s/mm², in the order of `data`.
    bvecs : numpy.ndarray or None
        Their gradient directions, of shape ``(volumes, 3)``: unit vectors towards the patient's left,
        posterior and superior, or zeros where there is none.
    coordinates : mapping of str to numpy.ndarray
        What else DICOM or a JSON sidecar states of each volume, in the shape of the axes before space:
        ``component``, ``echo_time``, ``inversion_time``, ``heart_phase``, ``label``, ``time``,
        ``dimension_index``.
    kind : str
        What it shows, which decides the filters that suit it: ``mr``, ``ct``, ``emission``, ``xray``,
        ``ultrasound``, ``phase``, ``map``, ``screenshot``, ``labels`` or ``unknown``. To overrule it, use
        ``dataclasses.replace(scan, kind="mr")``.
    """

    data: Image
    spacing: tuple[float, ...]
    name: str
    modality: str = ""
    window: tuple[float, float] | None = None
    inverted: bool = False
    rgb: bool = False
    units: str = ""
    padding: float | None = None
    axis_labels: tuple[str, ...] = ()
    affine: np.ndarray | None = None
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()
    bvals: np.ndarray | None = None
    bvecs: np.ndarray | None = None
    coordinates: Mapping[str, np.ndarray] = field(default_factory=dict)
    kind: Kind = None  # type: ignore[assignment]  # Found from the other attributes, unless it is given.
    details: FileDetails = _NO_DETAILS  # For this package's own use, and so not in the manual.

    def __post_init__(self) -> None:
        if self.kind is None:
            found = identified(replace(self, kind="unknown"), reads_pixels=False)
            object.__setattr__(self, "kind", found.kind)
            object.__setattr__(self, "details", found.details)
        if self.kind not in KINDS:
            raise ValueError(f"kind must be one of {', '.join(KINDS)}; got {self.kind!r}")
        if not self.details.shape:
            object.__setattr__(self, "details", replace(self.details, shape=self.data.shape))

    @property
    def recipe(self) -> Any:
        """The `Recipe` that made this scan, by its file's record. Calling it on the source gives the same
        voxels. None if there is no record, or a step used a drawn region; also, with a warning, if the
        record names filters or options that this release refuses.
        """
        steps = last_known(self.details.record)
        if not steps or any(step.region for step in steps):
            return None
        from ..pipeline.recipe import Recipe  # Here, because a recipe is in turn called on a scan.

        try:
            entries = [{**step.options, "filter": step.filter} for step in steps]
            return Recipe(entries, spacing=steps[-1].spacing or None)
        except ValueError as error:
            warn(f"{self.name}: {NOT_USED}: {error}")
            return None

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        """So that a scan serves where only its values count, as in a score or a mask."""
        return np.array(self.data, dtype, copy=copy or None)

    def __repr__(self) -> str:
        # No paths, and no warnings that quote them: folders are often named after patients.
        spacing = " x ".join(f"{step:.4g}" for step in self.spacing)
        if self.details.spacing_known:
            spacing += " mm"
        return f"<Scan {self.name!r}: {self.data.shape} {self.data.dtype}, {spacing}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # napari copies a layer's metadata freely, and the pixels must not be copied along.
        return self


def header_of(scan: Scan | None, kind: type[Header]) -> Header | None:
    """The header that the scan was read with, if that is of this format."""
    if scan is not None and isinstance(scan.details.header, kind):
        return scan.details.header
    return None


def steps_in_patient(scan: Scan) -> list[np.ndarray]:
    """The patient-space vector of one voxel step along each of the last axes whose direction is known."""
    directions = scan.details.directions
    if directions is not None:
        pixel_size = scan.spacing[-2:]
        return [np.multiply(direction, size) for direction, size in zip(directions, pixel_size, strict=False)]
    if scan.affine is None:
        return []
    columns = list(scan.affine[:3, :3].T)
    return columns[-len(scan.spacing) :]


class Derivation(NamedTuple):
    """How the data to be written was derived from the scan given as `like`."""

    description: str
    same_units: bool | None  # None if that is not known.
    record: bytes  # Encoded. Empty if there is nothing to record.

    @property
    def line(self) -> str:
        """The description as one printable line, because a line break or null would end a header field."""
        return printable(self.description)

    @property
    def changes_units(self) -> bool:
        return self.same_units is False


def derivation_of(data: Image, like: Scan | None, description: str, same_units: bool | None) -> Derivation:
    """What a writer's arguments say of the data, completed by what `like` knows of its own."""
    if like is None:
        return Derivation(description, same_units, record=b"")
    details = like.details
    if same_units is None and details.same_units is False:
        same_units = False
    if not details.record:
        return Derivation(description, same_units, record=b"")

    is_unchanged = data is like.data
    if not is_unchanged and not is_lazy(data):
        is_unchanged = np.array_equal(data, like.data, equal_nan=True)
    if not is_unchanged:
        return Derivation(description, same_units, encode_record((*details.record, UNKNOWN_STEP)))
    if same_units is None:
        same_units = details.same_units
    return Derivation(description or details.description, same_units, encode_record(details.record))


def printable(text: str, keep: str = "") -> str:
    """The text, stripped, with a space for each unprintable character that is not in `keep`."""
    return "".join(letter if letter.isprintable() or letter in keep else " " for letter in text).strip()


def frozen(values: ArrayLike) -> np.ndarray:
    """A read-only copy of the values, for the attributes of an immutable `Scan`."""
    array = np.array(values)
    array.flags.writeable = False
    return array


def as_window(low: object, high: object) -> tuple[float, float] | None:
    """A header's two values as a display window, or None unless they are finite and ascending."""
    if isinstance(low, int | float) and isinstance(high, int | float) and 0 < high - low < math.inf:
        return float(low), float(high)
    return None


def plain_labels(ndim: int) -> tuple[str, ...]:
    """Default axis labels, for a file that names no axes."""
    labels = ("time", *SPACE)
    if ndim <= len(labels):
        return labels[-ndim:]
    return ("component",) * (ndim - len(labels)) + labels


def vector_label(length: int, has_gradients: bool) -> str:
    """The label for an axis that ITK calls a vector: a series, unless it may be a direction in space."""
    if has_gradients:
        return "diffusion"
    if length > len(SPACE):
        return "volume"
    return "component"


def plain_scan(data: Image, rgb: bool, spacing: tuple[float, ...] | None = None) -> Scan:
    """A `Scan` to use as `like` for an array that came from no file."""
    ndim = data.ndim - 1 if rgb else data.ndim
    details = FileDetails(spacing_known=bool(spacing))
    if not spacing:
        spacing = (1.0,) * ndim
    return Scan(data, spacing[-3:], name="", rgb=rgb, axis_labels=plain_labels(ndim), details=details)


def checked_data(data: ImageLike | Scan, like: Scan | None, description: str) -> tuple[Image, Scan | None]:
    """Check the arguments that every writer takes. Return the array to write, and its template."""
    if isinstance(data, Scan):
        if like is None:
            like = data
        data = data.data
    if not isinstance(description, str):
        raise TypeError(f"description must be text, got {type(description).__name__}")
    if like is not None and not isinstance(like, Scan):
        raise TypeError(f"like must be one Scan from read or read_dicom, or None, got {type(like).__name__}")
    data = unmasked(as_array(data, "data"))
    if data.dtype.kind not in "biuf":
        raise TypeError(f"data must hold real numbers, got {data.dtype}")
    if like is not None and data.shape != like.details.shape:
        raise ValueError(f"data has shape {data.shape}, but must have that of like, {like.details.shape}")
    if data.ndim < 2 or not data.size > 0:
        raise ValueError(f"data must have at least two axes, and none empty, got shape {data.shape}")
    return data, like
