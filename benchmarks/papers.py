"""Rerun the four papers' experiments, and write their tables and panels: `python -m benchmarks.papers`."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_medfilters as mf

from .common import SOFT_TISSUE, figure, race, sample, save_panel, table, to_bytes

BYTES = (0, 255)
BODY = np.s_[100:400, 105:405]  # Of the sample CT.
SHOULDER = np.s_[150:662, 50:562]


def he_2014(out: Path) -> str:
    clean = to_bytes(sample("Abdomen CT"), SOFT_TISSUE)[BODY]
    filters = {
        "Noisy": np.copy,
        "Mean 3x3": mf.mean_filter,
        "Mean 5x5": partial(mf.mean_filter, size=5),
        "Median 3x3": mf.median_filter,
        "Median 5x5": partial(mf.median_filter, size=5),
        "Adaptive": mf.adaptive_median,
    }
    densities = (0.02, 0.05, 0.1)
    results = [
        {name: f(mf.add_salt_and_pepper(clean, d, rng=0)) for name, f in filters.items()} for d in densities
    ]
    save_panel(out / "he_2014.jpg", results[::2], [BYTES] * 2)
    rows = (
        [f"{100 * d:g} %", *(f"{mf.psnr(clean, r):.1f}" for r in row.values())]
        for d, row in zip(densities, results, strict=True)
    )
    return table("He 2014: PSNR in dB on the CT", ["Salt and pepper", *filters], rows)


def ouyang_2010(out: Path) -> str:
    clean = to_bytes(sample("Shoulder MR")[SHOULDER].reshape(128, 4, 128, 4).mean(axis=(1, 3)))
    filters = {
        "Median 5x5": (partial(mf.median_filter, size=5), 87.28),
        "Median 3x3": (mf.median_filter, 67.08),
        "Fuzzy, one pass": (partial(mf.fuzzy_median, passes=1), 64.98),
        "Fuzzy, two passes": (mf.fuzzy_median, 52.08),
    }
    mixed, salted = (
        [add(clean, 0.1, rng=seed) for seed in range(10)]
        for add in (mf.add_mixed_noise, mf.add_salt_and_pepper)
    )
    xray = mf.add_mixed_noise(sample("Chest X-ray"), rng=0)
    rows = []
    for name, (function, published) in filters.items():
        errors = [
            published,
            *(np.mean([mf.mse(clean, function(n)) for n in noisy]) for noisy in (mixed, salted)),
        ]
        cells = [f"{error:.1f} ({10 * np.log10(255**2 / error):.1f})" for error in errors]
        rows.append([name, *cells, figure(1000 * race(partial(function, xray), seconds=0.3)[0])])
    crop, region = xray[700:1212, 300:812], np.pad(np.ones((312, 312), bool), 100)
    filtered = mf.fuzzy_median(crop, mask=region)
    stretched = np.where(
        region, 255 * mf.stretch_contrast(filtered, (1, 99), mask=region), to_bytes(filtered)
    )
    panel = [
        {"Mixed noise": mixed[0]} | {name: function(mixed[0]) for name, (function, _) in filters.items()},
        {
            "X-ray, mixed noise": to_bytes(crop),
            "Fuzzy, in a region": to_bytes(filtered),
            "Then stretched": stretched,
        },
    ]
    save_panel(out / "ouyang_2010.jpg", panel, [BYTES] * 2)
    header = ["Filter", "Paper", "Ours, mixed noise", "Ours, 10 % impulses", "ms on the X-ray"]
    return table("Ouyang 2010: MSE (PSNR in dB) on the MR at 128x128, mean of 10 seeds", header, rows)


def sun_2005(out: Path) -> str:
    clean = to_bytes(sample("Abdomen CT"), (-400, 600))
    noisy = mf.add_gaussian_noise(clean, 4, rng=0)
    smooth = ndimage.gaussian_gradient_magnitude(clean.astype(float), 1.5)
    tissue = ndimage.binary_erosion((clean > 60) & (clean < 170), iterations=3)
    edges = tissue & (smooth > np.percentile(smooth[tissue], 90))
    flat = tissue & (smooth < np.percentile(smooth[tissue], 30))
    filters = {
        "Input": np.copy,
        "Equalisation": mf.equalize_histogram,
        "Median 3x3": mf.median_filter,
        "ISODATA median": mf.isodata_median,
        "Wavelet, fixed gain 2": partial(mf.wavelet_enhance, gain=2, threshold=0),
        "Wavelet, default at gain 2": partial(mf.wavelet_enhance, gain=2),
    }
    results = {name: function(noisy) for name, function in filters.items()}
    measures = {}
    for name, result in results.items():
        values = result.astype(float)
        contrast = ndimage.gaussian_gradient_magnitude(values, 1)[edges].mean()
        measures[name] = np.array([contrast, (values - ndimage.uniform_filter(values, 7))[flat].std()])
    rows = (
        [
            name,
            *(f"{ratio:.2f}" for ratio in measures[name] / measures["Input"]),
            f"{100 * np.mean(abs(result[tissue] - 127.5) > 0.4 * 255):.1f}",
            figure(1000 * race(partial(filters[name], noisy), seconds=0.3)[0]) if name != "Input" else "",
        ]
        for name, result in results.items()
    )
    save_panel(out / "sun_2005.jpg", [{name: result[BODY] for name, result in results.items()}], [BYTES])
    return table(
        "Sun 2005: on the CT, relative to the input",
        ["Method", "Edge contrast", "Noise gain", "Saturated tissue, %", "ms"],
        rows,
    )


def wu_2008(out: Path) -> str:
    clean = mf.stretch_contrast(sample("Shoulder MR")[SHOULDER].reshape(256, 2, 256, 2).mean(axis=(1, 3)))
    gaussian = partial(mf.add_gaussian_noise, clean, rng=0, value_range=(0, 1))
    cases = {
        "Gaussian, variance 0.06": (gaussian(0.06**0.5), "15.3 / 18.6 / 19.5 / 22.7"),
        "Gaussian, variance 0.10": (gaussian(0.1**0.5), "12.0 / 15.6 / 17.3 / 20.4"),
        "Gaussian, sigma 0.06": (gaussian(0.06), "as above"),
        "Gaussian, sigma 0.10": (gaussian(0.1), "as above"),
        "Salt and pepper 0.02": (mf.add_salt_and_pepper(clean, 0.02, rng=0), "17.0 / 17.9 / 18.6 / 22.9"),
        "Salt and pepper 0.05": (mf.add_salt_and_pepper(clean, 0.05, rng=0), "14.1 / 15.6 / 16.7 / 20.3"),
    }
    filters = {
        "Perona-Malik": mf.perona_malik,
        "Catté": mf.catte_diffusion,
        "Morphological": mf.morphological_diffusion,
    }
    rows, panel = [], []
    for name, (noisy, published) in cases.items():
        by_stop = [
            {name: noisy} | {title: f(noisy, stop=stop) for title, f in filters.items()}
            for stop in ("rsnr", "auto")
        ]
        rows.append(
            [
                name,
                published,
                *(" / ".join(f"{mf.psnr(clean, r):.1f}" for r in each.values()) for each in by_stop),
            ]
        )
        rows[-1].insert(3, " / ".join(f"{mf.snr(clean, result):.1f}" for result in by_stop[0].values()))
        panel.append(by_stop[0])
    save_panel(out / "wu_2008.jpg", panel[3::2], [(0, 1)] * 2)
    header = [
        "Noise",
        "Paper's PSNR",
        "Our PSNR, paper's stop",
        "Our SNR, paper's stop",
        "Our PSNR, default stop",
    ]
    return table(
        "Wu 2008: dB on the MR at 256x256, as noisy / Perona-Malik / Catté / morphological", header, rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder to write to")
    out = parser.parse_args().out
    tables = [experiment(out) for experiment in (he_2014, ouyang_2010, sun_2005, wu_2008)]
    (out / "tables.md").write_text("".join(tables), "utf-8")


if __name__ == "__main__":
    main()
