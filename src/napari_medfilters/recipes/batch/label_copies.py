"""A batch copies a mask or segmentation, because a filter would change its labels."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.engine.arrays import is_lazy
from ...core.noise.volume_noise import evenly_spaced
from ...formats.arrays.slab_writing import compute
from ...formats.file_formats import format_of
from ...formats.nifti.sidecars import read_sidecars, write_sidecars
from ...formats.scan.label_maps import holds_labels
from ...formats.scan.model import Scan
from ...formats.storage.disk import publish_files, staging_folder
from ...formats.storage.zip_archives import containing_file
from ...formats.writing import write
from .bids_derivative import suffix_of

_BIDS_SEGMENTATIONS = ("dseg", "probseg")  # These say so whatever their values are.
_SAMPLED_SLICES = 8


def is_to_be_copied(scan: Scan) -> bool:
    """Whether the scan is a label map. A lazy one is judged by a few slices."""
    if format_of(scan.files[0]) is None:
        return scan.modality == "SEG"
    if suffix_of(scan.files[0]) in _BIDS_SEGMENTATIONS:
        return True
    if not is_lazy(scan.data):
        return holds_labels(scan)
    places = np.argwhere(np.ones(scan.data.shape[: len(scan.axis_labels) - 2]))

    def sampled(chosen: np.ndarray) -> Scan:
        return replace(scan, data=np.array(compute([scan.data[tuple(at)] for at in chosen])))

    first = sampled(places[:1])  # It settles most cases, and spares a pass through a gzipped file.
    is_blank = not np.nan_to_num(first.data).any()
    return (is_blank or holds_labels(first)) and holds_labels(sampled(evenly_spaced(places, _SAMPLED_SLICES)))


def copy_unchanged(scan: Scan, output: Path) -> None:
    """Copy the file's bytes. If it is converted, packed or in several parts, write its values instead."""
    source, *others = scan.files
    own, new = source.suffix.lower(), output.suffix.lower()
    is_alike = format_of(source) is format_of(output) and (own == new or (new == ".dcm" and own != ".gz"))
    if others or not is_alike or containing_file(source) != source:
        write(output, scan.data, scan, same_units=True)
        return
    with staging_folder(output) as staging:
        image = shutil.copyfile(source, staging / output.name)
        write_sidecars(image, read_sidecars(source).contents)
        publish_files([*(file for file in staging.iterdir() if file != image), image], output.parent)
