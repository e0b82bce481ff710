"""The estimate holds after what scanners and archives do to a scan."""

import io
import warnings

import dask.array as da
import numpy as np
import PIL.Image
import pytest
from scipy import ndimage
from skimage import transform

import napari_medfilters as mf
from napari_medfilters.core.noise.block_seams import seam_sigma
from tests.noise_cases import WRONG, case, real_cases, reduced, simulated_cases
from tests.noises import blobs, emission, error, head, hot_spheres, magnitude, white, zero_filled
from tests.pairs import ANCHORS, FOLDER
from tests.scans import real

MR = FOLDER.parent / "mr"
needs_brainweb = pytest.mark.skipif(not ANCHORS, reason="BrainWeb is not here")
needs_scans = pytest.mark.skipif(not MR.is_dir(), reason="the routine MR scans are not here")


def anatomy(name):
    if name == "drawn":
        folds = ndimage.gaussian_filter(blobs(1, size=192)[0], 0.5)
        return ndimage.gaussian_filter(6 * folds * (head(192) > 0), 0.5)
    return 8 * np.pad(np.load(FOLDER / "brainweb_t1.npz")["clean"][90].astype(np.float32), 12)


def suppressed_air(noisy, clean):
    body = ndimage.binary_dilation(ndimage.binary_fill_holes(clean > 240), iterations=3)
    return noisy * (0.15 + 0.85 * ndimage.gaussian_filter(body.astype(float), 1.5))


