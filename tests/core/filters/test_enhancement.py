import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_medfilters as mf
from tests.core import references
from tests.scans import padded_ct, phantom, random_image, real


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("shape", [(40, 50), (4, 20, 30)])
def test_equalisation(dtype, shape):
    image = random_image(shape, dtype)
    tolerance = 1e-4 if image.dtype.kind == "f" else 0.5
    assert_allclose(
        mf.equalize_histogram(image, axes=range(len(shape))),
        references.equalize(image),
        rtol=0,
        atol=tolerance,
    )


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_equalisation_of_a_real_scan_over_a_window_with_an_outlier(dtype):
    image = real("ct")[80:430, 80:430].astype(dtype)
    image[9, 9] = 30000
    assert_allclose(mf.equalize_histogram(image, (image.min(), 30000)), references.equalize(image), atol=0.5)


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_equalisation_within_a_window(dtype):
    image = np.array([[-1000, 0, 10, 10, 20, 900]], dtype)
    assert_array_equal(mf.equalize_histogram(image, (-100, 300)), [[-1000, 0, 200, 200, 300, 900]])


@pytest.mark.parametrize("padding", [-3024, -1500])
@pytest.mark.parametrize("function", [mf.equalize_histogram, mf.stretch_contrast])
@pytest.mark.parametrize("offset", [0, 4000])
def test_padding_distorts_nothing(function, padding, offset):
    image, inside = padded_ct(padding=padding)
    image += offset
    assert_array_equal(function(image)[inside], function(image[inside][None])[0])


def test_a_phantoms_background_is_not_padding():
    image = np.pad(np.arange(100.0, 500).reshape(20, 20), 20)
    assert_allclose(mf.equalize_histogram(image), references.equalize(image))


def test_stretching():
    image = random_image((30, 30), "i2")
    for limits, options in [
        ((int(image.min()), int(image.max())), {}),
        (np.percentile(image.astype(float), (5, 95)), {"percentiles": (5, 95)}),
        ((-100, 300), {"window": (-100, 300)}),
    ]:
        assert_allclose(mf.stretch_contrast(image, **options), np.interp(image, limits, (0, 1)), atol=1e-7)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("shape", [(127, 128), (5, 33, 31), (900, 700)])
@pytest.mark.parametrize(
    ("gains", "wavelet", "threshold"), [((2, 2, 2), "sym4", 0), ((0.5, 3), "bior4.4", 70)]
)
def test_wavelet(shape, gains, wavelet, threshold):
    image = random_image(shape, "f8")
    result = mf.wavelet_enhance(image, gains, wavelet, len(gains), threshold, axes=range(len(shape)))
    assert_allclose(result, references.wavelet_enhance(image, gains, wavelet, threshold), atol=1e-6)


def test_wavelet_gain_1_returns_the_input():
    assert_array_equal(mf.wavelet_enhance(phantom(), 1), phantom())


def test_wavelet_spares_noise_but_not_edges():
    noise = random_image((256, 256), "f4")
    assert (
        mf.wavelet_enhance(noise, 2).std()
        < 1.3 * noise.std()
        < mf.wavelet_enhance(noise, 2, threshold=0).std()
    )
    assert (
        abs(np.diff(mf.wavelet_enhance(phantom(sigma=0.01), 2))).max()
        > 1.5 * abs(np.diff(phantom(sigma=0.01))).max()
    )


def test_wavelet_clips_instead_of_wrapping():
    edge = np.repeat(np.array([[5, 250]], np.uint8), 31, axis=1).repeat(40, axis=0)
    result = mf.wavelet_enhance(edge, 3, threshold=0)
    assert (result[:, 30] == 0).all()
    assert (result[:, 31] == 255).all()


def test_wavelet_leaves_padding_alone():
    image, inside = padded_ct()
    assert_array_equal(mf.wavelet_enhance(image)[~inside], image[~inside])


@pytest.mark.parametrize("levels", [900, None])
def test_a_large_float_image_is_equalised_exactly(levels, monkeypatch):
    """Spaced levels are counted, and others are sorted in parts."""
    monkeypatch.setattr("napari_medfilters.core.filters.enhancement.grey_levels._SORTED_BLOCK", 30_000)
    image = random_image((300, 400), "f4", levels=levels) * np.float32(0.37)
    assert np.array_equal(mf.equalize_histogram(image), references.equalize(image).astype("f4"))
