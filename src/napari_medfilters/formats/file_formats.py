"""The formats that hold a scan in one file, or in a header and its data. Each has a module that reads it."""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path, PurePath
from types import ModuleType

# Browsers and file managers number a second copy before its last suffix: "a.nii (1).gz".
_NUMBERED_COPY = re.compile(r"(\.[a-z]{3})([ (_-][^.]*)(\.gz)$", re.IGNORECASE)


def _usual_name(path: PurePath) -> str:
    return _NUMBERED_COPY.sub(r"\2\1\3", path.name)


@dataclass(frozen=True)
class Format:
    title: str
    module: str
    suffixes: tuple[str, ...]  # For writing. A conversion gets the first.
    read_only: tuple[str, ...] = ()
    # A general image format: no display window or patient geometry, and napari has its own reader.
    is_picture: bool = False
    signature: bytes = b""  # The first bytes of a picture that often has another picture's suffix.

    @property
    def code(self) -> ModuleType:
        """The format's module, imported on first use, so that DICOM does not wait for other libraries."""
        return import_module(f".{self.module}", __package__)

    def suffix_of(self, path: PurePath) -> str:
        name = _usual_name(path).lower()
        matches = [suffix for suffix in self.suffixes + self.read_only if name.endswith(suffix)]
        return max(matches, key=len, default="")


NIFTI = Format("NIfTI", "nifti", (".nii.gz", ".nii"))
PAIR = Format("Analyze or NIfTI pair", "nifti", (".hdr", ".hdr.gz"))
NRRD = Format("NRRD", "nrrd", (".nrrd", ".seg.nrrd", ".seq.nrrd"), read_only=(".nhdr",))
MGH = Format("MGH", "mgh", (".mgz", ".mgh", ".mgh.gz"))
METAIMAGE = Format("MetaImage", "metaimage", (".mha", ".mhd"))
TIFF = Format("TIFF", "tiff", (".tif", ".tiff", ".ome.tif", ".ome.tiff"), is_picture=True)
PNG = Format("PNG", "png", (".png",), is_picture=True, signature=b"\x89PNG\r\n\x1a\n")
JPEG = Format(
    "JPEG", "jpeg_bmp", suffixes=(), read_only=(".jpg", ".jpeg"), is_picture=True, signature=b"\xff\xd8\xff"
)
BMP = Format("BMP", "jpeg_bmp", suffixes=(), read_only=(".bmp",), is_picture=True, signature=b"BM")
NPY = Format(".npy", "npy", (".npy",), is_picture=True)

FORMATS = NIFTI, NRRD, PAIR, MGH, METAIMAGE, TIFF, PNG, JPEG, BMP, NPY
WRITABLE = tuple(kind for kind in FORMATS if kind.suffixes)
_SHORT_TITLES = ["DICOM", *(kind.title.split()[0] for kind in FORMATS)]
TITLES = f"{', '.join(_SHORT_TITLES[:-1])} or {_SHORT_TITLES[-1]}"
# The title and suffix of each format that a batch can convert a scan to. DICOM is a folder.
CONVERSIONS = {kind.module: (kind.title, kind.suffixes[0]) for kind in (NIFTI, NRRD, MGH, METAIMAGE, TIFF)}
CONVERSIONS["dicom"] = "DICOM", ""
# The suffixes of headers that hold no voxels, and of the files that are written with each.
DETACHED = {".hdr": (".img", ".mat"), ".hdr.gz": (".img.gz", ".mat"), ".mhd": (".raw", ".zraw"), ".nhdr": ()}

_ADVICE = {
    (".par", ".rec"): "Philips PAR/REC, which cannot be read; convert it to NIfTI with dcm2niix",
    (".mnc", ".mnc.gz"): "MINC, which cannot be read; convert it to NIfTI with mnc2nii",
    (".head", ".brik", ".brik.gz"): "an AFNI data set, which cannot be read; convert it with 3dAFNItoNIFTI",
    (".mif", ".mif.gz"): "an MRtrix image, which cannot be read; convert it to NIfTI with mrconvert",
    (".7z", ".rar", ".tar", ".tar.gz", ".tgz"): "an archive other than a zip; unpack it first",
}


def format_of(path: PurePath) -> Format | None:
    """The format that a path's suffix names. None for DICOM, which needs no suffix, and for unknown ones."""
    return next((kind for kind in FORMATS if kind.suffix_of(path)), None)


def suffix_of(path: PurePath) -> str:
    """The whole suffix of a known format, such as .nii.gz, in lower case. Else empty."""
    kind = format_of(path)
    return kind.suffix_of(path) if kind else ""


def stem_of(path: PurePath) -> str:
    """The file's name without its whole suffix."""
    suffix = suffix_of(path)
    if not suffix:
        return path.stem
    return _usual_name(path)[: -len(suffix)]


def advice_for(path: PurePath) -> str:
    """What a file is and what to do with it, if its suffix is known but cannot be read. Else empty."""
    for suffixes, advice in _ADVICE.items():
        if path.name.lower().endswith(suffixes):
            return advice
    return ""


def output_name(name: Path, conversion: str | None) -> Path:
    """The name for a result of this file or series, in its own format or in one of `CONVERSIONS`."""
    kind = format_of(name)
    stem = stem_of(name)
    if conversion:
        own_title = kind.title if kind else "DICOM"
        new_title, new_suffix = CONVERSIONS[conversion]
        if new_title != own_title:
            if not new_suffix:  # A folder must not seem to have one.
                stem = stem.replace(".", "_")
            return name.with_name(stem + new_suffix)
    if kind is None:
        return name
    suffix = kind.suffix_of(name)
    if suffix in kind.read_only:
        writable = kind if kind in WRITABLE else PNG
        return name.with_name(stem + writable.suffixes[0])
    if suffix in DETACHED:  # Others look for the data in the header's case, and ours is lower.
        return name.with_name(stem + suffix)
    return name.with_name(_usual_name(name))
