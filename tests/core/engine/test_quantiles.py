"""The quick quantiles, against NumPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from napari_medfilters.core.engine.fast_numpy import median, quantiles


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [1, 2, 7, (10, 13)])
def test_they_equal_numpy(shape, dtype):
    values, shares = np.random.default_rng(0).normal(size=shape).astype(dtype), (0, 0.03, 0.5, 0.97, 1)
    assert_allclose(quantiles(values, *shares), np.quantile(values, shares), atol=1e-6)
    assert median(values) == pytest.approx(np.median(values), abs=1e-6)
    assert median(values).dtype == dtype
