"""Denoising quality, on real noise and on added noise: `python -m benchmarks.quality [MORE_SCANS ...]`."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from skimage import restoration

import napari_medfilters as mf

from . import real_noise
from .common import SAMPLES, SOFT_TISSUE, read, sample, table, to_bytes

MORE_SAMPLES = {"Abdomen MR": "MR-SIEMENS-DICOM-WithOverlays.dcm", "Bone scan": "JPEG-LL.dcm"}

smooth = partial(mf.denoise, keep_faint=False)  # These tables compare errors, and its error is the lowest.


def with_noise(clean: NDArray, share: float, clipped: bool = False, density: float = 0) -> NDArray:
    limits = float(clean.min()), float(clean.max())
    noisy = mf.add_gaussian_noise(
        clean, share * np.ptp(limits), rng=1, value_range=limits if clipped else None
    )
    return mf.add_salt_and_pepper(noisy, density, rng=2, value_range=limits)


def estimates(clean: NDArray) -> list[str]:
    span = float(np.ptp(clean))
    cases = [
        (0.03, with_noise(clean, 0.03)),
        (0.1, with_noise(clean, 0.1, True)),
        (0.04, with_noise(clean, 0.04, True, 0.1)),
    ]
    cases.append((0.05, mf.add_rician_noise(clean, 0.05 * span, rng=1)))
    errors = [mf.estimate_noise(noisy).sigma / (share * span) - 1 for share, noisy in cases]
    return [
        f"{100 * mf.estimate_noise(clean).sigma / span:.1f}",
        *(f"{100 * error:+.0f}" for error in errors),
    ]


def impulses(clean: NDArray) -> list[str]:
    gains = []
    for density, size in (0.3, 7), (0.7, 15), (0.9, 15):
        noisy = mf.add_salt_and_pepper(clean, density, rng=1)
        gains.append(
            mf.psnr(clean, mf.repair_impulses(noisy)) - mf.psnr(clean, mf.adaptive_median(noisy, size))
        )
    return [f"{gain:+.1f}" for gain in gains]


def gaussian(clean: NDArray) -> list[str]:
    cells = []
    for share in 0.03, 0.06, 0.1:
        noisy, sigma = with_noise(clean, share), share * float(np.ptp(clean))
        tries = (
            restoration.denoise_nl_means(noisy, 5, 6, h * sigma, sigma=sigma)
            for h in (0.4, 0.55, 0.7, 0.9, 1.15)
        )
        tuned = max(mf.psnr(clean, result) for result in tries)
        cells.append(
            " / ".join(
                f"{mf.psnr(clean, function(noisy)) - tuned:+.1f}" for function in (mf.nl_means, smooth)
            )
        )
    return cells


def mixed(clean: NDArray) -> list[str]:
    noisy = with_noise(clean, 0.04, True, 0.1)
    best = max(mf.psnr(clean, mf.median_filter(noisy, size)) for size in (3, 5, 7))
    return [f"{mf.psnr(clean, smooth(noisy)) - best:+.1f}"]


def stopping(clean: NDArray) -> list[str]:
    cells = []
    for noisy in with_noise(clean, 0.03), with_noise(clean, 0.1), with_noise(clean, 0, density=0.05):
        losses = []
        for function in mf.perona_malik, mf.catte_diffusion, mf.morphological_diffusion:
            counts = np.unique(np.geomspace(1, 100, 16).round())
            best = max(mf.psnr(clean, function(noisy, count)) for count in counts)
            losses.append(max(0, best - mf.psnr(clean, function(noisy))))
        cells.append(" / ".join(f"{loss:.1f}" for loss in losses))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scans", nargs="*", type=Path, help="DICOM files or series, whose middle slice is used"
    )
    scans = {name: sample(name) for name in SAMPLES}
    scans["Abdomen CT, windowed to 8 bits"] = to_bytes(scans["Abdomen CT"], SOFT_TISSUE)
    scans |= {name: sample(file) for name, file in MORE_SAMPLES.items()}
    for path in parser.parse_args().scans:
        data = read(path).data
        scans[path.stem] = data[tuple(length // 2 for length in data.shape[:-2])]
    scans = {name: image.astype(np.float32) for name, image in scans.items()}
    real_noise.print_tables()
    for title, header, measure in [
        (
            "The estimated sigma over the added one, in %",
            ["Own noise", "3 %", "10 %, clipped", "4 %, clipped, 10 % impulses", "5 % Rician"],
            estimates,
        ),
        ("Impulse repair over the adaptive median, in dB", ["30 %", "70 %", "90 %"], impulses),
        ("`nl_means` / smooth `denoise` over tuned scikit-image, in dB", ["3 %", "6 %", "10 %"], gaussian),
        ("Smooth `denoise` on mixed noise, in dB", ["Over the best median"], mixed),
    ]:
        table(title, ["Scan", *header], ([name, *measure(image)] for name, image in scans.items()))
    rows = ([name, *stopping(image)] for name, image in scans.items() if "MR" in name.upper())
    title = (
        "Loss of the default stop against the best step count, Perona-Malik / Catté / morphological, in dB"
    )
    table(title, ["Scan", "3 %", "10 %", "5 % impulses"], rows)


if __name__ == "__main__":
    main()
