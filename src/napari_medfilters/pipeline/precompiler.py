"""Compile steps before they are first used, into Numba's cache on the disk.

Each step is compiled by a worker process, which is this module run with `python -m`. On a thread, compiling
would hold the GIL, and could not be stopped at exit.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import psutil
from numba.core import event
from numpy.typing import NDArray

from ..core.engine.dtypes import convert
from ..core.engine.monitor import Monitor
from .steps import Step

_LOWEST_PRIORITY = 19
# Of the test images.
_SIDE = 96
_DEPTH = 10
_VOLUMES = 6
_BLOCK_SIDE = 8


class Precompiler:
    """A queue of steps to compile. Each gets a process of its own, and one runs at a time."""

    def __init__(self) -> None:
        self._waiting: list[str] = []
        self._requested: set[str] = set()
        self._lock = threading.Lock()
        self.busy = False

    def request(self, steps: Sequence[Step], dtype: np.dtype, rgb: bool) -> None:
        """Queue the steps and return. The latest request goes first, since the user is looking at it."""
        if os.environ.get("MEDFILTERS_WARM_UP") == "0":
            return
        with self._lock:
            for step in reversed(steps):
                task = json.dumps([step.name, step.options, np.dtype(dtype).str, rgb])
                if task not in self._requested:
                    self._requested.add(task)
                    self._waiting.append(task)
            if self._waiting and not self.busy:
                self.busy = True
                threading.Thread(target=self._serve, name="medfilters-precompile", daemon=True).start()

    def _serve(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self.busy = False
                    return
                task = self._waiting.pop()
            with suppress(OSError):  # The first use then compiles for itself.
                _run_worker(task)


precompiler = Precompiler()


def _run_worker(task: str) -> None:
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.IDLE_PRIORITY_CLASS
    # -P keeps the untrusted working folder off sys.path. The worker ends when this process has.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, task, str(os.getpid())],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"MEDFILTERS_THREADS": "1"},
        creationflags=flags,
    ) as process:
        if sys.platform != "win32":
            os.setpriority(os.PRIO_PROCESS, process.pid, _LOWEST_PRIORITY)
        process.wait()


def _work(task: str, parent: int) -> None:
    """In the worker, run one step on small test images, so that it compiles."""
    name, options, dtype, rgb = json.loads(task)
    event.register("numba:run_pass", _ExitWithParent(parent))
    step = Step.checked(name, options)
    ndim = step.axis_count or 2
    step = step.with_options(axes=tuple(range(-ndim, 0)))
    shape = (_DEPTH, _SIDE, _SIDE)[-ndim:]
    if step.declaration.along_series:
        step = step.with_options(series_axis=0)
        shape = (_VOLUMES, *shape)
    for values in _test_images(shape):
        image = convert(values, np.dtype(dtype))
        if rgb:
            image = np.stack([image] * 3, axis=-1)
        with Monitor():  # As in a widget.
            step.apply(image, rgb=rgb)


def _test_images(shape: tuple[int, ...]) -> Iterator[NDArray]:
    """Yield Gaussian noise, Rician noise, unrelated slices, impulses and hits. Each needs other kernels."""
    rng = np.random.default_rng(0)
    y, x = np.ogrid[:_SIDE, :_SIDE]
    is_inside = np.hypot(y - _SIDE / 2, x - _SIDE / 2) < _SIDE / 3
    disk = np.where(is_inside, 60.0, 0.0)
    noise = rng.normal(0, 5, shape)
    chance = rng.random(shape)

    gaussian = 30 + disk + noise
    yield gaussian

    imaginary_noise = rng.normal(0, 5, shape)
    yield np.hypot(disk + noise, imaginary_noise)

    if len(shape) > 2:
        count = _SIDE // _BLOCK_SIDE
        levels = rng.integers(0, 80, (*shape[:-2], count, count))
        blocks = levels.repeat(_BLOCK_SIDE, axis=-1).repeat(_BLOCK_SIDE, axis=-2)
        yield 30 + noise + blocks

    is_pepper = chance < 0.05
    is_salt = chance > 0.95
    yield np.select([is_pepper, is_salt], [0, 127], default=gaussian)

    hits = rng.uniform(100, 127, shape)
    yield np.where(chance < 0.02, hits, 10 + disk / 4 + noise / 4)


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


if __name__ == "__main__":
    _work(task=sys.argv[1], parent=int(sys.argv[2]))
