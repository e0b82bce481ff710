"""Each kernel of Auto denoise, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft

from napari_medfilters.core.engine import matrices
from napari_medfilters.core.engine.compile import summing_kernel
from napari_medfilters.core.engine.fast_numpy import apply_curve
from napari_medfilters.core.filters.denoising import (
    dct_shrinkage,
    nl_bayes,
    patch_covariance,
    shrinkage_stages,
)
from napari_medfilters.core.noise import patch_spectrum
from tests.core import references
from tests.noises import back_projected, white
from tests.scans import phantom

FALLING = np.outer(np.linspace(1.7, 0.3, 8), np.linspace(1.3, 0.7, 8)).astype(np.float32)

# These helpers use vectors, which exist only in kernels. So they are compiled as such.
choose_nearest, scatter_matrix, solve = (
    summing_kernel(helper) for helper in (nl_bayes.choose_nearest, matrices.scatter_matrix, matrices.solve)
)


def volumes(depth, height, width):
    """Noisy, and a pilot of it."""
    planes = [
        [phantom(150, sigma, z + seed) for z in range(depth)] for sigma, seed in [(0.03, 0), (0.01, 50)]
    ]
    return np.array(planes, np.float32)[..., :height, :width].copy()


@pytest.mark.parametrize("wiener", [False, True])
@pytest.mark.parametrize("shape", [(150, 40), (20, 150), (3, 5)])
def test_cosine_shrinkage(wiener, shape):
    image, pilot = volumes(1, *shape)
    sigma = np.linspace(0.02, 0.04, image.size, dtype=np.float32).reshape(image.shape)
    result = dct_shrinkage.shrink(image, sigma**2, FALLING, pilot if wiener else None)
    difference = abs(
        result[0] - references.cosine_shrink(image[0], sigma[0], pilot[0] if wiener else None, FALLING)
    )
    assert np.quantile(difference, 0.95) < 1e-6  # Rounding may tip a coefficient over the threshold.
    assert difference.max() < 2e-3


@pytest.mark.parametrize("depth", [4, 9])
def test_cosine_shrinkage_across_slices(depth):
    (image, pilot), across = volumes(depth, 30, 40), np.array([2, 1, 0.7, 0.3], np.float32)
    result = dct_shrinkage.shrink_volume(image, np.full_like(image, 0.03**2), FALLING, across, pilot)
    assert_allclose(result, references.cosine_shrink_volume(image, 0.03, pilot, FALLING, across), atol=1e-5)


@pytest.mark.parametrize(
    ("method", "shape"),
    [
        (shrinkage_stages.WITHIN_SLICES, (1, 80, 50)),
        (shrinkage_stages.ACROSS_SLICES, (3, 30, 40)),
        (shrinkage_stages.BLOCKS_3D, (7, 30, 25)),
    ],
)
@pytest.mark.parametrize("turn", [0, 1, 2])
def test_patch_groups(method, shape, turn):
    (noisy, pilot), grouping = volumes(*shape), (method.everywhere.rounds + method.at_detail.rounds)[turn][1]
    variance = np.linspace(2e-4, 2e-3, noisy.size, dtype=np.float32).reshape(shape)
    within = patch_covariance.covariance(FALLING, *grouping.patch[1:], np.array([0, 1 + 1j]))
    covariances = np.kron(np.eye(grouping.patch[0])[None], within)
    cells = np.random.default_rng(0).integers(2, size=(shape[0], 10, 7), dtype=np.uint8)
    arguments = noisy, pilot, variance, covariances, cells, grouping
    skip = white(shape) < 0.5 if grouping.spread else None
    expected = references.patch_groups(*arguments, skip)
    unreached = np.isnan(expected)
    assert unreached.any() == (skip is not None)
    assert_allclose(nl_bayes.filter_groups(*arguments, skip), np.where(unreached, pilot, expected), atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_the_nearest_are_those_that_sorting_finds(seed):
    rng = np.random.default_rng(seed)
    distances, starts = rng.lognormal(0, 3, 160).astype(np.float32), np.arange(0, 160, 16)
    distances[own := rng.integers(160)], alike, members = (
        0,
        np.float32(rng.lognormal(-2, 3)),
        np.zeros(41, np.intp),
    )
    count = choose_nearest(distances, starts, 0, own, alike, 10, 40, members)
    assert count == np.clip(np.sum(distances < alike), 10, 40)
    assert set(members[:count]) == set(np.argsort(distances)[:count])


def test_equal_distances_still_fill_a_group():
    members = np.zeros(41, np.intp)
    count = choose_nearest(
        np.ones(64, np.float32), np.arange(0, 64, 16), 0, 63, np.float32(0.5), 10, 40, members
    )
    assert (count, members[0], len(set(members[:count]))) == (10, 63, 10)


@pytest.mark.parametrize(("rows", "size", "pitch"), [(5, 3, 16), (24, 36, 48), (61, 64, 64)])
def test_small_matrices(rows, size, pitch):
    samples, sides, scatter, product = np.zeros((4, 72, pitch), np.float32)
    samples[:rows, :size], sides[:size, :size] = white((rows, size)), white((size, size), 1)
    x, b = samples[:rows, :size].astype(float), sides[:size, :size].astype(float)
    matrices.multiply(samples.ravel(), sides.ravel(), rows, size, pitch, product.ravel())
    assert_allclose(product[:rows, :size], x @ b, atol=1e-4)
    scatter_matrix(samples.ravel(), rows, size, pitch, scatter.ravel())
    assert_allclose(np.triu(scatter[:size, :size]), np.triu(x.T @ x), atol=1e-4)
    scatter[:size, :size] += np.eye(size)
    solve(scatter.ravel(), sides.ravel(), size, pitch, np.float32(0), np.zeros(pitch, np.float32))
    assert_allclose(sides[:size, :size], np.linalg.solve(x.T @ x + np.eye(size), b), atol=1e-4)


def test_a_curve_is_interpolated_and_held_at_its_ends():
    values, xs, ys = white((2, 30, 40)), np.array([-1, 0, 0.5, 1]), np.array([3, 1, 2, 2.5])
    assert_allclose(apply_curve(values, xs, ys), np.interp(values, xs, ys), atol=1e-5)


@pytest.mark.parametrize("sharp", [False, True])
def test_the_covariance_of_a_spectrum_is_that_of_its_noise(sharp):
    patches = back_projected((1024, 1024), sharp).reshape(128, 8, 128, 8).swapaxes(1, 2).reshape(-1, 8, 8)
    power = np.mean(fft.dctn(patches, axes=(1, 2), norm="ortho") ** 2, axis=0)
    measured = np.cov(patches[:, :6, :5].reshape(-1, 30).T)
    assert_allclose(patch_covariance.covariance(power, 6, 5)[0], measured, atol=0.06)


@pytest.mark.parametrize("angle", [0, 0.6, 1.57, 2.4])
def test_streaks_give_the_covariance_of_directional_noise(angle):
    def covariance_of(noise):
        return np.cov(noise.reshape(64, 4, 64, 4).swapaxes(1, 2).reshape(-1, 16).T)

    even, noise = (back_projected((1, 256, 256), streaks=size, angle=angle) for size in (0, 1))
    power = np.mean(fft.dctn(even.reshape(32, 8, 32, 8), axes=(1, 3), norm="ortho") ** 2, axis=(0, 2))
    found = patch_covariance.find_streaks(noise, np.zeros_like(noise), np.ones_like(noise), power)
    with_streaks = patch_covariance.covariance(power, 4, 4, found.kinds)[found.cells].mean(axis=(0, 1, 2))
    errors = [abs(matrix - covariance_of(noise)).mean() for matrix in (with_streaks, covariance_of(even))]
    assert errors[0] < 0.75 * errors[1]
    assert_array_equal(
        patch_covariance.find_streaks(noise, 0 * noise, 1 + 0 * noise, patch_spectrum.WHITE).kinds, [0]
    )
