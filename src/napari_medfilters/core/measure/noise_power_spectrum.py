"""The noise power spectrum of a uniform region."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..engine.arrays import Image, ImageLike
from ..engine.axes_and_masks import Spacing, bounding_box
from .tissue import PixelSize, fitting_windows, pixel_size, slices_of, smoothed

_SIDES = 128, 64, 48, 32, 24, 16  # Of the squares, in pixels. Larger ones resolve finer frequencies.
_ENOUGH_SQUARES = 9
_ENOUGH_COVERED = 0.6  # Of what the smallest squares reach.
_MOST_PIXELS = 1 << 24  # Of a stack. More slices than that holds would not change the average.
_EDGE_SLOPE = 5  # Times the median slope. Gaussian noise passes that once in 30 million pixels.
# For each smoothing in pixels, the share of the slopes' energy that may be so steep. What a denoiser
# leaves of noise is a few fine specks, and that must still pass.
_MOST_STEEP = {1: 0.6, 2.5: 0.25}
_TRENDS = 6  # The terms of a quadratic.
_MOST_LOST = 0.08  # Of the variance, which is 4 % of sigma.
TOO_COARSE = (
    "the region is too small for so coarse a noise, so sigma is too low and the peak too high. "
    "Choose a larger one"
)


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """What `noise_spectrum` found. Without a spacing, read pixels for mm.

    Attributes
    ----------
    frequency : array
        In 1/mm, from 0 to the Nyquist frequency.
    power : array
        The mean of `power_2d` on a ring at each frequency.
    power_2d : array
        In the image's units² · mm², with frequency 0 in the middle, as `numpy.fft.fftshift` puts it.
    sigma : float
        The noise's standard deviation: the root of `power_2d`'s integral over both frequencies.
    peak_frequency : float
        Where `power`, lightly smoothed, is highest. Coarser grain has a lower peak.
    """

    frequency: NDArray
    power: NDArray
    power_2d: NDArray
    sigma: float
    peak_frequency: float


def noise_spectrum(
    image: ImageLike, mask: ImageLike | None = None, *, spacing: Spacing = None
) -> NoiseSpectrum:
    """The noise power spectrum of a uniform region: how much noise there is, and how coarse its grain.

    The region is covered with overlapping squares. Each loses its quadratic trend, and their spectra are
    averaged. A region that holds edges, or is too small for the noise's grain, is refused.

    Parameters
    ----------
    image : array
        A slice, or a stack of them along the first axes, which are averaged.
    mask : array of bool, optional
        The uniform region; by default all. It must have room for a square of 16x16 pixels.
    spacing : sequence of float, optional
        Pixel size in mm along the image's last axes.

    References
    ----------
    Samei et al. 2019, doi:10.1002/mp.13763 (AAPM TG-233)

    Examples
    --------
    >>> white = np.random.default_rng(0).normal(0, 10, (256, 256))
    >>> found = mf.noise_spectrum(white, spacing=(0.5, 0.5))
    >>> round(found.sigma), round(found.power_2d.mean()), float(found.frequency[-1])
    (10, 25, 1.0)
    """
    spectrum = uniform_spectrum(image, mask, spacing)
    if is_too_coarse(spectrum):
        raise ValueError(TOO_COARSE)
    return spectrum


def uniform_spectrum(image: ImageLike, mask: ImageLike | None, spacing: Spacing) -> NoiseSpectrum:
    size = pixel_size(spacing)
    planes, regions = _cut_out(image, mask)
    squares = _detrended_squares(planes, regions)
    _check_uniform(planes, regions)
    return _spectrum_of(squares, size)


def is_too_coarse(spectrum: NoiseSpectrum) -> bool:
    """Whether detrending removed much of the noise. Each term takes about the power of a low frequency."""
    return bool(_TRENDS * spectrum.power[1:3].max() > _MOST_LOST * spectrum.power_2d.sum())


def unchecked_spectrum(image: Image, mask: Image, spacing: Spacing) -> NoiseSpectrum:
    """The spectrum without the check for uniformity, for a filter's result on a uniform input."""
    planes, regions = _cut_out(image, mask)
    return _spectrum_of(_detrended_squares(planes, regions), pixel_size(spacing))


def _cut_out(image: ImageLike, mask: ImageLike | None) -> tuple[list[NDArray], list[NDArray]]:
    """The box around the region in each slice, and the region within that box."""
    planes = []
    regions = []
    for plane, region in slices_of(image, mask):
        box = bounding_box(region, margin=0)
        if box is not None:
            planes.append(np.where(region[box], plane[box], 0))
            regions.append(region[box])
        if sum(each.size for each in planes) > _MOST_PIXELS:
            break
    return planes, regions


def _detrended_squares(planes: Sequence[NDArray], regions: Sequence[NDArray]) -> NDArray:
    side, corners = _cover(regions)
    of_each_plane = []
    for plane, places in zip(planes, corners, strict=True):
        if len(places):
            rows, columns = places.T
            of_each_plane.append(sliding_window_view(plane, (side, side))[rows, columns])
    squares = np.concatenate(of_each_plane)
    values = squares.reshape(len(squares), -1)
    values -= values[:, :1].copy()  # So that a constant leaves exactly nothing.
    values -= (values @ _trends(side)) @ _trends(side).T
    return squares


