"""Shading against SimpleITK's N4, and ringing against DIPY: what each leaves, and how long it takes."""

import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import SimpleITK as sitk
from dipy.denoise.gibbs import gibbs_removal
from numpy.typing import NDArray
from scipy import ndimage
from skimage.filters import threshold_otsu

import napari_medfilters as mf
from tests.mr_artifacts import FIELDS, load, ringing, ripple, scanner_field, shaded, shading_left, steepness
from tests.pairs import FOLDER

from .common import figure, hardware, table

Row = list[str]
_SPEEDS = "Our ms", "Ratio", "Ratio of CPU time"
_NOISE = 4.5  # 3 % of BrainWeb's white matter.
_HEAD = 20  # Above this, a voxel of BrainWeb is not air or bone.


def n4(volume: NDArray, spacing: Sequence[float]) -> tuple[NDArray, NDArray]:
    """The corrected volume and the field, with an Otsu mask and a shrink factor of 4."""
    image = sitk.GetImageFromArray(volume.astype(np.float32))
    image.SetSpacing([float(step) for step in spacing[::-1]])
    corrector = sitk.N4BiasFieldCorrectionImageFilter()
    corrector.Execute(*(sitk.Shrink(each, [4] * 3) for each in (image, sitk.OtsuThreshold(image, 0, 1, 200))))
    field = np.exp(sitk.GetArrayFromImage(corrector.GetLogBiasFieldAsImage(image)))
    return volume / field, field


def timed(work: Callable[[], object], runs: int) -> tuple[object, NDArray]:
    """The result, and the median seconds on the clock and of CPU."""
    times = []
    for _ in range(runs):
        start = np.array([time.perf_counter(), time.process_time()])
        result = work()
        times.append(np.array([time.perf_counter(), time.process_time()]) - start)
    return result, np.median(times, axis=0)


def speeds(ours: NDArray, theirs: NDArray) -> Row:
    return [figure(1000 * ours[0]), *map(figure, theirs / ours)]


def shading_cases() -> Iterator[tuple[str, NDArray, NDArray, NDArray, Sequence[float]]]:
    clean = load("brainweb_t1")["clean"].astype(np.float32)
    for name in FIELDS:
        yield f"BrainWeb: {name.lower()}", *shaded(clean, name, _NOISE), clean > _HEAD, (1, 1, 1)
    volume, field, inside, spacing = scanner_field()
    yield "`bias_t1_siemens`", volume, field, inside, spacing
    yield "The same, as the scanner corrected it", load("bias_t1_siemens")["normalised"], 1, inside, spacing
    scan = load("bias_t1_forrest")
    yield (
        "`bias_t1_forrest`",
        scan["volume"],
        1,
        scan["volume"] > threshold_otsu(scan["volume"]),
        scan["spacing"],
    )


def shading() -> Iterator[Row]:
    for name, volume, true, inside, spacing in shading_cases():
        found = mf.bias_field(volume, spacing=spacing)
        correct = partial(mf.correct_bias, volume, spacing=spacing)
        (_, theirs), their_times = timed(partial(n4, volume, spacing), 1)
        left = [shading_left(field, true, inside) for field in (np.ones_like(found), theirs, found)]
        times = speeds(timed(correct, 5)[1], their_times)
        tracemalloc.start()
        correct()
        copies = tracemalloc.get_traced_memory()[1] / (4 * volume.size)
        tracemalloc.stop()
        yield [name, *(f"{each:.1f}" for each in left), *times, f"{copies:.1f}"]


def simulated_ringing() -> Iterator[Row]:
    cases = {
        "128x128": (128, 128, 0),
        "The same, with noise of 1": (128, 128, 1),
        "Zero-filled from 192 to 256": (192, 256, 0),
        "Zero-filled from 128 to 256": (128, 256, 0),
    }
    for name, (acquired, size, sigma) in cases.items():
        image, truth = ringing((acquired, acquired), size, sigma)
        images = image, gibbs_removal(image, inplace=False), mf.remove_ringing(image)
        ripples = [f"{ripple(each, truth, size / acquired):.2f}" for each in images]
        yield [name, *ripples, *(f"{steepness(each):.1f}" for each in images)]


def real_ringing() -> Iterator[Row]:
    """There is no truth, so the ripple is the deviation from a local median, in uniform parts near edges."""
    volume = load("gibbs_acr_phantom")["volume"].astype(np.float32)
    mf.remove_ringing(volume[0])
    ours, our_times = timed(partial(mf.remove_ringing, volume), 5)
    theirs, their_times = timed(partial(gibbs_removal, volume, slice_axis=0, inplace=False), 3)
    times = speeds(our_times, their_times)
    bright = volume > 0.7 * np.median(volume[volume > threshold_otsu(volume)])
    depth = np.stack([ndimage.distance_transform_edt(plane) for plane in bright])
    beside, images = (depth > 2) & (depth <= 7), (volume, theirs, ours)
    ripples = [np.abs(each - ndimage.median_filter(each, (1, 5, 5)))[beside].mean() for each in images]
    slopes = [np.mean([steepness(plane) for plane in each]) for each in images]
    yield ["`gibbs_acr_phantom`", *(f"{each:.2f}" for each in ripples), *map(figure, slopes), *times]


if __name__ == "__main__":
    print(hardware())
    header = [f"{what}: {who}" for what in ("Ripple", "Edges") for who in ("before", "DIPY", "ours")]
    table("Ringing", ["Image", *header], simulated_ringing())
    if (FOLDER / "bias_t1_siemens.npz").exists():
        table("Real ringing", ["Image", *header, *_SPEEDS], real_ringing())
        header = ["Before", "N4", "Ours", *_SPEEDS, "float32 copies"]
        table("Shading left, %", ["Volume", *header], shading())
    else:
        print(f"\nThere are no real scans in {FOLDER}. Set MEDFILTERS_NOISE to their folder.")
