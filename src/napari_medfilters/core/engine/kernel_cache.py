"""Keep compiled kernels on the disk, safely between processes and CPUs.

Numba's own cache numbers a kernel's variants, and lists the numbers in a shared index. Two processes can take
the same number, and the index then leads to another type's code. Here each variant is one file, named after
all that its code depends on, so there is nothing to agree on. Numba has no public way to replace its cache.
"""

import hashlib
import pickle
import re
import sys
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

# The dots, the module and the names. Parsing the files instead would slow every import down.
_RELATIVE_IMPORT = re.compile(r"from (\.+)([\w.]*) import (\([^)]*|.*)")
_DIGEST_BYTES = 32


class KernelCache(FunctionCache):
    """Numba chooses the folder, and turns code into bytes and back. A load that fails is a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _VariantFiles(Path(self.cache_path), function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Whatever is wrong with the file, compiling again mends it.
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # The disk is full, or the folder is gone.
            super().save_overload(signature, compiled)


class _VariantFiles:
    """Numba's key names the argument types and the CPU. A file holds a digest, and then the key and code."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._function = function
        # Taken now, while the files are still those that were imported.
        self._sources = source_checksum(Path(function.__code__.co_filename))

    def load(self, key: object) -> Any:
        content = self._path(key).read_bytes()
        digest, pickled = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(pickled).digest() != digest:
            return None
        stored_key, code = pickle.loads(pickled)
        return code if stored_key == key else None

    def save(self, key: object, code: object) -> None:
        pickled = dumps((key, code))
        temporary = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            temporary.replace(self._path(key))
        finally:
            temporary.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        function = self._function
        versions = sys.implementation.cache_tag, numba.__version__
        identity = repr((function.__module__, function.__qualname__, self._sources, versions, key))
        return self._folder / f"{function.__name__}-{hashlib.sha256(identity.encode()).hexdigest()[:24]}.nbc"


@cache
def source_checksum(file: Path) -> int:
    """One checksum of a file and of all that it imports from this package, directly or not.

    A kernel's code includes the helpers and constants that it takes from other files.
    """
    files = [file] if file.is_file() else []
    for each in files:  # The list grows until it holds every import.
        files += imported_files(each).difference(files)
    checksums = sorted(zlib.crc32(_source(each)) for each in files)
    return zlib.crc32(repr(checksums).encode())


@cache
def imported_files(file: Path) -> set[Path]:
    """The files that a source file's relative imports name."""
    modules = []
    for dots, name, members in _RELATIVE_IMPORT.findall(_source(file).decode()):
        module = file.parents[len(dots) - 1].joinpath(*name.split("."))
        if module.is_dir():
            modules += [module / member for member in ("__init__", *re.findall(r"\w+", members))]
        else:
            modules.append(module)
    paths = {module.with_suffix(".py") for module in modules}
    return set(filter(Path.is_file, paths))


@cache
def _source(file: Path) -> bytes:
    return file.read_bytes()
