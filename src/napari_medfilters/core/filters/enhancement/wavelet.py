"""Wavelet enhancement."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.declare import OptionValues, declare
from ...engine.dtypes import float_dtype, store_volume
from ...engine.frames import Frame, Plan
from ...engine.layouts import Shape
from ...engine.monitor import Report, share
from ...engine.options import IMAGE_UNITS, Choice, Number
from ...engine.padding import padding_limit
from ...engine.runner import run
from ...engine.threads import parallel_map
from ...noise.volume_noise import SURROUNDINGS, model_volume_noise

_THRESHOLD_SIGMAS = 2.0
_STRIP_PIXELS = 1 << 19  # Transformed at a time, so that threads share the work and cancelling is quick.


class Wavelet(Choice):
    """Offers the usual wavelets, and accepts every discrete one that PyWavelets has."""

    def check(self, name: str, value: Any) -> str:
        import pywt

        if value not in pywt.wavelist(kind="discrete"):
            raise ValueError(
                f"{name} must name a discrete wavelet, such as {', '.join(self.choices)}; got {value!r}"
            )
        return value


def _check_options(options: OptionValues, _: Shape) -> None:
    _gains(options["gain"], options["levels"])


@declare("Wavelet enhancement", check_together=_check_options)
def wavelet_enhance(
    image: ImageLike,
    gain: Annotated[float | Sequence[float], Number(0, 100, several=True)] = 1.5,
    wavelet: Annotated[
        str, Wavelet(("sym4", "sym8", "haar", "db2", "db4", "coif2", "bior4.4"), advanced=True)
    ] = "sym4",
    levels: Annotated[int, Number(1, 10, whole=True)] = 3,
    threshold: Annotated[float | None, Number(unit=IMAGE_UNITS, suggested=20)] = None,
    *,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Sharpen detail without amplifying noise, by scaling the wavelet coefficients that exceed it.

    A detail coefficient keeps gain 1 up to `threshold`, and rises smoothly to the full `gain` at twice that.

    Parameters
    ----------
    {image}
    gain : float or sequence of float
        For detail coefficients: one number, or one for each level, finest first. 1 changes nothing.
    wavelet : str
        A discrete wavelet of PyWavelets.
    levels : int
        How many scales to enhance. Each reaches detail twice as coarse as the one before.
    threshold : float, optional
        By default twice the estimated noise. 0 is the paper's fixed gain, which amplifies noise too.
    {axes}
    {mask}

    {returns}

    References
    ----------
    Sun and Zhang 2005, "The study on methods of CT image enhancement"

    Examples
    --------
    >>> mf.wavelet_enhance(np.array([[10, 20]]), 2, "haar", levels=1, threshold=0)
    array([[ 5, 25]])
    """
    import pywt

    gains = _gains(gain, levels)
    reach = (pywt.Wavelet(wavelet).dec_len - 1) * (2**levels - 1)
    if threshold is None:
        reach = max(reach, SURROUNDINGS)
    plan = Plan(partial(_enhance, gains, wavelet, threshold), reach, align=2**levels, clips_outliers=True)
    return run(plan, image, axes, mask)


def _gains(gain: float | Sequence[float], levels: int) -> tuple[float, ...]:
    """One for each level."""
    if not isinstance(gain, Sequence):
        return (gain,) * levels
    if len(gain) != levels:
        raise ValueError(f"gain must be one number, or one for each of the {levels} levels; got {len(gain)}")
    return tuple(gain)


def _enhance(gains: tuple[float, ...], wavelet: str, threshold: float | None, frame: Frame) -> Report:
    padding = None
    if threshold is None:
        padding = padding_limit(frame.whole)
        threshold = _THRESHOLD_SIGMAS * model_volume_noise(frame).sigma
    image = frame.image.astype(float_dtype(frame.image.dtype))
    image -= image.flat[0]  # A constant then has no detail at all, not even from rounding.
    if padding is not None:  # Or the scan circle's rim, the strongest edge of all, would ring.
        np.maximum(image, padding - float(frame.image.flat[0]), out=image)
    extra = _extra_detail(image, gains, wavelet, threshold, axes=tuple(range(3 - frame.ndim, 3)))
    if padding is not None:
        extra[frame.image <= padding] = 0
    extra += frame.image
    store_volume(extra, frame.out)
    return {"threshold": threshold}


def _extra_detail(
    image: NDArray, gains: tuple[float, ...], wavelet: str, threshold: float, axes: tuple[int, ...]
) -> NDArray:
    """Rebuild only what the gains add, so gain 1 returns the input exactly."""
    import pywt

    def decompose(strip: NDArray, axis: int) -> tuple[NDArray, ...]:
        return pywt.dwt(strip, wavelet, "symmetric", axis)

    def rebuild(low: NDArray, high: NDArray, axis: int) -> tuple[NDArray, ...]:
        return (pywt.idwt(low, high, wavelet, "symmetric", axis),)

    def amplify(details: NDArray, axis: int) -> tuple[NDArray, ...]:
        extra = details * (gains[0] - 1)
        if threshold:
            rise = np.clip(abs(details) / threshold - 1, 0, 1)
            extra *= rise * rise * (3 - 2 * rise)
        return (extra,)

    bands = [image]
    for axis in axes:
        bands = [half for band in bands for half in _by_strips(decompose, axis, band)]

    # The first band is the approximation, which holds the coarser levels. The others are this level's detail.
    for number in range(1, len(bands)):
        (bands[number],) = _by_strips(amplify, 2, bands[number])
    with share(0.3):
        if len(gains) > 1:
            bands[0] = _extra_detail(bands[0], gains[1:], wavelet, threshold, axes)
        else:
            bands[0] = np.zeros_like(bands[0])

    for axis in reversed(axes):
        original_size = [slice(None)] * 3
        original_size[axis] = slice(image.shape[axis])
        joined = []
        for low, high in zip(bands[0::2], bands[1::2], strict=True):
            (band,) = _by_strips(rebuild, axis, low, high)
            joined.append(band[tuple(original_size)])
        bands = joined
    return np.ascontiguousarray(bands[0])


def _by_strips(transform: Callable[..., tuple[NDArray, ...]], axis: int, *arrays: NDArray) -> list[NDArray]:
    """Apply a transform along `axis` to strips that are cut across another."""
    across = 1 if axis == 2 else 2
    count = min(arrays[0].shape[across], math.ceil(arrays[0].size / _STRIP_PIXELS))
    strips = [np.array_split(array, count, across) for array in arrays]

    def transform_strip(number: int) -> tuple[NDArray, ...]:
        inputs = [parts[number] for parts in strips]
        return transform(*inputs, axis)

    with share(0.08):
        results = parallel_map(transform_strip, range(count))
    return [np.concatenate(parts, across) for parts in zip(*results, strict=True)]
