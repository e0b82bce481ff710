"""The one place that says how kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Numba notices edits only in a kernel's own file. Kernels also inline code from these, so their
# checksum joins each kernel's name, which is what the cache is filed under.
_INLINED_FILES = (
    "compile.py",
    "vectors.py",
    "matrices.py",
    "sorting_networks.py",
    "sort3x3.py",
    "simd.py",
    "tiles.py",
)
_CHECKSUM = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _INLINED_FILES))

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
    function.__qualname__ += f"_{_CHECKSUM:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def finite_kernel(function: Kernel) -> Kernel:
    """A `kernel` that never sees NaN, so that `min` and `max` of floats are one instruction each."""
    return kernel(function, fastmath={"nnan", "nsz"})


def fusing_kernel(function: Kernel) -> Kernel:
    """A `finite_kernel` that may also fuse multiply-adds."""
    return kernel(function, fastmath={"nnan", "nsz", "contract"})


def summing_kernel(function: Kernel) -> Kernel:
    """A `kernel` that may reorder sums and fuse multiply-adds, which reductions need to vectorise."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def inlined(function: Kernel) -> Kernel:
    """A helper for kernels in the same file. LLVM inlines it, so loops around it still vectorise."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**_OPTIONS, **options)(function)


class _CompileWatch(event.Listener):
    """Lets the user interface say why a first use is slow."""

    started = finished = 0

    def on_start(self, _: event.Event) -> None:
        self.started += 1

    def on_end(self, _: event.Event) -> None:
        self.finished += 1

    @property
    def busy(self) -> bool:
        return self.started > self.finished


compiler = _CompileWatch()
event.register("numba:compile", compiler)
