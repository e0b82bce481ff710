import numpy as np
import pytest
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import NOISES
from tests.scans import real

GREY = np.full((600, 500), 100.0)


@pytest.mark.parametrize("density", [0, 0.5, 1])
def test_salt_and_pepper_hits_that_share_everywhere(density):
    noisy = mf.add_salt_and_pepper(GREY.astype(np.uint8), density, rng=0)
    for part in noisy, noisy[-1], noisy[:, -1]:
        assert np.mean(part != 100) == pytest.approx(density, abs=0.07 * (density == 0.5))
    assert np.mean(noisy == 0) == pytest.approx(density / 2, abs=0.005)
    assert np.mean(noisy == 255) == pytest.approx(density / 2, abs=0.005)


def test_the_default_range_is_the_images_own():
    noisy = mf.add_salt_and_pepper(real("mr"), 1, rng=0)
    assert np.unique(noisy).tolist() == [real("mr").min(), real("mr").max()]


@pytest.mark.parametrize(
    ("function", "amount", "mean", "std"),
    [
        (mf.add_gaussian_noise, 5, 100, 5),
        (mf.add_rician_noise, 100, 154.86, 77.58),
        (mf.add_speckle_noise, 0.04, 100, 20),
        (mf.add_poisson_noise, 50, 100, 20),
    ],
)
def test_moments(function, amount, mean, std):
    noisy = function(GREY, amount, rng=0, value_range=(0, 200))
    assert (noisy.mean(), noisy.std()) == pytest.approx((mean, std), rel=0.01)


@pytest.mark.parametrize(("dark", "lowest"), [(False, 100), (True, 0)])
def test_detector_hits_take_any_value(dark, lowest):
    noisy = mf.add_detector_hits(GREY, 0.2, dark=dark, rng=0, value_range=(0, 200))
    hits = noisy[noisy != 100]
    assert hits.size / noisy.size == pytest.approx(0.2, abs=0.01)
    assert np.quantile(hits, [0, 0.25, 0.5, 0.75, 1]) == pytest.approx(np.linspace(lowest, 200, 5), abs=3)


def test_mixed_noise_has_all_four_parts():
    noisy = mf.add_mixed_noise(GREY, rng=0, value_range=(0, 255))
    ordinary = noisy[abs(noisy - 100) < 60]
    assert ordinary.size / noisy.size == pytest.approx(0.9, abs=0.005)
    assert ordinary.var() == pytest.approx(100 + 0.0002 * 100**2 + 0.0002 * 255**2, rel=0.01)


def test_integers_are_clipped_not_wrapped():
    noisy = mf.add_gaussian_noise(np.full((50, 50), 253, np.uint8), 10, rng=0)
    assert 200 < noisy.min() < noisy.max() == 255


@pytest.mark.parametrize("name", NOISES)
def test_seeds_and_masks(name):
    function, stack = NOISES[name].function, np.stack([real("mr")[:64]] * 2).astype(np.float32)
    noisy = function(stack, 0.5, rng=1)
    assert_array_equal(function(stack, 0.5, rng=1), noisy)
    assert not np.array_equal(*noisy)
    assert not np.array_equal(function(stack, 0.5), function(stack, 0.5))
    assert_array_equal(*(function(stack, 0.5, rng=np.random.default_rng(2)) for _ in range(2)))
    assert_array_equal(function(stack, 0.5, mask=stack > 50)[stack <= 50], stack[stack <= 50])
