"""A kernel's cache key follows every file that its code comes from, and no others."""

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
from napari_medfilters.core.engine.compile import _read_source

PACKAGE = Path(napari_medfilters.__file__).parent
PRINT_KEYS = """
import json
from napari_medfilters.core.filters.denoising import dct_shrinkage, nl_bayes
from napari_medfilters.core.filters.sliding_window import median
kernels = {"bayes": nl_bayes._filter_row, "dct": dct_shrinkage._shrink, "median": median._slide_histogram}
print(json.dumps({name: each.py_func.__qualname__ for name, each in kernels.items()}))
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
        ("filters/denoising/patch_matching.py", {"bayes"}),
        ("engine/sorting_networks.py", {"median"}),
        ("engine/vectors.py", {"bayes", "dct", "median"}),  # The median imports it only through simd.py.
        ("noise/volume_noise.py", set()),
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
        assert {path for path in paths if path.is_file()} <= _read_source(file)[1], file
