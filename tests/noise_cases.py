"""Noisy images with a truth, of every kind that the noise model meets. Some are beyond it on purpose."""

from functools import cache

import numpy as np
from scipy import ndimage
from skimage import data, transform

import napari_medfilters as mf
from tests.noises import (
    back_projected,
    blobs,
    body,
    brain,
    emission,
    head,
    hill,
    hot_spheres,
    magnitude,
    white,
    zero_filled,
)
from tests.pairs import ANCHORS, FOLDER, SLICE_PAIRS, Pair, load_pair
from tests.scans import real

WRONG = 1.3  # An estimate that is off by this factor counts as wrong.


def case(noisy, clean, mask=True, sigma=None):
    mask = np.broadcast_to(mask, clean.shape)
    sigma = sigma or float(np.sqrt(np.nanmean((noisy - clean)[mask] ** 2, dtype=float)))
    return Pair(noisy, clean, mask, 0.0, sigma, np.nan)


def drawn():
    clean, small, noise = head(), head(128), 40 * white((256, 256))
    yield "head", case(clean + noise, clean, clean > 0)
    yield "head, noise rising inwards", case(clean + hill(256, 20, 40) * noise / 40, clean, clean > 0)
    yield "head, counts", case(np.random.default_rng(0).poisson(clean + 50), clean + 50, clean > 0)
    turned = [ndimage.rotate(each, 1.5, reshape=False, order=1) for each in (clean + noise, clean)]
    yield "head, turned", case(*turned, clean > 0)
    for factor, order in (1.5, 0), (2, 0), (2, 1), (3, 3):
        pair = [ndimage.zoom(each, factor, order=order) for each in (small + noise[::2, ::2] / 2, small)]
        yield f"head, enlarged {factor} times in order {order}", case(*pair, pair[1] > 100)
    for times in 2, 4:
        pair = zero_filled(head(256 // times), 50, times=times)
        yield f"head, zero-filled {times} times", case(*pair, clean > 0)
    for sharp in False, True:
        noisy = body() + 30 * back_projected(clean.shape, sharp, 1.5, 0.6)
        yield f"body, {'sharp' if sharp else 'smooth'} kernel", case(noisy, body(), body() > -500)
    for area in 250, 600, 4000:
        subject = brain(96, np.sqrt(area / np.pi) / 96)
        yield (
            f"stripped, {area} pixels",
            case((subject + noise[:96, :96]) * (subject > 0), subject, subject > 0),
        )


def counted():
    activity, _ = hot_spheres()
    for counts, smoothing in (10, 0), (3, 0.8), (2, 1.2), (1, 2):
        yield (
            f"PET phantom, smoothed by {smoothing}",
            case(*emission(activity, counts, smoothing), abs(activity - 1) < 0.01),
        )
    folded = ndimage.gaussian_filter(np.interp(blobs(1, size=112)[0], [100, 200], [1, 4]), 1.5)
    folded *= head(112) > 0
    for counts in 2, 10, 100:
        yield f"PET cortex, {counts} counts", case(*emission(folded, counts, 1), folded > 0)
    angles, coarse = np.linspace(0, 180, 96, endpoint=False), activity[::2, ::2] * (head(80) > 0)
    rays = transform.radon(coarse, angles)
    pair = [transform.iradon(each, angles, filter_name="hann") for each in emission(rays, 0.5, 0)]
    yield "SPECT, back-projected", case(*pair, abs(coarse - 1) < 0.1)


def reduced(image, step):
    """With larger pixels, which also leaves little of a scan's own noise."""
    smooth = ndimage.gaussian_filter(image.astype(np.float32), step / 2.5)[::step, ::step]
    return smooth[: len(smooth) // 2 * 2, : smooth.shape[1] // 2 * 2]


def anatomical():
    scans = {"Shoulder": (reduced(real("mr"), 4), (4,))}
    if ANCHORS:
        brainweb = np.load(FOLDER / "brainweb_t1.npz")["clean"][90]
        scans |= {f"BrainWeb, {step} mm": (reduced(brainweb, step), (1, 4)) for step in (1, 2, 3)}
    for name, (clean, percents) in scans.items():
        for percent in percents:
            sigma, title, tissue = (
                percent / 100 * np.ptp(clean),
                f"{name}, {percent} %",
                clean > clean.mean() / 2,
            )
            yield title, case(magnitude(clean, sigma), clean, tissue)
            yield f"{title}, stripped", case((clean + sigma * white(clean.shape)) * tissue, clean, tissue)
            noisy, truth = zero_filled(clean, sigma)
            inside = truth > truth.mean() / 2
            yield f"{title}, zero-filled", case(noisy, truth, inside)
            yield f"{title}, zero-filled and stripped", case(noisy * inside, truth, inside)
    for step in 3, 4:
        clean = reduced(real("ct"), step)
        for sigma in 15, 60:
            noisy = clean + sigma * back_projected(clean.shape)
            yield f"CT of {len(clean)} pixels, sigma {sigma}", case(noisy, clean, clean > clean.mean())
    for name in "ct", "mr", "xray":
        clean = real(name)[100:356, 100:356].astype(np.float32)
        limits, sigma = (clean.min(), clean.max()), 0.1 * np.ptp(clean)
        clipped = mf.add_gaussian_noise(clean, sigma, rng=0, value_range=limits)
        yield f"{name.upper()}, clipped", case(clipped, clean, sigma=sigma)
        salted = mf.add_salt_and_pepper(clean, 0.2, rng=1) + sigma / 4 * white(clean.shape)
        yield f"{name.upper()}, noise after impulses", case(salted, clean, sigma=sigma / 4)
    for name in "gravel", "grass", "coins":
        clean = getattr(data, name)()[:200, :200].astype(np.float32)
        for sigma in 8, 25:
            yield f"{name}, sigma {sigma}", case(clean + sigma * white(clean.shape), clean)


def volumes():
    shared = ndimage.gaussian_filter(white((8, 96, 96)), (1.2, 0.5, 0.5), mode="wrap")
    for thickness in 1, 4:
        clean = blobs(8, thickness)
        yield f"3-D, slices of {thickness}", case(clean + 15 * back_projected(clean.shape), clean)
        yield f"3-D, slices of {thickness}, shared noise", case(clean + 15 * shared / shared.std(), clean)


@cache
def simulated_cases():
    return {title: each for kind in (drawn, counted, anatomical, volumes) for title, each in kind()}


def real_cases():
    return {name: load_pair(name) for name in [*ANCHORS, *SLICE_PAIRS]}


def verdicts(cases):
    """For each case, whether the estimate is unsure and whether it is wrong."""
    found = {title: mf.estimate_noise(each.noisy) for title, each in cases.items()}
    return {
        title: (estimate.unsure, not 1 / WRONG < estimate.sigma / cases[title].sigma < WRONG)
        for title, estimate in found.items()
    }
