"""Speed, as the fastest peer's time over ours: `python -m benchmarks.speed`."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import cv2
import diplib
import numpy as np
from dipy.denoise.localpca import mppca
from medpy.filter.smoothing import anisotropic_diffusion
from numpy.typing import NDArray
from scipy import ndimage
from skimage import exposure, metrics, restoration

import napari_medfilters as mf
from tests import series
from tests.core import references

from .common import figure, hardware, race, read, sample, table, to_bytes

Work = Callable[[], object]
Contest = tuple[Work, dict[str, Work]]


@dataclass(frozen=True)
class Case:
    title: str
    target: float | None
    prepare: Callable[[NDArray], Contest]


def median(size: int, image: NDArray) -> Contest:
    peers: dict[str, Work] = {}
    if image.ndim == 2 and (size <= 5 or image.dtype == np.uint8):  # It has larger ones only for 8 bits.
        peers["OpenCV"] = partial(cv2.medianBlur, image, size)
    else:
        peers["DIPlib"] = partial(diplib.MedianFilter, image, diplib.Kernel(size, "rectangular"))
    return partial(mf.median_filter, image, size, axes=range(image.ndim)), peers


def mean(image: NDArray) -> Contest:
    blur = partial(cv2.blur, image, (3, 3), borderType=cv2.BORDER_REFLECT)
    return partial(mf.mean_filter, image), {"OpenCV": blur}


def gaussian(image: NDArray) -> Contest:
    blur = partial(cv2.GaussianBlur, image, (9, 9), 1, borderType=cv2.BORDER_REFLECT)
    return partial(mf.gaussian_filter, image), {"OpenCV": blur}


def clahe(image: NDArray) -> Contest:
    """OpenCV takes only unsigned types."""
    unsigned = image if image.dtype.kind == "u" else (image - image.min()).astype(np.uint16)
    return partial(mf.clahe, image), {"OpenCV": partial(cv2.createCLAHE(2, (8, 8)).apply, unsigned)}


def along_series(_: NDArray) -> Contest:
    noisy = series.noisy(series.diffusion(series.head())[0], 40, rician=True)
    return partial(mf.denoise_series, noisy), {"DIPY's mppca": partial(mppca, np.moveaxis(noisy, 0, -1))}


def adaptive(image: NDArray) -> Contest:
    noisy = mf.add_salt_and_pepper(image, 0.1, rng=0)
    return partial(mf.adaptive_median, noisy), {"SciPy": partial(references.adaptive_median, noisy)}


def beside_median(function: Callable[[NDArray], object], image: NDArray) -> Contest:
    noisy = mf.add_salt_and_pepper(image, 0.1, rng=0)
    return partial(function, noisy), {"OpenCV's 5x5 median": partial(cv2.medianBlur, noisy, 5)}


def diffusion(function: Callable[..., object], image: NDArray) -> Contest:
    image = image if image.dtype != np.uint16 else image.astype(np.float32)
    kappa = 0.03 * float(np.ptp(image))
    peer = partial(anisotropic_diffusion, image, 10, kappa=kappa, gamma=0.2)
    return partial(function, image, 10, kappa=kappa), {"MedPy's Perona-Malik": peer}


def morphology(image: NDArray) -> Contest:
    disks = [references.footprint("disk", size, 2) for size in (3, 5, 7)]

    def peer() -> object:
        return [
            ndimage.grey_opening(ndimage.grey_closing(image, footprint=disk), footprint=disk)
            for disk in disks
        ]

    return partial(mf.multiscale_morphology, image), {"SciPy": peer}


def equalisation(image: NDArray) -> Contest:
    return partial(mf.equalize_histogram, image), {"scikit-image": partial(exposure.equalize_hist, image)}


def stretch(image: NDArray) -> Contest:
    peer = partial(exposure.rescale_intensity, image, out_range="float32")
    return partial(mf.stretch_contrast, image), {"scikit-image": peer}


def wavelet(image: NDArray) -> Contest:
    peer = partial(references.wavelet_enhance, image, (1.5,) * 3, "sym4", 0)
    return partial(mf.wavelet_enhance, image), {"PyWavelets, fixed gain": peer}


def similarity(image: NDArray) -> Contest:
    other, span = mf.mean_filter(image), float(np.ptp(image))
    options = {"data_range": span, "gaussian_weights": True, "use_sample_covariance": False}
    peer = partial(metrics.structural_similarity, image, other, **options)
    return partial(mf.ssim, image, other, data_range=span), {"scikit-image": peer}


def beside_nl_means(function: Callable[..., object], image: NDArray) -> Contest:
    crop = image[:512, :512] if len(image) == 512 else image[700:1212, 300:812]
    sigma = 0.05 * float(np.ptp(crop))
    noisy = mf.add_gaussian_noise(crop, sigma, rng=0)
    peer = partial(restoration.denoise_nl_means, noisy, 5, 6, 0.7 * sigma, sigma=sigma, preserve_range=True)
    return partial(function, noisy, sigma), {"scikit-image": peer}


def own_noise(quick: bool, image: NDArray) -> Contest:
    image, sigma = image.astype(np.float32), mf.estimate_noise(image).sigma
    peer = partial(restoration.denoise_nl_means, image, 5, 6, 0.7 * sigma, sigma=sigma, preserve_range=True)
    return partial(mf.denoise, image, quick=quick), {"scikit-image": peer}


def in_3d(volume: NDArray) -> Contest:
    return partial(mf.denoise, volume, axes=(0, 1, 2)), {"Our slice mode": partial(mf.denoise, volume)}


def repair(image: NDArray) -> Contest:
    noisy = mf.add_salt_and_pepper(image[:256, :256], 0.3, rng=0)
    holes = (noisy == noisy.min()) | (noisy == noisy.max())
    return partial(mf.repair_impulses, noisy), {
        "scikit-image": partial(restoration.inpaint_biharmonic, noisy, holes)
    }


CASES = [
    Case("Mean 3x3", 1, mean),
    Case("Gaussian, sigma 1", 1.5, gaussian),
    Case("Median 3x3", 1, partial(median, 3)),
    Case("Median 5x5", 1.5, partial(median, 5)),
    Case("Median 7x7", 50, partial(median, 7)),
    Case("Median 15x15", 10, partial(median, 15)),
    Case("Adaptive median, 10 % impulses", 200, adaptive),
    Case(
        "Fuzzy median, one pass, likewise", 0.15, partial(beside_median, partial(mf.fuzzy_median, passes=1))
    ),
    Case("ISODATA median, likewise", 0.03, partial(beside_median, mf.isodata_median)),
    Case("Perona-Malik, 10 steps", 15, partial(diffusion, mf.perona_malik)),
    Case("Catté, 10 steps", None, partial(diffusion, mf.catte_diffusion)),
    Case("Morphological diffusion, 10 steps", 1, partial(diffusion, mf.morphological_diffusion)),
    Case("Multi-scale morphology", None, morphology),
    Case("CLAHE", 1.5, clahe),
    Case("Equalisation", 20, equalisation),
    Case("Stretch", None, stretch),
    Case("Wavelet enhancement", None, wavelet),
    Case("SSIM", 8, similarity),
    Case("Non-local means, 512x512", 5, partial(beside_nl_means, mf.nl_means)),
    Case("Auto denoise, 512x512", 1, partial(beside_nl_means, lambda image, _: mf.denoise(image))),
    Case(
        "Auto denoise, `quick`", 5, partial(beside_nl_means, lambda image, _: mf.denoise(image, quick=True))
    ),
    Case("Repair of 30 % impulses, 256x256", None, repair),
]


def contest(ours: Work, peers: dict[str, Work]) -> tuple[str, float, float]:
    """The fastest peer, our seconds, and the ratio."""
    own, *others = race(ours, *peers.values())
    return list(peers)[np.argmin(others)], own, min(others) / own


def headline(cases: list[Case], xray: NDArray) -> Iterator[list[str]]:
    for case in cases:
        peer, seconds, ratio = contest(*case.prepare(xray))
        goal = "" if case.target is None else f"{case.target:g}" + ", **missed**" * (ratio < case.target)
        yield [case.title, peer, figure(1000 * seconds), figure(ratio), goal]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the rows whose title holds this")
    parser.add_argument("--types", action="store_true", help="also int16, uint8, float32, and a 512x512 CT")
    parser.add_argument(
        "--series", type=Path, help="a CT series for the rows that name one (default: shifted samples)"
    )
    options = parser.parse_args()
    xray, ct = sample("Chest X-ray").astype(np.uint16), sample("Abdomen CT")
    volume = read(options.series).data if options.series else np.stack([np.roll(ct, z, 0) for z in range(64)])
    cases = [*CASES[:5], Case("Median 3x3x3, CT series", 50, lambda _: median(3, volume)), *CASES[5:]]
    middle = volume[len(volume) // 2]
    cases[-1:-1] = [
        Case("Auto denoise, a slice of the CT series", 1, lambda _: own_noise(False, middle)),
        Case("Auto denoise, that slice, `quick`", 5, lambda _: own_noise(True, middle)),
        Case("Auto denoise in 3-D, CT series", 0.4, lambda _: in_3d(volume)),
        Case("Denoise series, 25x16x64x64", 4, along_series),
    ]
    cases = [case for case in cases if options.only.lower() in case.title.lower()]
    print(hardware())
    table("16-bit X-ray, 1955x1841", ["Work", "Peer", "Our ms", "Ratio", "Goal"], headline(cases, xray))
    if options.types:
        images = {
            "int16": xray.astype(np.int16),
            "uint8": to_bytes(xray),
            "float32": xray.astype(np.float32),
            "512x512 CT": ct,
        }
        rows = (
            [case.title, *(figure(contest(*case.prepare(image))[2]) for image in images.values())]
            for case in cases
            if case.target and case in CASES
        )
        table("Ratios on other types, and on a slice", ["Work", *images], rows)


if __name__ == "__main__":
    main()
