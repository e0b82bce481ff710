"""Filters on scans, on the images of other libraries, and on bare arrays of any layout."""

import pickle
import warnings

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from napari_medfilters.core.engine.axes_and_masks import filter_axes
from tests.formats.dicom.builders import write_series
from tests.kinds import BALL, COLOUR, CT, LABELS, MR, SERIES, frames, nifti
from tests.scans import padded_ct

pytestmark = pytest.mark.filterwarnings("ignore:.*(lost in|will pass for|only a NIfTI gets)")

AFFINE = np.array([[0, -0.9, 0, 30], [0.9, 0, 0, -12], [0, 0, 4, 7], [0, 0, 0, 1]])


def test_the_readme_s_script(tmp_path):
    (scan,) = mf.read(nifti(tmp_path / "a.nii", MR, (1.5, 1, 1)))
    mf.write(tmp_path / "out.nii.gz", mf.denoise(scan))
    (result,) = mf.read(tmp_path / "out.nii.gz")
    assert_array_equal(result.data, mf.denoise(MR, axes=(0, 1, 2), spacing=(1.5, 1, 1)))
    assert_array_equal(result.affine, scan.affine)
    assert_array_equal(result.recipe(scan).data, result.data)


def test_given_axes_are_obeyed_and_replayed(tmp_path):
    (scan,) = mf.read(nifti(tmp_path / "a.nii", MR.transpose(1, 2, 0), (1, 1, 5)))
    result = mf.median_filter(scan, axes=(-2, -1))
    assert_array_equal(result.data, mf.median_filter(scan.data, axes=(1, 2)))
    assert_array_equal(result.recipe(scan).data, result.data)
    (cine,) = mf.read(frames(tmp_path / "a.mha", MR))
    assert_array_equal(mf.mean_filter(cine, axes=(-3, -2, -1)).data, mf.mean_filter(MR, axes=(0, 1, 2)))


def test_ultrasound_frames_are_not_mixed_and_stay_frames(tmp_path):
    (scan,) = mf.read(frames(tmp_path / "a.mha", MR))
    mf.write(tmp_path / "b.mha", mf.denoise(scan))
    (result,) = mf.read(tmp_path / "b.mha")
    assert result.axis_labels == ("time", "y", "x")
    assert_array_equal(result.data, mf.denoise(MR))


@pytest.mark.parametrize("source", ["sidecar", "dim_info", "stale"])
def test_a_stated_slice_axis(tmp_path, source):
    data = np.tile(MR, (8, 1, 1))
    image = nib.Nifti1Image(data.T, np.diag([1, 1, 4 if source == "stale" else 1, 1]))
    image.header.set_dim_info(slice=None if source == "sidecar" else 0)
    image.to_filename(tmp_path / "a.nii")
    if source == "sidecar":
        (tmp_path / "a.json").write_text('{"SliceEncodingDirection": "i-"}')
    expected = mf.remove_ringing(data, axes=(1, 2) if source == "stale" else (0, 1))
    assert_array_equal(mf.remove_ringing(mf.read(tmp_path / "a.nii")[0]).data, expected)


def test_a_nibabel_image():
    image = nib.Nifti1Image(SERIES.T, AFFINE)
    result = mf.gaussian_filter(image, 2, mask=nib.Nifti1Image(BALL.T.astype("u1"), AFFINE))
    assert type(result) is nib.Nifti1Image
    assert_array_equal(result.affine, AFFINE)
    assert_array_equal(result.get_fdata().T, mf.gaussian_filter(SERIES, 2, mask=BALL))
    result = mf.median_filter(image, axes=(0, 2), mask=BALL.T)
    assert_array_equal(result.get_fdata().T, mf.median_filter(SERIES, axes=(1, 3), mask=BALL))
    assert_array_equal(mf.Recipe([{"filter": "mean_filter"}])(image).get_fdata().T, mf.mean_filter(SERIES))
    with pytest.raises(ValueError, match="must lie on the image's grid"):
        mf.mean_filter(image, mask=nib.Nifti1Image(BALL.T.astype("u1"), np.eye(4)))
    with pytest.raises(ValueError, match="it is a label map"):
        mf.mean_filter(nib.MGHImage(LABELS.T, AFFINE))


