"""A pixel that is far from all other values changes only its surroundings, in every filter."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from napari_medfilters.core.engine.value_ranges import without_outliers
from napari_medfilters.core.filter_catalog import FILTERS
from tests.noises import error, head, white

HEAD = head(160) + 40 * white((160, 160))
TWELVE_BITS = (3 * HEAD + 600).astype(np.uint16)
FAR = np.s_[..., 70:, 70:]


@cache
def usual_result(name, is_integer):
    return FILTERS[name].function(image_for(name, is_integer)).astype(float)


def image_for(name, is_integer):
    image = TWELVE_BITS if is_integer else HEAD
    if FILTERS[name].along_series:
        return (image + 40 * abs(white((4, 160, 160), 1))).astype(image.dtype)
    return image.copy()


@pytest.mark.parametrize("value", [1e4, 1e13, -3.4e38, 65535])
@pytest.mark.parametrize("name", FILTERS)
def test_distant_pixels_are_as_without_it(name, value):
    image, expected = image_for(name, value == 65535), usual_result(name, value == 65535)
    image[..., 0, 0] = value
    result = FILTERS[name].function(image)
    # Any other value there would change an estimate by a trifle, too.
    assert error(result, expected, FAR) < 0.001 * np.ptp(expected)


@pytest.mark.parametrize(
    "function", [mf.denoise, mf.nl_means, mf.clahe, mf.isodata_median, mf.repair_impulses]
)
def test_an_area_without_data_keeps_its_marker(function):
    image = HEAD.copy()
    image[:20, :40] = -3.4e38
    result = function(image)
    assert_array_equal(result[:19, :39], image[:19, :39])
    assert error(result, function(HEAD), FAR) < 3


def test_a_point_source_survives_denoising_and_is_the_top_of_a_stretch():
    image = 10 * white((96, 96))
    image[40, 40] = 5000
    assert mf.denoise(image)[40, 40] == 5000
    assert mf.stretch_contrast(image)[40, 40] == 1
    assert mf.estimate_noise(image).sigma == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("function", [mf.denoise, mf.repair_impulses, mf.isodata_median])
def test_salt_far_beyond_the_range_is_still_removed(function):
    salted = np.where(np.random.default_rng(0).random(HEAD.shape) < 0.02, 65535, TWELVE_BITS).astype(
        np.uint16
    )
    assert np.mean(function(salted) == 65535) < 0.002


def test_one_mapping_for_a_stack_ignores_them_too():
    stack = np.stack([TWELVE_BITS] * 2)
    expected = mf.equalize_histogram(stack, scope="stack")
    stack[0, 0, 0] = 65535
    assert_allclose(mf.equalize_histogram(stack, scope="stack")[1], expected[1], atol=1)


@pytest.mark.parametrize("seed", range(5))
def test_a_long_tail_without_a_gap_holds_none(seed):
    image = np.random.default_rng(seed).lognormal(0, 1, (1, 200, 200))
    assert without_outliers(image)[1] is None
    image[0, 7, 9] = 10 * image.max()
    clipped, outliers = without_outliers(image)
    assert (np.argwhere(outliers).tolist(), clipped.max()) == ([[0, 7, 9]], np.sort(image, axis=None)[-2])
