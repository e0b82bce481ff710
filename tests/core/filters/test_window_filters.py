import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_medfilters as mf
from tests.core import references
from tests.scans import random_image, real

DTYPES = ["u1", "i1", "u2", "i2", "i4", "u8", "f4", "f8"]
FOOTPRINTS = ["square", "disk", "cross", "horizontal", "vertical"]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [1, 3, 5, 13])
def test_median_by_type(dtype, size):
    image = random_image((37, 150), dtype)
    assert_array_equal(mf.median_filter(image, size), references.median(image, size), strict=True)


@pytest.mark.parametrize("footprint", FOOTPRINTS)
@pytest.mark.parametrize(
    ("shape", "size"), [((50, 70), 7), ((50, 70), 17), ((9, 20, 40), 3), ((9, 20, 40), 7)]
)
def test_median_equals_scipy(footprint, shape, size):
    image = random_image(shape, "i2", levels=500)
    expected = ndimage.median_filter(image, footprint=references.footprint(footprint, size, len(shape)))
    assert_array_equal(mf.median_filter(image, size, footprint, axes=range(len(shape))), expected)


@pytest.mark.parametrize("size", [3, 5, 7])
def test_median_of_a_real_scan_equals_scipy(size):
    assert_array_equal(mf.median_filter(real("xray"), size), ndimage.median_filter(real("xray"), size))


@pytest.mark.parametrize("footprint", ["square", "cross"])
def test_largest_window(footprint):
    image = random_image((5, 6), "u2")
    assert_array_equal(mf.median_filter(image, 255, footprint), references.median(image, 255, footprint))


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize(
    ("shape", "size"), [((30, 90), 3), ((30, 90), 7), ((30, 90), 21), ((6, 9, 40), 3), ((6, 9, 40), 5)]
)
def test_mean(dtype, shape, size):
    image = random_image(shape, dtype)
    result, expected = mf.mean_filter(image, size, axes=range(len(shape))), references.mean(image, size)
    if image.dtype.kind == "f":
        assert_allclose(result, expected, rtol=0, atol=200 * np.finfo(dtype).eps)
    else:
        assert_array_equal(result, np.rint(expected))


def test_mean_of_the_largest_integers_does_not_wrap():
    image = np.full((4, 4), np.iinfo(np.int64).max)
    assert_array_equal(mf.mean_filter(image), image)


