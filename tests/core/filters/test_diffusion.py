from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_medfilters as mf
from tests.core import references
from tests.scans import padded_ct, phantom, random_image, real

every_diffusion = pytest.mark.parametrize(
    "function", [mf.perona_malik, mf.catte_diffusion, mf.morphological_diffusion]
)
GEOMETRIES = [((40, 70), (1, 1)), ((40, 70), (1.5, 1)), ((8, 20, 30), (2, 1, 1))]


def reported(function, image, *args, **options):
    with mf.Monitor() as monitor:
        result = function(image, *args, **options)
    return result, monitor.reports[0]


def guide_for(function, image, spacing):
    if function is mf.catte_diffusion:
        return lambda u: ndimage.gaussian_filter(u, [1 / step for step in spacing])
    return references.morphology(image, 3, spacing) if function is mf.morphological_diffusion else lambda u: u


@every_diffusion
@pytest.mark.parametrize(("shape", "spacing"), GEOMETRIES)
@pytest.mark.parametrize("conductance", ["exponential", "rational"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-9), ("f4", 2e-3), ("i2", 0.502)])
def test_agrees_with_the_reference(function, shape, spacing, conductance, dtype, tolerance):
    image = random_image(shape, "f8").astype(dtype)
    options = {"kappa": 60, "time_step": 0.15, "conductance": conductance}
    steps = references.diffusion_steps(image, guide_for(function, image, spacing), spacing=spacing, **options)
    result = function(image, 4, spacing=np.multiply(spacing, 0.25), axes=range(len(shape)), **options)
    assert_allclose(result, list(islice(steps, 4))[-1], rtol=0, atol=tolerance)


@pytest.mark.parametrize(("shape", "spacing"), GEOMETRIES)
def test_multiscale_morphology(shape, spacing):
    image = random_image(shape, "f8")
    result = mf.multiscale_morphology(image, spacing=spacing, axes=range(len(shape)))
    assert_allclose(result, references.morphology(image, 3, spacing)(image), atol=1e-9)


def test_a_volumes_spacing_serves_its_slices():
    image = random_image((2, 20, 20), "f4")
    assert_array_equal(
        mf.perona_malik(image, 2, spacing=(9, 2, 1)), mf.perona_malik(image, 2, spacing=(2, 1))
    )


@pytest.mark.parametrize("percentile", [85, 90])
def test_automatic_k_is_a_percentile_of_the_gradient(percentile):
    image = phantom()
    gradient = np.hypot(*(np.diff(image, axis=axis, append=image.take([-1], axis)) for axis in (0, 1)))
    kappa = reported(mf.perona_malik, image, 1, percentile=percentile)[1]["kappa"]
    assert kappa == pytest.approx(np.percentile(gradient, percentile), rel=1e-3)


@every_diffusion
def test_padding_does_not_move_k(function):
    image, inside = padded_ct()
    padded = reported(function, np.pad(image, 200, constant_values=-3024), 1)[1]["kappa"]
    assert padded == pytest.approx(reported(function, image, 1, mask=inside)[1]["kappa"], rel=0.02)


def test_the_papers_stop():
    image = phantom() * 500 - 1000
    result, report = reported(mf.perona_malik, image, kappa=40, stop="rsnr")
    steps, previous, curve = references.diffusion_steps(image, lambda u: u, 40, 0.2, (1, 1)), image, []
    for current in steps:
        curve.append(mf.rsnr(previous - image.min(), current - image.min()))
        previous = current
        if len(curve) > 1 and abs(curve[-1] - curve[-2]) <= 0.01 * abs(curve[-2]):
            break
    assert_allclose(report["rsnr"], curve)
    assert report["iterations"] == len(curve)
    assert_allclose(result, previous)
    assert reported(mf.perona_malik, image, stop="rsnr", max_iterations=3)[1]["iterations"] == 3


@every_diffusion
@pytest.mark.parametrize("noise", [0.03, 0.1, "impulses"])
def test_the_default_stop_is_within_1_db_of_the_best(function, noise):
    clean = real("mr").astype(np.float32)
    if noise == "impulses":
        noisy = mf.add_salt_and_pepper(clean, 0.05, rng=0)
    else:
        noisy = mf.add_gaussian_noise(clean, noise * np.ptp(clean), rng=0)
    best = max(mf.psnr(clean, function(noisy, steps)) for steps in (1, 2, 3, 5, 8, 12, 18, 27, 40, 60))
    assert mf.psnr(clean, function(noisy)) > best - 1


@every_diffusion
def test_units_do_not_matter(function):
    image = phantom()
    for scale, offset in (255, 0), (2000, -1000), (1e-12, 0):
        assert_allclose((function(image * scale + offset) - offset) / scale, function(image), atol=1e-6)


@every_diffusion
def test_a_checkerboard_with_thick_slices_stays_in_range_and_keeps_its_mean(function):
    image = (np.indices((6, 16, 16)).sum(axis=0) % 2).astype(np.float32)
    result = function(image, 30, kappa=100, spacing=(5, 0.3, 0.3), axes=(0, 1, 2))
    assert 0.4 < result.min() <= result.max() < 0.6
    assert result.mean() == pytest.approx(0.5)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 1), (100, 101), (512, 512)])
@pytest.mark.parametrize(("dtype", "steps"), [("i2", 1), ("f4", 12), ("u1", 32), ("i2", 70)])
def test_being_watched_does_not_change_the_result(shape, dtype, steps):
    image, options = real("ct")[: shape[0], : shape[1]].astype(dtype), {"kappa": 40, "spacing": (1, 1.5)}
    watched, report = reported(mf.perona_malik, image, steps, **options)
    assert report["iterations"] == (steps if np.ptp(image) else 0)
    assert_array_equal(mf.perona_malik(image, steps, **options), watched)


@pytest.mark.parametrize("conductance", ["exponential", "rational"])
@pytest.mark.parametrize("dtype", ["i2", "f8"])
def test_many_steps_at_once_equal_single_steps(dtype, conductance):
    """Catté's guide of sigma 0 is the image itself, but takes one step at a time. The CT has padding."""
    image, options = real("ct")[::2, ::2].astype(dtype), {"conductance": conductance}
    at_once, report = reported(mf.perona_malik, image, 40, **options)
    singly, expected = reported(mf.catte_diffusion, image, 40, sigma=0, **options)
    assert report["kappa"] == pytest.approx(expected["kappa"])
    assert report["rsnr"] == pytest.approx(expected["rsnr"], abs=1e-3)
    assert abs(at_once - singly).max() <= (1 if dtype == "i2" else 1e-6)
