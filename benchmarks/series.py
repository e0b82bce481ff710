"""Quality and memory of `denoise_series`: `python -m benchmarks.series [--memory]`."""

import sys
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial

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
    mean_anisotropy,
    mean_perfusion,
    noisy,
    real_cases,
    real_repeats,
    significant_share,
    spin_labelling,
    tensor_series,
)

from .common import table

SPACE = 1, 2, 3
FILTERS = {
    "`denoise_series`": mf.denoise_series,
    "Smooth": partial(mf.denoise_series, keep_faint=False),
    "`mppca`": lambda series: np.moveaxis(mppca(np.moveaxis(series, 0, -1)), -1, 0),
}
_PLACES, _DESIGNS = 8, 100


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
        ours, *others = (denoise(series) for denoise in FILTERS.values())
        each = mf.denoise(series, axes=SPACE)
        lead = min(gain(clean[at], each[at], ours[at], inside) for at in range(len(clean)))
        rates = ""
        if steps is not None:
            found, true = decay_rates(ours, steps), decay_rates(clean, steps)
            errors = (found[tissue > 0.9].mean() / true[tissue > 0.9].mean() - 1 for tissue in tissues)
            rates = " / ".join(f"{100 * error:+.1f}" for error in errors)
        gains = (f"{gain(clean, series, result, inside):+.1f}" for result in (ours, *others, each))
        yield [title, *gains, f"{lead:+.2f}", rates]


def weak_signals(tissues: np.ndarray) -> Iterator[list[str]]:
    white, grey, inside = tissues[0] > 0.5, tissues[1] > 0.9, tissues.sum(axis=0) > 0.5
    clean, *gradients = tensor_series(tissues)
    series, true = noisy(clean, 35, rician=True), mean_anisotropy(clean, *gradients, white)
    results = [denoise(series) for denoise in FILTERS.values()]
    yield ["Change of FA", *(f"{mean_anisotropy(each, *gradients, white) - true:+.3f}" for each in results)]
    yield ["Gain there, dB", *(f"{gain(clean, series, each, inside):+.1f}" for each in results)]
    clean = spin_labelling(tissues)
    series, true = noisy(clean, 14), mean_perfusion(clean, grey)
    results = [denoise(series) for denoise in FILTERS.values()]
    yield ["Change of perfusion, %", *(f"{100 * (mean_perfusion(r, grey) / true - 1):+.1f}" for r in results)]
    yield ["Gain there, dB", *(f"{gain(clean, series, each, inside):+.1f}" for each in results)]
    if not FOLDER.exists():
        return
    series, filled, sigma = real_repeats(FOLDER)
    corners = np.random.default_rng(0).choice(np.argwhere(filled[1:-2]) - np.array([0, 2, 2]), _PLACES)
    for height in 0.5, 1:
        kept = (
            [kept_activation(denoise, series, _blocks(16), height * sigma, corner) for corner in corners]
            for denoise in FILTERS.values()
        )
        yield [f"Activation of {height} sigma kept, %", *(f"{100 * np.mean(each):.0f}" for each in kept)]


def _blocks(count: int) -> np.ndarray:
    """Four volumes off, four on."""
    return np.arange(count) // 4 % 2 == 1


def voxelwise_tests(tissues: np.ndarray) -> Iterator[list[str]]:
    still, inside = noisy(echoes(tissues)[0][[1] * 40], 30), tissues.sum(axis=0) > 0.5
    cases = {"40 simulated repeats": (still, inside)}
    if FOLDER.exists():
        cases["16 real repeats"] = real_repeats(FOLDER)[:2]
    for title, (series, where) in cases.items():
        results, rng = [series, *(denoise(series) for denoise in FILTERS.values())], np.random.default_rng(0)
        designs = [rng.permutation(_blocks(len(series))) for _ in range(_DESIGNS)]
        rates = [[significant_share(each, active, where) for active in designs] for each in results]
        yield [f"{title}, mean of {_DESIGNS} designs", *(f"{100 * np.mean(each):.1f}" for each in rates)]
        yield ["The worst of those designs", *(f"{100 * max(each):.1f}" for each in rates)]
    patch, active = np.zeros_like(inside), _blocks(len(still))
    patch[6:10, 28:36, 28:36] = True
    near = ndimage.binary_dilation(patch, iterations=2)
    series = still + np.float32(30) * (active[:, None, None, None] & patch)
    results = [series, *(denoise(series) for denoise in FILTERS.values())]
    places = {
        "Inside an activation of 1 sigma": patch,
        "Within 2 voxels of it": near & ~patch,
        "Further away": inside & ~near,
    }
    for title, where in places.items():
        yield [title, *(f"{100 * significant_share(each, active, where):.1f}" for each in results)]


def real() -> Iterator[list[str]]:
    for title, (series, seen, repeats, inside) in real_cases(FOLDER).items():
        given = series[seen].astype(np.float32)
        results = *(denoise(given) for denoise in FILTERS.values()), mf.denoise(given, axes=SPACE)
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
    filters = [*FILTERS, "`denoise`, 3-D"]
    table(
        "Simulated", ["Series", *filters, "Least lead of a volume", "Error of the rate, %"], simulated(head())
    )
    table("Weak signals", ["Measure", *FILTERS], weak_signals(head()))
    table("Voxels with p < 0.05, %", ["Where", "Unfiltered", *FILTERS], voxelwise_tests(head()))
    if FOLDER.exists():
        table("Real", ["Series", *filters], real())


if __name__ == "__main__":
    main()
