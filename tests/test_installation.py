"""A short real job for the installed command, which `python run.py compat` also runs in other environments.

It must need no more than pytest and the runtime dependencies.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.encaps import encapsulate
from scipy import ndimage

import napari_medfilters as mf

SIGMA = 20
TRUTH = np.where(np.hypot(*np.ogrid[-48:48, -48:48]) < 30, 1200.0, 1000.0)
NOISY = np.random.default_rng(0).normal(TRUTH, SIGMA, (3, *TRUTH.shape)).round().astype("u2")
AFFINE = np.diag([0.5, 0.5, 5.0, 1.0])


def write_ct(folder, slices, jpeg_ls=False):
    folder.mkdir(parents=True)
    shared = {name: uid.generate_uid() for name in ("StudyInstanceUID", "SeriesInstanceUID")}
    for number, pixels in enumerate(slices):
        dataset = pydicom.Dataset()
        dataset.update(shared | {"SOPClassUID": uid.CTImageStorage, "Modality": "CT"})
        dataset.InstanceNumber, dataset.PixelSpacing = number + 1, [0.5, 0.5]
        dataset.ImagePositionPatient, dataset.ImageOrientationPatient = [0, 0, 5 * number], [1, 0, 0, 0, 1, 0]
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
        if jpeg_ls:
            dataset.file_meta.TransferSyntaxUID = uid.JPEGLSLossless
            dataset.PixelData = encapsulate([bytes(imagecodecs.jpegls_encode(pixels))])
        dataset.save_as(folder / f"{number}.dcm", enforce_file_format=True)


def medfilters(folder, *arguments):
    command = shutil.which("medfilters", path=sysconfig.get_path("scripts"))
    done = subprocess.run([command, *arguments], cwd=folder, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("3 done"), done.stdout


def results(out):
    """The DICOM series, the NIfTI and the JPEG-LS slice, each as (slices, rows, columns)."""
    (series,), (single,) = mf.read(out / "CT"), mf.read(out / "0.dcm")
    nifti = nibabel.load(out / "volume.nii.gz")
    assert_allclose(series.spacing, (5, 0.5, 0.5))
    assert_allclose(nifti.affine, AFFINE)
    return series.data, nifti.get_fdata().T, single.data.reshape(1, *TRUTH.shape)


@pytest.fixture
def folder(tmp_path):
    write_ct(tmp_path / "in/series", NOISY)
    write_ct(tmp_path / "in/jpeg_ls", NOISY[:1], jpeg_ls=True)
    nibabel.save(nibabel.Nifti1Image(NOISY.T, AFFINE), tmp_path / "in/volume.nii.gz")
    return tmp_path


def test_a_recipe_gives_exact_results(folder):
    mf.Recipe([{"filter": "median_filter", "size": 3}]).save(folder / "recipe.json")
    medfilters(folder, "run", "recipe.json", "in", "-o", "out")
    expected = ndimage.median_filter(NOISY, (1, 3, 3))
    for result, count in zip(results(folder / "out"), (3, 3, 1), strict=True):
        assert_array_equal(result[:, 1:-1, 1:-1], expected[:count, 1:-1, 1:-1])


def test_denoising_removes_most_of_the_noise(folder):
    medfilters(folder, "denoise", "in", "-o", "out")
    for result in results(folder / "out"):
        assert np.sqrt(np.mean((result - TRUTH) ** 2)) < SIGMA / 2


@pytest.mark.skipif("MEDFILTERS_QT" not in os.environ, reason="only for `python run.py compat`")
def test_the_wheel_and_the_intended_qt_binding_are_in_use():
    import qtpy

    assert Path(mf.__file__).resolve().is_relative_to(Path(sys.prefix).resolve())
    installed = [name for name in ("PyQt5", "PyQt6", "PySide2", "PySide6") if find_spec(name)]
    assert installed == [qtpy.API_NAME] == [os.environ["MEDFILTERS_QT"]]
