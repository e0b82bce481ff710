"""Auto denoise and its noise model, on simulated noise that is like a scanner's."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_medfilters as mf
from tests import noises
from tests.noises import back_projected, body, brain, error, gain, hill, magnitude, white, zero_filled
from tests.scans import padded_ct, real

smoothest = partial(mf.denoise, keep_faint=False)


def denoised(image, *arguments, **options):
    with mf.Monitor() as monitor:
        result = smoothest(image, *arguments, **options)
    return result, monitor.reports[0]


def disk(shape, centre, radius):
    y, x = np.indices(shape)
    return np.hypot(y - centre[0], x - centre[1]) <= radius


@pytest.mark.parametrize(("sharp", "streaks"), [(False, 0), (False, 1.5), (True, 0), (True, 1.5)])
def test_a_cts_grain(sharp, streaks):
    clean = body()
    noisy = clean + 30 * back_projected(clean.shape, sharp, streaks, angle=0.6)
    result, report = denoised(noisy)
    assert (report["sigma"], report["unsure"]) == (pytest.approx(30, rel=0.1), False)
    assert gain(result, noisy, clean) > gain(smoothest(noisy, quick=True), noisy, clean) + 1 > 13
    for where in disk(clean.shape, (128, 170), 20), disk(clean.shape, (20, 20), 18):
        assert abs((result - noisy)[where].mean()) < 3


def test_zero_filled_mr_loses_its_noise_and_its_floor():
    noisy, clean = zero_filled(brain(128), 100)
    (result, report), head = denoised(noisy), brain() > 0
    assert (report["noise"], report["sigma"]) == ("correlated rician", pytest.approx(100, rel=0.15))
    assert error(result, clean) < error(mf.nl_means(noisy, noise="rician"), clean) < 40
    assert error(result, clean, head) < min(36, error(mf.nl_means(noisy), clean, head))
    assert result[:16].mean() < 15
    assert result[brain() == 150].mean() == pytest.approx(150, rel=0.1)


@pytest.mark.parametrize("size", [128, 256])
def test_noise_that_rises_to_the_centre(size):
    clean, sigma, centre = brain(size), hill(size, 20, 40), disk((size, size), (size / 2, size / 2), size / 8)
    noisy, even = (clean + strength * white(clean.shape) for strength in (sigma, 40))
    assert error(mf.denoise(noisy), clean, centre) < 1.2 * error(mf.denoise(even), clean, centre)
    assert np.quantile(abs(mf.noise_map(noisy) / sigma - 1), 0.9) < 0.15


def test_photon_noise_is_mapped_by_grey_level():
    clean = brain() + 50
    noisy = np.random.default_rng(0).poisson(clean).astype(np.uint16)
    sigmas = mf.noise_map(noisy)
    assert (sigmas.dtype, mf.estimate_noise(noisy).kind) == (np.float32, "signal-dependent")
    for level in np.unique(clean):
        assert np.median(sigmas[clean == level]) == pytest.approx(level**0.5, rel=0.1)


@pytest.mark.parametrize("name", ["drawn", "ct"])
def test_burned_in_text_changes_nothing_far_from_it(name):
    image = brain() + 20 * white((256, 256)) if name == "drawn" else real("ct").astype(np.float32)
    lettered = image.copy()
    lettered[4:20, 4:7] = lettered[4:7, 4:14] = lettered[11:14, 4:12] = 4095
    plain, other = ((a - mf.denoise(a))[64:, 64:] for a in (image, lettered))
    assert np.std(plain - other) < 0.05 * np.std(plain)


@pytest.mark.parametrize(("area", "better"), [(250, -0.1), (600, 0.5), (4000, 5)])  # The least is all edges.
@pytest.mark.parametrize(("size", "folds"), [(96, 0), (256, 7)])
def test_small_stripped_slices(area, better, size, folds):
    clean = brain(size, np.sqrt(area / np.pi) / size, folds)
    slices = [(clean + 30 * white(clean.shape, seed)) * (clean > 0) for seed in range(4)]
    assert [mf.estimate_noise(noisy).sigma for noisy in slices] == pytest.approx([30] * 4, rel=0.2)
    result = smoothest(slices[0])
    assert gain(result, slices[0], clean) > better
    assert not result[clean == 0].any()


@pytest.mark.parametrize("sigma", [3, 10])
def test_a_small_matrix_of_edges_is_judged_by_its_air_and_unsure_without_it(sigma):
    bars = np.kron(np.random.default_rng(0).integers(1, 9, (48, 48)), np.ones((4, 4))) * 300
    spectrum = np.fft.fftshift(np.fft.fft2(np.pad(bars * disk(bars.shape, (96, 96), 85), 64)))
    window = np.outer(*[np.hanning(64) ** 0.5] * 2)
    clean = abs(np.fft.ifft2(np.fft.ifftshift(spectrum[128:192, 128:192] * window))) / 25
    noisy = magnitude(clean, sigma)
    result, report = denoised(noisy)
    assert (report["unsure"], report["sigma"]) == (False, pytest.approx(sigma, rel=0.3))
    assert gain(result, noisy, clean, clean > 300) > -0.3
    stripped = noisy * (clean > 100)
    assert denoised(stripped)[1]["unsure"]
    assert "give it as sigma" in mf.estimate_noise(stripped).advice
    assert not mf.estimate_noise(noisy).advice
    assert not denoised(stripped, sigma=sigma)[1]["unsure"]


def test_the_brightest_pixel_of_a_small_slice_is_no_impulse():
    noisy = magnitude(brain(48), 10)
    noisy[24, 24] += 600
    assert mf.estimate_noise(noisy).impulse_density == 0
    assert mf.denoise(noisy)[24, 24] > 1300


@pytest.mark.parametrize("radius", [1, 6, 18, 40])
def test_a_region_is_as_smooth_as_without_one(radius):
    clean = body()
    noisy, mask = clean + 20 * back_projected(clean.shape), disk(clean.shape, (120, 170), radius)
    result, report = denoised(noisy, mask=mask)
    assert (report["sigma"], report["impulse_density"]) == (pytest.approx(20, rel=0.15), 0)
    assert error(result, clean, mask) < max(4, 1.3 * error(smoothest(noisy), clean, mask))


def test_a_mask_too_small_to_measure_is_refused():
    noisy = 20 * white((128, 128))
    with pytest.raises(ValueError, match="at least 16 pixels to measure noise, got 5"):
        mf.estimate_noise(noisy, mask=disk(noisy.shape, (60, 60), 1))
    assert mf.estimate_noise(noisy, mask=disk(noisy.shape, (60, 60), 3)).sigma == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("function", [mf.isodata_median, mf.wavelet_enhance, mf.nl_means])
@pytest.mark.parametrize("radius", [4, 200])
def test_other_filters_take_their_sigma_from_the_model(function, radius):
    noisy, mask = body() + 20 * back_projected((256, 256)), disk((256, 256), (120, 170), radius)
    with mf.Monitor() as monitor:
        function(noisy, mask=mask)
    report = monitor.reports[0]
    assert (report.get("sigma") or report.get("split", report.get("threshold")) / 2) == pytest.approx(
        20, rel=0.15
    )


@pytest.mark.parametrize("function", [smoothest, mf.nl_means], ids=["denoise", "nl_means"])
def test_sigma_as_a_number_or_a_map(function):
    noisy, left = 20 * white((3, 96, 96)), np.arange(96) < 48
    assert_array_equal(function(noisy, sigma=0), noisy)
    assert_allclose(function(noisy, sigma=np.full(noisy.shape, 20)), function(noisy, sigma=20), atol=1e-3)
    result = function(noisy, sigma=20 * left)
    assert result[..., :36].std() < 4
    assert_allclose(result[..., 76:], noisy[..., 76:], atol=0.01)
    assert_array_equal(function(da.from_array(noisy, (1, 50, 96)), sigma=20 * left).compute(), result)
    turned = function(noisy.T, sigma=20 * left[:, None, None], axes=(1, 0), mask=left[:, None, None])
    assert turned[:36].std() < 4


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sigma": -1}, ValueError, "sigma must be a number of at least 0"),
        ({"sigma": "20"}, TypeError, "sigma must be a number"),
        ({"sigma": np.ones((5, 5))}, ValueError, "sigma must have the image's shape"),
        ({"sigma": np.full(32, np.nan)}, ValueError, "sigma must be finite and at least 0"),
        ({"sigma": -np.ones(32)}, ValueError, "sigma must be finite and at least 0"),
        ({"quick": "no"}, TypeError, "quick must be true or false"),
        ({"spacing": (0, 1)}, ValueError, "spacing must be a number above 0"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        mf.denoise(white((32, 32)), **options)


def test_the_noise_map_is_what_denoise_uses_and_is_0_where_there_is_no_scan():
    image, inside = padded_ct()
    image = image.astype(np.float32)
    image[60:64, 60:64] = np.nan
    sigmas, finite = mf.noise_map(image), np.isfinite(image)
    assert not sigmas[~inside | ~finite].any()
    assert_allclose(sigmas[inside & finite], 12, rtol=0.1)
    within = ndimage.binary_erosion(inside, iterations=16) & finite
    assert error(mf.denoise(image, sigma=sigmas), mf.denoise(image), within) < 1.2
    assert_array_equal(mf.noise_map(da.from_array(np.stack([image] * 2), (1, 50, 50)))[1].compute(), sigmas)
    assert_array_equal(mf.noise_map(image, mask=image > 0) > 0, image > 0)


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, 1e9)])
def test_units_do_not_matter(scale, offset):
    noisy = (body(128) + 20 * back_projected((128, 128))).astype(float)
    assert error((mf.denoise(noisy * scale + offset) - offset) / scale, mf.denoise(noisy)) < 0.5


@pytest.mark.parametrize("seed", range(12))
def test_any_image_gives_a_finite_result_in_its_own_range(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, [7, 50, 50])
    image = rng.choice([0, 1, 100], shape, p=rng.dirichlet([1, 1, 1])) * rng.random(shape).round(seed % 3)
    image[:, rng.integers(shape[1]) :] = seed
    for axes in (1, 2), (0, 1, 2):
        result = mf.denoise(image, rng.choice([1e-9, 1, 4]), quick=bool(seed % 2), axes=axes)
        assert -1e-4 <= result.min() <= result.max() <= image.max() + 1e-4


def test_photographs_are_level_with_bm3d():
    behind = []
    for name, bm3d in noises.BM3D_ON_PHOTOGRAPHS.items():
        clean, noisy = noises.photograph(name)
        behind.append(bm3d - mf.psnr(clean, smoothest(noisy), data_range=255))
    assert np.mean(behind) < 0.1


@pytest.mark.parametrize(("sigmas", "kept"), [(2, 0.42), (4, 0.78)])
def test_small_lesions_are_kept(sigmas, kept):
    clean, spots = real("ct").astype(np.float32), np.zeros((512, 512), bool)
    spots[20:-20:24, 20:-20:24] = clean[20:-20:24, 20:-20:24] > clean.mean()
    spots, sigma = ndimage.binary_dilation(spots, np.ones((3, 3))), 0.03 * np.ptp(clean)
    noisy = mf.add_gaussian_noise(clean, sigma, rng=1)
    seen = mf.denoise(noisy + sigmas * sigma * spots) - mf.denoise(noisy)
    assert seen[spots].mean() > kept * sigmas * sigma


@pytest.mark.parametrize("rician", [False, True])
def test_dark_tissue_is_not_taken_for_air(rician):
    texture = abs(ndimage.gaussian_filter(white((128, 128), 5) + 1j * white((128, 128), 6), 1.5))
    clean = np.where(np.arange(128) < 40, texture / texture.mean() * 40, 150).astype(np.float32)
    noisy = magnitude(clean, 8) if rician else clean + 8 * white(clean.shape)
    assert np.median(mf.noise_map(noisy)[:, :32]) == pytest.approx(8, rel=0.25)
    assert gain(mf.denoise(noisy), noisy, clean, np.s_[:, :32]) > 2
