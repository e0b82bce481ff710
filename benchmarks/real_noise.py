"""The part of the quality benchmark that has a clean truth: real scanner noise, photographs and BrainWeb."""

from collections.abc import Iterator

import numpy as np

import napari_medfilters as mf
from tests.noises import BM3D_ON_PHOTOGRAPHS, error, photograph
from tests.pairs import ANCHORS, FOLDER, SLICE_PAIRS, Pair, brainweb, load_pair

from .common import table

Rows = Iterator[list[str]]

_VOLUME = (0, 1, 2)
_SMOOTH: dict = {"keep_faint": False}


def gains(pairs: dict[str, Pair]) -> Rows:
    columns = []
    for name, pair in pairs.items():
        options: list[dict] = [
            {},
            {"axes": _VOLUME},
            _SMOOTH,
            _SMOOTH | {"quick": True},
            _SMOOTH | {"axes": _VOLUME},
        ]
        columns.append([pair.bm3d_db, *(pair.gain(mf.denoise(pair.noisy, **each)) for each in options)])
        found = mf.estimate_noise(pair.noisy)
        sigma = f"{found.sigma / pair.sigma:.2f}"
        yield [
            f"`{name}`",
            *(f"{gain:+.2f}" for gain in columns[-1]),
            f"{sigma}, unsure" if found.unsure else sigma,
            f"{np.mean((mf.denoise(pair.noisy) - pair.noisy.astype(float))[pair.mask]) / pair.sigma:+.3f}",
        ]
    yield ["Mean", *(f"{gain:+.2f}" for gain in np.mean(columns, axis=0)), "", ""]


def slice_pairs() -> Rows:
    for name in SLICE_PAIRS:
        pair = load_pair(name)
        results = (mf.denoise(pair.noisy, keep_faint=keep) for keep in (True, False))
        sigma = mf.estimate_noise(pair.noisy).sigma / pair.sigma
        yield [f"`{name}`", *(f"{pair.gain(result):+.2f}" for result in results), f"{sigma:.2f}"]


def detector_hits() -> Rows:
    for path in sorted(FOLDER.parent.glob("xray/hits_*.npz")):
        with np.load(path) as pair:
            noisy, reference = pair["noisy"], pair["reference"]
        results = noisy, mf.median_filter(noisy), mf.denoise(noisy)
        yield [f"`{path.stem}`", *(f"{error(result, reference):.3g}" for result in results)]


def photographs() -> Rows:
    columns = []
    for name, bm3d in BM3D_ON_PHOTOGRAPHS.items():
        clean, noisy = photograph(name)
        results = (mf.denoise(noisy, keep_faint=keep) for keep in (True, False))
        columns.append([bm3d, *(mf.psnr(clean, result, data_range=255) for result in results)])
        yield [name, *(f"{psnr:.2f}" for psnr in columns[-1])]
    yield ["Mean", *(f"{psnr:.2f}" for psnr in np.mean(columns, axis=0))]


def volumes() -> Rows:
    for title, share, rician in ("3 %", 0.03, False), ("9 %", 0.09, False), ("9 % Rician", 0.09, True):
        clean, noisy = brainweb(share, rician)
        results = (
            mf.denoise(noisy, axes=_VOLUME),
            mf.denoise(noisy),
            mf.denoise(noisy, axes=_VOLUME, **_SMOOTH),
            mf.denoise(noisy, **_SMOOTH),
        )
        yield [
            title,
            *(f"{mf.psnr(clean, result, data_range=255, mask=clean > 10):.2f}" for result in results),
        ]


def print_tables() -> None:
    if ANCHORS:
        pairs = {name: load_pair(name) for name in ANCHORS}
        header = [
            "Pair",
            "BM3D",
            "`denoise`",
            "3-D",
            "Smooth",
            "Smooth, `quick`",
            "Smooth, 3-D",
            "Sigma over the true one",
            "Mean's shift, sigmas",
        ]
        table("Real scanner noise: gain in dB", header, gains(pairs))
        table(
            "Phantoms, slice by slice",
            ["Pair", "`denoise`", "Smooth", "Sigma over the true one"],
            slice_pairs(),
        )
        table(
            "BrainWeb: PSNR in dB",
            ["Noise", "3-D", "Slice by slice", "Smooth, 3-D", "Smooth, slice by slice"],
            volumes(),
        )
        header = ["Frame", "As taken", "Median 3x3", "`denoise`"]
        table("Real detector hits: root mean square error", header, detector_hits())
    else:
        print(f"\nThere are no pairs of real noise in {FOLDER}. Set MEDFILTERS_NOISE to their folder.")
    table("Photographs with sigma 25: PSNR in dB", ["Image", "BM3D", "`denoise`", "Smooth"], photographs())
