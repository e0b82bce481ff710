"""What every filter promises, whatever it computes. test_series.py has the same for a series."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from napari_medfilters.core.filter_catalog import FILTERS, IMAGE_FILTERS, NOISES
from tests.scans import phantom

SPATIAL = [name for name, declaration in IMAGE_FILTERS.items() if not declaration.planar]
every_filter = pytest.mark.parametrize(
    "function", [getattr(mf, name) for name in IMAGE_FILTERS], ids=list(IMAGE_FILTERS)
)


@pytest.fixture(scope="module")
def stack():
    clean = np.stack([phantom(64, 0.02 * (1 + z % 3), z) * 1000 for z in range(9)])
    return mf.add_salt_and_pepper(clean.astype(np.int16), 0.05, rng=0)


@every_filter
@pytest.mark.parametrize(
    "value", [np.uint8(0), np.float64(0.1), np.float32(0.1), np.int16(300), np.uint16(65535)]
)
def test_constants_are_unchanged(function, value):
    result = function(np.full((20, 33), value))
    assert_array_equal(result, value.astype(result.dtype))


@every_filter
def test_shape_and_type_are_kept_and_the_input_is_not_touched(function, stack):
    image = stack.copy()
    result = function(image)
    assert result.shape == image.shape
    assert result.dtype == (np.float32 if function is mf.stretch_contrast else image.dtype)
    assert not np.shares_memory(result, image)
    assert not np.array_equal(result, image)
    assert_array_equal(image, stack)


@every_filter
def test_byte_order_and_layout_do_not_matter(function, stack):
    image = stack[0] + 2000
    frozen = image.copy()
    frozen.flags.writeable = False
    for variant in (
        image.astype(">i2"),
        image.astype(">u2"),
        np.asfortranarray(image),
        image.repeat(2, 1)[:, ::2],
        frozen,
    ):
        result = function(variant)
        assert_array_equal(result, function(image))
        assert result.dtype == variant.dtype or function is mf.stretch_contrast


@every_filter
def test_float16_and_bool(function, stack):
    half = stack[0].astype(np.float16)
    assert_allclose(function(half), function(half.astype(np.float32)), rtol=1e-3, atol=1e-3)
    binary = stack[0] > 500
    result = function(binary)
    assert_array_equal(result, function(binary.astype(np.uint8)).astype(result.dtype))


@every_filter
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (2, 2), (7, 1), (3, 17), (0, 5), (0, 4, 4)])
def test_tiny_images(function, shape):
    result = function(np.random.default_rng(0).random(shape, np.float32))
    assert result.shape == shape
    assert np.isfinite(result).all()


@every_filter
def test_missing_pixels_stay_where_they_are(function, stack):
    image = stack[:2].astype(np.float32)
    image[0, 5, 5], image[0, 40:50, :20], image[0, 20, 30], image[1] = np.nan, np.nan, np.inf, np.nan
    result, missing = function(image), ~np.isfinite(image)
    assert_array_equal(result[missing], image[missing])
    assert np.isfinite(result[~missing]).all()


def test_a_nan_changes_nothing_beyond_its_window():
    image = phantom(16)
    holed = image.copy()
    holed[8, 8] = np.nan
    differs = mf.mean_filter(holed) != mf.mean_filter(image)
    assert np.argwhere(differs).tolist() == [[y, x] for y in (7, 8, 9) for x in (7, 8, 9)]


@every_filter
def test_other_axes_are_looped_over(function, stack):
    expected = np.stack([function(plane) for plane in stack])
    assert_array_equal(function(stack, axes=(-2, -1)), expected)
    assert_array_equal(function(np.moveaxis(stack[:3], 0, -1), axes=(0, 1)), np.moveaxis(expected[:3], 0, -1))


@every_filter
def test_pixels_outside_the_mask_are_unchanged(function, stack):
    mask = np.zeros((64, 64), bool)
    mask[10:50, 20:60] = True
    result = function(stack[:2], mask=mask)
    assert_array_equal(result[:, ~mask], stack[:2, ~mask])
    assert not np.array_equal(result[:, mask], stack[:2, mask])
    assert_array_equal(function(stack[0], mask=np.zeros_like(mask)), stack[0])


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (mf.mean_filter, {"size": 5}),
        (mf.adaptive_median, {}),
        (mf.fuzzy_median, {}),
        (mf.isodata_median, {"split": 30, "merge": 60}),
        (mf.catte_diffusion, {"iterations": 3, "kappa": 30}),
        (mf.wavelet_enhance, {"threshold": 0, "levels": 2, "wavelet": "db2"}),
    ],
)
def test_a_region_gets_what_the_whole_image_would(function, options):
    image = phantom(160) * 1000
    mask = np.zeros(image.shape, bool)
    mask[61:75, 83:160] = True
    assert_allclose(function(image, mask=mask, **options), np.where(mask, function(image, **options), image))


@every_filter
def test_thread_count_does_not_matter(function, monkeypatch):
    image = mf.add_salt_and_pepper(phantom(700).astype(np.float32), 0.02, rng=0)
    monkeypatch.setenv("MEDFILTERS_THREADS", "1")
    alone = function(image)
    monkeypatch.setenv("MEDFILTERS_THREADS", "5")
    assert_array_equal(function(image), alone)


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        *((name, (1, 2)) for name in IMAGE_FILTERS),
        *((name, (0, 1, 2)) for name in SPATIAL),
        ("median_filter", (2, 0)),
    ],
)
@pytest.mark.parametrize(("dtype", "chunks"), [("i2", (1, 64, 64)), ("f4", (4, 23, 40))])
def test_lazy_results_are_identical(name, axes, dtype, chunks, stack):
    function, image = IMAGE_FILTERS[name].function, stack.astype(dtype)
    mask = None
    if dtype == "f4":
        image[3:6, 20:27, 35:44] = np.nan
        mask = phantom(64) > 0.3
    lazy = function(da.from_array(image, chunks), axes=axes, mask=mask)
    assert isinstance(lazy, da.Array)
    assert_array_equal(lazy.compute(), function(image, axes=axes, mask=mask), strict=True)


@pytest.mark.parametrize("name", NOISES)
def test_lazy_noise_is_identical(name, stack):
    function = NOISES[name].function
    assert_array_equal(
        function(da.from_array(stack, (2, 30, 64)), 0.5, rng=3).compute(), function(stack, 0.5, rng=3)
    )


@every_filter
def test_nothing_lazy_is_computed_early(function):
    def unreadable(block):
        raise AssertionError("computed")

    assert function(
        da.zeros((4, 30, 30), chunks=(1, 30, 30)).map_blocks(unreadable, meta=np.empty((0, 0, 0)))
    ).shape == (4, 30, 30)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda a: mf.median_filter(a, 4),
            ValueError,
            "size must be an odd whole number from 1 to 255, got 4",
        ),
        (lambda a: mf.mean_filter(a, 257), ValueError, "255, got 257"),
        (lambda a: mf.median_filter(a, 33, axes=(0, 1, 2)), ValueError, "at most 31 in 3-D"),
        (lambda a: mf.median_filter(a, "3"), TypeError, "size must be .* got '3'"),
        (lambda a: mf.median_filter(a, True), TypeError, "got True"),
        (
            lambda a: mf.median_filter(a, footprint="star"),
            ValueError,
            "footprint must be one of square, disk",
        ),
        (lambda a: mf.median_filter(a, axes=(1, -2)), ValueError, "different axes"),
        (lambda a: mf.median_filter(a, axes=(0, 3)), ValueError, "of a 3-D image"),
        (lambda a: mf.median_filter(a, axes=1), TypeError, "axes must be"),
        (lambda a: mf.median_filter(a[0, 0]), ValueError, "at least 2 dimensions"),
        (lambda a: mf.median_filter(a + 0j), TypeError, "real numbers, got dtype complex"),
        (lambda a: mf.median_filter(a, mask=np.ones((5, 5))), ValueError, "mask must have the image's shape"),
        (lambda a: mf.fuzzy_median(a, axes=(0, 1, 2)), ValueError, "only in 2-D"),
        (lambda a: mf.isodata_median(a, axes=(0, 1, 2)), ValueError, "only in 2-D"),
        (lambda a: mf.fuzzy_median(a, g1=1), ValueError, "g1 must be at most g2"),
        (lambda a: mf.perona_malik(a, 10**9), ValueError, "iterations must be .* to 100000"),
        (lambda a: mf.perona_malik(a, kappa=np.nan), ValueError, "kappa must be a number above 0"),
        (
            lambda a: mf.perona_malik(a, time_step=0.2, axes=(0, 1, 2)),
            ValueError,
            "at most 0.1667 to be stable",
        ),
        (lambda a: mf.perona_malik(a, spacing=(1, 0)), ValueError, "spacing must be a number above 0"),
        (lambda a: mf.perona_malik(a, spacing=(1, 1), axes=(0, 1, 2)), ValueError, "each of the 3 axes"),
        (lambda a: mf.wavelet_enhance(a, (1, 2)), ValueError, "each of the 3 levels"),
        (lambda a: mf.wavelet_enhance(a, wavelet="morl"), ValueError, "discrete wavelet"),
        (lambda a: mf.equalize_histogram(a, (5, 5)), ValueError, "low below high"),
        (lambda a: mf.stretch_contrast(a, (1, 99), window=(0, 1)), ValueError, "not both"),
        (lambda a: mf.add_salt_and_pepper(a, 10), ValueError, "density must be a number from 0 to 1"),
        (
            lambda a: mf.add_gaussian_noise(a, 1, rng=-1),
            ValueError,
            "rng must be a whole number of at least 0",
        ),
    ],
)
def test_bad_arguments_are_named(call, error, message, stack):
    with pytest.raises(error, match=message):
        call(stack)


@every_filter
def test_progress_ends_at_one_and_a_cancelled_monitor_stops_the_work(function, stack):
    with mf.Monitor() as monitor:
        function(stack)
    assert monitor.progress == pytest.approx(1)
    monitor.cancel()
    with monitor, pytest.raises(mf.Cancelled):
        function(stack[0])


@pytest.mark.parametrize("declaration", IMAGE_FILTERS.values(), ids=IMAGE_FILTERS)
def test_only_filters_that_are_declared_local_keep_their_chunks(declaration):
    result = declaration.function(da.zeros((512, 512), np.uint8, chunks=256))
    assert (result.numblocks == (2, 2)) == declaration.local


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mean_filter", {"size": 33, "axes": (0, 1, 2)}, "at most 31 in 3-D"),
        ("median_filter", {"size": 33, "axes": (0, 1, 2)}, "at most 31 in 3-D"),
        ("adaptive_median", {"max_size": 33, "axes": (0, 1, 2)}, "at most 31 in 3-D"),
        ("nl_means", {"axes": (1, 1)}, "different axes"),
        ("nl_means", {"axes": (0, 99)}, "different axes"),
        ("gaussian_filter", {"spacing": (1, 0)}, "spacing must be a number above 0"),
        ("denoise", {"spacing": (1, 1), "axes": (0, 1, 2)}, "each of the 3 axes"),
        ("fuzzy_median", {"q1": 9}, "q1 must be at most q2"),
        ("catte_diffusion", {"time_step": 0.2, "axes": (0, 1, 2)}, "to be stable"),
        ("clahe", {"tiles": (2, 2, 2)}, "each of the 2 axes"),
        ("stretch_contrast", {"percentiles": (1, 99), "window": (0, 1)}, "not both"),
        ("wavelet_enhance", {"gain": (1, 2)}, "each of the 3 levels"),
        ("remove_ringing", {"zero_filling": (1, 1, 2)}, "each of the 2 axes"),
        ("correct_bias", {"shared_axes": (-1,)}, "shared_axes must be axes"),
        ("correct_bias", {"spacing": (1, 1)}, "each of the 3 axes"),
        ("denoise_series", {"series_axis": -1, "axes": (-2, -1)}, "must not be one of two axes"),
    ],
)
def test_a_step_refuses_without_an_image_what_the_call_refuses(name, options, message, stack):
    with pytest.raises(ValueError, match=message):
        FILTERS[name].function(stack, **options)
    with pytest.raises(ValueError, match=message):
        FILTERS[name].check_step(options)
