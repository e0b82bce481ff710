"""Auto denoise in 3-D."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import napari_medfilters as mf
from napari_medfilters.core.filters.denoising import slab_denoising
from tests.noises import back_projected, blobs, error, gain, magnitude, white

VOLUME = (0, 1, 2)


def shared(shape):
    noise = ndimage.gaussian_filter(white(shape), (1.2, 0.5, 0.5), mode="wrap")
    return noise / noise.std()


NOISES = {
    "white": white,
    "grain": back_projected,
    "shared": shared,
    "partly the same": lambda shape: 0.5 * white(shape[1:], 1) + 0.87 * white(shape),
    "the same": lambda shape: np.broadcast_to(white(shape[1:]), shape),
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("thickness", [1, 4, 16])
@pytest.mark.parametrize("quick", [False, True])
def test_never_worse_than_slice_by_slice(noise, thickness, quick):
    clean = blobs(12, thickness)
    noisy = clean + 15 * NOISES[noise](clean.shape)
    better = gain(mf.denoise(noisy, quick=quick, axes=VOLUME), mf.denoise(noisy, quick=quick), clean)
    assert better > (1 if (noise, thickness) == ("white", 1) else -0.1)


@pytest.mark.parametrize(("thickness", "better"), [(1, 0.5), (16, -0.1)])
def test_impulses_are_repaired_across_slices_only_if_they_are_thin(thickness, better):
    clean = blobs(8, thickness) + 2 * white((8, 96, 96))
    noisy = mf.add_salt_and_pepper(clean, 0.6, rng=0, value_range=(0, 300))
    assert gain(mf.denoise(noisy, axes=VOLUME), mf.denoise(noisy), clean) > better


def test_spacing_tells_which_axis_runs_across_the_slices():
    noisy = blobs(6, 4) + 15 * back_projected((6, 96, 96))
    last = mf.denoise(np.moveaxis(noisy, 0, -1), spacing=(1, 1, 4), axes=VOLUME)
    assert_array_equal(np.moveaxis(last, -1, 0), mf.denoise(noisy, axes=VOLUME))


@pytest.mark.parametrize("depth", [1, 6])
def test_a_few_slices_of_oblong_pixels_stay_slices(depth):
    noisy = blobs(depth) + 15 * white((depth, 96, 96))
    assert_array_equal(mf.denoise(noisy, spacing=(1, 1.5, 1), axes=VOLUME), mf.denoise(noisy, axes=VOLUME))


def test_slabs_leave_no_seams(monkeypatch):
    clean = blobs(48, size=64)
    noisy = clean + 15 * white(clean.shape)
    whole = mf.denoise(noisy, axes=VOLUME)
    monkeypatch.setattr(slab_denoising, "_SMALL_VOLUME", 0)
    assert len(slab_denoising.cut_slabs(noisy.shape)) == 3
    in_slabs = mf.denoise(noisy, axes=VOLUME)
    assert max(error(in_slabs, clean, z) / error(whole, clean, z) for z in range(48)) < 1.05


def test_slices_without_air_share_the_rician_floor_of_those_with_it():
    clean = np.full((9, 96, 96), 60, np.float32)
    clean[:5, :, :40] = 0
    result = mf.denoise(magnitude(clean, 20), axes=VOLUME)
    assert result[7:].mean() == pytest.approx(60, abs=1)


def test_thread_count_does_not_matter(monkeypatch):
    noisy, results = blobs(13) + 15 * white((13, 96, 96)), []
    for threads in "1", "5":
        monkeypatch.setenv("MEDFILTERS_THREADS", threads)
        with mf.Monitor() as monitor:
            results.append(mf.denoise(noisy, axes=VOLUME))
    assert (monitor.reports[0]["steps"], monitor.progress) == (("3-D patch groups",), pytest.approx(1))
    assert_array_equal(*results)
