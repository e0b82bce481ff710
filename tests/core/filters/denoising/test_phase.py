import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.core.filters.denoising.complex_phase import denoise_phase
from tests.phases import CLEAN, NOISY, phase_error
from tests.series import gain


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_complex_image_gains_more_than_its_parts_would(dtype):
    image = NOISY[0].astype(dtype)
    result = mf.denoise(image)
    assert result.dtype == dtype
    assert (
        gain(CLEAN, image, result)
        > gain(CLEAN, image, mf.denoise(image.real) + 1j * mf.denoise(image.imag))
        > 3
    )
    assert_array_equal(mf.denoise(da.from_array(image, 40)).compute(), result)


def test_a_series_whose_phase_changes_from_volume_to_volume():
    turns = np.exp(1j * np.arange(4))[:, None, None]
    clean, series = CLEAN * turns, NOISY * turns
    assert gain(clean, series, mf.denoise_series(series)) > gain(clean, series, mf.denoise(series)) + 1


def test_what_is_missing_or_outside_the_mask_stays():
    image, mask = NOISY[0].copy(), np.zeros(CLEAN.shape, bool)
    image[40, 40], image[50, 50], mask[20:70, 20:70] = np.nan, np.inf, True
    result, kept = mf.denoise(image, mask=mask), ~mask | ~np.isfinite(image)
    assert_array_equal(result[kept], image[kept])
    assert np.isfinite(result[~kept]).all()
    assert_array_equal(mf.denoise(NOISY[0], 0), NOISY[0])


@pytest.mark.parametrize("has_magnitude", [False, True])
@pytest.mark.parametrize(
    ("period", "zero", "dtype"), [(2 * np.pi, 0, "f4"), (4096, 2048, "u2"), (777, 0, "i2")]
)
def test_wraps_stay_sharp_in_any_unit(period, zero, dtype, has_magnitude):
    phase = (np.angle(NOISY[0]) * period / (2 * np.pi) + zero).astype(dtype)
    result = denoise_phase(mf.denoise, phase, abs(NOISY[0]) if has_magnitude else None, (-2, -1))
    assert (result.dtype, result.min() >= phase.min(), result.max() <= phase.max()) == (dtype, True, True)
    assert phase_error((result - float(zero)) * 2 * np.pi / period) < 0.5 * phase_error(np.angle(NOISY[0]))
