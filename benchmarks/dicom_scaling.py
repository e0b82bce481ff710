"""How reading and writing DICOM grow with a series: `python -m benchmarks.dicom_scaling`.

Each figure comes from a fresh process, with the files in the system's cache. Memory is the peak that
Python and NumPy allocate, taken in a second run because tracing slows the first.
"""

import argparse
import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import dask.array  # noqa: F401  (napari has imported it already, so it is kept out of the timings)
import numpy as np

from napari_medfilters import read_dicom, write_dicom
from tests.formats.dicom.builders import write_series

SIDE = 512
PEER_SLICES = 64
PEER_ROUNDS = 15


def generate(folder: Path, slices: int) -> Path:
    plane = np.random.default_rng(0).integers(4096, size=(SIDE, SIDE), dtype=np.uint16)
    write_series(folder, [plane] * slices, BitsStored=12, RescaleIntercept=-1024)
    return folder


def first_slice(folder: Path) -> None:
    read_dicom(folder, lazy=True)[0].data[0].compute()


def read_all(folder: Path) -> None:
    read_dicom(folder, lazy=False)


def read_and_write_lazily(folder: Path) -> None:
    (scan,) = read_dicom(folder, lazy=True)
    with tempfile.TemporaryDirectory() as out:
        write_dicom(Path(out, "series"), scan.data, like=scan)


def seconds(work: Callable[[Path], None], folder: Path) -> float:
    start = time.perf_counter()
    work(folder)
    return time.perf_counter() - start


def peak_mebibytes(work: Callable[[Path], None], folder: Path) -> float:
    tracemalloc.start()
    work(folder)
    return tracemalloc.get_traced_memory()[1] / 2**20


def print_scaling(slices: int) -> None:
    with (
        tempfile.TemporaryDirectory() as name,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        folder = generate(Path(name), slices)
        for work in (first_slice, read_all, read_and_write_lazily):
            took, peak = (pool.submit(gauge, work, folder).result() for gauge in (seconds, peak_mebibytes))
            print(f"{slices:5} slices  {work.__name__.replace('_', ' '):22} {took:6.2f} s {peak:6.0f} MiB")


def print_against_simpleitk(folder: Path) -> None:
    import SimpleITK

    def peer(folder: Path) -> None:
        files = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder))
        SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(files))

    rounds = [(seconds(read_all, folder), seconds(peer, folder)) for _ in range(PEER_ROUNDS)]
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    print(f"{folder.name}: {ours * 1000:.0f} ms, SimpleITK {theirs * 1000:.0f} ms: {theirs / ours:.1f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--slices", type=int, nargs="*", default=[200, 2000], help="lengths of the generated series"
    )
    parser.add_argument("--series", type=Path, help="a real series to time against SimpleITK")
    arguments = parser.parse_args()
    for slices in arguments.slices:
        print_scaling(slices)
    with tempfile.TemporaryDirectory() as name:
        print_against_simpleitk(
            arguments.series or generate(Path(name, f"{PEER_SLICES} generated slices"), PEER_SLICES)
        )


if __name__ == "__main__":
    main()
