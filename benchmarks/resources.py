"""Cores, memory, scaling, start-up and responsiveness: `python -m benchmarks.resources [PART ...]`."""

import argparse
import os
import subprocess
import sys
import tempfile
import threading
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from numpy.typing import NDArray

import napari_medfilters as mf
from napari_medfilters.batch import jobs, runner
from napari_medfilters.core.filter_catalog import IMAGE_FILTERS

from .common import figure, hardware, race, sample, table

Rows = Iterator[list[object]]


def noisy(name: str, density: float = 0.1) -> NDArray:
    return mf.add_salt_and_pepper(sample(name), density, rng=0)


def enlarged(image: NDArray, side: int) -> NDArray:
    return np.pad(image, [(0, max(0, side - length)) for length in image.shape], "symmetric")[
        :side, :side
    ].copy()


def cores() -> Rows:
    xray = noisy("Chest X-ray")

    def on(threads: int, work: Callable[[], object]) -> None:
        with mock.patch.dict(os.environ, MEDFILTERS_THREADS=str(threads)):
            work()

    for title, work in {
        "Median 7x7": partial(mf.median_filter, xray, 7),
        "Median 15x15": partial(mf.median_filter, xray, 15),
        "Fuzzy median": partial(mf.fuzzy_median, xray),
        "ISODATA median": partial(mf.isodata_median, xray),
        "Perona-Malik, 10 steps": partial(mf.perona_malik, xray, 10),
        "Non-local means": partial(mf.nl_means, xray, 300),
    }.items():
        one, two = race(partial(on, 1, work), partial(on, 2, work), seconds=3)
        yield [title, f"{one / two:.2f}"]


def memory() -> Rows:
    stack = np.stack([noisy("Abdomen CT")] * 64)

    def peak(work: Callable[[NDArray], object]) -> int:
        work(stack[:9])
        tracemalloc.start()
        work(stack)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    for name in "mean_filter", "median_filter", "adaptive_median", "fuzzy_median", "isodata_median":
        yield [IMAGE_FILTERS[name].title, f"{peak(IMAGE_FILTERS[name].function) / stack.nbytes:.2f} outputs"]
    for name in "perona_malik", "catte_diffusion", "morphological_diffusion":
        work = partial(IMAGE_FILTERS[name].function, max_iterations=3, axes=(0, 1, 2))
        yield [f"{IMAGE_FILTERS[name].title}, 3-D", f"{peak(work) / (4 * stack.size):.1f} float32 copies"]


