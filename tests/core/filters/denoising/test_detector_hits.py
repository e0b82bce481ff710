"""Impulses of any value and dead lines are repaired, and what only looks like them is kept."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_medfilters as mf
from napari_medfilters.core.noise import detector_hits, spikes
from tests.noise_cases import real_cases, simulated_cases
from tests.noises import error, white
from tests.pairs import FOLDER
from tests.scans import real

XRAY = FOLDER.parent / "xray"
needs_frames = pytest.mark.skipif(not XRAY.is_dir(), reason="the real frames are not here")


def radiograph(name="xray"):
    """Mean counts from 100 to 1000, and one exposure of those."""
    image = ndimage.gaussian_filter(real(name)[120:376, 120:376].astype(np.float32), 0.7)
    clean = 100 + 900 * (image - image.min()) / np.ptp(image)
    return clean, np.random.default_rng(0).poisson(clean).astype(np.float32)


def loss_db(damaged, noisy, clean):
    return 20 * np.log10(error(mf.denoise(damaged), clean) / error(mf.denoise(noisy), clean))


def spots(shape, sigma, seed=1):
    """Sixty blurred spots of height 1, all over the image."""
    points = np.zeros(shape, np.float32)
    points[tuple(np.random.default_rng(seed).integers(8, min(shape) - 8, (2, 60)))] = 1
    return 2 * np.pi * sigma**2 * ndimage.gaussian_filter(points, sigma)


@pytest.mark.parametrize("name", ["xray", "mr"])
@pytest.mark.parametrize(("density", "most"), [(0.0005, 0.1), (0.01, 0.5), (0.05, 1.5)])
def test_hits_cost_little(name, density, most):
    clean, noisy = radiograph(name)
    hit = mf.add_detector_hits(noisy, density, rng=1, value_range=(0, 2000))
    assert loss_db(hit, noisy, clean) < most
    found = mf.estimate_noise(hit)
    assert found.impulse_density == pytest.approx(density, rel=0.35, abs=0.001)
    assert found.sigma == pytest.approx(mf.estimate_noise(noisy).sigma, rel=0.1)


@pytest.mark.parametrize("density", [0.1, 0.3])
def test_random_values_are_removed_better_than_by_the_medians(density):
    clean = radiograph()[0] / 4
    noisy = np.rint(clean + 2 * white(clean.shape)).astype(np.uint8)
    hit = mf.add_detector_hits(noisy, density, dark=True, rng=1)
    result = mf.psnr(clean, mf.denoise(hit))
    assert result > mf.psnr(clean, mf.median_filter(hit)) + 1
    assert result > mf.psnr(clean, mf.fuzzy_median(hit))


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_hits_are_found_in_any_unit(unit):
    hit = mf.add_detector_hits(radiograph()[1], 0.01, rng=1, value_range=(0, 2000)).astype(float)
    assert error(mf.repair_impulses(unit * hit) / unit, mf.repair_impulses(hit)) < 1


def test_clusters_and_tracks_go_with_the_single_hits():
    clean, noisy = radiograph()
    hit = mf.add_detector_hits(noisy, 0.003, rng=1, value_range=(0, 3000))
    for y, x in np.random.default_rng(2).integers(4, 240, (40, 2)):
        hit[y : y + 2, x : x + 3] += 700
    hit[100 + np.arange(12), 30 + np.arange(12)] += 900
    assert loss_db(hit, noisy, clean) < 0.5


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4", "f8"])
def test_hot_and_dead_pixels_are_repaired_and_few_others_change(dtype):
    clean, noisy = radiograph()
    rng = np.random.default_rng(3)
    hot, dead = rng.random((2, *noisy.shape)) < 0.001
    dead &= clean > 500
    faulty = np.select([hot, dead], [rng.uniform(2000, 60000, hot.shape), 0.1 * noisy], noisy).astype(dtype)
    result = mf.repair_impulses(faulty)
    assert result.dtype == dtype
    assert error(result, clean, hot | dead) < error(noisy, clean)
    assert np.mean((result != faulty)[~(hot | dead)]) < 0.001


@pytest.mark.parametrize("value", [0, 4095, 65535])
def test_a_few_stuck_pixels_are_repaired(value):
    noisy = np.random.default_rng(0).poisson(1000 + np.zeros((384, 384))).astype(np.uint16)
    stuck = tuple(np.random.default_rng(1).integers(4, 380, (2, 16)))
    noisy[stuck] = value
    assert mf.denoise(noisy)[stuck].tolist() == pytest.approx([1000] * 16, abs=50)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("with_hits", [False, True])
def test_dead_columns_cost_little(turned, with_hits):
    clean, noisy = radiograph()
    faulty = mf.add_detector_hits(noisy, 0.01 * with_hits, rng=1, value_range=(0, 2000))
    faulty[:, [60, 61, 170]] *= 0.3
    faulty[100:, 220] += 150
    images = [image.T if turned else image for image in (faulty, noisy, clean)]
    assert loss_db(*images) < 0.5


@pytest.mark.parametrize("columns", [[99], [1], [254], [100, 102]])
@pytest.mark.parametrize("unit", [1, 1e100])
def test_only_the_dead_columns_change(columns, unit):
    noisy = unit * radiograph()[1].astype(float)
    noisy[:, columns] *= 0.3
    changed = mf.repair_impulses(noisy) != noisy
    assert np.flatnonzero(changed.any(axis=0)).tolist() == columns


def line(shape, columns, blur=0, rows=slice(None)):
    marks = np.zeros(shape, np.float32)
    marks[rows, columns] = 1
    return ndimage.gaussian_filter(marks, blur)


@pytest.mark.parametrize(
    "detail",
    [
        lambda shape: spots(shape, 0.8),
        lambda shape: spots(shape, 1.5),
        lambda shape: line(shape, [120], blur=0.7),
        lambda shape: line(shape, [120, 121], blur=0.7),
        lambda shape: line(shape, [120], rows=slice(60, 200)),
        lambda shape: line(shape, slice(2, None, 5)),
        lambda shape: line(shape, slice(9, None, 32)),
        lambda shape: line(shape, [20, 40, 60, 80, 120, 140, 160]),
        lambda shape: line(shape, [100, 101], rows=slice(80)),
        lambda shape: 3 * spots(shape, 0.5),
    ],
    ids=[
        "calcifications",
        "fiducials",
        "wire",
        "catheter",
        "needle",
        "fine grid",
        "coarse grid",
        "broken grid",
        "thick needle",
        "beads",
    ],
)
def test_real_detail_is_no_impulse(detail):
    _, noisy = radiograph()
    image = noisy + 500 * detail(noisy.shape)
    assert np.count_nonzero(mf.repair_impulses(image) != image) <= 1  # The brightest may pass for salt.


@pytest.mark.parametrize("contrast", [120, 800])
def test_calcifications_stay_among_hits(contrast):
    _, noisy = radiograph()
    calcifications = contrast * spots(noisy.shape, 1.0)
    hits = mf.add_detector_hits(noisy, 0.01, rng=1, value_range=(0, 2000)) - noisy
    kept = mf.repair_impulses(noisy + calcifications + hits) - mf.repair_impulses(noisy + hits)
    assert np.sum(kept * calcifications) > 0.9 * np.sum(calcifications**2)


def test_no_kind_of_noise_is_taken_for_hits():
    rng = np.random.default_rng(0)
    planes = [
        rng.exponential(size=(256, 256)),
        rng.lognormal(0, 0.5, (256, 256)),
        7.0 * rng.poisson(0.3, (256, 256)),
    ]
    for case in (simulated_cases() | real_cases()).values():
        planes += list(case.noisy.reshape(-1, *case.noisy.shape[-2:]))
    assert [number for number, plane in enumerate(planes) if spikes.spike_densities(plane)] == []


@pytest.mark.parametrize("seed", range(4))
def test_the_kernels_match_scipy(seed):
    shape = np.random.default_rng(seed).integers(3, 70, 2)
    plane = white(shape, seed) ** 3
    assert_array_equal(detector_hits._median_3x3(plane[None])[0], ndimage.median_filter(plane, 3))
    ring = np.arange(9).reshape(3, 3) != 4
    high = ndimage.maximum_filter(plane, footprint=ring)
    low = ndimage.minimum_filter(plane, footprint=ring)
    marks = np.zeros(plane.shape, bool)
    spikes._mark_lone_pixels(plane, marks)
    assert_array_equal(marks[1:-1, 1:-1], (np.maximum(plane - high, low - plane) > high - low)[1:-1, 1:-1])


def test_each_slice_of_a_volume_is_judged_alone():
    _, noisy = radiograph()
    volume = np.stack([noisy, mf.add_detector_hits(noisy, 0.01, rng=1, value_range=(0, 2000)), noisy])
    result = mf.repair_impulses(volume, axes=(0, 1, 2))
    assert_array_equal(result, [noisy, mf.repair_impulses(volume[1]), noisy])
    assert_array_equal(mf.denoise(volume, 0), volume)


@needs_frames
@pytest.mark.parametrize("name", ["hits_xray_ccd", "hits_neutron_object", "hits_neutron_wedge"])
def test_real_hits(name):
    pair = np.load(XRAY / f"{name}.npz")
    noisy, reference = pair["noisy"], pair["reference"]
    assert error(mf.denoise(noisy), reference) < 0.95 * error(mf.median_filter(noisy), reference)


@needs_frames
def test_real_hot_columns():
    def highest_column(image):
        profile = image[700:].mean(axis=0)
        return np.max(profile - ndimage.median_filter(profile, 7))

    image = np.load(XRAY / "hot_columns.npz")["image"]
    assert highest_column(mf.denoise(image)) < highest_column(image) / 3


@needs_frames
@pytest.mark.parametrize("name", ["mammogram_calcifications", "raw_foot", "raw_ribs", "dental_panoramic"])
def test_real_radiographs_without_hits_are_not_repaired(name):
    image = np.load(XRAY / f"{name}.npz")["image"]
    assert_array_equal(mf.repair_impulses(image), image)