def stripped(noisy, clean):
    return noisy * ndimage.binary_erosion(ndimage.binary_fill_holes(clean > 240), iterations=len(clean) // 20)


def blurred_face(noisy, clean):
    face = np.arange(len(noisy))[:, None] < 0.3 * len(noisy)
    return np.where(face, ndimage.gaussian_filter(noisy, len(noisy) / 80), noisy)


@pytest.mark.parametrize("name", ["drawn", pytest.param("BrainWeb", marks=needs_brainweb)])
@pytest.mark.parametrize("sampling", ["as acquired", "zero-filled", "turned"])
@pytest.mark.parametrize("change", [None, suppressed_air, stripped, blurred_face])
def test_mr_is_sure_and_right(name, sampling, change):
    clean = anatomy(name)
    noisy = magnitude(clean, 60)
    if sampling == "zero-filled":
        noisy, clean = zero_filled(clean, 60)
    elif sampling == "turned":
        noisy, clean = (ndimage.rotate(each, 7, reshape=False, order=1) for each in (noisy, clean))
    changed = change(noisy, clean) if change else noisy
    pair = case(np.rint(changed), clean, (clean > 500) & (abs(changed - noisy) < 0.5))
    found = mf.estimate_noise(pair.noisy)
    assert not found.unsure
    assert 1 / WRONG < found.sigma / pair.sigma < WRONG
    assert pair.gain(mf.denoise(pair.noisy)) > pair.gain(mf.denoise(pair.noisy, sigma=pair.sigma)) - 1


@needs_scans
def test_routine_mr_is_mostly_sure():
    verdicts = []
    for path in sorted(MR.glob("*_*")):
        (scan,) = mf.read(path)
        verdicts += [mf.estimate_noise(plane).unsure for plane in np.asarray(scan.data)]
    assert len(verdicts) > 200
    assert np.mean(verdicts) < 0.15


@needs_scans
def test_a_blurred_face_leaves_the_brain_as_without_it():
    (scan,) = mf.read(MR / "t1_face_blurred")
    with_face = mf.denoise(scan).data[6, 260:284, 244:268]
    without = mf.denoise(scan.data[:, 150:], axes=(0, 1, 2), spacing=scan.spacing)[6, 110:134, 244:268]
    assert with_face.std() == pytest.approx(without.std(), rel=0.1)
    sigmas = np.median(mf.noise_map(scan.data, axes=(0, 1, 2))[:, 260:284, 244:268], axis=(1, 2))
    assert sigmas.max() < 1.5 * sigmas.min()


def test_texture_in_one_part_does_not_set_the_noise_of_a_shaded_image():
    y, x = np.mgrid[:256, :256]
    texture = ndimage.gaussian_filter(white(x.shape, 2), 1)
    clean = 300 * np.sin(x / 40) * np.cos(y / 55) + (x < 64) * 30 * texture / texture.std()
    assert mf.estimate_noise(clean + 3 * white(x.shape)).sigma == pytest.approx(3, rel=0.15)


@needs_brainweb
def test_a_mosaic_of_coarse_slices_is_judged_by_its_air():
    volume = np.load(FOLDER / "brainweb_t1.npz")["clean"]
    tiles = [[np.pad(reduced(volume[40 + 16 * y + 3 * x], 4), 6) for x in range(5)] for y in range(5)]
    assert mf.estimate_noise(magnitude(np.block(tiles), 1.5)).sigma == pytest.approx(1.5, rel=0.3)


def sigmas_in_3d(volume):
    return np.median(mf.noise_map(volume, axes=(0, 1, 2)), axis=(1, 2))


def test_neighbours_share_a_model_unless_one_is_noisier():
    sigmas = np.array([10, 10, 10, 10, 10, 20, 10, 10])
    found = sigmas_in_3d(blobs(8) + sigmas[:, None, None] * white((8, 96, 96)))
    assert found == pytest.approx(sigmas, rel=0.15)
    maps = mf.noise_map(10 * white((4, 96, 96)), axes=(0, 1, 2))
    assert np.ptp(maps.mean(axis=(1, 2))) < 0.01


def test_a_slice_of_edges_takes_its_neighbours_noise():
    clean = np.stack([head(96) / 4] * 5)
    noisy = clean + 3 * white(clean.shape)
    noisy[2] = edges_everywhere()
    assert mf.estimate_noise(noisy[2]).sigma > 6
    assert sigmas_in_3d(noisy) == pytest.approx(3, rel=0.3)


@pytest.mark.parametrize(("size", "smoothing", "counts"), [(96, 0.8, 8), (160, 1.5, 1), (224, 2, 1)])
def test_smoothed_pet(size, smoothing, counts):
    activity = transform.resize(hot_spheres()[0], (size, size), order=1)
    pair = case(*emission(activity, counts, smoothing), abs(activity - 1) < 0.01)
    assert 1 / WRONG < mf.estimate_noise(pair.noisy).sigma / pair.sigma < WRONG
    assert pair.gain(mf.denoise(pair.noisy, keep_faint=False)) > 4


@pytest.mark.parametrize(("sigma", "quality", "least"), [(2, 75, 1), (3, 75, 2), (4, 50, 1.5)])
@pytest.mark.parametrize("crop", [0, 3])
def test_jpeg(sigma, quality, least, crop):
    chest = ndimage.gaussian_filter(real("xray").astype(np.float32), 1)
    clean = 15 + 220 * (chest - chest.min()) / np.ptp(chest)
    file = io.BytesIO()
    PIL.Image.fromarray(np.rint(clean + sigma * white(clean.shape)).clip(0, 255).astype("u1")).save(
        file, "JPEG", quality=quality
    )
    pair = case(np.asarray(PIL.Image.open(file))[crop:, crop:], clean[crop:, crop:])
    assert pair.gain(mf.denoise(pair.noisy)) > least


def test_a_scan_that_was_not_compressed_has_no_seams():
    cases = (simulated_cases() | real_cases()).values()
    planes = [plane for each in cases for plane in each.noisy.reshape(-1, *each.noisy.shape[-2:])]
    assert not any(map(seam_sigma, planes))


@pytest.mark.parametrize("side", [8, 16])
def test_a_chequerboard_is_no_jpeg(side):
    board = 100 * (np.indices((256, 256)) // side).sum(axis=0) % 200
    noisy = board + 5 * white(board.shape)
    assert error(mf.denoise(noisy), board) < 5


@pytest.mark.parametrize("factor", [1.5, 3])
def test_a_resampled_image_is_better_than_after_any_gaussian(factor):
    small = reduced(real("ct"), 4)
    noisy, clean = (ndimage.zoom(each, factor, order=1) for each in (small + 40 * white(small.shape), small))
    best = min(error(ndimage.gaussian_filter(noisy, sigma), clean) for sigma in np.arange(0.3, 3, 0.2))
    assert error(mf.denoise(noisy, keep_faint=False), clean) < best


@pytest.mark.parametrize("function", [mf.denoise, mf.nl_means])
def test_huge_values_outside_the_mask_do_not_matter(function):
    clean = head(128) / 10
    inside = clean > 0
    air = white(clean.shape, 1) * 10 ** np.random.default_rng(0).uniform(0, 13, clean.shape)
    ratio = np.where(inside, clean + 8 * white(clean.shape), air).astype(np.float32)
    result = function(ratio, mask=inside)
    assert error(result, clean, inside) < 6
    assert (result == ratio)[~inside].all()
    assert mf.estimate_noise(ratio, mask=inside).sigma == pytest.approx(8, rel=0.2)


@pytest.mark.parametrize("level", [0.3, 0.7, 1.3, 5.4])
@pytest.mark.parametrize("keep_faint", [True, False])
def test_whole_counts_keep_their_sum(level, keep_faint):
    counts = np.random.default_rng(0).poisson(level, (6, 96, 96)).astype(np.uint16)
    for result in (
        mf.denoise(counts, keep_faint=keep_faint),
        mf.denoise_series(counts[:, None], keep_faint=keep_faint),
    ):
        assert result.dtype == np.uint16
        assert result.mean() == pytest.approx(counts.mean(), rel=0.02)
        assert result.std() < counts.std()


def edges_everywhere():
    edges = np.where(ndimage.gaussian_filter(white((96, 96), 4), 1.2) > 0, 200, 100)
    return (edges + 3 * white(edges.shape)).astype(np.float32)


def test_every_way_tells_of_an_unsure_estimate(tmp_path):
    image = edges_everywhere()
    (scan,) = mf.read(mf.write(tmp_path / "edges.nii", image))
    recipe = mf.Recipe([{"filter": "denoise", "strength": 0.7}])
    for call, given in (mf.denoise, image), (mf.denoise, scan), (recipe, image), (recipe, scan):
        with pytest.warns(UserWarning, match="the noise estimate is unsure") as caught:
            call(given)
        assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="unsure"):
        mf.nl_means(image)
    with pytest.warns(UserWarning, match="unsure"):
        mf.denoise(da.from_array(image)).compute()
    with warnings.catch_warnings(action="error"):
        mf.denoise(image, sigma=3)
        with mf.Monitor() as monitor:
            mf.denoise(image)
    assert monitor.reports[0]["unsure"]