@pytest.mark.parametrize("density", [0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("max_size", [3, 7, 11])
def test_adaptive_median_on_a_ct_with_flat_air(density, max_size):
    noisy = mf.add_salt_and_pepper(real("ct")[100:180, :300].clip(-900), density, rng=0)
    assert_array_equal(mf.adaptive_median(noisy, max_size), references.adaptive_median(noisy, max_size))


@pytest.mark.parametrize("dtype", ["u1", "i8", "f4"])
@pytest.mark.parametrize("shape", [(20, 140), (7, 12, 30)])
@pytest.mark.parametrize("levels", [2, 3, 4, 200])
def test_adaptive_median_with_ties(dtype, shape, levels):
    image = random_image(shape, dtype, levels=levels)
    assert_array_equal(mf.adaptive_median(image, axes=range(len(shape))), references.adaptive_median(image))


@pytest.mark.parametrize("thresholds", [{}, {"g1": 0.1, "g2": 0.3, "q1": 1.0, "q2": 1.0}])
def test_fuzzy_median(thresholds):
    noisy = mf.add_mixed_noise(real("mr")[200:240, 200:250], rng=0).astype(float)
    noisy[:10, :10] = 7
    once = references.fuzzy_pass(noisy, **thresholds)
    assert_array_equal(
        mf.fuzzy_noise_mask(noisy, **thresholds), references.fuzzy_noise_mask(noisy, **thresholds)
    )
    assert_allclose(mf.fuzzy_median(noisy, 1, **thresholds), once)
    assert abs(mf.fuzzy_median(noisy.astype("i2"), 1, **thresholds) - once).max() <= 0.5 + 1e-9


@pytest.mark.parametrize("passes", [2, 3])
def test_fuzzy_passes_repeat_the_filter(passes):
    noisy = mf.add_salt_and_pepper(real("ct"), 0.2, rng=0)
    assert_array_equal(mf.fuzzy_median(noisy, passes), mf.fuzzy_median(mf.fuzzy_median(noisy, passes - 1), 1))


@pytest.mark.parametrize(("split", "merge"), [(0, 0), (20, 40), (60, 30), (15, 150), (500, 500)])
def test_isodata_median(split, merge):
    image = random_image((24, 40), "f8")
    inner = np.s_[1:-1, 1:-1]  # Reflected windows repeat values, which ties distances up to rounding.
    assert_allclose(
        mf.isodata_median(image, split, merge)[inner], references.isodata_median(image, split, merge)[inner]
    )


def test_isodata_keeps_lines_and_corners_exactly():
    image = np.full((64, 64), 50, np.uint8)
    image[10], image[30:50, 10:30] = 200, 120
    assert_array_equal(mf.isodata_median(image), image)
    diagonal = (np.eye(32) * 100).astype(np.uint8)
    assert_array_equal(mf.isodata_median(diagonal), diagonal)
    assert (mf.median_filter(image) != image).sum() == 64 + 4


@pytest.mark.parametrize("name", ["ct", "mr", "xray"])
def test_isodata_gains_10_db_on_light_impulses(name):
    noisy = mf.add_salt_and_pepper(real(name), 0.02, rng=0)
    assert mf.psnr(real(name), mf.isodata_median(noisy)) > mf.psnr(real(name), noisy) + 10


@pytest.mark.parametrize("seed", range(10))
def test_rank_filters_commute_with_flips_and_monotone_maps(seed):
    rng = np.random.default_rng(seed)
    image = random_image(rng.integers(1, 80, 2), "i2", seed, levels=rng.integers(2, 99))
    for function in mf.median_filter, mf.adaptive_median:
        size = rng.choice([3, 5, 13])
        assert_array_equal(function(-3 * image.T[::-1], size), -3 * function(image, size).T[::-1])


@pytest.mark.parametrize("dtype", ["u1", "f8"])
@pytest.mark.parametrize(
    ("size", "footprint"), [(3, "square"), (7, "disk"), (41, "horizontal"), (9, "vertical")]
)
@pytest.mark.parametrize("shape", [(99, 201), (130, 128), (9, 101, 170)])
def test_median_where_strips_are_read_in_place(dtype, size, footprint, shape):
    image, size = random_image(shape, dtype), size if len(shape) == 2 else min(size, 5)
    expected = ndimage.median_filter(image, footprint=references.footprint(footprint, size, image.ndim))
    assert_array_equal(mf.median_filter(image, size, footprint, axes=range(image.ndim)), expected)


@pytest.mark.parametrize("size", [13, 15, 17])
@pytest.mark.parametrize("dtype", ["u1", "i1"])
def test_large_medians_of_bytes(size, dtype):
    for image in random_image((9, 1100), dtype), np.full((20, 20), np.iinfo(dtype).max, dtype):
        assert_array_equal(mf.median_filter(image, size), references.median(image, size))


@pytest.mark.parametrize("levels", [4, 60, 3000, None])
def test_short_integers_give_what_float64_gives(levels):
    """They take narrower types and shortcuts, which must not change how any tie falls."""
    image = random_image((150, 600), "u2", levels=levels)
    assert_array_equal(mf.fuzzy_median(image, 1), np.rint(mf.fuzzy_median(image.astype(float), 1)))
    spread = float(image.std())
    for split, merge in (spread, 2 * spread), (spread / 2, spread), (2, 4):
        exact = mf.isodata_median(image.astype(float), split, merge)
        assert_array_equal(mf.isodata_median(image, split, merge), np.rint(exact))


def test_isodata_on_noise_with_impulses_and_an_edge():
    """Most of these windows settle at once."""
    image = np.random.default_rng(0).normal(0, 10, (40, 60)) + 200 * (np.arange(60) > 30)
    image += random_image(image.shape, "f8") * 5 * (random_image(image.shape, "u1", 1) < 25)
    assert_allclose(
        mf.isodata_median(image, 20, 40)[1:-1, 1:-1], references.isodata_median(image, 20, 40)[1:-1, 1:-1]
    )
