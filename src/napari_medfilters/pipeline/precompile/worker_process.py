"""The process that `precompiler.py` starts: it runs one step on small test images, so that it compiles."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import psutil
from numba.core import event
from numpy.typing import NDArray

from ...core.engine.dtypes import convert
from ...core.engine.monitor import Monitor
from ..fitting import SLICES
from ..steps import Step

_SIDE, _DEPTH, _VOLUMES = 96, 10, 6


class _ExitWithParent(event.Listener):
    """Exits once the parent has. It checks between Numba's passes, so no cache file is left half written.

    No thread may wait on stdin for that: on Windows, importing SciPy's BLAS would then hang.
    """

    def __init__(self, parent: int) -> None:
        self._parent = psutil.Process(parent)

    def on_start(self, _: event.Event) -> None:
        with suppress(psutil.NoSuchProcess):
            if self._parent.status() != psutil.STATUS_ZOMBIE:
                return
        os._exit(0)

    def on_end(self, _: event.Event) -> None:
        pass


def _images(shape: tuple[int, ...], dtype: np.dtype) -> Iterator[NDArray]:
    """Yield Gaussian noise, Rician noise, unrelated slices and impulses, as each needs other kernels."""
    rng, (y, x) = np.random.default_rng(0), np.ogrid[:_SIDE, :_SIDE]
    is_inside = np.hypot(y - _SIDE / 2, x - _SIDE / 2) < _SIDE / 3
    disk, noise = np.where(is_inside, 60.0, 0.0), rng.normal(0, 5, shape)
    noisy, chance = 30 + disk + noise, rng.random(shape)
    yield convert(noisy, dtype)
    yield convert(np.hypot(disk + noise, rng.normal(0, 5, shape)), dtype)
    if len(shape) > 2:
        yield convert(
            30 + noise + rng.integers(0, 80, (*shape[:-2], 12, 12)).repeat(8, -1).repeat(8, -2), dtype
        )
    yield convert(np.select([chance < 0.05, chance > 0.95], [0, 127], noisy), dtype)


def precompile(step: Step, dtype: np.dtype, rgb: bool) -> None:
    count = len(step.options["axes"] or SLICES)
    shape, step = (_DEPTH, _SIDE, _SIDE)[-count:], step.with_options(axes=tuple(range(-count, 0)))
    if step.declaration.along_series:
        shape, step = (_VOLUMES, *shape), step.with_options(series_axis=0)
    for image in _images(shape, dtype):
        with Monitor():  # As in a widget.
            step.apply(np.stack([image] * 3, axis=-1) if rgb else image, rgb=rgb)


if __name__ == "__main__":
    name, chosen, kind, is_colour = json.loads(sys.argv[1])
    event.register("numba:run_pass", _ExitWithParent(int(sys.argv[2])))
    precompile(Step.checked(name, chosen), np.dtype(kind), is_colour)
