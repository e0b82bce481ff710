"""Plain, slow versions of the methods, from their definitions. They share no code with the package."""

from itertools import pairwise, product

import numpy as np
import pywt
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage


def windows(image, size):
    return sliding_window_view(np.pad(image, size // 2, "symmetric"), (size,) * image.ndim)


def footprint(name, size, ndim):
    offsets = np.indices((size,) * ndim) - size // 2
    return {
        "square": np.ones((size,) * ndim, bool),
        "disk": (offsets**2).sum(axis=0) <= (size // 2) ** 2,
        "cross": (offsets != 0).sum(axis=0) <= 1,
        "horizontal": (offsets[:-1] == 0).all(axis=0),
        "vertical": (np.delete(offsets, -2, axis=0) == 0).all(axis=0),
    }[name]


def median(image, size, name="square"):
    values = np.sort(windows(image, size)[..., footprint(name, size, image.ndim)])
    return values[..., values.shape[-1] // 2]


def mean(image, size):
    return windows(image.astype(float), size).mean(axis=tuple(range(-image.ndim, 0)))


def adaptive_median(image, max_size=7):
    """The paper's MATLAB code, in SciPy."""
    result, done = image.copy(), np.zeros(image.shape, bool)
    for size in range(3, max_size + 1, 2):
        low, high = ndimage.minimum_filter(image, size), ndimage.maximum_filter(image, size)
        middle = ndimage.median_filter(image, size)
        usable = (low < middle) & (middle < high) & ~done
        replace = usable & ~((low < image) & (image < high))
        result[replace] = middle[replace]
        done |= usable
        if done.all():
            break
    result[~done] = middle[~done]
    return result


def fuzzy_noise_mask(image, g1=0.25, g2=0.75, q1=2.0, q2=2.4):
    around = windows(image.astype(float), 3)
    phi = abs(around - image[..., None, None]).sum(axis=(2, 3)) / 8
    nearby = windows(phi, 3)
    noisy = np.zeros(image.shape, bool)
    for at in np.ndindex(image.shape):
        d, p = abs(phi[at] - nearby[at].mean()), nearby[at].min()
        xi = 0 if d <= g1 * p else 1 if d >= g2 * p else (d - g1 * p) / (g2 * p - g1 * p)
        noise = clean = 0
        for turn in range(4):
            window = np.rot90(around[at], turn)
            a, c, b = (
                "S" if v <= q1 * p else "L" if v >= q2 * p else "-" for v in abs(window[:, 2] - window[:, 1])
            )
            noise += c + a + b in ("SLL", "LSS", "LLS", "LSL")
            clean += c + a + b in ("SSS", "LLL")
        noisy[at] = xi * noise > (1 - xi) * clean or (xi * noise == (1 - xi) * clean and xi > 0)
    return noisy


def fuzzy_pass(image, **thresholds):
    result, around = image.astype(float), windows(image.astype(float), 3)
    for at in map(tuple, np.argwhere(fuzzy_noise_mask(image, **thresholds))):
        values = around[at].ravel()
        m = np.median(values)
        r = min(values.max() - m, m - values.min()) / 2
        weights = np.interp(abs(values - m), [r, 1.1 * r], [1, 0]) if r else values == m
        result[at] = weights[4] * values[4] + (1 - weights[4]) * np.average(values, weights=weights)
    return result


def isodata_median(image, split, merge):
    result, around = np.empty(image.shape), windows(image.astype(float), 3)
    for at in np.ndindex(image.shape):
        values = around[at].ravel()
        centres = [values.min(), values.max()]
        for _ in range(5):
            labels = abs(values[:, None] - centres).argmin(axis=1)
            clusters = [values[labels == label] for label in np.unique(labels)]
            centres = [cluster.mean() for cluster in clusters]
            deviations, gaps = [cluster.std() for cluster in clusters], [b - a for a, b in pairwise(centres)]
            if len(clusters) < 3 and max(deviations) > split:
                n = np.argmax(deviations)
                centres[n : n + 1] = centres[n] - deviations[n], centres[n] + deviations[n]
            elif gaps and min(gaps) < merge:
                n = np.argmin(gaps)
                centres[n : n + 2] = [np.concatenate(clusters[n : n + 2]).mean()]
        labels = abs(values[:, None] - centres).argmin(axis=1)
        own = labels == labels[4]
        isolated = own.sum() <= 2 or (own.sum() == 3 and not np.array_equal(own, own[::-1]))
        result[at] = np.median(values if isolated else values[own])
    return result


def equalize(image):
    share = np.searchsorted(np.sort(image, axis=None), image, side="right") / image.size
    return float(image.min()) + (float(image.max()) - float(image.min())) * share


def wavelet_enhance(image, gains, wavelet, threshold):
    coefficients = pywt.wavedecn(image.astype(float), wavelet, level=len(gains))
    for details, gain in zip(coefficients[:0:-1], gains, strict=True):
        for band in details.values():
            t = np.clip(abs(band) / threshold - 1, 0, 1) if threshold else 1
            band *= 1 + (gain - 1) * (3 * t**2 - 2 * t**3)
    return pywt.waverecn(coefficients, wavelet)[tuple(map(slice, image.shape))]


def morphology(first, scales, spacing):
    """The filter, with its weights taken from `first`."""
    offsets = np.indices((2 * scales + 1,) * first.ndim) - scales
    distances = sum((axis * step) ** 2 for axis, step in zip(offsets, spacing, strict=True))
    disks = [distances <= radius**2 for radius in range(1, scales + 1)]
    fits = np.array([(ndimage.grey_opening(first, footprint=disk) == first).sum() for disk in disks])
    return lambda image: sum(
        weight * ndimage.grey_opening(ndimage.grey_closing(image, footprint=disk), footprint=disk)
        for weight, disk in zip(fits / fits.sum(), disks, strict=True)
    )


def diffusion_steps(image, guide_of, kappa, time_step, spacing, conductance="exponential"):
    image = image.astype(float)
    for _ in range(1000):  # More than any test takes.
        guide, change = guide_of(image), 0
        for axis, step in enumerate(spacing):
            x = (np.diff(guide, axis=axis) / step / kappa) ** 2
            flux = (
                (np.exp(-x) if conductance == "exponential" else 1 / (1 + x))
                * np.diff(image, axis=axis)
                / step
            )
            change += np.diff(flux, axis=axis, prepend=0, append=0) / step
        image = image + time_step * change
        yield image


def cosine_shrink(image, sigma, pilot=None, spectrum=1.0, keep_mean=True):
    def windows(array):
        return sliding_window_view(np.pad(np.broadcast_to(array, image.shape), 7, "symmetric"), (8, 8))

    def transform(array):
        return fft.dctn(windows(array).astype(float), axes=(2, 3), norm="ortho")

    coefficients, noise = transform(image), windows(sigma)[..., 4:5, 4:5] ** 2 * spectrum
    if pilot is None:
        gains = (coefficients**2 > 2.7**2 * noise).astype(float)
    else:
        gains = transform(pilot) ** 2 / (transform(pilot) ** 2 + noise)
    if keep_mean:
        gains[..., 0, 0] = 1
    patches = fft.idctn(coefficients * gains, axes=(2, 3), norm="ortho")
    sums, weights = np.zeros((2, image.shape[0] + 14, image.shape[1] + 14))
    for y, x in np.ndindex(patches.shape[:2]):
        weight = 1 / ((gains[y, x] ** 2).sum() + (0 if keep_mean else 1))
        sums[y : y + 8, x : x + 8] += weight * patches[y, x]
        weights[y : y + 8, x : x + 8] += weight
    return (sums / weights)[7:-7, 7:-7]


def cosine_shrink_volume(volume, sigma, pilot, spectrum, across):
    sums, counts = np.zeros(volume.shape), np.zeros((len(volume), 1, 1))
    for z in sorted({*range(0, len(volume) - 4, 2), len(volume) - 4}):
        pictures, guides = (
            fft.dct(a[z : z + 4].astype(float), axis=0, norm="ortho") for a in (volume, pilot)
        )
        shrunk = [
            cosine_shrink(pictures[k], sigma, guides[k], spectrum * across[k], k == 0) for k in range(4)
        ]
        sums[z : z + 4] += fft.idct(shrunk, axis=0, norm="ortho")
        counts[z : z + 4] += 1
    return sums / counts


def patch_groups(noisy, pilot, variance, covariances, cells, grouping, skip=None):
    """NaN where no group reaches."""
    patch, step, reach, most, fewest, spread = grouping
    pilots, patches = (sliding_window_view(volume.astype(float), patch) for volume in (pilot, noisy))
    counts, size = pilots.shape[:3], np.prod(patch)
    taper = np.einsum("i,j,k", *(np.kaiser(length, 2) for length in patch))
    sums, weights, grouped = np.zeros(noisy.shape), np.zeros(noisy.shape), set()
    grid = product(*(sorted({*range(0, n, by), n - 1}) for n, by in zip(counts, step, strict=True)))
    # Even bands of rows go first, and the order decides which patches are in a group already.
    band = 2 * reach[1] + patch[1]
    for z, y, x in sorted(grid, key=lambda at: (at[1] // band % 2, at[1] // band)):
        centre = z + patch[0] // 2, y + patch[1] // 2, x + patch[2] // 2
        if (z, y, x) in grouped or (skip is not None and skip[centre]):
            continue
        left = max(0, min(x - reach[2], counts[2] - 2 * reach[2]))
        window = product(
            range(max(0, z - reach[0]), min(counts[0], z + reach[0] + 1)),
            range(max(0, y - reach[1]), min(counts[1], y + reach[1] + 1)),
            range(left, left + 2 * reach[2]),
        )
        distances = {at: np.mean((pilots[at] - pilots[z, y, x]) ** 2) for at in window}
        alike = sum(distance < 0.5 * variance[centre] for distance in distances.values())
        group = sorted(distances, key=distances.get)[: min(max(alike, fewest), most)]
        guides = np.array([pilots[at].ravel() for at in group])
        noise = variance[centre] * covariances[cells[centre[0], centre[1] // 8, centre[2] // 8]]
        signal = np.cov(guides.T, bias=True)
        gain = signal @ np.linalg.inv(signal + noise)
        for at in group:
            estimate = guides.mean(axis=0) + gain @ (patches[at].reshape(size) - guides.mean(axis=0))
            where = tuple(slice(start, start + length) for start, length in zip(at, patch, strict=True))
            sums[where] += taper * estimate.reshape(patch)
            weights[where] += taper
        near = list(product([0], *[range(-spread, spread + 1)] * 2))
        grouped.update(tuple(np.add(at, offset).tolist()) for at in group for offset in near)
    return sums / np.where(weights, weights, np.nan)


def nl_means(image, sigma, size, distance):
    guide = np.reshape(
        [cosine_shrink(plane, sigma) for plane in image.reshape(-1, *image.shape[-2:])], image.shape
    )
    margin, axes = distance + size // 2, tuple(range(image.ndim))
    guide, values = np.pad(guide, margin, "symmetric"), np.pad(image, margin, "symmetric")
    sums = weights = 0
    for shift in product(range(-distance, distance + 1), repeat=image.ndim):
        squares = (guide - np.roll(guide, shift, axes)) ** 2
        weight = np.exp(-(0.7 * squares + 0.3 * ndimage.uniform_filter(squares, size)) / (0.7 * sigma) ** 2)
        sums, weights = sums + weight * np.roll(values, shift, axes), weights + weight
    return (sums / weights)[(slice(margin, -margin),) * image.ndim]
