"""The noise spectrum, the edge response and the lesion test, against theory."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, special

import napari_medfilters as mf
from napari_medfilters.core.measure.noise_power_spectrum import uniform_spectrum
from napari_medfilters.core.measure.residual_edges import FOLLOWS_EDGES, edge_ratio
from tests.noises import back_projected, body, white
from tests.pairs import ANCHORS, load_pair
from tests.scans import real

Y, X = np.mgrid[:256, :256]


def unchanged(image):
    return image


def ring_gain(frequency):
    return np.exp(-0.5 * ((frequency - 0.2) / 0.05) ** 2)


@pytest.mark.parametrize("spacing", [None, (0.5, 0.5), (3, 0.4, 0.8)])
def test_white_noise_has_a_flat_spectrum_that_integrates_to_its_variance(spacing):
    down, across = (spacing or (1, 1))[-2:]
    shading = 0.5 * X + 0.01 * (Y - 90) ** 2
    found = mf.noise_spectrum(10 * white((6, 256, 256)) + shading, spacing=spacing)
    assert found.sigma == pytest.approx(10, rel=0.01)
    assert found.power_2d.sum() / (found.power_2d.size * down * across) == pytest.approx(found.sigma**2)
    assert found.power[8:] == pytest.approx(100 * down * across, rel=0.12)
    assert found.frequency[-1] == pytest.approx(0.5 / max(down, across))


@pytest.mark.parametrize("mask", [None, np.hypot(Y - 128, X - 128) < 90])
def test_band_passed_noise_has_its_filters_spectrum(mask):
    gain = ring_gain(np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2)))
    noise = np.fft.ifft2(np.fft.fft2(white((8, 256, 256))) * gain).real
    found = mf.noise_spectrum(noise, mask, spacing=(0.5, 0.5))
    assert found.peak_frequency == pytest.approx(0.4, abs=0.01)
    assert found.power == pytest.approx(0.25 * ring_gain(found.frequency / 2) ** 2, abs=0.02)


def test_a_spectrum_keeps_its_axes_apart():
    found = mf.noise_spectrum(ndimage.gaussian_filter(white((256, 256)), (0, 2)))
    middle = len(found.power_2d) // 2
    assert found.power_2d[:10, middle - 2 : middle + 3].mean() > 100 * found.power_2d[:, :10].mean()


def test_a_stack_averages_its_slices_and_ignores_what_is_outside_the_mask():
    stack, mask = white((2, 256, 256)) * np.array([3, 4])[:, None, None], X < 100
    stack[:, :, 100:] = np.nan
    each = [mf.noise_spectrum(plane, mask).power_2d for plane in stack]
    assert mf.noise_spectrum(da.from_array(stack), mask).sigma == pytest.approx(12.5**0.5, rel=0.02)
    assert mf.noise_spectrum(stack).power_2d.mean() == pytest.approx(np.mean([p.mean() for p in each]), 0.02)


@pytest.mark.parametrize(
    ("image", "mask", "cause"),
    [
        (white((256, 256)), X < 15, "too small"),
        (white((256, 256)), X < 0, "too small"),
        (white((8, 8)), None, "too small"),
        (white((256, 256)) + 3 * (X > 100), None, "not uniform"),
        (white((256, 256)) + 3 * (X > 100), (abs(X - 100) < 20) & (Y < 40), "not uniform"),
        (white((256, 256)) + 5 * (np.hypot(Y - 99, X - 99) < 12), None, "not uniform"),
        (white((256, 256)) * (X > 170), None, "not uniform"),
        (real("ct")[180:330, 150:350], None, "not uniform"),
    ],
)
def test_a_poor_region_is_refused(image, mask, cause):
    with pytest.raises(ValueError, match=cause):
        mf.noise_spectrum(image, mask)


def test_coarse_or_denoised_noise_is_uniform():
    noise = back_projected((256, 256))
    for smooth in ndimage.gaussian_filter(noise, 4), mf.denoise(noise), np.full((20, 20), 7.1):
        assert mf.noise_spectrum(smooth).sigma < 0.5


@pytest.mark.parametrize("side", [16, 32, 64, 128, 256])
@pytest.mark.parametrize("grain", [0, 0.7, 1.5, 3])
def test_a_spectrum_has_the_right_sigma_or_is_refused(side, grain):
    noise = ndimage.gaussian_filter(white((6, 256, 256)), (0, grain, grain), mode="wrap")
    squares = noise.reshape(6, -1, side, 256 // side, side).swapaxes(2, 3)
    lost = 1 - uniform_spectrum(squares, None, None).sigma / noise.std()
    try:
        mf.noise_spectrum(squares)
    except ValueError:
        assert lost > 0.02
    else:
        assert lost < 0.05


def insert(blur, spacing=(1, 1), center=(49.3, 50.6), radius=22):
    """Of height 100, under a Gaussian. Lengths are in units of the spacing."""
    fine = 6
    y, x = ((np.arange(100 * fine) / fine - at) * step for at, step in zip(center, spacing, strict=True))
    disk = 100.0 * (np.hypot(y[:, None], x) < radius)
    return ndimage.gaussian_filter(disk, [fine * blur / step for step in spacing])[::fine, ::fine]


@pytest.mark.parametrize("blur", [0.6, 1, 2.5])
@pytest.mark.parametrize("spacing", [(1, 1), (1.4, 1)])
def test_a_gaussian_edge_has_a_gaussian_transfer(blur, spacing):
    image = 300 - insert(blur, spacing) + 0.2 * X[:100, :100]
    found = mf.edge_response(image, (52, 48), 19, spacing=np.multiply(spacing, 0.5))
    width = 2 * np.pi * blur * 0.5
    assert found.center == pytest.approx((49.3, 50.6), abs=0.03)
    assert found.transfer == pytest.approx(np.exp(-0.5 * (width * found.frequency) ** 2), abs=0.02)
    assert (found.f50, found.f10) == pytest.approx(np.sqrt(2 * np.log([2, 10])) / width, rel=0.02)


@pytest.mark.parametrize(
    ("width", "amount", "noise"), [(4, 1, 0), (4, 1, 3), (2, 3, 0), (5, 0.3, 0), (4, -0.5, 0)]
)
def test_an_edges_transfer_shows_sharpening_and_a_wide_blur(width, amount, noise):
    image = np.pad(insert(0.8, radius=30), 20) + noise * white((140, 140))
    image[60:80, 115:130] = 500  # A neighbour.
    sharp = image + amount * (image - ndimage.gaussian_filter(image, width))
    found = mf.edge_response(sharp, (70, 70), 30)
    blur, mask = (np.exp(-0.5 * (2 * np.pi * sigma * found.frequency) ** 2) for sigma in (0.8, width))
    theory, low = blur * (1 + amount * (1 - mask)), found.frequency < 0.3
    assert found.transfer[low] == pytest.approx(theory[low], abs=0.04 * theory.max())


def test_a_linear_filter_multiplies_the_transfer_and_a_stack_lessens_the_noise():
    stack = insert(1) + 12 * white((16, 100, 100))
    before, after = (mf.edge_response(each, (50, 50), 22) for each in (stack, mf.gaussian_filter(stack, 1.5)))
    low = before.frequency < 0.25
    theory = np.exp(-0.5 * (2 * np.pi * 1.5 * before.frequency[low]) ** 2)
    assert after.transfer[low] == pytest.approx(before.transfer[low] * theory, abs=0.03)
    assert before.f50 == pytest.approx(0.1874, rel=0.04)


@pytest.mark.parametrize(
    ("image", "center", "radius", "cause"),
    [
        (insert(1), (50, 50), 2, "radius must be"),
        (insert(1), (10, 50), 22, "inside the image"),
        (insert(1), (50, 50), 5, "no insert|no round insert"),
        (white((100, 100)), (50, 50), 22, "no round insert|too faint"),
        (insert(1) + 200 * white((100, 100)), (50, 50), 22, "too faint|no round insert"),
        (insert(1) + 100 * ((X > 74) & (abs(Y - 50) < 8))[:100, :100], (50, 50), 22, "not uniform"),
        (np.pad(np.ones((40, 40)), 30), (50, 50), 22, "not round"),
        (insert(3, radius=5), (50, 50), 5, "too small"),
    ],
)
def test_a_poor_insert_is_refused(image, center, radius, cause):
    with pytest.raises(ValueError, match=cause):
        mf.edge_response(image, center, radius)


def plain_disk(diameter):
    """Each pixel's share of it, in a window three diameters wide."""
    reach = 1.5 * diameter + 0.5
    places = np.arange(-reach, reach, 0.05) + 0.025
    side = round(2 * reach)
    return (np.hypot(places[:, None], places) < diameter / 2).reshape(side, 20, side, 20).mean(axis=(1, 3))


