import numpy as np
import pytest
from skimage import metrics

import napari_medfilters as mf
from tests.scans import random_image, real

SKIMAGE = {"gaussian_weights": True, "use_sample_covariance": False}


@pytest.mark.parametrize("dtype", ["u1", ">i2", "f4"])
@pytest.mark.parametrize("shape", [(150, 40), (12, 20, 30)])
def test_agree_with_scikit_image(dtype, shape):
    reference = random_image(shape, "u1", levels=200).astype(dtype)
    image = mf.add_gaussian_noise(reference, 30, rng=0)
    a, b, span = reference.astype(float), image.astype(float), 255 if dtype == "u1" else 199
    assert mf.mse(reference, image) == pytest.approx(metrics.mean_squared_error(a, b))
    assert mf.psnr(reference, image) == pytest.approx(metrics.peak_signal_noise_ratio(a, b, data_range=span))
    assert mf.snr(reference, image) == pytest.approx(-20 * np.log10(metrics.normalized_root_mse(a, b)))
    assert mf.ssim(reference, image) == pytest.approx(
        metrics.structural_similarity(a, b, data_range=span, **SKIMAGE)
    )


def test_ssim_of_colour_and_of_a_region():
    a, b = random_image((2, 30, 40, 3), "u1")
    expected, local = metrics.structural_similarity(a, b, channel_axis=-1, full=True, **SKIMAGE)
    mask = np.zeros((30, 40, 1), bool)
    mask[8:20, 6:30] = True
    assert mf.ssim(a, b) == pytest.approx(expected)
    assert mf.ssim(a, b, mask=mask) == pytest.approx(local[8:20, 6:30].mean())


def test_identical_images_and_missing_pixels():
    image = real("ct").astype(np.float32)
    holed = image.copy()
    holed[100, 100] = np.nan
    assert (mf.mse(image, holed), mf.psnr(holed, image), mf.snr(image, holed)) == (0, np.inf, np.inf)
    assert mf.ssim(holed, image) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.mse(np.ones((3, 4)), np.ones((4, 3))), "reference's shape"),
        (lambda: mf.psnr(np.ones((3, 4)), np.zeros((3, 4))), "data_range must be given"),
        (lambda: mf.psnr(np.eye(3), np.ones((3, 3)), data_range=0), "data_range must be a number above 0"),
        (lambda: mf.ssim(np.eye(5), np.eye(5)), "at least 11"),
        (lambda: mf.mse(np.eye(2), np.full((2, 2), np.nan)), "no pixel"),
        (lambda: mf.cnr(np.eye(2), np.eye(2), np.zeros((2, 2))), "background must cover"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
