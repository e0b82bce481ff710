"""The one place that says how kernels are compiled.

A first use waits for all that is compiled. So what only kernels call should be a `helper`. And Auto denoise's
kernels use `np.minimum` and `np.maximum`, because `min` and `max` are compiled as functions of their own.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from .kernel_cache import KernelCache

_OPTIONS: dict[str, Any] = {
    "nogil": True,  # Threads run side by side, and the window stays alive.
    "error_model": "numpy",  # A check for division by zero would stop loops from vectorising.
    # No reference counting, which costs two atomic operations for each row that is sliced. So kernels
    # cannot allocate, and their callers hand them scratch arrays.
    "_nrt": False,
    "no_cfunc_wrapper": True,  # Never called from C; saves compile time.
}

Kernel = Callable[..., Any]


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # No folder is.
        dispatcher._cache = KernelCache(function)
    return dispatcher


def finite_kernel(function: Kernel) -> Kernel:
    """A `kernel` that never sees NaN, so that `min` and `max` of floats are one instruction each."""
    return kernel(function, fastmath={"nnan", "nsz"})


def fusing_kernel(function: Kernel) -> Kernel:
    """A `finite_kernel` that may also fuse multiply-adds."""
    return kernel(function, fastmath={"nnan", "nsz", "contract"})


def summing_kernel(function: Kernel) -> Kernel:
    """A `kernel` that may reorder sums and fuse multiply-adds, which reductions need to vectorise."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def helper(function: Kernel) -> Kernel:
    """A plain function that kernels can call too. It takes their `fastmath`, and is compiled with them."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Kernel) -> Kernel:
    """A `helper` that is always inlined, so that loops around it still vectorise."""
    return register_jitable(**_OPTIONS, forceinline=True)(function)


class _CompileWatch(event.Listener):
    """Lets the user interface say why a first use is slow."""

    started = 0
    finished = 0

    def on_start(self, _: event.Event) -> None:
        self.started += 1

    def on_end(self, _: event.Event) -> None:
        self.finished += 1

    @property
    def busy(self) -> bool:
        return self.started > self.finished


compiler = _CompileWatch()
event.register("numba:compile", compiler)
