"""Denoise and enhance CT, MR and X-ray images.

The names in ``__init__.pyi`` are the whole public API; every submodule is private. They load on
first use, so that opening a file never waits for Numba, nor a script for Qt.
"""

# Python refuses to import this once the main thread has ended, and a filter's first use may come after that.
import concurrent.futures.thread as _thread  # noqa: F401

import lazy_loader as _lazy_loader

from ._version import __version__ as __version__

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
