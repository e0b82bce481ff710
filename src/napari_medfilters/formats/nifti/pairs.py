"""The names of a pair's files: a .hdr, the .img that holds its voxels, and maybe SPM's .mat."""

import re
from pathlib import Path

from ..file_formats import stem_of
from ..storage.zip_archives import exists

_VOXELS = re.compile(r"\.img(?=(\.gz)?$)", re.IGNORECASE)


def header_name(path: Path) -> Path:
    """The .hdr for an .img. Any other path is itself."""
    if not _VOXELS.search(path.name):
        return path
    return path.with_name(_VOXELS.sub(lambda suffix: ".HDR" if suffix[0].isupper() else ".hdr", path.name))


def header_beside(path: Path) -> Path:
    """The .hdr for an .img, if it exists. Else the path itself, because DICOM is often named .img too."""
    header = header_name(path)
    if header == path:
        return path
    return next(filter(exists, [header, header.with_name(header.name.removesuffix(".gz"))]), path)


def voxel_file_of(header: Path) -> Path:
    names = [header.with_name(stem_of(header) + suffix) for suffix in (".img", ".img.gz", ".IMG", ".IMG.GZ")]
    return next(filter(exists, names), names[0])


def matrix_file_of(header: Path) -> Path:
    return header.with_name(f"{stem_of(header)}.mat")


def data_files_of(header: Path) -> list[Path]:
    return [voxel_file_of(header), matrix_file_of(header)]
