"""`keep_faint`: what Auto denoise leaves of faint lesions, and what must not change with it."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage

import napari_medfilters as mf
from napari_medfilters.core.filters.denoising import shrinkage_stages
from napari_medfilters.core.filters.denoising.slab_denoising import faint_detail
from napari_medfilters.core.noise.patch_spectrum import WHITE
from tests.noises import back_projected, blobs, body, error, magnitude, white, zero_filled

SHAPE, VOLUME = (320, 320), (0, 1, 2)
NOISES = {
    "white": lambda: white(SHAPE),
    "soft CT": lambda: back_projected(SHAPE),
    "sharp CT": lambda: back_projected(SHAPE, sharp=True, streaks=1),
    "zero-filled MR": lambda: zero_filled(np.full((160, 160), 50.0), 1)[0],
}


@pytest.mark.parametrize("distance", [None, 1, 2.5])
def test_against_its_frequency_response(distance):
    residual, width = white((12, 40, 50)), 1.45 * 1.4
    within, across = (width, 0) if distance is None else (0.7 * width, 0.6 * width / distance)
    y, x = np.meshgrid(*(np.pi * np.arange(side) / side for side in residual.shape[1:]), indexing="ij")
    response = 1 - (1 - np.exp(-0.5 * within**2 * (y**2 + x**2))) ** 3
    low = fft.idctn(fft.dctn(residual, axes=(1, 2)) * response, axes=(1, 2))
    low, kernel = (ndimage.gaussian_filter(each, across, axes=[0]) for each in (low, np.eye(21)[10]))
    floor = 0.25 * np.linalg.norm(kernel)
    expected = floor * residual + (1 - floor) * low
    assert_allclose(faint_detail(residual, [WHITE] * 12, 1, distance), expected, atol=1e-3)


@pytest.mark.parametrize("noise", NOISES)
def test_half_the_noise_goes_and_lesions_stay_detectable(noise):
    image = NOISES[noise]()
    assert 0.28 < mf.denoise(image).std() / image.std() < 0.5
    for diameter, contrast, kept in (4, -1.2, 0.55), (12, 0.4, 0.85):
        found = mf.lesion_test(image, mf.denoise, diameter=diameter, contrast=contrast)
        assert found.detectability_ratio > 0.95
        assert found.kept > kept


def test_a_finer_matrix_of_the_same_scan_is_filtered_alike():
    coarse = back_projected((200, 200))
    found = []
    for zoom in 1, 2:
        image = ndimage.zoom(coarse, zoom)
        lesions = mf.lesion_test(image, mf.denoise, diameter=5, contrast=0.7, spacing=1 / zoom)
        found.append((mf.denoise(image).std(), lesions.kept))
    assert found[1] == pytest.approx(found[0], abs=0.09)


def test_thin_slices_make_a_sphere_easier_to_see_and_thick_ones_no_harder():
    volume = back_projected((9, 160, 160))
    for distance, least in (1, 1.5), (6, 0.95):
        recipe = mf.Recipe([{"filter": "denoise", "quick": True, "axes": VOLUME}])
        found = mf.lesion_test(
            volume, recipe, diameter=6, contrast=0.7, spacing=(distance, 1, 1), axes=VOLUME
        )
        assert found.detectability_ratio > least
        assert found.kept > 0.7


def test_unrelated_slices_get_nothing_from_each_other():
    volume = blobs(6, 40) + 5 * white((6, 96, 96))
    raised = volume.copy()
    raised[3, 40:46, 40:46] += 4
    change = (mf.denoise(raised, axes=VOLUME) - mf.denoise(volume, axes=VOLUME))[:, 40:46, 40:46]
    assert change[3].mean() > 3
    assert abs(change[[2, 4]].mean()) < 0.2


def test_strength_runs_smoothly_from_nothing():
    noise = back_projected((128, 128))
    left = np.array([mf.denoise(noise, strength).std() for strength in np.r_[0:1.5:0.05, 1.5:4.1:0.5]])
    assert left[:2] == pytest.approx(1, abs=0.01)
    assert -0.2 < np.diff(left).min() <= np.diff(left).max() < 0
    assert left[-1] < 0.15


def test_impulses_do_not_come_back():
    noisy = body() + 10 * white((256, 256))
    peppered = mf.add_salt_and_pepper(noisy, 0.1, rng=0, value_range=(-1500, 1500))
    assert error(mf.denoise(peppered), mf.denoise(noisy), np.s_[110:150, 150:190]) < 3
    assert_array_equal(mf.denoise(peppered, sigma=0), mf.denoise(peppered, sigma=0, keep_faint=False))


@pytest.mark.parametrize("signal", [0, 20, 40])
def test_the_rician_lift_does_not_come_back(signal):
    clean = np.tile(np.repeat(np.float32([0, signal, 300]), 64), (192, 1))
    denoise = partial(mf.denoise, magnitude(clean, 20))
    kept, smooth = (denoise(keep_faint=keep)[:, 72:120].mean() for keep in (True, False))
    assert kept == pytest.approx(smooth, abs=2)


@pytest.mark.parametrize("keep_faint", [True, False])
def test_patch_groups_go_to_edges_and_spare_air_and_flat_tissue(keep_faint):
    radius = np.hypot(*np.ogrid[-96:96, -96:96])
    with mock.patch.object(shrinkage_stages, "filter_groups", wraps=shrinkage_stages.filter_groups) as spy:
        mf.denoise(20 * (radius < 60) + white(radius.shape), keep_faint=keep_faint)
    skips = [call.args[-1] for call in spy.call_args_list]
    if keep_faint:
        (skip,) = skips
        assert not skip[0, abs(radius - 60) < 3].any()
        assert skip[0, abs(radius - 60) > 15].mean() > 0.95
    else:
        assert skips == [None, None]