def test_a_stretched_nibabel_image_is_saved_as_floats(tmp_path):
    mf.stretch_contrast(nib.Nifti1Image(CT.T, AFFINE)).to_filename(tmp_path / "a.nii")
    assert_array_equal(nib.load(tmp_path / "a.nii").get_fdata().T, mf.stretch_contrast(CT, scope="stack"))


@pytest.mark.parametrize(
    ("data", "is_vector", "axes"),
    [
        (CT, False, (1, 2)),
        (SERIES, False, (2, 3)),
        (COLOUR, True, (0, 1)),
        (np.moveaxis(SERIES, 0, -1), True, (1, 2)),
    ],
)
def test_a_simpleitk_image(data, is_vector, axes):
    image = sitk.GetImageFromArray(data, isVector=is_vector)
    image.SetSpacing([0.5, 0.5, 3, 1][: image.GetDimension()])
    image.SetOrigin([4, 5, 6, 0][: image.GetDimension()])
    result = mf.median_filter(image)
    assert (result.GetSpacing(), result.GetOrigin()) == (image.GetSpacing(), image.GetOrigin())
    assert_array_equal(sitk.GetArrayFromImage(result), mf.median_filter(data, axes=axes), strict=True)


def test_a_library_s_image_keeps_its_kind_and_its_place(tmp_path):
    with pytest.raises(ValueError, match="it is a quantitative map"):
        mf.correct_bias(mf.mean_filter(nib.load(nifti(tmp_path / "zstat1.nii", MR))))
    image = sitk.GetImageFromArray(MR)
    image.SetSpacing([1, 2, 4]), image.SetOrigin([5, 6, 7]), image.SetMetaData("0008|0060", "RTDOSE")
    with pytest.raises(ValueError, match="it is a quantitative map"):
        mf.correct_bias(mf.mean_filter(image))
    with pytest.raises(ValueError, match="must lie on the image's grid"):
        mf.mean_filter(image, mask=sitk.DICOMOrient(image > 200, "RAS"))
    with pytest.raises(TypeError, match="has a spacing of its own"):
        mf.gaussian_filter(image, spacing=image.GetSpacing())
    mf.write(tmp_path / "a.mha", image)
    written = sitk.ReadImage(tmp_path / "a.mha")
    assert (written.GetSpacing(), written.GetOrigin()) == (image.GetSpacing(), image.GetOrigin())


def test_maps_and_measures_take_a_scan(tmp_path):
    (scan,) = mf.read(nifti(tmp_path / "a.nii", MR.transpose(1, 2, 0), (1, 1, 5)))
    assert mf.estimate_noise(scan) == mf.estimate_noise(MR)
    sigmas = mf.noise_map(scan)
    assert (sigmas.kind, mf.bias_field(scan).kind) == ("map", "map")
    result = mf.denoise(scan, sigma=sigmas)
    assert_array_equal(result.data, mf.denoise(scan.data, sigma=sigmas.data, axes=(0, 1)))
    assert result.recipe is None
    assert mf.psnr(scan, result) == mf.psnr(scan.data, result.data)


def test_filters_can_be_sent_to_other_processes():
    assert pickle.loads(pickle.dumps([mf.denoise, mf.estimate_noise])) == [mf.denoise, mf.estimate_noise]


@pytest.mark.parametrize(
    "function", [mf.gaussian_filter, mf.median_filter, mf.remove_ringing, mf.correct_bias]
)
def test_an_array_in_nibabel_s_order(function):
    assert abs(function(SERIES.T).T - function(SERIES)).mean() < 0.1


