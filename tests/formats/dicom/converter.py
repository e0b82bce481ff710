"""What dcm2niix makes of DICOM files."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

# What names a derived series. Without a protocol name, dcm2niix repeats the description there.
_IDENTITY = ("SeriesDescription", "SeriesNumber", "ProtocolName", "ImageType", "RawImage", "BidsGuess")


def dcm2niix(files, parent):
    """Its output files by name, in a new folder below `parent`."""
    folder = Path(tempfile.mkdtemp(dir=parent))
    (folder / "in").mkdir()
    for number, file in enumerate(files):
        shutil.copy(file, folder / f"in/{number:05d}.dcm")
    command = [Path(sys.executable).with_name("dcm2niix"), "-f", "s", "-o", folder, folder / "in"]
    subprocess.run(command, capture_output=True, check=False, timeout=120)
    return {file.name: file for file in sorted(folder.glob("s*"))}


def voxels(file):
    return np.asanyarray(nib.load(file).dataobj)


def _facts(file, same_encoding):
    facts = json.loads(file.read_text(errors="replace"), strict=False)
    skipped = (*_IDENTITY, "DerivationDescription")
    if not same_encoding:
        skipped += ("Philips",)
    return {key: value for key, value in facts.items() if not key.startswith(skipped)}


def assert_converts_alike(ours, theirs, same_voxels=True):
    assert ours.keys() == theirs.keys()
    assert any(name.endswith(".nii") for name in ours)
    for name in ours:
        if name.endswith(".nii"):
            new = nib.load(ours[name])
            old = nib.load(theirs[name])
            assert (new.shape, new.header.get_zooms()) == (old.shape, old.header.get_zooms())
            assert_allclose(new.affine, old.affine, atol=1e-4)
            if same_voxels:
                assert_array_equal(voxels(ours[name]), voxels(theirs[name]))
        elif name.endswith(".json"):
            assert _facts(ours[name], same_voxels) == _facts(theirs[name], same_voxels)
        else:
            assert ours[name].read_text() == theirs[name].read_text()