def hotelling(disk, diameter, smooth=unchanged, grain=unchanged):
    """d′ in theory, after a linear filter, in unit white noise that has been through `grain`."""
    places = np.arange(len(disk)) - len(disk) // 2
    radial = 2 * np.pi * (places[:, None] ** 2 + places**2) / (1.3 * diameter) ** 2
    channels = [np.exp(-radial / 2) * special.laguerre(order)(radial) for order in range(5)]
    back = [smooth(np.pad(channel, 16)) for channel in channels]
    signal = np.array([np.sum(each * np.pad(disk, 16)) for each in back])
    noise = np.array([grain(each).ravel() for each in back])
    return np.sqrt(signal @ np.linalg.solve(noise @ noise.T, signal))


@pytest.mark.parametrize("blur", [0, 1, 2])
def test_a_linear_filter_keeps_and_detects_as_theory_says(blur):
    smooth, disk = partial(ndimage.gaussian_filter, sigma=blur), plain_disk(6)
    before, after = 0.5 * hotelling(disk, 6), 0.5 * hotelling(disk, 6, smooth)
    found = mf.lesion_test(10 * white((900, 900)), smooth, diameter=3, contrast=5, spacing=(0.5, 0.5))
    assert found.kept == pytest.approx(np.sum(smooth(disk) * disk) / np.sum(disk**2), abs=0.01)
    assert found.detectability_before == pytest.approx(before, rel=0.06)
    assert found.detectability_after == pytest.approx(after, rel=0.06)
    assert found.detectability_ratio == pytest.approx(after / before, abs=0.02)


