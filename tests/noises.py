"""Simulated scans whose noise is like a scanner's, and whose truth is known."""

import numpy as np
from scipy import ndimage
from skimage import color, data


def brain(size=256, radius=0.42, folds=0):
    """A drawn head of three tissues on zero. With `folds`, the inner two interlock."""
    y, x = np.mgrid[:size, :size] / size - 0.5
    distance = np.hypot(y, x) / radius
    inner = distance * (1 + 0.2 * np.sin(folds * np.arctan2(y, x)))
    return np.select([inner < 0.45, distance < 0.8, distance < 1], [800, 500, 150]).astype(np.float32)


def body(size=256):
    """Hounsfield units: fat around muscle, with a spine, an organ and a faint lesion."""
    y, x = np.mgrid[:size, :size] / size - 0.5
    parts = [
        (np.hypot(y - 0.2, x) < 0.05, 600),
        (np.hypot(y + 0.05, x + 0.15) < 0.03, 70),
        (np.hypot(y + 0.05, x + 0.15) < 0.14, 120),
        (np.hypot(y / 0.3, x / 0.4) < 1, 40),
        (np.hypot(y / 0.35, x / 0.45) < 1, -100),
    ]
    return ndimage.gaussian_filter(np.select(*zip(*parts, strict=True), -1000).astype(np.float32), 0.8)


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def back_projected(shape, sharp=False, streaks=0.0, angle=0.0, seed=0):
    """Unit noise with a CT's spectrum: a ramp under a window, and stronger along one direction."""
    down, across = np.fft.fftfreq(shape[-2])[:, None], np.fft.fftfreq(shape[-1])
    radius = np.hypot(down, across)
    power = radius * np.exp(-((radius / (0.6 if sharp else 0.25)) ** 2))
    power = power * np.exp(streaks * np.cos(2 * (np.arctan2(down, across) - angle)))
    noise = np.fft.ifft2(np.fft.fft2(white(shape, seed)) * np.sqrt(power)).real
    return (noise / noise.std()).astype(np.float32)


def magnitude(clean, sigma, seed=0):
    return abs(clean + sigma * (white(clean.shape, seed) + 1j * white(clean.shape, seed + 1)))


def zero_filled(clean, sigma, seed=0, times=2):
    """The magnitude, with and without complex noise, after padding k-space to `times` the size."""

    def enlarged(image):
        margins = [(length * (times - 1) // 2,) * 2 for length in image.shape]
        spectrum = np.pad(np.fft.fftshift(np.fft.fft2(image)), margins)
        return abs(times**2 * np.fft.ifft2(np.fft.ifftshift(spectrum))).astype(np.float32)

    return enlarged(clean + sigma * (white(clean.shape, seed) + 1j * white(clean.shape, seed + 1))), enlarged(
        clean
    )


def head(size=256):
    """A drawn head with tissues of 300, 550 and 800."""
    return np.interp(brain(size), [0, 150, 500, 800], [0, 300, 550, 800]).astype(np.float32)


def hot_spheres(size=160):
    """A PET phantom's activity, and the inner parts of its spheres, which have six times as much."""
    y, x = np.mgrid[:size, :size] - size / 2
    inside = np.min(
        [np.hypot(y - a, x - b) - radius for a, b, radius in [(0, 35, 9), (0, -35, 7), (28, 0, 5)]], 0
    )
    activity = np.where(inside < 0, 6.0, np.hypot(y / 55, x / 70) < 1)
    return ndimage.gaussian_filter(activity, 1), inside < -2


def emission(activity, counts, smoothing, seed=0):
    """An image with `counts` for each unit of activity, and its truth, both after a Gaussian filter."""
    noisy = np.random.default_rng(seed).poisson(activity * counts) / counts
    return tuple(
        ndimage.gaussian_filter(each, smoothing, axes=(-2, -1)).astype(np.float32)
        for each in (noisy, activity)
    )


def hill(size, rim, centre):
    """A sigma that rises to the middle, as with parallel imaging."""
    y, x = np.mgrid[:size, :size] / size - 0.5
    return (rim + (centre - rim) * np.exp(-(y**2 + x**2) / (2 * 0.2**2))).astype(np.float32)


def error(image, clean, where=...):
    return float(np.sqrt(np.mean((image - clean)[where] ** 2, dtype=float)))


def gain(result, noisy, clean, where=...):
    """In dB."""
    return 20 * np.log10(error(noisy, clean, where) / error(result, clean, where))


def blobs(depth, thickness=1, size=96):
    """Two tissues that wind through a volume, in slices of this many pixels."""
    field = ndimage.gaussian_filter(white((depth * thickness, size, size), 9), 4)
    volume = ndimage.gaussian_filter(np.where(field > 0, 200, 100).astype(np.float32), 0.6)
    return volume.reshape(depth, thickness, size, size).mean(axis=1)


# What the bm3d package 4.0.3 reaches on exactly these images, given the true sigma, in dB of PSNR.
BM3D_ON_PHOTOGRAPHS = {
    "astronaut": 31.2,
    "brick": 35.06,
    "camera": 29.91,
    "chelsea": 30.86,
    "coffee": 30.16,
    "coins": 28.62,
    "gravel": 26.53,
    "moon": 36.57,
    "rocket": 32.23,
    "text": 31.79,
}


def photograph(name):
    """One of scikit-image's in 8-bit grey, clean and with white noise of sigma 25."""
    clean = getattr(data, name)()
    clean = (np.rint(color.rgb2gray(clean) * 255) if clean.ndim == 3 else clean).astype(np.float32)
    return clean, (clean + np.random.default_rng(0).normal(0, 25, clean.shape)).astype(np.float32)
