"""Every function takes the arrays that users have."""

import dask.array as da
import numpy as np
import pytest
import xarray
import zarr
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import FILTERS, NOISES, STEPS
from tests.scans import phantom

STACK = np.stack([phantom(40, seed=z) * 1000 for z in range(3)]).astype(np.int16)
HIDDEN = np.zeros(STACK.shape, bool)
HIDDEN[1, 10:14, 20:25] = True
MASKED = np.ma.masked_array(np.where(HIDDEN, -9999, STACK).astype(np.int16), HIDDEN)
WITH_NAN = np.where(HIDDEN, np.nan, STACK).astype(np.float32)


class Foreign:
    def __init__(self, array):
        self._array = array

    def __array__(self, dtype=None, copy=None):
        return self._array


KINDS = xarray.DataArray, zarr.array, Foreign, lambda array: xarray.DataArray(da.from_array(array, 20))
SCORES = {
    "estimate_noise": mf.estimate_noise,
    "psnr": lambda image: mf.psnr(image, STACK + 1),
    "ssim": lambda image: mf.ssim(STACK + 9, image),
    "snr": lambda image: (mf.snr(image, STACK + 1), mf.mse(STACK + 1, image), mf.rsnr(STACK + 1, image)),
    "regions": lambda image: (
        mf.region_statistics(image, STACK > 300),
        mf.cnr(image, STACK > 500, STACK < 400),
    ),
}


def call(name, image, **options):
    if name in NOISES:
        return NOISES[name].function(image, 0.1, rng=0, **options)
    return getattr(mf, name)(image, **options)


@pytest.mark.parametrize("name", [*STEPS, "noise_map"])
def test_other_arrays_give_the_numpy_result(name):
    expected = call(name, STACK, mask=STACK > 300)
    for kind in KINDS:
        result = call(name, kind(STACK), mask=kind(STACK > 300))
        assert isinstance(result, np.ndarray | da.Array)
        assert_array_equal(np.asarray(result), expected, strict=True)


@pytest.mark.parametrize("name", [*FILTERS, "add_gaussian_noise"])
def test_masked_pixels_are_like_nan_and_stay_masked(name):
    result, expected = call(name, MASKED), call(name, WITH_NAN)
    assert_array_equal(result.mask, HIDDEN)
    if name != "stretch_contrast":
        assert (result.dtype, set(result.data[HIDDEN])) == (np.int16, {-9999})
        expected = np.rint(expected)
    assert_array_equal(result.compressed(), expected[~HIDDEN])


@pytest.mark.parametrize("name", SCORES)
def test_measures(name):
    assert [SCORES[name](kind(STACK)) for kind in KINDS] == [SCORES[name](STACK)] * len(KINDS)
    assert SCORES[name](MASKED) == SCORES[name](WITH_NAN)


def test_lazy_masked_arrays_recipes_and_files(tmp_path):
    expected = mf.mean_filter(MASKED)
    recipe = mf.Recipe([{"filter": "mean_filter"}])
    for result in mf.mean_filter(da.from_array(MASKED, 20)).compute(), recipe.apply(MASKED):
        assert_array_equal(result.filled(0), expected.filled(0))
    assert_array_equal(mf.mean_filter(STACK, mask=np.ma.masked_array(HIDDEN, HIDDEN)), STACK)
    for name, image, stored in ("a.nii", MASKED, WITH_NAN), ("b.nii", xarray.DataArray(STACK), STACK):
        assert_array_equal(mf.read(mf.write(tmp_path / name, image))[0].data, stored)
