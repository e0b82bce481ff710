"""Behaviour that depends on how the process was started."""

import os
import subprocess
import sys
import textwrap

import pytest


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", "import numpy as np, napari_medfilters as mf\n" + textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_tiny_images_stay_within_bounds(tmp_path):
    code = """
        from napari_medfilters.core.filter_catalog import IMAGE_FILTERS
        from tests.core import references
        for shape in (1, 1), (1, 7), (2, 2), (2, 1, 3), (19, 21):
            image, axes = np.random.default_rng(0).random(shape, np.float32), range(len(shape))
            for size in 5, 13:
                assert (mf.median_filter(image, size, axes=axes) == references.median(image, size)).all()
            assert np.allclose(mf.mean_filter(image, 5, axes=axes), references.mean(image, 5))
            for declaration in IMAGE_FILTERS.values():
                declaration.function(image, axes=axes[-2:] if declaration.planar else axes)
        print("done")
    """
    assert run_python(code, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path)) == "done\n"


def test_two_jobs_at_once_under_the_workqueue_layer():
    code = """
        from concurrent.futures import ThreadPoolExecutor
        image = np.random.default_rng(0).integers(999, size=(900, 900), dtype="u2")
        first, second = ThreadPoolExecutor(2).map(lambda _: mf.median_filter(image, 15), range(2))
        print((first == second).all())
    """
    assert run_python(code, NUMBA_THREADING_LAYER="workqueue") == "True\n"


def test_runs_when_no_cache_folder_is_writable():
    # Permissions do not bind root, so the refusal is made where Numba probes its folders.
    code = """
        import tempfile
        def refuse(*args, **kwargs):
            raise PermissionError
        tempfile.TemporaryFile = refuse
        from napari_medfilters.core.engine import tiles
        print(mf.median_filter(np.eye(3)).sum(), tiles.fill_tile.stats.cache_path)
    """
    assert run_python(code) == "2.0 None\n"


def test_a_later_process_compiles_nothing(tmp_path):
    code = """
        from numba.core import event
        with event.install_recorder("numba:compile") as recorder:
            mf.adaptive_median(np.eye(9, dtype="u2"))
        print(len(recorder.buffer))
    """
    first, second = (int(run_python(code, NUMBA_CACHE_DIR=str(tmp_path))) for _ in range(2))
    assert first > second == 0


@pytest.mark.parametrize("warm", ["", "work()"])
def test_a_thread_that_outlives_the_main_one(warm):
    code = f"""
import threading
def work(): return mf.denoise(np.random.default_rng(0).random((4, 64, 64)), quick=True).shape
{warm}
threading.Thread(target=lambda: (threading.main_thread().join(), print(work()))).start()
"""
    assert run_python(code, MEDFILTERS_THREADS="3") == "(4, 64, 64)\n"


@pytest.mark.parametrize("width", [16, 64])
def test_kernels_for_other_register_widths(width, tmp_path):
    """LLVM splits or pads vectors to fit, so this machine can run what others would."""
    code = f"""
        from napari_medfilters.core.engine import vectors
        vectors.vector_bytes = lambda _: {width}
        from napari_medfilters.core.engine.matrices import transformed
        from tests.core import references
        rng = np.random.default_rng(0)
        rows, matrix = rng.random((21, 32), np.float32), rng.random((32, 32), np.float32)
        assert np.allclose(transformed(rows, matrix), rows @ matrix)
        for shape in (3, 5), (70, 133):
            image = rng.integers(-999, 999, shape, np.int16)
            assert (mf.median_filter(image) == references.median(image, 3)).all()
            assert abs(mf.mean_filter(image) - references.mean(image, 3)).max() < 0.5
        print("done")
    """
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "done\n"
