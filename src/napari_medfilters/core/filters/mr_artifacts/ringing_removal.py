"""Removal of Gibbs ringing: give each axis its share of the spectrum, and unring that share along it."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np
import scipy
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike, as_image
from ...engine.axes_and_masks import Axes, filter_axes
from ...engine.declare import declare
from ...engine.frames import Frame, Plan
from ...engine.image_kinds import MR_MAGNITUDES
from ...engine.monitor import Report, checkpoint, share
from ...engine.options import Number
from ...engine.runner import run
from ...engine.value_ranges import UnitScale
from .subvoxel_shifts import WINDOW, unring_axis
from .zero_filling import MOST_ZERO_FILLING, acquired_samples

_FEWEST_SAMPLES = 2 * WINDOW + 2  # Derived: on a shorter line, the windows on both sides would overlap.
_NEARLY_ZERO = 1e-6  # Where all axes are at their cutoff, they get equal shares instead of 0 / 0.


@declare("Remove ringing", suits=MR_MAGNITUDES)
def remove_ringing(
    image: ImageLike,
    *,
    zero_filling: Annotated[
        float | Sequence[float] | None, Number(1, MOST_ZERO_FILLING, several=True, suggested=2)
    ] = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Remove the ripples beside sharp edges in an MR image (Gibbs ringing), by sub-voxel shifts.

    Use it before any cropping, resampling or motion correction. The wider ripples that partial Fourier
    adds are not removed.

    Parameters
    ----------
    {image}
    zero_filling : float or sequence of float, optional
        The image's size over the acquired matrix, for all axes or for each: 1 if the scanner did not
        interpolate, 2 if it doubled the size. By default it is found from the spectrum.
    axes : tuple of int, optional
        The axes that were Fourier encoded: by default the plane of the slices. Give all three for a 3-D
        acquisition.
    {mask}

    {returns}

    Notes
    -----
    Borders wrap around, as they do in MR. A `Monitor` receives the factor for each axis as ``zero_filled``.

    References
    ----------
    Kellner et al. 2016, doi:10.1002/mrm.26054 (sub-voxel shifts)

    Examples
    --------
    >>> line = np.fft.irfft(np.fft.rfft(np.repeat([0, 100, 0], [203, 400, 197]))[:32], 64) * 64 / 800
    >>> ringing = np.tile(line, (64, 1))
    >>> round(float(ringing.max())), round(float(mf.remove_ringing(ringing).max()))
    (107, 101)
    """
    image = as_image(image)
    count = len(filter_axes(axes, image.shape))
    factors = (zero_filling,) * count if isinstance(zero_filling, float) else zero_filling
    if factors is not None and len(factors) != count:
        raise ValueError(
            f"zero_filling must be one number, or one for each of the {count} axes, got {factors}"
        )
    plan = Plan(partial(_unring, factors), reach=max(image.shape), clips_outliers=True)
    return run(plan, image, axes, mask)


def _unring(factors: Sequence[float] | None, frame: Frame) -> Report:
    image = frame.image
    if frame.outliers is not None:  # Even a clipped one would ring along its whole row and column.
        image = np.where(frame.outliers, scipy.ndimage.median_filter(image, (1, 3, 3)), image)
    scale, axes = UnitScale(image), range(3 - frame.ndim, 3)
    values = scale.of(image)
    acquired = {
        axis: round(image.shape[axis] / factors[axis - 3]) if factors else acquired_samples(values, axis)
        for axis in axes
    }
    if long_enough := {axis: count for axis, count in acquired.items() if count >= _FEWEST_SAMPLES}:
        values = _unring_axes(values, long_enough)
    scale.store(values, frame.out)
    if scale.low >= 0:  # A magnitude image stays free of negative values.
        np.maximum(frame.out, 0, out=frame.out)
    return {"zero_filled": tuple(image.shape[axis] / max(acquired[axis], 1) for axis in axes)}


def _unring_axes(values: NDArray, acquired: dict[int, int]) -> NDArray:
    """Kellner's weighting filters, for any number of axes: each gets the frequencies near its own cutoff."""
    axes = list(acquired)
    spectrum, nearness = scipy.fft.rfftn(values, axes=axes), {}
    for axis, count in acquired.items():
        length = values.shape[axis]
        cycles = scipy.fft.fftfreq(length, 1 / length)[: spectrum.shape[axis]]
        weights = 1 / (1 + np.cos(2 * np.pi * cycles / count) + _NEARLY_ZERO)
        nearness[axis] = weights.astype(np.float32).reshape(-1, *(1,) * (2 - axis))
    spectrum /= sum(nearness.values())
    result = np.zeros_like(values)
    for done, axis in enumerate(axes):
        checkpoint()
        part = scipy.fft.irfftn(spectrum * nearness[axis], [values.shape[each] for each in axes], axes)
        with share(1 / (len(axes) - done)):
            result += unring_axis(part, axis, acquired[axis])
    return result
