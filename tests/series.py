"""Simulated series with a truth."""

import numpy as np
from scipy import ndimage, stats


def head(shape=(16, 64, 64), seed=0):
    """The shares of white matter, grey matter and fluid in each voxel of a folded, brain-like body."""
    rng = np.random.default_rng(seed)
    folds = ndimage.gaussian_filter(rng.standard_normal(shape), 2.5)
    folds /= folds.std()
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij")
    inside = 0.2 * z**2 + (y / 0.85) ** 2 + (x / 0.75) ** 2 < 1
    tissues = [folds > 0.1, (folds <= 0.1) & (folds > -1.2), folds <= -1.2]
    return np.array([ndimage.gaussian_filter(1.0 * (tissue & inside), 0.5) for tissue in tissues])


def diffusion(tissues, count=25, seed=0):
    """One volume of b = 0, and the rest of b = 1000. Returns them, and the b-values."""
    return tensor_series(tissues, count, seed, axial=1.65e-3, radial=0.35e-3, straightness=4)[:2]


def tensor_series(tissues, count=25, seed=0, axial=1.2e-3, radial=0.55e-3, straightness=2):
    """Also gives the directions. By default, white matter has an FA of 0.46 and tightly bent fibres."""
    rng = np.random.default_rng(seed)
    fibres = ndimage.gaussian_filter(rng.standard_normal((3, *tissues.shape[1:])), (0, *[straightness] * 3))
    fibres /= np.linalg.norm(fibres, axis=0)
    directions = rng.standard_normal((count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    bvals = np.r_[0, [1000.0] * (count - 1)]
    along, b = np.tensordot(directions, fibres, 1) ** 2, bvals[:, None, None, None]
    white, grey, fluid = tissues
    series = 700 * white * np.exp(-b * (radial + (axial - radial) * along)) + 900 * grey * np.exp(
        -b * 0.85e-3
    )
    return (series + 1500 * fluid * np.exp(-b * 3e-3)).astype(np.float32), bvals, directions


def mean_anisotropy(series, bvals, directions, where):
    """The mean FA of tensors that are fitted to the logarithms."""
    outer = (bvals[:, None, None] * directions[:, :, None] * directions[:, None]).reshape(-1, 9)
    fitted = np.linalg.lstsq(np.c_[-outer, np.ones(len(bvals))], np.log(np.maximum(series[:, where], 1)))[0]
    values = np.linalg.eigvalsh(fitted[:9].T.reshape(-1, 3, 3))
    return float(np.mean(np.sqrt(1.5 * values.var(axis=1) / np.mean(values**2, axis=1))))


def spin_labelling(tissues, pairs=10):
    """Control and label in turn. They differ by 10 in grey matter, and a third of that in white."""
    control = echoes(tissues)[0][0]
    return np.stack([control, control - 10 * (tissues[1] + tissues[0] / 3)] * pairs).astype(np.float32)


def mean_perfusion(series, where):
    return float((series[::2] - series[1::2])[:, where].mean())


def significant_share(series, active, where):
    """The share of voxels in which a t-test tells the `active` volumes from the others, at p < 0.05."""
    values = series[:, where].astype(float)
    return float(np.mean(stats.ttest_ind(values[active], values[~active]).pvalue < 0.05))


def echoes(tissues, times=(10, 25, 40, 55, 70, 85, 100, 115)):
    decays = np.array([700, 900, 1000]) * np.exp(-np.divide.outer(times, [70, 100, 600]))
    return np.tensordot(decays, tissues, 1).astype(np.float32), np.array(times)


def noisy(clean, sigma, rician=False, seed=1):
    real, imaginary = np.random.default_rng(seed).normal(0, sigma, (2, *clean.shape))
    return (np.hypot(clean + real, imaginary) if rician else clean + real).astype(np.float32)


def gain(clean, before, after, inside=True):
    """In dB."""
    inside = np.broadcast_to(inside, clean.shape)
    return 10 * np.log10(np.mean(abs(before - clean)[inside] ** 2) / np.mean(abs(after - clean)[inside] ** 2))


def decay_rates(series, steps):
    """From a straight line through the logarithms, for each voxel."""
    logs = np.log(np.maximum(series, 1)).reshape(len(series), -1)
    return -np.polyfit(steps, logs, 1)[0].reshape(series.shape[1:])


def kept_activation(denoise, series, active, rise, corner=None):
    """The share that survives of a rise in 3x4x4 voxels of the `active` volumes, by default in the middle."""
    corner = np.array(series.shape[1:]) // 2 - 2 if corner is None else corner
    block = tuple(slice(at, at + side) for at, side in zip(corner, (3, 4, 4), strict=True))
    raised = series.copy()
    raised[active, *block] += rise
    change = (denoise(raised) - denoise(series))[:, *block]
    return float(change[active].mean() - change[~active].mean()) / rise


def gains_on_repeats(results, series, seen, repeats, inside):
    """For each of `results`, the gain of each of the volumes `seen` that is among the `repeats`, in dB.

    The truth is the mean of the repeats that were not seen, less their own noise.
    """
    unseen = series[[number for number in repeats if number not in seen]].astype(float)
    truth, floor = unseen.mean(axis=0), unseen.var(axis=0, ddof=1)[inside].mean() / len(unseen)
    scored = [at for at, number in enumerate(seen) if number in repeats]

    def errors(volumes):
        return np.mean((volumes[scored] - truth)[:, inside] ** 2, axis=1) - floor

    return [10 * np.log10(errors(series[seen]) / errors(result)) for result in results]


def real_repeats(folder):
    """Sixteen of a phantom, where that is, and their noise's sigma there."""
    series = np.load(folder / "series_phantom_repeats.npz")["series"].astype(np.float32)
    filled = series.mean(axis=0) > 0.3 * series.mean(axis=0).max()
    return series, filled, float(np.sqrt(np.median(series.var(axis=0, ddof=1)[filled])))


def real_cases(folder):
    """By title: a series, which volumes a filter sees, which are repeats of one image, and where to score."""
    (phantom, filled, _), brain = real_repeats(folder), np.load(folder / "series_brain_diffusion.npz")
    repeats, plain = list(range(16)), np.flatnonzero(brain["bvals"] < 50).tolist()
    weighted, inside = (
        np.flatnonzero(brain["bvals"] >= 50).tolist(),
        np.load(folder / "mr_brain_epi.npz")["mask"],
    )
    brain = brain["series"]
    return {
        "Phantom, 2 repeats": (phantom, [0, 2], repeats, filled),
        "Phantom, 8 repeats": (phantom, repeats[::2], repeats, filled),
        "Brain, 2 volumes of b = 0": (brain, plain[:2], plain, inside),
        "Brain, those and 12 directions": (brain, plain[:2] + weighted, plain, inside),
    }
