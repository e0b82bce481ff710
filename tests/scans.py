"""Images for tests: real ones from pydicom-data, and drawn ones."""

from functools import cache

import numpy as np
import pydicom
from pydicom.data import get_testdata_file

FILES = {"ct": "explicit_VR-UN.dcm", "mr": "MR2_UNCR.dcm", "xray": "RG1_UNCR.dcm"}


def sample_path(name):
    return get_testdata_file(FILES[name], download=False)


@cache
def real(name):
    """Stored values. The MR and the X-ray are cut to 512x512, to keep the tests quick."""
    pixels = pydicom.dcmread(sample_path(name)).pixel_array
    pixels = {"ct": pixels, "mr": pixels[150:662, 50:562], "xray": pixels[700:1212, 300:812]}[name].copy()
    pixels.flags.writeable = False
    return pixels


def random_image(shape, dtype, seed=0, levels=None):
    """Over the type's whole range, or with only a few `levels`, which makes ties common."""
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if levels:
        return rng.integers(levels, size=shape).astype(dtype)
    if dtype.kind == "f":
        return rng.normal(0, 100, shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def phantom(size=96, sigma=0.03, seed=0):
    """Discs on a ramp, from 0 to 1, with Gaussian noise."""
    y, x = np.mgrid[:size, :size] / size
    image = (
        0.2 + 0.2 * x + 0.4 * (np.hypot(y - 0.4, x - 0.4) < 0.25) - 0.15 * (np.hypot(y - 0.7, x - 0.75) < 0.1)
    )
    return image + np.random.default_rng(seed).normal(0, sigma, image.shape)


def padded_ct(size=128, padding=-3024):
    """A noisy body in air, and where the scan circle is."""
    y, x = (np.mgrid[:size, :size] + 0.5) / size - 0.5
    image = np.where(np.hypot(y, x) < 0.33, 40, -1000) + np.random.default_rng(0).normal(0, 12, (size, size))
    inside = np.hypot(y, x) < 0.5
    return np.where(inside, image, padding).astype(np.int16), inside
