"""Noise that is wider than a pixel, or follows the counts: resampled scans, PET and planar images."""

import numpy as np
import pytest
from scipy import ndimage

import napari_medfilters as mf
from tests.noises import emission, error, gain, head, hot_spheres, white, zero_filled
from tests.pairs import SLICE_PAIRS, load_pair


def smoothest(image, **options):
    return mf.denoise(image, keep_faint=False, **options)


@pytest.mark.parametrize("times", [(2, 2), (3, 1), (1, 3), (5, 5)])
def test_repeated_pixels(times):
    clean, noisy = (np.kron(each, np.ones(times)) for each in (head(96), head(96) + 20 * white((96, 96))))
    found = mf.estimate_noise(noisy)
    assert (found.sigma, found.correlated) == (pytest.approx(20, rel=0.07), True)
    assert gain(smoothest(noisy), noisy, clean) > (8 if max(times) < 5 else 3)


@pytest.mark.parametrize("degrees", [1.5, 10])
def test_a_turned_image_does_better_than_with_any_gaussian(degrees):
    noisy, clean = (
        ndimage.rotate(each, degrees, reshape=False, order=1)
        for each in (head() + 40 * white((256, 256)), head())
    )
    best = min(
        error(ndimage.gaussian_filter(noisy, width), clean) for width in (0.4, 0.55, 0.7, 0.85, 1, 1.3)
    )
    assert error(mf.denoise(noisy), clean) < best


@pytest.mark.parametrize("times", [2, 3, 4])
def test_zero_filling(times):
    assert mf.estimate_noise(zero_filled(head(128), 50, times=times)[0]).sigma == pytest.approx(50, rel=0.15)


@pytest.mark.parametrize("top", [1000, 4095])
def test_air_that_is_noise_over_the_whole_range(top):
    clean, inside = head(), ndimage.binary_erosion(head() > 0, iterations=3)
    stripped = (clean + 40 * white(clean.shape)) * (clean > 0)
    ratio = np.where(clean > 0, stripped, np.random.default_rng(1).uniform(0, top, clean.shape))
    assert mf.estimate_noise(ratio).sigma == pytest.approx(40, rel=0.1)
    assert error(mf.denoise(ratio), clean, inside) < 1.1 * error(mf.denoise(stripped), clean, inside)


@pytest.mark.skipif(not SLICE_PAIRS, reason="the pairs of real noise are not there")
@pytest.mark.parametrize(("name", "least"), [("pet_nema_smooth", 9), ("pet_nema_sharp", 16.7)])
def test_real_pet(name, least):
    pair = load_pair(name)
    found = mf.estimate_noise(pair.noisy)
    assert (found.sigma, found.kind) == (pytest.approx(pair.sigma, rel=0.15), "signal-dependent")
    assert pair.gain(smoothest(pair.noisy)) > least


@pytest.mark.parametrize(("counts", "smoothing", "least"), [(10, 0, 8), (3, 0.8, 3.5), (2, 1.2, 2)])
def test_hot_spheres_keep_their_mean_and_lose_noise(counts, smoothing, least):
    activity, spheres = hot_spheres()
    noisy, clean = emission(np.stack([activity] * 4), counts, smoothing)
    for result, better in (smoothest(noisy), least), (mf.denoise(noisy), least / 4):
        assert result[:, spheres].mean() == pytest.approx(noisy[:, spheres].mean(), rel=0.02)
        assert gain(result, noisy, clean, np.s_[:, spheres]) > better
    sigmas = mf.noise_map(noisy)
    ratio = np.median(sigmas[:, spheres]) / np.median(sigmas[:, abs(activity - 1) < 0.01])
    assert ratio == pytest.approx(6**0.5, rel=0.25)


def test_bright_spots_in_additive_noise_get_no_more_sigma():
    activity, spheres = hot_spheres()
    sigmas = mf.noise_map(activity + 0.2 * white(activity.shape))
    assert np.median(sigmas[spheres]) == pytest.approx(0.2, rel=0.15)


def test_neighbouring_slices_tell_fine_anatomy_from_coarse_noise():
    folds = ndimage.gaussian_filter(white((6, 96, 96)), (6, 1.6, 1.6), mode="wrap")
    noisy, clean = emission(np.exp(0.3 * folds / folds.std()), 150, 1)
    alone, together = (np.median(mf.noise_map(noisy, axes=axes)) for axes in [(1, 2), (0, 1, 2)])
    assert together < alone / 1.5
    assert together == pytest.approx(error(noisy, clean), rel=0.5)


def test_copies_of_a_slice_do_not_hide_its_noise():
    copies = np.stack([head(128) + 20 * white((128, 128))] * 4)
    assert np.median(mf.noise_map(copies, axes=(0, 1, 2))) == pytest.approx(20, rel=0.1)