def test_the_observer_sees_through_coarse_grain_and_unlike_tissues():
    grain, disk = partial(ndimage.gaussian_filter, sigma=2), plain_disk(4)
    noise = 70 * grain(white((900, 900)))
    found = mf.lesion_test(noise, unchanged, diameter=4, contrast=10)
    assert found.detectability_before == pytest.approx(hotelling(disk, 4, grain=grain) / 7, rel=0.1)
    steps = mf.lesion_test(
        noise + 300 * (np.arange(900) > 450), unchanged, diameter=4, contrast=10, mask=True
    )
    assert steps.detectability_before > 0.8 * found.detectability_before


def plain_sphere(diameter, thickness):
    """Each voxel's share of it, in 9 slices of 19x19 pixels."""
    z, y, x = (((np.arange(10 * side) + 0.5) / 10 - side / 2) for side in (9, 19, 19))
    inside = (thickness * z[:, None, None]) ** 2 + y[:, None] ** 2 + x**2 < diameter**2 / 4
    return inside.reshape(9, 10, 19, 10, 19, 10).mean(axis=(1, 3, 5))


@pytest.mark.parametrize("thickness", [1, 2.5, 8])
def test_three_axes_plant_spheres(thickness):
    sphere, across = plain_sphere(6, thickness), partial(ndimage.uniform_filter1d, size=3, axis=0)
    options = {"diameter": 3, "contrast": 1, "spacing": (thickness / 2, 0.5, 0.5), "axes": (0, 1, 2)}
    found = mf.lesion_test(white((9, 400, 400)), across, mask=np.arange(9)[:, None, None] == 4, **options)
    assert found.kept == pytest.approx(np.sum(across(sphere) * sphere) / np.sum(sphere**2), abs=0.01)
    assert found.detectability_before == pytest.approx(hotelling(sphere[4], 6), rel=0.1)
    assert found.detectability_after == pytest.approx(3**0.5 * hotelling(across(sphere)[4], 6), rel=0.1)


def test_axes_may_be_anywhere_and_spheres_avoid_nan_or_end_with_the_volume():
    volume, recipe = white((7, 96, 96)), [{"filter": "gaussian_filter", "axes": (0, 1, 2)}]
    volume[2, :30] = np.nan
    test = partial(mf.lesion_test, function=mf.Recipe(recipe), diameter=4, contrast=1)
    first = test(volume, spacing=(2, 1, 1), axes=(0, 1, 2))
    last = test(np.moveaxis(volume, 0, -1), spacing=(2, 1, 1), axes=(2, 0, 1))
    assert (last.count, last.kept) == (first.count, pytest.approx(first.kept, abs=0.005))
    top = np.arange(7)[:, None, None] == 6
    assert test(volume, function=unchanged, axes=(0, 1, 2), mask=top).kept == pytest.approx(1)


def test_the_intervals_hold_the_truth():
    truth, hits, widths = hotelling(plain_disk(4), 4), 0, []
    for seed in range(30):
        found = mf.lesion_test(white((100, 100), seed), unchanged, diameter=4, contrast=1, rng=seed)
        low, high = found.detectability_before_interval
        hits += low <= truth <= high
        widths.append(high - low)
    assert hits >= 26
    assert np.mean(widths) < 0.4 * truth


