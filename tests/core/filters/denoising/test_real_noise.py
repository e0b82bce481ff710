"""Auto denoise on real scanner noise, against a truth. Skipped without that data."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import napari_medfilters as mf
from tests.pairs import ANCHORS, FOLDER, brainweb, load_pair

needs_pairs = pytest.mark.skipif(not ANCHORS, reason="the pairs of real noise are not there")
every_pair = pytest.mark.parametrize("name", ANCHORS)


@cache
def gain(name, axes=(1, 2)):
    pair = load_pair(name)
    return pair.gain(mf.denoise(pair.noisy, keep_faint=False, axes=axes))


@every_pair
def test_no_harm_and_close_to_bm3d_with_the_true_spectrum(name):
    pair = load_pair(name)
    assert gain(name) > max(-0.3, pair.bm3d_db - 0.5)
    assert pair.gain(mf.denoise(pair.noisy, quick=True)) > -0.3
    assert mf.estimate_noise(pair.noisy).sigma == pytest.approx(pair.sigma, rel=0.3)


@every_pair
def test_keeping_faint_detail_does_no_harm_and_costs_patients_nothing(name):
    pair = load_pair(name)
    assert pair.gain(mf.denoise(pair.noisy)) > (gain(name) if "low_dose" in name else -0.1)


@needs_pairs
def test_lesions_grain_and_edges_in_a_cone_beam_ct():
    image, radii = load_pair("ct_cone_beam").noisy[0], np.hypot(*np.ogrid[-255.5:256, -255.5:256])
    plastic, result = (radii > 135) & (radii < 185), mf.denoise(image)
    assert mf.noise_spectrum(result, plastic).sigma < 0.5 * mf.noise_spectrum(image, plastic).sigma
    assert mf.edge_response(result, (158, 312), 12).f50 > 0.9 * mf.edge_response(image, (158, 312), 12).f50
    for diameter, contrast, kept in (4, 25, 0.85), (2, -50, 0.6):
        found = mf.lesion_test(
            image, mf.denoise, diameter=diameter, contrast=contrast, spacing=0.513, mask=plastic
        )
        assert found.kept > kept
        assert found.detectability_ratio > 0.95


@needs_pairs
def test_the_inserts_of_a_low_contrast_phantom_are_kept():
    with np.load(FOLDER / "ct_low_contrast.npz") as file:
        present, absent = (file[f"{name}_100"][:4].astype(np.float32) for name in ("present", "absent"))
        inserts = np.maximum(file["phantom"].astype(float), 0)
    change = mf.denoise(present) - mf.denoise(absent)
    assert np.sum(change * inserts) > 0.85 * np.sum((present - absent) * inserts)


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
    result = mf.denoise(noisy, keep_faint=False, axes=(0, 1, 2))
    assert mf.psnr(clean, result, data_range=255, mask=clean > 10) > psnr


def test_regions_in_the_heart_of_a_chest_ct(corpus):
    image = mf.read_dicom(corpus / "series/ct_chest_1mm", lazy=True)[0].data[31].compute()
    distance = np.hypot(*(np.indices(image.shape) - np.array([286, 238])[:, None, None]))
    for radius in 18, 30, 50:
        assert mf.estimate_noise(image, mask=distance <= radius).sigma == pytest.approx(20, rel=0.15)
        assert mf.denoise(image, keep_faint=False, mask=distance <= radius)[distance <= 18].std() < 5


def test_a_ringing_phantom_is_judged_by_its_air(corpus):
    assert 10 <= mf.estimate_noise(mf.read_dicom(corpus / "folders/mr_multi_echo")[0].data).sigma <= 12
