"""Steps find a scan's slices and its series, however its file stores them."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.cli import main
from tests.batch.batches import summary
from tests.formats.volumes import oblique, save_nifti
from tests.scans import phantom

SLICES = np.stack([1000 * phantom(96, seed=seed) for seed in range(5)]).astype("f4")


@pytest.mark.parametrize("flags", [[], ["--2d"]])
@pytest.mark.parametrize(
    ("count", "axis", "steps"),
    [(5, 2, (5, 0.5, 0.5)), (5, 1, (0.5, 5, 0.5)), (1, 1, (1, 1, 1)), (1, 2, (1, 1, 1))],
)
def test_slices_are_filtered_in_their_plane(tmp_path, flags, count, axis, steps):
    stored = np.moveaxis(SLICES[:count], 0, axis)
    source = save_nifti(tmp_path / "a.nii", stored, oblique(steps=steps))
    assert main(["denoise", str(source), "-o", str(tmp_path / "out"), *flags]) == 0
    result = np.moveaxis(mf.read(tmp_path / "out/a.nii")[0].data, axis, 0)
    assert_array_equal(result, mf.denoise(SLICES[:count]))


@pytest.mark.parametrize(("given", "used"), [((-2, -1), (-3, -2)), ((-3, -1), (-3, -1)), ((1, 2), (1, 2))])
def test_only_the_default_axes_follow_the_slices_and_the_record_says_which(tmp_path, given, used):
    stored = np.moveaxis(SLICES, 0, 2)
    (scan,) = mf.read(save_nifti(tmp_path / "a.nii", stored, oblique(steps=(5, 0.5, 0.5))))
    result = mf.Recipe([{"filter": "median_filter", "axes": given}])(scan)
    assert result.recipe.steps[0]["axes"] == used
    assert_array_equal(result.data, mf.median_filter(stored, axes=used))


@pytest.mark.parametrize("name", ["plain.nii", "bvals.nii", "itk.nii", "itk.nrrd"])
def test_a_series_stored_as_vectors_is_a_series(tmp_path, name):
    series = np.random.default_rng(0).normal(500, 20, (16, 3, 20, 20)).astype("f4")
    if name.startswith("itk"):
        sitk.WriteImage(sitk.GetImageFromArray(np.moveaxis(series, 0, -1), isVector=True), tmp_path / name)
    else:
        nib.Nifti1Image(series[:, None].T, np.eye(4)).to_filename(tmp_path / name)
    (tmp_path / "bvals.bval").write_text("0" + " 1000" * 15)
    (scan,) = mf.read(tmp_path / name)
    assert scan.axis_labels[0] == ("diffusion" if name == "bvals.nii" else "volume")
    result = mf.Recipe([{"filter": "denoise_series"}])(scan).data
    assert_array_equal(result.reshape(series.shape), mf.denoise_series(series, spacing=(1, 1, 1)))


def test_a_stack_of_unknown_depth(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", SLICES, resolution=(20, 20), resolutionunit="CENTIMETER")
    command = ["denoise", str(tmp_path / "a.tif"), "-o", str(tmp_path / "out")]
    assert main([*command, "--3d"]) == 1
    assert "no distance between its slices" in capsys.readouterr().err
    assert main(command) == 0
    (row,) = summary(tmp_path)
    assert float(row["noise_after"]) < float(row["noise_before"]) / 2
    (result,) = mf.read(tmp_path / "out/a.tif")
    assert result.spacing == (0.5, 0.5)
    assert_array_equal(result.data, mf.denoise(SLICES))
