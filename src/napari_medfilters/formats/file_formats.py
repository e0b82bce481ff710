"""The formats that hold a scan in one file. Each has a module with `read` and `write`."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path, PurePath
from types import ModuleType


@dataclass(frozen=True)
class Format:
    title: str
    module: str
    suffixes: tuple[str, ...]  # For writing. A conversion gets the first.
    read_only: tuple[str, ...] = ()
    # A general image format: no display window or patient geometry, and napari has its own reader.
    is_picture: bool = False
    has_polarity: bool = False
    has_gradients: bool = False

    @property
    def code(self) -> ModuleType:
        """The format's module, imported on first use, so that DICOM does not wait for other libraries."""
        return import_module(f".{self.module}", __package__)

    def suffix_of(self, path: PurePath) -> str:
        name = path.name.lower()
        return max((end for end in self.suffixes + self.read_only if name.endswith(end)), key=len, default="")


NIFTI = Format("NIfTI", "nifti", (".nii.gz", ".nii"), has_gradients=True)
FORMATS = (
    NIFTI,
    Format("NRRD", "nrrd", (".nrrd", ".seg.nrrd", ".seq.nrrd"), read_only=(".nhdr",), has_gradients=True),
    Format("TIFF", "tiff", (".tif", ".tiff", ".ome.tif", ".ome.tiff"), is_picture=True, has_polarity=True),
    Format("PNG", "png", (".png",), is_picture=True),
    Format(".npy", "npy", (".npy",), is_picture=True),
)
TITLES = ", ".join(["DICOM", *(kind.title for kind in FORMATS[:-1])]) + f" or {FORMATS[-1].title}"
# The title and suffix of each format that a batch can convert any scan to. DICOM is a folder.
CONVERSIONS = {kind.module: (kind.title, kind.suffixes[0]) for kind in FORMATS[:3]} | {"dicom": ("DICOM", "")}


def format_of(path: PurePath) -> Format | None:
    """The format that a path's suffix names. None for DICOM, which needs no suffix, and for unknown ones."""
    return next((kind for kind in FORMATS if kind.suffix_of(path)), None)


def stem_of(path: PurePath) -> str:
    """The file's name without its whole suffix, such as .nii.gz."""
    kind = format_of(path)
    return path.name[: -len(kind.suffix_of(path))] if kind else path.stem


def output_name(name: Path, conversion: str | None) -> Path:
    """The name for a result of this file or series, in its own format or in one of `CONVERSIONS`."""
    kind = format_of(name)
    own = kind.module if kind else "dicom"
    if conversion in (None, own) and not (kind and kind.suffix_of(name) in kind.read_only):
        return name
    stem = stem_of(name)
    if conversion == "dicom":  # A folder has no suffix.
        stem = stem.replace(".", "_")
    return name.with_name(stem + CONVERSIONS[conversion or own][1])
