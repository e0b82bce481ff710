"""The cache of compiled kernels never gives the wrong code, and never stops a filter."""

import ast
import json
import os
import shutil
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import napari_medfilters
from napari_medfilters.core.engine.kernel_cache import imported_files
from napari_medfilters.core.engine.tiles import reflect

PACKAGE = Path(napari_medfilters.__file__).parent
PRINT_KEYS = """
import json
from napari_medfilters.core.filters.denoising import dct_shrinkage, nl_bayes
from napari_medfilters.core.filters.sliding_window import median
kernels = {"bayes": nl_bayes._filter_row, "dct": dct_shrinkage._shrink, "median": median._slide_histogram}
print(json.dumps({name: each._cache._cache_file._sources for name, each in kernels.items()}))
"""


@pytest.fixture
def core(tmp_path):
    """The `core` folder of a copy of the package."""
    return (
        shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
        / "core"
    )


def run_in_copy(core, code):
    root = core.parents[1]
    environment = os.environ | {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": str(root / "cache")}
    return subprocess.check_output(
        [sys.executable, "-B", "-c", code], env=environment, text=True, timeout=300
    )


def test_an_edit_changes_the_keys_of_the_kernels_that_depend_on_it(core):
    before = json.loads(run_in_copy(core, PRINT_KEYS))
    for file, expected in [
        ("filters/denoising/nl_bayes.py", {"bayes"}),
        ("engine/sorting_networks.py", {"median"}),
        ("engine/vectors.py", {"bayes", "dct", "median"}),  # The median imports it only through simd.py.
        ("noise/estimate.py", set()),
    ]:
        (core / file).write_bytes((core / file).read_bytes() + b"# An edit.\n")
        after = json.loads(run_in_copy(core, PRINT_KEYS))
        assert {name for name in before if before[name] != after[name]} == expected, file
        before = after


def test_a_cached_kernel_sees_a_constant_change_two_imports_away(core):
    (core / "outer.py").write_text(
        "from .engine.compile import kernel\nfrom .middle import helper\n"
        "@kernel\ndef value(): return helper()\n"
    )
    (core / "middle.py").write_text(
        "from . import (\n    inner,\n)\nfrom .engine.compile import inlined\n"
        "@inlined\ndef helper(): return inner.VALUE\n"
    )
    code = "from napari_medfilters.core.outer import value; print(value(), len(value.stats.cache_hits))"
    for constant, expected in (1, "1 0\n"), (1, "1 1\n"), (2, "2 0\n"):
        (core / "inner.py").write_text(f"VALUE = {constant}\n")
        assert run_in_copy(core, code) == expected


def test_every_import_within_the_core_is_found():
    """The keys come from a pattern that knows only relative imports. Python's parser checks it."""
    for file in (PACKAGE / "core").rglob("*.py"):
        package, names = ".".join(file.parent.relative_to(PACKAGE.parent).parts), []
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                names += [module, *(f"{module}.{alias.name}" for alias in node.names)]
        paths = {PACKAGE.parent.joinpath(*name.split(".")).with_suffix(".py") for name in names}
        assert {path for path in paths if path.is_file()} <= imported_files(file), file


MEAN = """
import os, sys, time
import numpy as np
from scipy import ndimage
import napari_medfilters as mf
from napari_medfilters.core.engine.compile import compiler
{setup}
dtype = np.dtype(sys.argv[1])
image = np.random.default_rng(0).integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (40, 50))
expected = np.rint(ndimage.uniform_filter(image.astype(float), 3))
print(np.array_equal(mf.mean_filter(image.astype(dtype)), expected), compiler.started > 0)
"""
SLOW_DISK = """
replace = os.replace
os.replace = lambda *paths: (time.sleep(1), replace(*paths))[1]
"""
FULL_DISK = """
def refuse(*_):
    raise OSError(28, "No space left on device")
os.replace = refuse
"""


def start_mean(cache, dtype, setup="", **variables):
    command = [sys.executable, "-c", MEAN.format(setup=setup), dtype]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | variables
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def is_right_and_compiled(process):
    return [word == "True" for word in process.communicate(timeout=300)[0].split()]


def test_processes_that_compile_at_once_for_other_types_and_cpus(tmp_path):
    variants = [("u2", {}), ("i2", {}), ("i2", {"NUMBA_CPU_NAME": "generic"})]
    for setup, compiles in (SLOW_DISK, True), ("", False):
        processes = [start_mean(tmp_path, dtype, setup, **cpu) for dtype, cpu in variants]
        assert list(map(is_right_and_compiled, processes)) == [[True, compiles]] * len(variants)


def test_a_full_disk_or_a_damaged_file_only_costs_a_compilation(tmp_path):
    assert is_right_and_compiled(start_mean(tmp_path, "i2", FULL_DISK)) == [True, True]
    assert not any(path.is_file() for path in tmp_path.rglob("*"))
    assert is_right_and_compiled(start_mean(tmp_path, "i2")) == [True, True]
    for damage in lambda content: b"", lambda content: content[:999] + bytes(99) + content[1098:]:
        for file in tmp_path.rglob("*.nbc"):
            file.write_bytes(damage(file.read_bytes()))
        assert is_right_and_compiled(start_mean(tmp_path, "i2")) == [True, True]
    assert is_right_and_compiled(start_mean(tmp_path, "i2")) == [True, False]


def test_python_can_call_a_helper():
    assert [reflect(index, 3) for index in range(-2, 5)] == [1, 0, 0, 1, 2, 2, 1]