def test_lesions_are_seeded_apart_and_in_tissue_and_the_input_stays():
    image, seen = (body() + 10 * white((256, 256))).astype(np.int16), []
    original = image.copy()

    def spoil(array):
        seen.append(array.copy())
        array[...] = 0
        return seen[-1]

    found = mf.lesion_test(image, spoil, diameter=4, contrast=-20, rng=1)
    assert np.array_equal(image, original)
    assert {array.dtype for array in seen} == {image.dtype}
    assert 2 <= len(seen) <= 9
    for planted in seen[1:]:
        spots, count = ndimage.label(planted != image, np.ones((3, 3)))
        assert (body()[spots > 0] > -500).all()
        assert ndimage.label(ndimage.maximum_filter(spots > 0, 17))[1] == count
    runs = [mf.lesion_test(image, mf.median_filter, diameter=4, contrast=20, rng=seed) for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]
    assert found.count > 100


def test_lesions_stay_in_the_mask_and_clear_of_nan():
    image, mask = white((3, 256, 256)), np.zeros((3, 256, 256), bool)
    mask[1, :, :128], image[:, :60] = True, np.nan

    def look(array):
        assert np.array_equal(array[~mask], image[~mask], equal_nan=True)
        return array / 2

    assert mf.lesion_test(image, look, diameter=5, contrast=2, mask=mask).kept == pytest.approx(0.5)


def test_a_recipe_gets_the_spacing():
    image, options = white((128, 128)), {"diameter": 4, "contrast": 2, "spacing": (1, 2)}
    recipe = mf.Recipe([{"filter": "gaussian_filter", "sigma": 2}])
    function = partial(mf.gaussian_filter, sigma=2, spacing=(1, 2))
    assert mf.lesion_test(image, recipe, **options) == mf.lesion_test(image, function, **options)


def test_a_filter_that_hides_everything_scores_nothing_and_no_noise_scores_infinity():
    found = mf.lesion_test(np.zeros((128, 128)), np.zeros_like, diameter=4, contrast=1)
    assert (found.kept, found.detectability_before, found.detectability_after) == (0, np.inf, 0)


def test_a_fraction_of_a_grey_level_is_planted_and_impulses_stay_extreme():
    image = np.rint(100 + 3 * white((256, 256))).astype(np.int16)
    found = mf.lesion_test(image, unchanged, diameter=8, contrast=0.4)
    assert found.kept == pytest.approx(1)
    assert found.detectability_before == pytest.approx(0.4 / 3 * 6.5, rel=0.15)
    peppered = mf.add_salt_and_pepper(image, 0.2, rng=0, value_range=(0, 200))
    assert mf.lesion_test(peppered, mf.repair_impulses, diameter=8, contrast=20).kept > 0.95


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"diameter": 0.2}, "half a pixel"),
        ({"diameter": 1e9}, "too small"),
        ({"contrast": 0}, "must not be 0"),
        ({"contrast": np.nan}, "contrast must be"),
        ({"mask": (X < 8) & (Y < 8)}, "mask is too small"),
        ({"spacing": (1,)}, "spacing must"),
        ({"axes": (0, 1, 2)}, "axes must"),
        ({"image": white((2, 64, 64)), "axes": (0, 1, 2), "diameter": 9}, "too few slices"),
        ({"function": "denoise"}, "callable"),
        ({"function": np.ravel}, "shape"),
        ({"function": lambda image: image * np.nan}, "NaN"),
        ({"image": np.full((256, 256), 250, np.uint8), "contrast": 30}, "clipped"),
    ],
)
def test_a_poor_lesion_test_is_refused(changes, cause):
    arguments = {"image": white((256, 256)), "function": unchanged, "diameter": 4, "contrast": 1}
    with pytest.raises((ValueError, TypeError), match=cause):
        mf.lesion_test(**arguments | changes)


def follows_edges(image, function):
    return edge_ratio(image.astype(np.float32), function(image).astype(np.float32), True) >= FOLLOWS_EDGES


def test_removing_only_noise_does_not_follow_edges():
    clean = body()[None]
    noisy = clean + 20 * back_projected((1, 256, 256))
    assert not follows_edges(noisy, lambda _: clean)
    assert not follows_edges(noisy, unchanged)
    assert not follows_edges(white((1, 256, 256)), partial(mf.mean_filter, size=5))
    assert follows_edges(noisy, partial(mf.mean_filter, size=5))


@pytest.mark.parametrize("name", ANCHORS)
def test_on_real_noise_a_mean_follows_edges_and_auto_denoise_does_not(name):
    noisy = load_pair(name).noisy[:1]
    assert follows_edges(noisy, partial(mf.mean_filter, size=5))
    assert not follows_edges(noisy, mf.denoise)
