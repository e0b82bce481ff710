import dask.array as da
import numpy as np
import pytest
from skimage import data

import napari_medfilters as mf
from tests.scans import padded_ct, real


@pytest.mark.parametrize("name", ["ct", "mr", "xray"])
@pytest.mark.parametrize("share", [0.04, 0.1])
@pytest.mark.parametrize("clipped", [False, True])
@pytest.mark.parametrize("density", [0, 0.1, 0.3])
def test_sigma_and_density(name, share, clipped, density):
    clean = real(name).astype(np.float32)
    limits, sigma = (clean.min(), clean.max()), share * np.ptp(clean)
    noisy = mf.add_gaussian_noise(clean, sigma, rng=0, value_range=limits if clipped else None)
    found = mf.estimate_noise(mf.add_salt_and_pepper(noisy, density, rng=1, value_range=limits))
    assert found.sigma == pytest.approx(sigma, rel=0.15)
    assert found.impulse_density == pytest.approx(density, abs=0.02)
    assert (found.kind, found.correlated) == ("gaussian", False)


def test_kinds():
    clean = real("mr").astype(np.float32)
    rician = mf.estimate_noise(mf.add_rician_noise(clean, 30, rng=0))
    assert (rician.kind, rician.sigma) == ("rician", pytest.approx(30, rel=0.15))
    assert mf.estimate_noise(mf.add_poisson_noise(real("xray"), 100, rng=0)).kind == "signal-dependent"


def test_a_cts_own_noise_is_correlated_and_as_strong_as_a_region_says():
    found, liver = mf.estimate_noise(real("ct")), real("ct")[230:250, 150:170]
    assert found.correlated
    assert found.impulse_density == 0
    assert found.sigma == pytest.approx(liver.std(), rel=0.35)


def test_padding_and_drawn_shapes_are_no_noise():
    found = mf.estimate_noise(np.pad(padded_ct()[0], 100, constant_values=-3024))
    assert (found.sigma, found.impulse_density) == (pytest.approx(12, rel=0.15), 0)
    drawn = np.pad(np.ones((20, 30)), 40)
    drawn[5] = 1
    assert mf.estimate_noise(drawn) == mf.NoiseEstimate(0, 0)


def test_masks_and_lazy_stacks():
    stack = np.random.default_rng(0).normal(0, np.repeat([2, 20], 64), (40, 64, 128))
    assert mf.estimate_noise(da.from_array(stack), mask=np.arange(128) >= 64).sigma == pytest.approx(
        20, rel=0.05
    )
    with pytest.raises(ValueError, match="no pixel"):
        mf.estimate_noise(np.full((20, 20), np.nan))


@pytest.mark.parametrize("sigma", [0.01, 0.05])
def test_thin_bright_edges_are_no_signal_dependence(sigma):
    assert (
        mf.estimate_noise(mf.add_gaussian_noise(data.shepp_logan_phantom(), sigma, rng=0)).kind == "gaussian"
    )
