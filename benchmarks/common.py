"""Scans, timing and tables for the benchmarks."""

import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from pydicom.data import get_testdata_file

import napari_medfilters as mf
from napari_medfilters.core.engine.threads import thread_count

SAMPLES = {"Abdomen CT": "explicit_VR-UN.dcm", "Shoulder MR": "MR2_UNCR.dcm", "Chest X-ray": "RG1_UNCR.dcm"}
SOFT_TISSUE = (-160, 240)


def read(path: str | Path) -> mf.Scan:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.DicomWarning)
        return mf.read_dicom(path, lazy=False)[0]


def sample(name: str) -> NDArray:
    """By its name here, or by its file's name in pydicom-data."""
    return read(get_testdata_file(SAMPLES.get(name, name), download=False)).data


def to_bytes(image: NDArray, window: tuple[float, float] | None = None) -> NDArray:
    return np.rint(255 * mf.stretch_contrast(image, window=window)).astype(np.uint8)


def race(*contestants: Callable[[], object], seconds: float = 1.5, fewest: int = 3) -> list[float]:
    """Median seconds of each, from alternating runs. The first is warmed up, as it may compile."""
    contestants[0]()
    times: list[list[float]] = [[] for _ in contestants]
    end = time.perf_counter() + seconds
    while len(times[0]) < fewest or time.perf_counter() < end:
        for contestant, record in zip(contestants, times, strict=True):
            start = time.perf_counter()
            contestant()
            record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}" if value < 1 else f"{value:.1f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Print a Markdown table row by row, as it is measured, and return it."""
    lines = [f"\n### {title}\n", f"| {' | '.join(header)} |", "|---" * len(header) + "|"]
    print(*lines, sep="\n")
    for row in rows:
        lines.append(f"| {' | '.join(map(str, row))} |")
        print(lines[-1], flush=True)
    return "\n".join(lines) + "\n"


def hardware() -> str:
    import llvmlite.binding

    cpu = llvmlite.binding.get_host_cpu_name()
    return f"{platform.system()}, {cpu}, {thread_count()} threads, Python {platform.python_version()}"


def save_panel(path: Path, rows: Sequence[dict[str, NDArray]], limits: Sequence[tuple[float, float]]) -> None:
    """Titled grey images, with one window for each row."""
    columns = max(map(len, rows))
    panel = Figure((2.1 * columns, 2.3 * len(rows)), layout="constrained")
    for line, images, (low, high) in zip(
        panel.subplots(len(rows), columns, squeeze=False), rows, limits, strict=True
    ):
        for axes in line:
            axes.set_axis_off()
        for axes, (title, image) in zip(line, images.items(), strict=False):
            axes.imshow(image, "gray", vmin=low, vmax=high)
            axes.set_title(title, fontsize=9)
    path.parent.mkdir(parents=True, exist_ok=True)
    panel.savefig(path, dpi=100, pil_kwargs={"quality": 88})
