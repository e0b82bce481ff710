"""Copy a scan that no step suits."""

import shutil
from pathlib import Path

from ..formats.file_formats import format_of
from ..formats.nifti.sidecars import read_sidecars, write_sidecars
from ..formats.storage.disk import staged_with_sidecars
from ..formats.storage.zip_archives import containing_file
from ..formats.writing import write
from ..scan.model import Scan


def copy_unchanged(scan: Scan, output: Path) -> None:
    """Copy the file's bytes. If it is converted, packed or in several parts, write its values instead."""
    source, *others = scan.files
    own, new = source.suffix.lower(), output.suffix.lower()
    is_alike = format_of(source) is format_of(output) and (own == new or (new == ".dcm" and own != ".gz"))
    if others or not is_alike or containing_file(source) != source:
        write(output, scan.data, scan, same_units=True)
        return
    with staged_with_sidecars(output) as image:
        shutil.copyfile(source, image)
        write_sidecars(image, read_sidecars(source).contents)
