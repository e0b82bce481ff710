"""What must not matter to the noise model: polarity, orientation, framing, gaps and the matrix size."""

from functools import cache

import numpy as np
import pytest

import napari_medfilters as mf
from tests.noises import back_projected, body, emission, head, hot_spheres, magnitude, white, zero_filled
from tests.pairs import ANCHORS, FOLDER, SLICE_PAIRS, load_pair
from tests.series import diffusion, noisy
from tests.series import head as head_tissues


def with_gaps(image, _):
    return np.where(np.random.default_rng(0).random(image.shape) < 0.05, np.nan, image)


def cropped(image, tissue):
    rows, columns = np.nonzero(tissue.reshape(-1, *tissue.shape[-2:]).any(axis=0))
    return image[..., rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]


CHANGES = {
    "negated": lambda image, _: -image,
    "inverted": lambda image, _: image.max() - image,
    "upside down": lambda image, _: image[..., ::-1, :],
    "mirrored": lambda image, _: image[..., ::-1],
    "transposed": lambda image, _: image.swapaxes(-1, -2),
    "cropped": cropped,
    "with gaps": with_gaps,
    "doubled": lambda image, _: image.repeat(2, axis=-1).repeat(2, axis=-2),
    "rows tripled": lambda image, _: image.repeat(3, axis=-2),
}
SIMULATED = {
    "white": lambda seed: (head() + 40 * white((256, 256), seed), head() > 0),
    "CT": lambda seed: (body() + 30 * back_projected((256, 256), seed=seed), body() > -500),
    "magnitude": lambda seed: (magnitude(head(), 40, seed), head() > 0),
    "zero-filled": lambda seed: (zero_filled(head(128), 50, seed)[0], head() > 0),
    "PET": lambda seed: (emission(hot_spheres()[0], 3, 0.8, seed)[0], hot_spheres()[0] > 0.5),
}
# These have next to no flat tissue, so cropping takes away the air that their estimate rests on.
NEED_AIR = {"mr_brain_epi", "mr_phantom_epi_ge", "mr_phantom_epi_philips"}
every_change = pytest.mark.parametrize("change", CHANGES)


@every_change
@pytest.mark.parametrize("kind", SIMULATED)
@pytest.mark.parametrize("seed", [0, 2])
def test_simulated_noise(kind, change, seed):
    image, tissue = SIMULATED[kind](seed)
    found = mf.estimate_noise(CHANGES[change](image, tissue))
    assert found.sigma == pytest.approx(mf.estimate_noise(image).sigma, rel=0.1)
    assert not found.unsure


@cache
def real_pair(name):
    pair = load_pair(name)
    image = pair.noisy.astype(np.float32)
    return image, pair.mask, mf.estimate_noise(image).sigma


@every_change
@pytest.mark.parametrize("name", [*ANCHORS, *SLICE_PAIRS])
def test_real_noise(name, change):
    image, tissue, sigma = real_pair(name)
    found = mf.estimate_noise(CHANGES[change](image, tissue))
    if change == "cropped" and name in NEED_AIR:
        assert found.unsure
    else:
        assert found.sigma == pytest.approx(sigma, rel=0.1)


def test_an_inverted_brain(corpus):
    image = mf.read(corpus / "images/mr_brain_t2.dcm")[0].data
    assert mf.estimate_noise(image.max() - image).sigma == pytest.approx(
        mf.estimate_noise(image).sigma, rel=0.02
    )


def test_a_crop_with_a_dark_hole_is_not_taken_for_an_inverted_image_of_edges():
    clean = np.where(np.hypot(*np.ogrid[-64:64, -64:64]) < 14, -1000, 50)
    image = clean + 20 * back_projected(clean.shape)
    assert mf.estimate_noise(image).sigma == pytest.approx(20, rel=0.15)


@pytest.mark.skipif(not ANCHORS, reason="the pairs of real noise are not there")
def test_gaps_cost_the_other_pixels_little():
    pair = load_pair("ct_low_dose_smooth")
    gaps = np.random.default_rng(0).random(pair.noisy.shape) < 0.02
    whole, gapped = (mf.denoise(image) for image in (pair.noisy, np.where(gaps, np.nan, pair.noisy)))
    assert pair.gain(np.where(gaps, whole, gapped)) > pair.gain(whole) - 0.15


@cache
def series(name):
    """The volumes, their tissue, and their median sigma there."""
    if name == "simulated":
        volumes = noisy(diffusion(head_tissues((8, 48, 48)), 12)[0], 30, rician=True)
    elif ANCHORS:
        volumes = np.load(FOLDER / f"{name}.npz")["series"].astype(np.float32)
    else:
        pytest.skip("the real series are not there")
    tissue = volumes.mean(axis=0) > volumes.mean()
    return volumes, tissue, np.median(mf.series_noise_map(volumes)[:, tissue])


@pytest.mark.parametrize(
    "change", ["negated", "upside down", "transposed", "cropped", "with gaps", "doubled"]
)
@pytest.mark.parametrize("name", ["simulated", "series_brain_diffusion"])
def test_a_series(name, change):
    volumes, tissue, sigma = series(name)
    changed, inside = (CHANGES[change](each, tissue) for each in (volumes, np.ones(volumes.shape) * tissue))
    assert np.median(mf.series_noise_map(changed)[abs(inside) == 1]) == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize("name", ["simulated", "series_brain_diffusion"])
def test_as_much_is_removed_from_a_series_in_any_order(name):
    volumes, tissue, _ = series(name)
    results = (
        mf.denoise_series(volumes),
        mf.denoise_series(volumes[:, :, ::-1])[:, :, ::-1],
        mf.denoise_series(volumes.T, series_axis=-1, axes=(0, 1, 2)).T,
    )
    usual, *others = (np.std((volumes - result)[:, tissue]) for result in results)
    assert others == pytest.approx([usual] * 2, rel=0.06)
