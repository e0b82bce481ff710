"""Quality and memory of `denoise_series`: `python -m benchmarks.series [--memory]`."""

import sys
import time
import tracemalloc
from collections.abc import Iterator

import numpy as np
from dipy.denoise.localpca import mppca
from scipy import ndimage

import napari_medfilters as mf
from tests.pairs import FOLDER
from tests.series import (
    decay_rates,
    diffusion,
    echoes,
    gain,
    gains_on_repeats,
    head,
    kept_activation,
    noisy,
    real_cases,
)

from .common import table

SPACE = 1, 2, 3


def simulated(tissues: np.ndarray) -> Iterator[list[str]]:
    (weighted, bvals), (decaying, times), inside = (
        diffusion(tissues),
        echoes(tissues),
        tissues.sum(axis=0) > 0.5,
    )
    moved = weighted[:10].copy()
    moved[4] = ndimage.shift(moved[4], (0, 3, 2))
    rng = np.random.default_rng(0)
    restless = np.stack([ndimage.shift(decaying[1], rng.normal(0, 1.5, 3), mode="nearest") for _ in range(8)])
    cases = [
        *((f"25 diffusion volumes, sigma {sigma}", weighted, sigma, bvals) for sigma in (15, 30, 50)),
        ("8 echoes, sigma 30", decaying, 30, times),
        ("2 repeats, sigma 30", decaying[[1, 1]], 30, None),
        ("10 diffusion volumes, one moved, sigma 30", moved, 30, None),
        ("8 repeats, all moved, sigma 30", restless, 30, None),
    ]
    for title, clean, sigma, steps in cases:
        series = noisy(clean, sigma, rician=True)
        ours, each = mf.denoise_series(series), mf.denoise(series, axes=SPACE)
        theirs = np.moveaxis(mppca(np.moveaxis(series, 0, -1)), -1, 0)
        lead = min(gain(clean[at], each[at], ours[at], inside) for at in range(len(clean)))
        rates = ""
        if steps is not None:
            found, true = decay_rates(ours, steps), decay_rates(clean, steps)
            errors = (found[tissue > 0.9].mean() / true[tissue > 0.9].mean() - 1 for tissue in tissues)
            rates = " / ".join(f"{100 * error:+.1f}" for error in errors)
        gains = (f"{gain(clean, series, result, inside):+.1f}" for result in (ours, theirs, each))
        yield [title, *gains, f"{lead:+.2f}", rates]


def activations(tissues: np.ndarray) -> Iterator[list[str]]:
    numbers = np.arange(20)
    for title, active in (
        ("10 of 20", numbers // 5 % 2 == 1),
        ("1 of 20", numbers == 7),
        ("2 of 4", numbers[:4] > 1),
    ):
        series = noisy(echoes(tissues)[0][[1] * len(active)], 30)
        yield [title, f"{100 * kept_activation(mf.denoise_series, series, active, 30):.0f}"]


def real() -> Iterator[list[str]]:
    for title, (series, seen, repeats, inside) in real_cases(FOLDER).items():
        given = series[seen].astype(np.float32)
        theirs = np.moveaxis(mppca(np.moveaxis(given, 0, -1)), -1, 0)
        results = mf.denoise_series(given), theirs, mf.denoise(given, axes=SPACE)
        yield [
            title,
            *(f"{gains.mean():+.1f}" for gains in gains_on_repeats(results, series, seen, repeats, inside)),
        ]


def memory() -> list[str]:
    series = noisy(diffusion(head((60, 128, 128)), 100)[0], 40, rician=True)
    mf.denoise_series(series[:4, :8])
    tracemalloc.start()
    start = time.perf_counter()
    mf.denoise_series(series)
    return [f"{time.perf_counter() - start:.0f}", f"{tracemalloc.get_traced_memory()[1] / series.nbytes:.1f}"]


def main() -> None:
    if "--memory" in sys.argv:
        table("100x60x128x128, float32", ["Seconds", "Peak copies, with the output"], [memory()])
        return
    filters = ["`denoise_series`", "`mppca`", "`denoise`, 3-D"]
    table(
        "Simulated", ["Series", *filters, "Least lead of a volume", "Error of the rate, %"], simulated(head())
    )
    table("Activation", ["Active volumes", "Kept, %"], activations(head()))
    if FOLDER.exists():
        table("Real", ["Series", *filters], real())


if __name__ == "__main__":
    main()
