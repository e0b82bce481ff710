import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage import restoration

import napari_medfilters as mf
from napari_medfilters.core.filters.denoising import impulse_repair
from tests.core import references
from tests.scans import padded_ct, phantom, real

real_scans = pytest.mark.parametrize("name", ["ct", "mr", "xray"])


@pytest.mark.parametrize(("depth", "size", "distance"), [(1, 5, 6), (1, 7, 2), (5, 3, 2)])
def test_nl_means(depth, size, distance):
    image = np.squeeze([phantom(40, seed=z) for z in range(depth)])
    result = mf.nl_means(image, 0.03, patch_size=size, patch_distance=distance, axes=range(image.ndim))
    assert_allclose(result, references.nl_means(image, 0.03, size, distance), atol=2e-4)


@pytest.mark.parametrize("depth", [1, 12])
def test_inpainting_is_biharmonic(depth):
    image = np.squeeze([phantom(30, seed=z) for z in range(depth)]).astype(np.float32)
    holes = np.pad(np.random.default_rng(0).random(np.subtract(image.shape, 6)) < 0.4, 3)
    shape = (1, *image.shape)[-3:]
    result = impulse_repair._inpaint(
        np.where(holes, 0, image).reshape(shape), holes.reshape(shape), image.ndim, 400
    )
    result = result.clip(image[~holes].min(), image[~holes].max())  # As scikit-image does.
    assert_allclose(result.reshape(image.shape), restoration.inpaint_biharmonic(image, holes), atol=2e-3)


@real_scans
def test_untuned_results_beat_tuned_scikit_image(name):
    clean = real(name).astype(np.float32)
    sigma = 0.05 * np.ptp(clean)
    noisy = mf.add_gaussian_noise(clean, sigma, rng=0)
    tuned = max(
        mf.psnr(clean, restoration.denoise_nl_means(noisy, 5, 6, h * sigma, sigma=sigma))
        for h in (0.5, 0.7, 0.9)
    )
    assert mf.psnr(clean, mf.nl_means(noisy)) > tuned - 0.1
    assert mf.psnr(clean, mf.denoise(noisy, keep_faint=False)) > tuned


def test_the_rician_bias_is_removed():
    clean = np.pad(phantom(64, 0) * 500, 64)
    noisy = mf.add_rician_noise(clean, 20, rng=0)
    assert mf.nl_means(noisy)[:50].mean() > 23
    assert mf.nl_means(noisy, noise="rician")[:50].mean() < 6
    assert mf.denoise(noisy)[:50].mean() < 6


@real_scans
@pytest.mark.parametrize(("density", "max_size", "gain"), [(0.3, 7, 4), (0.7, 15, 3), (0.9, 15, 5)])
def test_repair_beats_the_adaptive_median_and_touches_nothing_else(name, density, max_size, gain):
    clean = real(name)
    noisy = mf.add_salt_and_pepper(clean, density, rng=0)
    repaired, ordinary = mf.repair_impulses(noisy), (noisy > clean.min()) & (noisy < clean.max())
    assert mf.psnr(clean, repaired) > mf.psnr(clean, mf.adaptive_median(noisy, max_size)) + gain
    assert_array_equal(repaired[ordinary], noisy[ordinary])


def test_repair_keeps_black_and_saturated_regions():
    clean = real("ct").clip(-160, 240)
    assert_array_equal(mf.repair_impulses(clean), clean)
    noisy = mf.add_salt_and_pepper(clean, 0.3, rng=0)
    repaired = mf.repair_impulses(noisy)
    assert (repaired[400:] == -160).all()
    assert mf.psnr(clean, repaired) > mf.psnr(clean, mf.adaptive_median(noisy)) + 4


@pytest.mark.parametrize("name", ["ct", "mr"])
def test_denoise_on_mixed_noise_and_says_what_it_did(name):
    clean = real(name)
    noisy = mf.add_gaussian_noise(clean, 0.04 * np.ptp(clean), rng=0, value_range=(clean.min(), clean.max()))
    noisy = mf.add_salt_and_pepper(noisy, 0.1, rng=1)
    with mf.Monitor() as monitor:
        result = mf.denoise(noisy)
    assert (
        mf.psnr(clean, result) > max(mf.psnr(clean, mf.median_filter(noisy, size)) for size in (3, 5, 7)) + 2
    )
    assert monitor.reports[0]["steps"] == ("impulse repair", "patch groups", "bias removal")


@real_scans
def test_strength_on_a_scans_own_noise(name):
    weak, usual, strong = (mf.psnr(real(name), mf.denoise(real(name), strength)) for strength in (0.5, 1, 2))
    assert weak > usual > strong
    assert_array_equal(mf.denoise(real(name), 0), real(name))


def test_denoise_keeps_padding():
    image, inside = padded_ct()
    assert_array_equal(mf.denoise(image)[~inside], image[~inside])


@pytest.mark.parametrize("counts", [0.1, 0.2, 0.3, 0.5, 1, 2, 3, 5, 20])
def test_denoise_keeps_the_mean_of_low_counts(counts):
    noisy = np.random.default_rng(0).poisson(counts, (256, 256)).astype(np.float32)
    assert mf.denoise(noisy).mean() == pytest.approx(counts, rel=0.05)
