"""Helpers are compiled once, as a part of their kernel."""

import gc

import numpy as np
import pytest
from numba.core.errors import TypingError

from napari_medfilters.core.engine.compile import helper, kernel


def test_constants_do_not_compile_a_helper_again():
    @helper
    def shifted(values, by):
        return values[0] + by

    @kernel
    def total(values):
        return shifted(values, 1) * shifted(values, 2)

    total._cache.disable()
    assert total(np.array([3.0])) == 20
    assert len(shifted.signatures) == 1


def test_garbage_is_collected_again_after_compiling_fails():
    @kernel
    def broken(values):
        return values.missing

    with pytest.raises(TypingError):
        broken(np.zeros(1))
    assert gc.isenabled()