def large_volume() -> Rows:
    """Auto denoise in 3-D on a CT of 500 slices, each a little shifted and with noise of its own."""
    ct, rng = sample("Abdomen CT"), np.random.default_rng(0)
    volume = np.stack([mf.add_gaussian_noise(np.roll(ct, z // 4, 0), 20, rng=rng) for z in range(500)])
    work = partial(mf.denoise, volume, axes=(0, 1, 2))
    mf.denoise(volume[:8], axes=(0, 1, 2))
    tracemalloc.start()
    start = time.perf_counter()
    work()
    whole, most = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield ["Peak extra memory, with the output", f"{most / (4 * volume.size):.1f} float32 copies"]
    wait = max(cancel_delay(work, whole * n / 100) for n in range(0, 24, 2))
    yield ["Longest wait after Cancel", f"{1000 * wait:.0f} ms"]


def scaling() -> Rows:
    images = [enlarged(noisy("Chest X-ray"), side) for side in (1000, 3162, 10_000)]
    for title, function in {
        "Median 5x5": partial(mf.median_filter, size=5),
        "Adaptive median": mf.adaptive_median,
        "Fuzzy median": mf.fuzzy_median,
        "Perona-Malik, 10 steps": partial(mf.perona_malik, iterations=10),
        "Equalisation": mf.equalize_histogram,
    }.items():
        yield [title, *(figure(1e9 * race(partial(function, image))[0] / image.size) for image in images)]


def waiting() -> Rows:
    image = enlarged(noisy("Chest X-ray"), 4096)
    for name, shown in previews().items():
        times = (f"{seconds:.1f}" for seconds in first_and_later(name, noisy("Abdomen CT")))
        yield [IMAGE_FILTERS[name].title, *times, *shown, cancelling(name, image)]


def first_call() -> Rows:
    for title, image in ("As scanned", sample("Abdomen CT")), ("With 10 % impulses", noisy("Abdomen CT")):
        first, later = np.median([first_and_later("denoise", image) for _ in range(7)], axis=0)
        yield [title, f"{first:.1f}", f"{later:.1f}", f"{first / later:.1f}"]


def first_and_later(name: str, image: NDArray) -> list[float]:
    """Seconds from starting Python to a result: with nothing compiled, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "ct.npy"), image)
        code = f"import numpy, napari_medfilters as mf; mf.{name}(numpy.load({str(path)!r}))"
        return [python_seconds(code, os.environ | {"NUMBA_CACHE_DIR": folder}) for _ in range(2)]


def python_seconds(code: str, environment: dict[str, str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    return time.perf_counter() - start


def cancelling(name: str, image: NDArray) -> str:
    slow = {"median_filter": {"size": 101}, "mean_filter": {"size": 255}, "adaptive_median": {"max_size": 99}}
    work = partial(IMAGE_FILTERS[name].function, **slow.get(name, {}))
    work(image[:256, :256])
    start = time.perf_counter()
    work(image)
    whole = time.perf_counter() - start
    return figure(1000 * max(cancel_delay(partial(work, image), whole * n / 10) for n in (0, 1, 3, 6, 9)))


def cancel_delay(work: Callable[[], object], after: float) -> float:
    monitor, start = mf.Monitor(), time.perf_counter()
    threading.Timer(after, monitor.cancel).start()
    with suppress(mf.Cancelled), monitor:
        work()
    return max(0.0, time.perf_counter() - start - after)


def region() -> Rows:
    image, mask = enlarged(noisy("Chest X-ray"), 4096), np.zeros((4096, 4096), bool)
    mask[1000:1256, 1000:1256] = True
    for name in "fuzzy_median", "catte_diffusion", "denoise":
        function = IMAGE_FILTERS[name].function
        times = race(
            partial(function, image, mask=mask), partial(function, image[1000:1256, 1000:1256]), image.copy
        )
        yield [IMAGE_FILTERS[name].title, *(figure(1000 * seconds) for seconds in times)]


def batch() -> Rows:
    plane = noisy("Abdomen CT")
    for suffix, gibibytes in (".npy", 1), (".npy", 4), (".nii.gz", 2):
        with tempfile.TemporaryDirectory() as name:
            folder, count, file = Path(name), (gibibytes << 30) // plane.nbytes, f"stack{suffix}"
            mf.write(folder / file, np.broadcast_to(plane, (count, *plane.shape)))
            mf.Recipe([{"filter": "adaptive_median"}]).save(folder / "recipe.json")
            start, most = time.perf_counter(), 0
            command = [sys.executable, "-m", "napari_medfilters", "run", "recipe.json", file, "-o", "out"]
            process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            while process.poll() is None:
                with suppress(psutil.Error):
                    most = max(most, process.memory_info().rss)
                time.sleep(0.01)
            seconds = time.perf_counter() - start
            (result,) = mf.read(folder / "out" / file, lazy=True)
            assert np.array_equal(result.data[-1].compute(), mf.adaptive_median(plane))
            yield [f"{gibibytes} GiB, {suffix}", f"{seconds:.1f}", f"{most / 2**20:.0f}"]


def batch_review() -> Rows:
    """The time of a batch's figures, pictures and reports, over that of all else but start-up."""
    ct, rng = sample("Abdomen CT"), np.random.default_rng(0)
    spent = [0.0]

    def timed(function: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object) -> object:
            start = time.perf_counter()
            result = function(*arguments)
            spent[0] += time.perf_counter() - start
            return result

        return call

    for name, slices, scans in (
        ("denoise", 1, 30),
        ("denoise", 24, 3),
        ("median_filter", 1, 30),
        ("median_filter", 96, 3),
    ):
        with (
            tempfile.TemporaryDirectory() as folder,
            mock.patch.object(jobs.Job, "_measure", autospec=True, side_effect=timed(jobs.Job._measure)),
            mock.patch.object(runner, "save_reports", timed(runner.save_reports)),
        ):
            files = [Path(folder, f"{number}.nii.gz") for number in range(scans)]
            for file in files:
                mf.write(file, mf.add_gaussian_noise(np.stack([ct] * slices), 20, rng=rng))
            recipe = mf.Recipe([{"filter": name}])
            runner.run_batch(recipe, files[:1], Path(folder, "first"))
            start, spent[0] = time.perf_counter(), 0.0
            runner.run_batch(recipe, files, Path(folder, "out"))
            whole = time.perf_counter() - start
            yield [
                IMAGE_FILTERS[name].title,
                slices,
                figure(whole / scans),
                f"{100 * spent[0] / (whole - spent[0]):.0f} %",
            ]


def previews() -> dict[str, list[str]]:
    """From a change until the preview layer holds the new pixels, in a real viewer. Needs a display."""
    import napari
    from qtpy.QtWidgets import QApplication

    viewer, found = napari.Viewer(), {}
    layers = [viewer.add_image(image) for image in (sample("Abdomen CT"), noisy("Abdomen CT"))]

    def update(widget: object) -> None:
        widget._latest = None  # Or the last result would be shown again.
        widget._start_preview()
        while widget._preview_job.busy:
            time.sleep(0.001)
            QApplication.sendPostedEvents()  # Not drawing, whose time belongs to the graphics card.

    for name, declaration in IMAGE_FILTERS.items():
        widget = viewer.window.add_plugin_dock_widget("napari-medfilters", declaration.title)[1]
        widget.preview.value, found[name] = True, []
        for widget.image.value in layers:
            found[name].append(figure(1000 * race(partial(update, widget), seconds=0.5)[0]))
        viewer.window.remove_dock_widget(widget.native)
    viewer.close()
    return found


def napari_start() -> Rows:
    from npe2 import PluginManifest

    yield [
        "Reading our manifest",
        f"{1000 * race(partial(PluginManifest.from_distribution, 'napari-medfilters'))[0]:.0f} ms",
    ]
    code = "import napari, sys; napari.Viewer().close(); print(str([*sys.modules]).count('medfilters.'))"
    yield [
        "Our modules that a new viewer imports",
        subprocess.check_output([sys.executable, "-c", code], text=True).strip(),
    ]


PARTS = {
    cores: ("The second core", ["Work on the X-ray", "Speed-up"]),
    memory: ("Peak extra memory on a 64x512x512 int16 stack", ["Filter", "Peak, with the output"]),
    large_volume: ("Auto denoise in 3-D on a 500x512x512 int16 CT", ["What", "Amount"]),
    scaling: ("Nanoseconds per pixel", ["Filter", "1 megapixel", "10", "100"]),
    waiting: (
        "Waiting",
        ["Filter", "First use, s", "Later, s", "Preview, ms", "With impulses, ms", "Cancel, ms"],
    ),
    first_call: ("Auto denoise in a new process", ["512x512 CT", "First, s", "Later, s", "Ratio"]),
    region: (
        "A 256x256 region of a 4096x4096 image, in ms",
        ["Filter", "Region", "Its pixels alone", "Copying the image"],
    ),
    batch: (
        "`medfilters run` with the adaptive median on a stack",
        ["Size", "Seconds", "Peak resident MiB"],
    ),
    batch_review: (
        "What figures, pictures and reports add to a batch of 512x512 CT in .nii.gz",
        ["Filter", "Slices", "Seconds a scan", "Added"],
    ),
    napari_start: ("What the plugin adds to napari's start", ["What", "Amount"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"of {', '.join(part.__name__ for part in PARTS)} (default: all)"
    )
    chosen = parser.parse_args().parts
    os.environ["MEDFILTERS_WARM_UP"] = "0"  # It would take a core from what is timed.
    print(hardware())
    for part, (title, header) in PARTS.items():
        if not chosen or part.__name__ in chosen:
            table(title, header, part())


if __name__ == "__main__":
    main()
