"""`denoise_series`: what it gains, what it keeps, and the contract of every filter."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_medfilters as mf
from napari_medfilters.core.filters.denoising.shrinkage_stages import KnownNoise
from napari_medfilters.core.filters.series.measured_series import measure_noise
from napari_medfilters.core.filters.series.principal_components import shrink_local_components
from napari_medfilters.core.noise.patch_spectrum import WHITE
from tests.pairs import FOLDER
from tests.series import (
    decay_rates,
    diffusion,
    echoes,
    gain,
    gains_on_repeats,
    head,
    kept_activation,
    mean_anisotropy,
    mean_perfusion,
    noisy,
    real_cases,
    real_repeats,
    spin_labelling,
    tensor_series,
)

TISSUES = head((10, 48, 48))
INSIDE = TISSUES.sum(axis=0) > 0.5
VOLUME = echoes(TISSUES)[0][1]
SMALL = noisy(echoes(TISSUES)[0][:4, 3:8, 8:40, 8:40], 30).astype(np.int16)


def leads(clean, series):
    """Of each volume over `denoise`, in dB."""
    ours, each = mf.denoise_series(series), mf.denoise(series, axes=(1, 2, 3))
    return np.array([gain(*volumes, INSIDE) for volumes in zip(clean, each, ours, strict=True)])


@pytest.mark.parametrize("make", [diffusion, echoes])
@pytest.mark.parametrize(("keep_faint", "least_gain"), [(False, 9.5), (True, 8.4)])
def test_noise_goes_and_decay_rates_stay(make, keep_faint, least_gain):
    clean, steps = make(TISSUES)
    series = noisy(clean, 35, rician=True)
    with mf.Monitor() as monitor:
        result = mf.denoise_series(series, keep_faint=keep_faint)
    assert gain(clean, series, result, INSIDE) > least_gain
    (report,) = monitor.reports
    assert (report["sigma"], report["noise"]) == (pytest.approx(35, rel=0.05), "rician")
    assert monitor.progress == pytest.approx(1)
    for tissue in TISSUES[:2] > 0.9:
        assert decay_rates(result, steps)[tissue].mean() == pytest.approx(
            decay_rates(clean, steps)[tissue].mean(), rel=0.02
        )


@pytest.mark.parametrize("active", ["000111000111", "000001000000", "0011"])
def test_a_small_activation_is_kept(active):
    active = np.array(list(active)) == "1"
    assert kept_activation(mf.denoise_series, noisy(np.stack([VOLUME] * len(active)), 30), active, 90) > 0.8


@pytest.mark.parametrize("real", [False, True])
def test_an_activation_under_the_noise_is_kept(real):
    if real and not FOLDER.exists():
        pytest.skip("the real repeats are not there")
    series, _, sigma = real_repeats(FOLDER) if real else (noisy(np.stack([VOLUME] * 16), 30), None, 30)
    active = np.arange(16) // 4 % 2 == 1
    assert kept_activation(mf.denoise_series, series, active, sigma / 2) > 0.6
    assert kept_activation(partial(mf.denoise_series, keep_faint=False), series, active, sigma / 2) < 0.3


def test_anisotropy_and_perfusion_stay():
    (clean, *gradients), white = tensor_series(TISSUES), TISSUES[0] > 0.5
    found = mean_anisotropy(mf.denoise_series(noisy(clean, 35, rician=True)), *gradients, white)
    assert found == pytest.approx(mean_anisotropy(clean, *gradients, white), abs=0.01)
    clean, grey = spin_labelling(TISSUES), TISSUES[1] > 0.9
    series = noisy(clean, 14)
    assert mean_perfusion(mf.denoise_series(series), grey) == pytest.approx(
        mean_perfusion(series, grey), rel=0.05
    )


@pytest.mark.parametrize(
    ("others", "least"),
    [
        ([VOLUME], 1.5),
        ([ndimage.shift(VOLUME, (0, 1, 0.5))], -0.1),
        ([VOLUME[::-1, ::-1]], -0.1),
        ([VOLUME] * 4 + [ndimage.shift(VOLUME, (0, 3, 2))], -0.1),
    ],
    ids=["repeat", "moved", "other", "one of six moved"],
)
def test_no_volume_is_worse_than_by_itself(others, least):
    clean = np.stack([VOLUME, *others])
    assert leads(clean, noisy(clean, 40)).min() > least


def test_unequal_correlated_and_shared_noise():
    clean = np.stack([VOLUME] * 5)
    white = noisy(0 * clean, 1)
    assert leads(clean, clean + white * np.float32([20, 40, 40, 40, 120])[:, None, None, None]).min() > 1
    assert leads(clean, clean + ndimage.gaussian_filter(120 * white, (0, 0, 0.8, 0.8))).min() > 3
    assert leads(clean, clean + 40 * white[[0] * 5]).min() > -0.1


@pytest.mark.skipif(not FOLDER.exists(), reason="there is no real noise with a truth")
def test_real_series():
    for title, (series, seen, repeats, inside) in real_cases(FOLDER).items():
        results = mf.denoise_series(series[seen]), mf.denoise(series[seen], axes=(1, 2, 3))
        ours, each = gains_on_repeats(results, series, seen, repeats, inside)
        assert (ours >= each).all(), title


def test_pruning_against_a_plain_loop():
    source = noisy(SMALL[:3, :, :9, :7] / 30, 0.1)
    estimate = ndimage.uniform_filter(source, (1, 2, 2, 2))
    sums, counts = np.zeros(source.shape), np.zeros(source.shape)
    for z, y, x in ((z, y, x) for z in (0, 1) for y in (0, 2, 4, 5) for x in (0, 2, 3)):
        box = np.s_[:, z : z + 4, y : y + 4, x : x + 4]
        held, seen = (array[box].reshape(3, 64).astype(float) for array in (estimate, source))
        mean = block = held.mean(axis=1, keepdims=True)
        for axis in np.linalg.svd(held - mean)[0].T:
            part = axis @ (held - mean)
            share = (np.mean((axis @ (seen - mean)) ** 2) - 1) / np.mean(part**2)
            block = block + np.clip(share, 0, 1) * np.outer(axis, part)
        sums[box] += block.reshape(3, 4, 4, 4)
        counts[box] += 1
    shrink_local_components(
        estimate, source, np.ones(source.shape[1:], np.float32), np.ones(source.shape[1:], bool)
    )
    assert_allclose(estimate, sums / counts, atol=1e-3)


def test_axes_layout_threads_and_laziness_do_not_matter(monkeypatch):
    expected = mf.denoise_series(SMALL)
    assert (expected.dtype, np.array_equal(expected, SMALL)) == (np.int16, False)
    last = mf.denoise_series(np.moveaxis(SMALL, 0, -1).astype(">i2"), series_axis=-1, axes=(0, 1, 2))
    assert_array_equal(np.moveaxis(last, -1, 0), expected)
    assert_array_equal(mf.denoise_series(np.stack([SMALL] * 2), series_axis=1)[1], expected)
    assert_array_equal(mf.denoise_series(da.from_array(SMALL, (1, 2, 20, 32))).compute(), expected)
    assert_array_equal(mf.denoise_series(SMALL[:, 2]), mf.denoise_series(SMALL, axes=(2, 3))[:, 2])
    thick = mf.Recipe([{"filter": "denoise_series"}]).apply(SMALL, spacing=(2, 1, 1))
    assert_array_equal(thick, mf.denoise_series(SMALL, spacing=(2, 1, 1)))
    monkeypatch.setenv("MEDFILTERS_THREADS", "1")
    assert_array_equal(mf.denoise_series(SMALL), expected)


def test_masks_missing_pixels_and_blank_areas_stay():
    series, mask = SMALL.astype(np.float32), np.zeros((32, 32), bool)
    series[1, 2, 5:9, 5:9], series[3], series[:3, :, 24:], mask[2:28, 2:20] = np.nan, np.nan, 0, True
    result = mf.denoise_series(series, mask=mask)
    kept = ~mask | ~np.isfinite(series) | (series == 0)
    assert_array_equal(result[kept], series[kept])
    assert (result != series)[~kept].mean() > 0.9
    assert np.isfinite(result[~kept]).all()


def test_strength_and_sigma():
    assert_array_equal(mf.denoise_series(SMALL, 0), SMALL)
    assert_array_equal(mf.denoise_series(SMALL, sigma=0), SMALL)
    removed = [
        np.std(SMALL - mf.denoise_series(SMALL, **given))
        for given in ({"sigma": 10}, {"strength": 0.7}, {"sigma": 30})
    ]
    assert removed == sorted(removed)
    assert_array_equal(
        mf.denoise_series(SMALL, sigma=np.full((32, 32), 30.0)), mf.denoise_series(SMALL, sigma=30)
    )


@pytest.mark.parametrize("shape", [(1, 9, 9), (2, 1, 1), (3, 2, 5, 4), (40, 6, 6), (2, 1, 9, 70), (0, 4, 4)])
def test_tiny_and_constant_series(shape):
    assert np.isfinite(mf.denoise_series(np.random.default_rng(0).random(shape))).all()
    assert_array_equal(mf.denoise_series(np.full(shape, 0.1)), np.full(shape, 0.1))


def test_bad_arguments_and_cancelling():
    for arguments, message in (
        ({"image": SMALL[0, 0]}, "at least 3 dimensions"),
        ({"image": SMALL, "series_axis": 4}, "axis of a 4-D image"),
        ({"image": SMALL, "series_axis": 0, "axes": (0, 1)}, "must not be one of two axes"),
    ):
        with pytest.raises(ValueError, match=message):
            mf.denoise_series(**arguments)
    (monitor := mf.Monitor()).cancel()
    with monitor, pytest.raises(mf.Cancelled):
        mf.denoise_series(SMALL)


def test_a_slice_whose_own_model_fails_does_not_mislead_the_repeats():
    quiet, everywhere = list(noisy(np.zeros((4, 8, 40, 40)), 2)), np.ones((8, 40, 40), bool)
    variance = np.full(everywhere.shape, 4, np.float32)
    variance[:2] = 1e-4
    found = measure_noise(quiet, everywhere, everywhere, KnownNoise(variance, WHITE), most=3)
    assert_allclose(found.variance.mean(axis=(1, 2)), 4, rtol=0.1)
    assert found.spectrum is WHITE


@pytest.mark.parametrize("seed", range(3))
def test_many_small_volumes(seed):
    series = noisy(diffusion(head((8, 32, 32), seed), 120)[0], 20, seed=seed)
    assert np.median(mf.series_noise_map(series)) == pytest.approx(20, rel=0.05)


def test_volumes_along_the_last_axis_are_refused_if_the_shape_does_not_show_them():
    series = noisy(diffusion(head((8, 12, 14), 0), 20)[0], 5)
    with pytest.raises(ValueError, match=r"series_axis=-1 for .* or series_axis=0 for"):
        mf.denoise_series(series.T)


def test_the_noise_map_follows_the_noise_and_is_what_the_filter_uses():
    sigmas = np.broadcast_to(np.linspace(15, 45, 48, dtype=np.float32), VOLUME.shape)
    series = np.stack([VOLUME] * 8) + sigmas * noisy(np.zeros((8, *VOLUME.shape)), 1)
    series[5] = VOLUME + 3 * (series[5] - VOLUME)
    series[2, 3, 4, 5] = np.nan
    found = mf.series_noise_map(series)
    assert (found.dtype, found.shape, found[2, 3, 4, 5]) == (np.float32, series.shape, 0)
    assert np.quantile(abs(found[0] / sigmas - 1), 0.9) < 0.15
    assert np.median(found[5] / found[0]) == pytest.approx(3, rel=0.15)
    with mf.Monitor() as monitor:
        mf.denoise_series(series)
    assert monitor.reports[0]["sigma"] == pytest.approx(np.median(found[0][INSIDE]), rel=0.03)
    assert_array_equal(mf.series_noise_map(da.from_array(series, (1, 5, 48, 48))).compute(), found)
    assert not mf.series_noise_map(series, mask=INSIDE)[:, ~INSIDE].any()


def test_the_noise_map_of_masked_integers_is_not_rounded():
    assert mf.series_noise_map(np.ma.masked_less(SMALL, 0)).dtype == np.float32


def test_the_noise_map_of_one_volume_is_its_own():
    assert_array_equal(mf.series_noise_map(SMALL[:1])[0], mf.noise_map(SMALL[0], axes=(0, 1, 2)))