def _spectrum_of(squares: NDArray, size: PixelSize) -> NoiseSpectrum:
    side = squares.shape[-1]
    energy = sum(abs(fft.fft2(square)) ** 2 for square in squares)
    power_2d = fft.fftshift(energy) * (size[0] * size[1] / squares.size)

    step = 1 / (side * max(size))
    down = fft.fftshift(fft.fftfreq(side, size[0]))
    across = fft.fftshift(fft.fftfreq(side, size[1]))
    rings = np.rint(np.hypot(down[:, None], across) / step).astype(int).ravel()
    up_to_nyquist = side // 2 + 1
    sums = np.bincount(rings, power_2d.ravel())[:up_to_nyquist]
    counts = np.bincount(rings)[:up_to_nyquist].astype(float)
    smooth_power = ndimage.gaussian_filter1d(sums, side / 64) / ndimage.gaussian_filter1d(counts, side / 64)
    return NoiseSpectrum(
        frequency=step * np.arange(len(sums)),
        power=sums / counts,
        power_2d=power_2d,
        sigma=float(np.sqrt(np.mean(squares**2))),
        peak_frequency=step * _peak(smooth_power),
    )


def _cover(regions: Sequence[NDArray]) -> tuple[int, list[NDArray]]:
    """The largest side of which enough squares fit, and those squares' corners in each slice."""
    smallest = [_corners(region, _SIDES[-1]) for region in regions]
    if not any(map(len, smallest)):
        count = sum(int(region.sum()) for region in regions)
        raise ValueError(
            f"the region is too small for a spectrum: a square of {_SIDES[-1]}x{_SIDES[-1]} pixels must fit "
            f"into it, and none fits into its {count} finite pixels"
        )
    reachable = _covered(regions, smallest, _SIDES[-1])
    for side in _SIDES[:-1]:
        corners = [_corners(region, side) for region in regions]
        is_many = sum(map(len, corners)) >= _ENOUGH_SQUARES
        if is_many and _covered(regions, corners, side) >= _ENOUGH_COVERED * reachable:
            return side, corners
    return _SIDES[-1], smallest


def _corners(region: NDArray, side: int) -> NDArray:
    """The corners of squares that fit into the region, about half a side apart."""
    fitting = np.argwhere(fitting_windows(region, (side, side)))
    if not len(fitting):
        return fitting
    cell_rows, cell_columns = ((fitting - fitting.min(axis=0)) // (side // 2)).T
    _, first_in_each_cell = np.unique(cell_rows * region.shape[1] + cell_columns, return_index=True)
    return fitting[first_in_each_cell]


def _covered(regions: Sequence[NDArray], corners: Sequence[NDArray], side: int) -> int:
    count = 0
    for region, places in zip(regions, corners, strict=True):
        covered = np.zeros_like(region)
        for y, x in places:
            covered[y : y + side, x : x + side] = True
        count += int(covered.sum())
    return count


@cache
def _trends(side: int) -> NDArray:
    """An orthonormal basis of the polynomials up to the second degree."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j].reshape(2, -1)
    terms = np.stack([np.ones_like(x), y, x, y * y, x * y, x * x], axis=1)
    return np.linalg.qr(terms).Q


def _check_uniform(planes: Sequence[NDArray], regions: Sequence[NDArray]) -> None:
    """Refuse a region with structure: a few gradients that are far steeper than those of its noise."""
    for width, most in _MOST_STEEP.items():
        energy = np.concatenate(
            [_slope_energy(plane, region, width) for plane, region in zip(planes, regions, strict=True)]
        )
        is_steep = energy > _EDGE_SLOPE**2 * np.median(energy)
        if energy[is_steep].sum() > most * energy.sum():
            raise ValueError(
                "the region is not uniform: it holds edges or spots, which would count as noise. "
                "Choose one inside a single material"
            )


def _slope_energy(plane: NDArray, region: NDArray, width: float) -> NDArray:
    """The squared gradient of the smoothed region, away from its rim and less its overall tilt."""
    inner = ndimage.minimum_filter(region, 2 * round(2 * width) + 1, mode="constant")
    if not inner.any():
        return np.empty(0)
    level = np.where(region, plane - plane[inner][0], 0)  # So that a constant has exactly no slope.
    smooth = smoothed(level, width) / np.maximum(smoothed(region.astype(float), width), 1e-9)
    down, across = (part[inner] - np.median(part[inner]) for part in np.gradient(smooth))
    return down**2 + across**2


def _peak(values: NDArray) -> float:
    """The position of the maximum, interpolated between samples by a parabola."""
    at = int(np.argmax(values))
    if not 0 < at < len(values) - 1:
        return float(at)
    before, top, after = values[at - 1 : at + 2]
    return at + float(0.5 * (before - after) / (before - 2 * top + after))
