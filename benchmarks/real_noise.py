"""The part of the quality benchmark that has a clean truth: real scanner noise, photographs and BrainWeb."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

import napari_medfilters as mf
from tests.noises import BM3D_ON_PHOTOGRAPHS, photograph
from tests.pairs import ANCHORS, FOLDER, Pair, brainweb, load_pair

from .common import table

Rows = Iterator[list[str]]

_VOLUME = (0, 1, 2)
_SPOT_STRENGTHS = 1, 0.8


def gains(pairs: dict[str, Pair]) -> Rows:
    columns = []
    for name, pair in pairs.items():
        options: list[dict] = [{}, {"quick": True}, {"axes": _VOLUME}]
        columns.append([pair.bm3d_db, *(pair.gain(mf.denoise(pair.noisy, **each)) for each in options)])
        found = mf.estimate_noise(pair.noisy)
        sigma = f"{found.sigma / pair.sigma:.2f}"
        yield [
            f"`{name}`",
            *(f"{gain:+.2f}" for gain in columns[-1]),
            f"{sigma}, unsure" if found.unsure else sigma,
        ]
    yield ["Mean", *(f"{gain:+.2f}" for gain in np.mean(columns, axis=0)), ""]


def kept_of_spots(
    function: Callable[[NDArray], NDArray], noisy: NDArray, where: NDArray, height: float
) -> str:
    """In %, of spots of 3x3 pixels on a grid. The same noise is filtered with and without them."""
    spots = np.zeros(noisy.shape, np.float32)
    spots[..., 20:-20:24, 20:-20:24] = where[..., 20:-20:24, 20:-20:24]
    spots = mf.mean_filter(spots) > 0
    seen = function(noisy + np.float32(height) * spots) - function(noisy)
    return f"{100 * seen[spots].mean() / height:.0f}"


def costs(pairs: dict[str, Pair]) -> Rows:
    for name, pair in pairs.items():
        noisy, cells = pair.noisy.astype(np.float32), []
        for strength in _SPOT_STRENGTHS:
            function = partial(mf.denoise, strength=strength)
            kept = (kept_of_spots(function, noisy, pair.mask, sigmas * pair.sigma) for sigmas in (2, 4))
            cells.append(" / ".join(kept))
        shift = np.mean((mf.denoise(noisy) - noisy)[pair.mask]) / pair.sigma
        yield [f"`{name}`", *cells, f"{pair.gain(function(noisy)):+.2f}", f"{shift:+.3f}"]


def photographs() -> Rows:
    columns = []
    for name, bm3d in BM3D_ON_PHOTOGRAPHS.items():
        clean, noisy = photograph(name)
        results = (mf.denoise(noisy, quick=quick) for quick in (False, True))
        columns.append([bm3d, *(mf.psnr(clean, result, data_range=255) for result in results)])
        yield [name, *(f"{psnr:.2f}" for psnr in columns[-1])]
    yield ["Mean", *(f"{psnr:.2f}" for psnr in np.mean(columns, axis=0))]


def volumes() -> Rows:
    for title, share, rician in ("3 %", 0.03, False), ("9 %", 0.09, False), ("9 % Rician", 0.09, True):
        clean, noisy = brainweb(share, rician)
        results = (
            mf.denoise(noisy, axes=_VOLUME),
            mf.denoise(noisy, quick=True, axes=_VOLUME),
            mf.denoise(noisy),
        )
        yield [
            title,
            *(f"{mf.psnr(clean, result, data_range=255, mask=clean > 10):.2f}" for result in results),
        ]


def print_tables() -> None:
    if ANCHORS:
        pairs = {name: load_pair(name) for name in ANCHORS}
        header = ["Pair", "BM3D", "`denoise`", "`quick`", "3-D", "Sigma over the true one"]
        table("Real scanner noise: gain in dB", header, gains(pairs))
        header = [
            "Pair",
            "Kept at strength 1, %",
            "At 0.8, %",
            "Gain at 0.8, dB",
            "Shift of the mean, in sigmas",
        ]
        table("Real scanner noise: 3-pixel spots of 2 / 4 sigma, and the mean", header, costs(pairs))
        table("BrainWeb: PSNR in dB", ["Noise", "3-D", "3-D, `quick`", "Slice by slice"], volumes())
    else:
        print(f"\nThere are no pairs of real noise in {FOLDER}. Set MEDFILTERS_NOISE to their folder.")
    table("Photographs with sigma 25: PSNR in dB", ["Image", "BM3D", "`denoise`", "`quick`"], photographs())
