"""Compile steps before they are first used, into Numba's cache on the disk.

Another process does it. On a thread, compiling would hold the GIL, and could not be stopped at exit.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..steps import Step

_WINDOWS_FLAGS = "CREATE_NO_WINDOW", "IDLE_PRIORITY_CLASS"


class Precompiler:
    """One process at a time, and one for each request."""

    def __init__(self) -> None:
        self._waiting: list[str] = []
        self._asked: set[str] = set()
        self._lock = threading.Lock()
        self.busy = False

    def request(self, steps: Sequence[Step], dtype: np.dtype, rgb: bool) -> None:
        """Returns at once. The latest request is served first, for it is what the user is looking at."""
        if os.environ.get("MEDFILTERS_WARM_UP") == "0":
            return
        with self._lock:
            for step in reversed(steps):
                order = json.dumps([step.name, step.options, np.dtype(dtype).str, rgb])
                if order not in self._asked:
                    self._asked.add(order)
                    self._waiting.append(order)
            if self._waiting and not self.busy:
                self.busy = True
                threading.Thread(target=self._serve, name="medfilters-warming", daemon=True).start()

    def _serve(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self.busy = False
                    return
                order = self._waiting.pop()
            with suppress(OSError):  # The first use then compiles for itself.
                _run_worker(order)


def _run_worker(order: str) -> None:
    # -P keeps the working folder, which may be anyone's, off the path. The pipe closes when we end.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.worker_process", order],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"MEDFILTERS_THREADS": "1"},
        creationflags=sum(getattr(subprocess, flag, 0) for flag in _WINDOWS_FLAGS),
    ) as process:
        if hasattr(os, "setpriority"):
            os.setpriority(os.PRIO_PROCESS, process.pid, 19)
        process.wait()


precompiler = Precompiler()
