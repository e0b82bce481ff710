"""The one place that says how kernels are compiled and cached.

A first use waits for all that is compiled. So what only kernels call should be a `helper`. And Auto denoise's
kernels use `np.minimum` and `np.maximum`, because `min` and `max` are compiled as functions of their own.
"""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.types import unliteral

from .compile_pipeline import HelperCompiler, KernelCompiler

# The dots, the module and the names. Parsing the files instead would slow every import down.
_RELATIVE_IMPORT = re.compile(r"from (\.+)([\w.]*) import (\([^)]*|.*)")

_OPTIONS: dict[str, Any] = {
    "nogil": True,  # Threads run side by side, and the window stays alive.
    "error_model": "numpy",  # A check for division by zero would stop loops from vectorising.
    # No reference counting, which costs two atomic operations for each row that is sliced. So kernels
    # cannot allocate, and their callers hand them scratch arrays.
    "_nrt": False,
    "no_cfunc_wrapper": True,  # Never called from C; saves compile time.
}

Kernel = Callable[..., Any]


@cache
def _read_source(file: Path) -> tuple[int, set[Path]]:
    """A source file's checksum, and the files that its relative imports name."""
    source, modules = file.read_bytes(), []
    for dots, name, members in _RELATIVE_IMPORT.findall(source.decode()):
        module = file.parents[len(dots) - 1].joinpath(*name.split("."))
        is_package = module.is_dir()
        modules += (
            [module / m for m in ("__init__", *re.findall(r"\w+", members))] if is_package else [module]
        )
    return zlib.crc32(source), {path for each in modules if (path := each.with_suffix(".py")).is_file()}


@cache
def _source_checksum(file: Path) -> int:
    """One checksum of a file and of all that it imports from this package, directly or not."""
    files = [file] if file.is_file() else []
    for each in files:  # The list grows until it holds every import.
        files += _read_source(each)[1].difference(files)
    return zlib.crc32(repr(sorted(_read_source(each)[0] for each in files)).encode())


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile on first use, and keep the result on disk if any cache folder is writable.

    Numba notices edits only in a kernel's own file, but compiles in helpers and constants from others. So a
    checksum of those joins the kernel's name, which the cache is filed under.
    """
    function.__qualname__ += f"_{_source_checksum(Path(function.__code__.co_filename)):08x}"
    options |= _OPTIONS | {"pipeline_class": KernelCompiler}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def finite_kernel(function: Kernel) -> Kernel:
    """A `kernel` that never sees NaN, so that `min` and `max` of floats are one instruction each."""
    return kernel(function, fastmath={"nnan", "nsz"})


def fusing_kernel(function: Kernel) -> Kernel:
    """A `finite_kernel` that may also fuse multiply-adds."""
    return kernel(function, fastmath={"nnan", "nsz", "contract"})


def summing_kernel(function: Kernel) -> Kernel:
    """A `kernel` that may reorder sums and fuse multiply-adds, which reductions need to vectorise."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def helper(function: Kernel, **options: Any) -> Kernel:
    """A function that only kernels can call. It takes their `fastmath`, and is compiled as a part of them."""
    options |= _OPTIONS | {"pipeline_class": HelperCompiler, "no_cpython_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    # Numba would compile it again for each constant that is passed, though LLVM spreads constants anyway.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: resolve(tuple(map(unliteral, given)), named)
    return dispatcher


def inlined(function: Kernel) -> Kernel:
    """A `helper` that is always inlined, so that loops around it still vectorise."""
    return helper(function, forceinline=True)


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
