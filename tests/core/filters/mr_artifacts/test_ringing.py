import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage
from scipy.interpolate import PchipInterpolator

import napari_medfilters as mf
from napari_medfilters.core.filters.mr_artifacts.ringing_removal import SHIFTS, WINDOW, unring_axis
from tests.mr_artifacts import load, ringing, ripple, steepness
from tests.pairs import FOLDER

real_scans = pytest.mark.skipif(not (FOLDER / "gibbs_acr_phantom.npz").exists(), reason="no real scans")


def plain_unringing(line, acquired):
    """Pixel by pixel and shift by shift, with the Fourier series summed at each place."""
    length = len(line)
    terms, cycles = np.fft.fft(line) / length, np.fft.fftfreq(length, 1 / length)
    result = []
    for place in np.arange(length) * acquired / length:
        trials = []
        for shift in sorted(range(-SHIFTS // 2, SHIFTS // 2 + 1), key=abs):
            at = (round(place * SHIFTS) + shift) / SHIFTS + np.arange(-WINDOW, WINDOW + 1)
            samples = (np.exp(2j * np.pi * np.outer(at, cycles) / acquired) @ terms).real
            changes = np.abs(np.diff(samples))
            trials.append((min(changes[:WINDOW].sum(), changes[WINDOW:].sum()), at, samples))
        _, at, samples = min(trials, key=lambda trial: trial[0])
        result.append(PchipInterpolator(at, samples)(place))
    return result


def factors_found(image):
    with mf.Monitor() as monitor:
        mf.remove_ringing(image)
    return np.array([report["zero_filled"] for report in monitor.reports])


@pytest.mark.parametrize(("length", "acquired"), [(16, 16), (21, 21), (32, 16), (30, 19)])
def test_the_kernels_match_a_plain_version(length, acquired):
    image = np.random.default_rng(length).random((1, length, 35), np.float32)
    expected = np.transpose([plain_unringing(line, acquired) for line in image[0].T.astype(float)])
    # Rounding decides between two shifts that are equally good.
    assert np.mean(np.abs(unring_axis(image, 1, acquired)[0] - expected) < 1e-4) > 0.99


@pytest.mark.parametrize(
    ("acquired", "size", "steep"),
    [((128, 128), 128, 0.9), ((64, 64), 128, 0.85), ((96, 96), 128, 0.8), ((128, 64), 128, 0.85)],
)
def test_most_of_the_ripple_goes_and_edges_stay_steep(acquired, size, steep):
    image, truth = ringing(acquired, size)
    result, factor = mf.remove_ringing(image), size / min(acquired)
    assert ripple(result, truth, factor) < 0.3 * ripple(image, truth, factor)
    assert steepness(result) > steep * steepness(image)
    assert result.mean() == pytest.approx(image.mean(), rel=0.005)
    assert result.min() >= 0


@pytest.mark.parametrize("seed", range(8))
def test_zero_filling_is_found_on_each_axis(seed):
    rng = np.random.default_rng(seed)
    acquired = rng.choice([64, 96, 128, 160, 200, 256], 2)
    image, _ = ringing(acquired, 256, rng.uniform(0, 4), seed)
    assert_allclose(factors_found(image)[0], 256 / acquired, rtol=0.06)


def test_partial_fourier_and_plain_noise_are_not_taken_for_zero_filling():
    k_space = fft.fft2(ringing((128, 128))[0])
    k_space[64:96] = 0
    assert_array_equal(factors_found(np.abs(fft.ifft2(k_space))), 1)
    assert_array_equal(factors_found(np.random.default_rng(0).random((20, 32, 47))), 1)


def test_a_given_factor_replaces_the_one_found():
    image, truth = ringing((64, 128), 128)
    right, wrong = (mf.remove_ringing(image, zero_filling=given) for given in [(2, 1), (1, 2)])
    assert ripple(right, truth, 2) < 0.4 * ripple(wrong, truth, 2)
    assert_array_equal(mf.remove_ringing(image.T, zero_filling=(2, 1), axes=(1, 0)), right.T)
    assert_array_equal(
        mf.remove_ringing(image, zero_filling=2), mf.remove_ringing(image, zero_filling=[2, 2])
    )


def test_three_axes_also_remove_the_ripple_across_slices():
    line = fft.irfft(fft.rfft(np.repeat([20, 100, 20], [203, 400, 197]))[:16], 32) * 32 / 800
    volume = np.broadcast_to(line[:, None, None], (32, 12, 12))
    assert np.ptp(mf.remove_ringing(volume)[11:22]) > 3
    assert np.ptp(mf.remove_ringing(volume, axes=(0, 1, 2))[11:22]) < 0.7


def test_a_region_gets_what_the_whole_image_would():
    image, truth = ringing((64, 64))
    assert_array_equal(
        mf.remove_ringing(image, mask=truth > 120), np.where(truth > 120, mf.remove_ringing(image), image)
    )


@pytest.mark.parametrize("value", [1e30, -32768])
def test_an_outlier_stays_and_does_not_ring(value):
    image, _ = ringing((128, 128))
    spoiled = image.copy()
    spoiled[64, 30] = value
    result = mf.remove_ringing(spoiled)
    assert result[64, 30] == value
    assert np.percentile(np.abs(result - mf.remove_ringing(image)), 99.9) < 0.5


@pytest.mark.parametrize(
    ("given", "message"), [(0.5, "from 1 to 5, got 0.5"), ((2, 2, 2), "one for each of the 2 axes")]
)
def test_a_bad_factor_is_named(given, message):
    with pytest.raises(ValueError, match=f"zero_filling must be .*{message}"):
        mf.remove_ringing(np.ones((9, 9)), zero_filling=given)


@real_scans
def test_a_real_phantom_as_acquired_and_zero_filled():
    volume = load("gibbs_acr_phantom")["volume"].astype(float)
    assert_array_equal(factors_found(volume), 1)
    doubled = np.abs(fft.ifft2(np.pad(fft.fftshift(fft.fft2(volume[6])), 128)))
    for image, factor in (volume[6], 1), (doubled, 2):
        depth = ndimage.distance_transform_edt(image > image.max() / 2) / factor
        before, after = (
            np.abs(each - ndimage.median_filter(each, 4 * factor + 1))[(depth > 2) & (depth < 7)].mean()
            for each in (image, mf.remove_ringing(image))
        )
        assert after < 0.5 * before
