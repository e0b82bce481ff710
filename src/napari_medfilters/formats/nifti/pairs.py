"""The names of a pair's files: a .hdr, the .img that holds its voxels, and maybe SPM's .mat."""

import re
from pathlib import Path

from ..file_formats import stem_of
from ..storage.zip_archives import exists

_VOXELS = re.compile(r"\.img(?=(\.gz)?$)", re.IGNORECASE)


def header_name(path: Path) -> Path:
    """The .hdr for an .img. Any other path is itself."""
    match = _VOXELS.search(path.name)
    if match is None:
        return path
    suffix = ".HDR" if match[0].isupper() else ".hdr"
    return path.with_name(_VOXELS.sub(suffix, path.name))


def header_beside(path: Path) -> Path:
    """The .hdr for an .img, if it exists. Else the path itself, because DICOM is often named .img too."""
    header = header_name(path)
    if header == path:
        return path
    unzipped = header.with_name(header.name.removesuffix(".gz"))
    for candidate in header, unzipped:
        if exists(candidate):
            return candidate
    return path


def voxel_file_of(header: Path) -> Path:
    """The .img for a .hdr. If there is none, its usual name."""
    stem = stem_of(header)
    for suffix in ".img", ".img.gz", ".IMG", ".IMG.GZ":
        candidate = header.with_name(stem + suffix)
        if exists(candidate):
            return candidate
    return header.with_name(f"{stem}.img")


def matrix_file_of(header: Path) -> Path:
    return header.with_name(f"{stem_of(header)}.mat")


def data_files_of(header: Path) -> list[Path]:
    return [voxel_file_of(header), matrix_file_of(header)]
