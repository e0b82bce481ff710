"""Auto denoise on real scanner noise, against a truth. Skipped without that data."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import napari_medfilters as mf
from tests.pairs import ANCHORS, brainweb, load_pair

needs_pairs = pytest.mark.skipif(not ANCHORS, reason="the pairs of real noise are not there")
every_pair = pytest.mark.parametrize("name", ANCHORS)


@cache
def gain(name, axes=(1, 2)):
    pair = load_pair(name)
    return pair.gain(mf.denoise(pair.noisy, axes=axes))


@every_pair
def test_no_harm_and_close_to_bm3d_with_the_true_spectrum(name):
    pair = load_pair(name)
    assert gain(name) > max(-0.3, pair.bm3d_db - 0.5)
    assert pair.gain(mf.denoise(pair.noisy, quick=True)) > -0.3
    assert mf.estimate_noise(pair.noisy).sigma == pytest.approx(pair.sigma, rel=0.3)


@every_pair
def test_no_harm_without_any_air_to_measure(name):
    pair = load_pair(name)
    subject = ndimage.binary_dilation(pair.mask, np.ones((1, 5, 5)))
    assert pair.gain(mf.denoise(pair.noisy * subject)) > -0.3


@needs_pairs
def test_level_with_bm3d_on_average():
    assert np.mean([gain(name) - ANCHORS[name]["bm3d_db"] for name in ANCHORS]) > -0.2


@every_pair
def test_3d_is_no_worse(name):
    assert gain(name, (0, 1, 2)) > gain(name) - 0.02


@needs_pairs
@pytest.mark.parametrize(
    ("share", "rician", "psnr"), [(0.03, False, 39.1), (0.09, False, 33.5), (0.09, True, 32.9)]
)
def test_brainweb(share, rician, psnr):
    clean, noisy = brainweb(share, rician)
    assert mf.psnr(clean, mf.denoise(noisy, axes=(0, 1, 2)), data_range=255, mask=clean > 10) > psnr


def test_regions_in_the_heart_of_a_chest_ct(corpus):
    image = mf.read_dicom(corpus / "series/ct_chest_1mm", lazy=True)[0].data[31].compute()
    distance = np.hypot(*(np.indices(image.shape) - np.array([286, 238])[:, None, None]))
    for radius in 18, 30, 50:
        assert mf.estimate_noise(image, mask=distance <= radius).sigma == pytest.approx(20, rel=0.15)
        assert mf.denoise(image, mask=distance <= radius)[distance <= 18].std() < 5


def test_a_ringing_phantom_is_judged_by_its_air(corpus):
    assert 10 <= mf.estimate_noise(mf.read_dicom(corpus / "folders/mr_multi_echo")[0].data).sigma <= 12
