"""Known bias fields and known ringing, and how much of each is left. For tests and benchmarks."""

import numpy as np
from scipy import fft, ndimage

from tests.pairs import FOLDER

FIELDS = {  # Of coordinates from -1 to 1.
    "None": lambda z, y, x: 1,
    "Slope": lambda z, y, x: 1 + 0.1 * z + 0.2 * y + 0.1 * x,
    "Bright centre": lambda z, y, x: 1 + 0.6 * np.exp(-2 * (z**2 + y**2 + x**2)),
    "Surface coil": lambda z, y, x: 0.25 + (1 + z**2 + (y + 1.2) ** 2 + x**2) ** -1.5,
    "Small surface coil": lambda z, y, x: 0.03 + (1 + 2 * (z**2 + (y - 1.1) ** 2 + (x - 0.3) ** 2)) ** -1.5,
}
_FINE = 1536  # The side of the drawing that k-space is cut from.


def load(name):
    with np.load(FOLDER / f"{name}.npz") as file:
        return dict(file)


def _coordinates(shape):
    return np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)


def head(shape=(48, 56, 48), seed=0):
    """An ellipsoid in air, of three tissues in random folds."""
    folds = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), np.divide(shape, 25))
    tissues = np.array([50.0, 100, 150])[np.digitize(folds, np.quantile(folds, [0.15, 0.5]))]
    return tissues * (sum(axis**2 for axis in _coordinates(shape)) < 0.8)


def shaded(clean, name, sigma=0.0, seed=0):
    """The volume under one of FIELDS, with Rician noise; and that field."""
    field = np.broadcast_to(FIELDS[name](*_coordinates(clean.shape)), clean.shape)
    field = (field / field[clean > 0].mean()).astype(np.float32)
    real, imaginary = sigma * np.random.default_rng(seed).standard_normal((2, *clean.shape), np.float32)
    return np.hypot(clean * field + real, imaginary).astype(np.float32), field


def shading_left(found, true, inside):
    """The standard deviation of log(found / true), in %."""
    return 100 * float(np.log((found / true)[inside]).std())


def scanner_field():
    """A strongly shaded T1, the field that its scanner measured, its head and its spacing."""
    from skimage.filters import threshold_otsu

    scan = load("bias_t1_siemens")
    volume, normalised = scan["volume"], scan["normalised"]
    inside = (normalised > threshold_otsu(normalised)) & (volume > 0)
    return volume, np.where(inside, volume / np.maximum(normalised, 1), 1), inside, tuple(scan["spacing"])


def ringing(acquired, size=None, sigma=0.0, seed=0):
    """An image of a disk with an insert, from so many samples, zero-filled to `size`; and its truth."""
    size = size or max(acquired)
    y, x = np.ogrid[:_FINE, :_FINE]
    drawing = 100.0 * (np.hypot(y - 760, x - 770) < 550) + 60 * ((abs(y - 731) < 250) & (abs(x - 803) < 200))
    kept = np.ix_(*(np.arange(n) - n // 2 for n in acquired))
    real, imaginary = np.random.default_rng(seed).normal(0, sigma / np.prod(acquired) ** 0.5, (2, *acquired))
    k_space = np.zeros((size, size), complex)
    k_space[kept] = fft.fft2(drawing, norm="forward")[kept] + real + 1j * imaginary
    return np.abs(fft.ifft2(k_space, norm="forward")), drawing[:: _FINE // size, :: _FINE // size]


def ripple(image, truth, zero_filling=1):
    """The RMS error inside the object, from 2 to 7 acquired pixels from an edge."""

    def is_flat(radius):
        size = 2 * round(radius * zero_filling) + 1
        return ndimage.maximum_filter(truth, size) == ndimage.minimum_filter(truth, size)

    return float(np.sqrt(np.mean((image - truth)[is_flat(2) & ~is_flat(7) & (truth > 0)] ** 2)))


def steepness(image):
    """The mean of the steepest gradients, about as many as there are pixels on the edges."""
    gradients = np.hypot(np.diff(image, axis=0)[:, 1:], np.diff(image, axis=1)[1:])
    return float(np.sort(gradients, axis=None)[-3 * len(image) :].mean())
