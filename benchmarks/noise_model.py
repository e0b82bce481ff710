"""Audit the noise model: `python -m benchmarks.noise_model [--constants [NAME ...]]`.

It prints how often "unsure" is right. With --constants, it also moves each tuned constant by 20 % either way,
and prints what that does to Auto denoise. That takes about a quarter of an hour.
"""

import argparse
import importlib.machinery
import multiprocessing
import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import napari_medfilters as mf

from .common import table

_FOLDER = Path(mf.__file__).parent / "core" / "noise"
_TUNED = re.compile(r"^(\w+) = ([\d.]+)  # Tuned", re.MULTILINE)
_FACTORS = 0.8, 1.2
_MOST_PIXELS = 1 << 17  # Of a real pair, unless one slice has more.


class Constant(NamedTuple):
    path: Path
    name: str
    text: str


def tuned_constants() -> list[Constant]:
    paths = sorted(_FOLDER.glob("*.py"))
    return [Constant(path, *found) for path in paths for found in _TUNED.findall(path.read_text("utf-8"))]


def _load_with(constant: Constant, factor: float) -> None:
    """Make Python read the constant's module with another value. The file stays as it is."""
    original = importlib.machinery.SourceFileLoader.get_code

    def get_code(loader, name):
        if Path(loader.path) != constant.path:
            return original(loader, name)
        line = f"{constant.name} = {constant.text}  #"
        source = constant.path.read_text("utf-8").replace(
            line, f"{constant.name} = {factor} * {constant.text}  #"
        )
        return compile(source, loader.path, "exec")

    importlib.machinery.SourceFileLoader.get_code = get_code


def gains(constant: Constant | None = None, factor: float = 1) -> tuple[dict[str, float], dict[str, float]]:
    """In dB, on the real pairs and on the simulations. The process must not have loaded the model yet."""
    os.environ["MEDFILTERS_THREADS"] = "1"
    if constant:
        _load_with(constant, factor)
    from tests.noise_cases import real_cases, simulated_cases

    def gain(title, pair):
        if pair.noisy.ndim == 3 and not title.startswith("3-D"):
            some = slice(None, None, -(-pair.noisy.size // _MOST_PIXELS))
            pair = replace(pair, noisy=pair.noisy[some], reference=pair.reference[some], mask=pair.mask[some])
        axes = (0, 1, 2) if title.startswith("3-D") else (-2, -1)
        return pair.gain(mf.denoise(pair.noisy, keep_faint=False, quick=True, axes=axes))

    return tuple(
        {title: gain(title, pair) for title, pair in cases.items()}
        for cases in (real_cases(), simulated_cases())
    )


def sensitivity(constants: list[Constant]) -> list[list[str]]:
    tasks = [(), *((constant, factor) for constant in constants for factor in _FACTORS)]
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        usual, *moved = pool.starmap(gains, tasks, chunksize=1)
    rows = []
    for number, constant in enumerate(constants):
        row = [f"`{constant.path.stem}.{constant.name}`", constant.text]
        for group, before in enumerate(usual):
            changes = [
                (run[group][title] - before[title], title)
                for run in moved[2 * number :][:2]
                for title in before
            ]
            change, title = max(changes, key=lambda each: abs(each[0]), default=(0, ""))
            row.append(f"{change:+.2f} ({title})" if abs(change) >= 0.005 else "0")
        rows.append(row)
    return rows


def calibration() -> list[list[str]]:
    from tests.noise_cases import real_cases, simulated_cases, verdicts

    rows = []
    for title, cases in ("Real pairs", real_cases()), ("Simulations", simulated_cases()):
        counts = Counter(verdicts(cases).values())
        rows.append([title, *(str(counts[unsure, wrong]) for unsure, wrong in np.ndindex(2, 2))])
    return rows


def routine_mr() -> list[list[str]]:
    from tests.pairs import FOLDER

    rows = []
    for path in sorted(FOLDER.parent.glob("mr/*_*")):
        planes = np.asarray(mf.read(path)[0].data)
        sure_count = sum(not mf.estimate_noise(plane).unsure for plane in planes)
        rows.append([f"`{path.name}`", str(len(planes)), str(sure_count)])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--constants", nargs="*", metavar="NAME", help="these tuned constants, or all")
    names = parser.parse_args().constants
    header = ["Cases", "Sure and right", "Sure but wrong", "Unsure but right", "Unsure and wrong"]
    table("Estimates of sigma; wrong is off by a factor of 1.3", header, calibration())
    table("Routine MR, slice by slice", ["Scan", "Slices", "Sure"], routine_mr())
    if names is not None:
        chosen = [constant for constant in tuned_constants() if not names or constant.name in names]
        header = ["Constant", "Value", "Real pairs", "Simulations"]
        table("The largest change in gain, in dB, from 20 % more or less", header, sensitivity(chosen))


if __name__ == "__main__":
    main()
