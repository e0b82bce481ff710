"""Speed, as the fastest peer's time over ours: `python -m benchmarks.speed`."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cv2
import diplib
import numpy as np
from dipy.denoise.localpca import mppca
from medpy.filter.smoothing import anisotropic_diffusion
from numpy.typing import NDArray
from scipy import ndimage
from skimage import exposure, metrics, restoration

import napari_medfilters as mf
from napari_medfilters import cli
from tests import series
from tests.core import references

from .common import figure, hardware, race, read, sample, table, to_bytes

Work = Callable[[], object]
Contest = tuple[Work, dict[str, Work]]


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


def along_series() -> Contest:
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


def own_noise(image: NDArray, **options: bool) -> Contest:
    image, sigma = image.astype(np.float32), mf.estimate_noise(image).sigma
    peer = partial(restoration.denoise_nl_means, image, 5, 6, 0.7 * sigma, sigma=sigma, preserve_range=True)
    return partial(mf.denoise, image, **options), {"scikit-image": peer}


def in_3d(volume: NDArray) -> Contest:
    peers = [own_noise(plane)[1]["scikit-image"] for plane in volume]
    return partial(mf.denoise, volume, axes=(0, 1, 2)), {
        "scikit-image, slice by slice": lambda: [peer() for peer in peers]
    }


def watched_perona_malik(*arguments: Any, **options: Any) -> None:
    with mf.Monitor():
        mf.perona_malik(*arguments, **options)


def repair(image: NDArray) -> Contest:
    noisy = mf.add_salt_and_pepper(image[:256, :256], 0.3, rng=0)
    holes = (noisy == noisy.min()) | (noisy == noisy.max())
    return partial(mf.repair_impulses, noisy), {
        "scikit-image": partial(restoration.inpaint_biharmonic, noisy, holes)
    }


def files_to_files(folder: Path, *flags: str) -> Contest:
    def convert() -> None:
        with TemporaryDirectory() as out, redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            cli.main(["denoise", str(folder), "-o", out, *flags])

    volume, axes = read(folder).data, (0, 1, 2) if "--3d" in flags else (1, 2)
    return convert, {"`denoise` in memory": partial(mf.denoise, volume, axes=axes)}


ON_IMAGES: dict[str, Callable[[NDArray], Contest]] = {
    "Mean 3x3": mean,
    "Gaussian, sigma 1": gaussian,
    "Median 3x3": partial(median, 3),
    "Median 5x5": partial(median, 5),
    "Median 7x7": partial(median, 7),
    "Median 15x15": partial(median, 15),
    "Adaptive median, 10 % impulses": adaptive,
    "Fuzzy median, one pass, likewise": partial(beside_median, partial(mf.fuzzy_median, passes=1)),
    "ISODATA median, likewise": partial(beside_median, mf.isodata_median),
    "Repair of 30 % impulses, 256x256": repair,
    "Perona-Malik, 10 steps": partial(diffusion, mf.perona_malik),
    "Perona-Malik as in its widget": partial(diffusion, watched_perona_malik),
    "Catté, 10 steps": partial(diffusion, mf.catte_diffusion),
    "Morphological diffusion, 10 steps": partial(diffusion, mf.morphological_diffusion),
    "Multi-scale morphology": morphology,
    "Non-local means, 512x512": partial(beside_nl_means, mf.nl_means),
    "Auto denoise, 512x512": partial(beside_nl_means, lambda image, _: mf.denoise(image)),
    "Auto denoise, `quick`": partial(beside_nl_means, lambda image, _: mf.denoise(image, quick=True)),
    "CLAHE": clahe,
    "Equalisation": equalisation,
    "Stretch": stretch,
    "Wavelet enhancement": wavelet,
    "SSIM": similarity,
}


def contest(ours: Work, peers: dict[str, Work]) -> list[str]:
    """The fastest peer, our milliseconds, and the ratio."""
    own, *others = race(ours, *peers.values(), seconds=1)
    return [list(peers)[np.argmin(others)], figure(1000 * own), figure(min(others) / own)]


def on_images(only: str) -> Iterator[list[str]]:
    xray = sample("Chest X-ray").astype(np.uint16)
    others = to_bytes(xray), xray.astype(np.float32), sample("Abdomen CT")
    for title, prepare in ON_IMAGES.items():
        if only in title.lower():
            yield [title, *contest(*prepare(xray)), *(contest(*prepare(image))[2] for image in others)]


def on_scans(only: str, folder: Path) -> Iterator[list[str]]:
    volume = read(folder).data
    middle, noisy = (
        volume[len(volume) // 2],
        mf.add_gaussian_noise(sample("Chest X-ray").astype("f4"), 50, rng=0),
    )
    cases: dict[str, Callable[[], Contest]] = {
        "Median 3x3x3 of the series": partial(median, 3, volume),
        "Auto denoise of one slice, as scanned": partial(own_noise, middle),
        "Auto denoise of that slice, `quick`": partial(own_noise, middle, quick=True),
        "Auto denoise of that slice, smooth": partial(own_noise, middle, keep_faint=False),
        "Auto denoise of the series in 3-D": partial(in_3d, volume),
        "`medfilters denoise --2d` of the series": partial(files_to_files, folder, "--2d"),
        "`medfilters denoise --3d`": partial(files_to_files, folder, "--3d"),
        "Denoise series, 25x16x64x64": along_series,
        "Equalisation of the X-ray, with all floats different": partial(equalisation, noisy),
    }
    for title, prepare in cases.items():
        if only in title.lower():
            yield [title, *contest(*prepare())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", type=str.lower, help="run the rows whose title holds this")
    parser.add_argument(
        "--series", type=Path, help="the folder of a CT series (default: the sample, shifted)"
    )
    options = parser.parse_args()
    print(hardware())
    header = ["Work", "Peer", "Our ms", "Ratio"]
    table("Images", [*header, "uint8", "float32", "512x512 CT"], on_images(options.only))
    with TemporaryDirectory() as folder:
        if options.series is None:
            ct, options.series = sample("Abdomen CT"), Path(folder)
            mf.write_dicom(folder, np.stack([np.roll(ct, z, 0) for z in range(64)]), spacing=(1, 1, 1))
        table("Whole scans", header, on_scans(options.only, options.series))


if __name__ == "__main__":
    main()