@pytest.mark.parametrize("series_axis", [None, -1])
def test_a_series_in_nibabel_s_order_is_denoised_in_3d(series_axis):
    expected = mf.denoise_series(SERIES.T, series_axis=3, axes=(0, 1, 2), mask=BALL.T[..., None])
    assert_array_equal(mf.denoise_series(SERIES.T, series_axis=series_axis, mask=BALL.T), expected)


@pytest.mark.parametrize(
    ("shape", "plane"),
    [
        ((200, 64, 64), (1, 2)),
        ((181, 217, 181), (1, 2)),
        ((65, 60, 128, 128), (2, 3)),
        ((100, 80, 64, 64), (2, 3)),
        ((10, 64, 64, 3), (1, 2)),
        ((240, 320, 20), (0, 1)),
        ((128, 128, 60, 65), (0, 1)),
        ((64, 64, 30, 200), (0, 1)),
        ((64, 64, 30, 3), (0, 1)),
        ((145, 174, 145, 288), None),
        ((96, 96, 60, 60), None),
        ((20, 128, 128, 30), None),
    ],
)
def test_what_a_shape_shows(shape, plane):
    if plane is None:
        with pytest.raises(ValueError, match=r"may be \(t, z, y, x\), or \(x, y, z, t\)"):
            filter_axes(None, shape)
    else:
        assert filter_axes(None, shape) == plane


@pytest.mark.parametrize("function", [mf.denoise, mf.gaussian_filter])
def test_each_colour_is_filtered_in_its_plane(function):
    assert_array_equal(function(COLOUR), np.dstack([function(COLOUR[..., channel]) for channel in range(3)]))


@pytest.mark.parametrize("name", ["a.dcm/", "a.nii", "a.nrrd", "a.mha", "a.tif"])
def test_only_bytes_are_written_as_colour(tmp_path, name):
    for data in COLOUR, COLOUR.astype("f4") * 10:
        mf.write(path := f"{tmp_path}/{data.dtype}/{name}", data)
        with warnings.catch_warnings(action="ignore"):  # It has no spacing.
            (scan,) = mf.read(path)
        assert scan.rgb == (data.dtype == np.uint8)
        assert_array_equal(scan.data, data)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mha", "dicom"])
def test_a_stretched_array_is_written_without_units(tmp_path, name, lazy):
    (ct,) = mf.read(nifti(tmp_path / "ct.nii", CT, Modality="CT"), lazy=lazy)
    for function, units in (mf.stretch_contrast, ""), (mf.median_filter, "HU"):
        mf.write(path := tmp_path / function.__name__ / name, function(ct.data), like=ct)
        assert mf.read(path)[0].units == units


def test_scores_and_added_noise_leave_padding_out():
    (padded, inside), (plain, _) = padded_ct(padding=-3024), padded_ct(padding=-1024)
    noisy = mf.add_poisson_noise(padded, 255, rng=0)
    assert_array_equal(noisy[~inside], -3024)
    assert_allclose(
        (noisy - padded)[inside].std(), (mf.add_poisson_noise(plain, 255, rng=0) - plain)[inside].std(), 0.05
    )
    span = float(np.ptp(padded[inside]))
    assert mf.mse(padded, noisy) == pytest.approx(((noisy - padded)[inside].astype(float) ** 2).mean())
    assert mf.psnr(padded, noisy) == pytest.approx(10 * np.log10(span**2 / mf.mse(padded, noisy)))
    assert mf.ssim(padded, noisy) == mf.ssim(padded, noisy, data_range=span, mask=inside)


def test_the_default_is_not_3d_across_missing_slices(tmp_path):
    files = write_series(tmp_path, np.tile(CT, (3, 1, 1)), PixelSpacing=[2, 2])
    assert len(mf.denoise(mf.read(files)[0]).recipe.steps[0]["axes"]) == 3
    with pytest.warns(mf.DicomWarning, match="missing"):
        (scan,) = mf.read(files[:5] + files[12:])
    assert_array_equal(mf.denoise(scan).data, mf.denoise(scan.data))
