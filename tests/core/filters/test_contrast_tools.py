"""CLAHE, the Gaussian, and how the contrast tools treat stacks, backgrounds and colour."""

import pickle

import cv2
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_medfilters as mf
from napari_medfilters.core.filters.enhancement import grey_levels
from tests.scans import phantom, random_image, real

TOOLS = mf.equalize_histogram, mf.stretch_contrast, mf.clahe
STACK = np.stack([phantom(48, seed=z) * 400 * (1 + z) for z in range(5)])


@pytest.mark.parametrize("seed", range(8))
def test_the_gaussian_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    dtype, ndim = ["u1", "i2", "f4", "f8"][seed % 4], 2 + seed // 4
    image, sigma = random_image(rng.integers(1, 60, ndim), dtype, seed), rng.uniform(0.3, 6)
    spacing = rng.uniform(0.5, 3, ndim)
    expected = ndimage.gaussian_filter(image.astype(float), sigma * spacing.min() / spacing)
    result = mf.gaussian_filter(image, sigma, spacing=spacing, axes=range(ndim))
    assert_allclose(result, expected, rtol=0, atol={"f4": 1e-4, "f8": 1e-11}.get(dtype, 0.51))


@pytest.mark.parametrize(
    ("shape", "limit", "tiles"),
    [((512, 512), 2, 8), ((301, 256), 4, 8), ((97, 130), 0, (3, 5)), ((64, 64), 1, 1)],
)
def test_clahe_agrees_with_opencv_on_8_bits(shape, limit, tiles):
    image = (real("xray")[: shape[0], : shape[1]] >> 7).astype(np.uint8)
    theirs = cv2.createCLAHE(limit, tuple(np.broadcast_to(tiles, 2)[::-1].tolist())).apply(image)
    differences = abs(mf.clahe(image, limit, tiles=tiles).astype(int) - theirs)
    assert (differences.max() <= 1, differences.mean() < 0.01) == (True, True)


def test_clahe_in_3d_against_a_plain_version():
    image = random_image((6, 12, 8), "f8")
    low, high, expected = image.min(), image.max(), np.zeros(image.shape)
    places = [np.clip(np.arange(length) / (length / 2) - 0.5, 0, 1) for length in image.shape]
    for tile in np.ndindex(2, 2, 2):
        box = tuple(slice(at * n // 2, (at + 1) * n // 2) for at, n in zip(tile, image.shape, strict=True))
        shares, edges = np.histogram(image[box], 256, (low, high))
        shares = np.minimum(shares / shares.sum(), 5 / 256)
        curve = np.r_[0, np.cumsum(shares + (1 - shares.sum()) / 256)]
        weights = [place if at else 1 - place for at, place in zip(tile, places, strict=True)]
        expected += np.einsum("z,y,x->zyx", *weights) * (low + (high - low) * np.interp(image, edges, curve))
    assert_allclose(mf.clahe(image, 5, tiles=2, axes=(0, 1, 2)), expected, atol=1e-9)


def test_clahe_keeps_the_bit_depth_and_raises_local_contrast():
    image = real("xray")
    result = mf.clahe(image)
    assert len(np.unique(result)) > 0.9 * len(np.unique(image)) > 5000
    assert np.diff(result.astype(float)).std() > 1.5 * np.diff(image.astype(float)).std()
    assert (result.min() >= image.min(), result.max() <= image.max()) == (True, True)


def test_clahe_within_a_window():
    image = real("ct")
    result, inside = mf.clahe(image, window=(-160, 240)), (image >= -160) & (image <= 240)
    assert_array_equal(result[~inside], image[~inside])
    assert (result[inside].min() >= -160, result[inside].max() <= 240) == (True, True)
    assert (result != image)[inside].mean() > 0.9


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize(
    ("tool", "options"), [(TOOLS[0], {}), (TOOLS[1], {}), (TOOLS[1], {"percentiles": (5, 95)})]
)
def test_a_stack_gets_one_mapping_lazily_too(tool, options, dtype):
    stack, reads = STACK.astype(dtype), []
    expected = tool(stack, axes=(0, 1, 2), **options)
    assert_array_equal(tool(stack, scope="stack", **options), expected)
    source = da.from_array(stack, (2, 48, 48)).map_blocks(
        lambda block: reads.append(1) or block, meta=stack[:0]
    )
    lazy = tool(source, scope="stack", **options)
    assert not reads
    assert_array_equal(lazy.compute(), expected)
    reads.clear()
    assert_array_equal(lazy[4].compute(), expected[4])
    assert len(reads) < source.npartitions


def test_a_cluster_is_sent_the_levels_and_many_levels_are_thinned(monkeypatch):
    stack = grey_levels.StackLevels(da.from_array(STACK, (1, 48, 48)), (1, 2), None)
    assert_array_equal(pickle.loads(pickle.dumps(stack))(None).values, np.unique(STACK))
    exact = mf.equalize_histogram(STACK, scope="stack")
    monkeypatch.setattr(grey_levels, "_MOST_LEVELS", 1000)
    assert 0 < abs(mf.equalize_histogram(STACK, scope="stack") - exact).max() < 0.005 * np.ptp(STACK)


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize(("dtype", "shift"), [("u2", 0), ("f4", 0), ("f4", -250)])
def test_a_stripped_background_stays_and_counts_for_nothing(tool, dtype, shift):
    inside = np.hypot(*np.mgrid[-48:48, -48:48]) < 30
    brain = np.where(inside, phantom() * 500 + shift, 0).astype(dtype)
    result = tool(brain)
    assert_array_equal(result[~inside], 0)
    holed = tool(np.where(inside, brain, np.nan))
    assert_allclose(
        result[inside], holed[inside], atol=(20 if tool is mf.clahe else 0.5) * (dtype == "u2") + 1e-3
    )
    if tool is not mf.clahe:
        assert_array_equal(tool(np.stack([0 * brain, brain]), scope="stack"), [0 * result, result])


def test_a_drawing_has_no_background():
    drawing = np.zeros((40, 40))
    drawing[10:30, 10:20], drawing[10:30, 20:30] = 50, 100
    assert np.unique(mf.stretch_contrast(drawing)).tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("channels", [3, 4])
def test_colour_changes_in_brightness_alone(tool, channels):
    picture = np.repeat((phantom(64) * 150 + 20).astype(np.uint8)[..., None], channels, axis=-1)
    picture[:20, :20, :3] = 200, 100, 20
    result = tool(picture, axes=(0, 1))
    assert_array_equal(np.ptp(result[20:, :, :3], axis=-1), 0)
    assert_allclose(result[5, 5, :3] / result[5, 5, 0], [1, 0.5, 0.1], atol=0.01)
    assert_array_equal(result[..., 0], tool(picture[..., 0]))
    assert_array_equal(tool(da.from_array(picture, (30, 64, 1)), axes=(0, 1)).compute(), result)
    recipe = mf.Recipe([{"filter": tool.__name__}])
    assert_array_equal(recipe.apply(picture, rgb=True), result)
    assert_array_equal(np.ptp(recipe.apply(picture / 255, rgb=True)[20:, :, :3], axis=-1), 0)
