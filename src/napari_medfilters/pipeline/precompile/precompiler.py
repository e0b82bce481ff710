"""Compile steps before they are first used, into Numba's cache on the disk.

This runs in another process. On a thread, compiling would hold the GIL, and could not be stopped at exit.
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


def _run_worker(task: str) -> None:
    # -P keeps the untrusted working folder off sys.path. The worker ends when this process has.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.worker_process", task, str(os.getpid())],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"MEDFILTERS_THREADS": "1"},
        creationflags=sum(getattr(subprocess, flag, 0) for flag in _WINDOWS_FLAGS),
    ) as process:
        if hasattr(os, "setpriority"):
            os.setpriority(os.PRIO_PROCESS, process.pid, 19)
        process.wait()


precompiler = Precompiler()
