"""Compiling in the background."""

from contextlib import suppress

import psutil

from tests.core.engine.test_processes import run_python
from tests.waiting import wait_until

STEP = "Step.checked('mean_filter', {'size': 9})"
IMPORTS = """
from tests.waiting import wait_until
from napari_medfilters.pipeline.steps import Step
from napari_medfilters.pipeline.precompiler import precompiler
"""


def test_after_precompiling_a_first_use_compiles_nothing(tmp_path):
    code = f"""{IMPORTS}
from napari_medfilters.core.engine.compile import compiler
precompiler.request([{STEP}], np.dtype("i2"), False)
wait_until(lambda: not precompiler.busy)
precompiler.request([{STEP}], np.dtype("i2"), False)
mf.mean_filter(np.eye(300, dtype="i2"), 9)
print(precompiler.busy, compiler.started)
mf.mean_filter(np.eye(300, dtype="u1"), 9)
print(compiler.started > 0)
"""
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path), MEDFILTERS_WARM_UP="1") == "False 0\nTrue\n"


def test_exit_does_not_wait_and_the_compiling_ends_too(tmp_path):
    code = f"""{IMPORTS}
import psutil
precompiler.request([Step.checked("denoise", {{}})], np.dtype("i2"), False)
wait_until(psutil.Process().children)
print(psutil.Process().children()[0].pid)
"""
    pid = int(run_python(code, NUMBA_CACHE_DIR=str(tmp_path), MEDFILTERS_WARM_UP="1"))
    with suppress(psutil.NoSuchProcess):
        child = psutil.Process(pid)
        wait_until(lambda: child.status() == psutil.STATUS_ZOMBIE)
    assert not list(tmp_path.rglob("*.nbc"))
