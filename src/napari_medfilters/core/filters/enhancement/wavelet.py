"""Wavelet enhancement."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.declare import declare
from ...engine.dtypes import float_dtype, store_volume
from ...engine.frames import Frame, Plan
from ...engine.monitor import Report, share
from ...engine.options import IMAGE_UNITS, Choice, Number
from ...engine.padding import padding_limit
from ...engine.runner import run
from ...engine.threads import parallel_map
from ...noise.noise_model import SURROUNDINGS, model_volume_noise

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


@declare("Wavelet enhancement")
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

    gains = tuple(gain) if isinstance(gain, Sequence) else (gain,) * levels
    if len(gains) != levels:
        raise ValueError(f"gain must be one number, or one for each of the {levels} levels; got {len(gains)}")
    reach = (pywt.Wavelet(wavelet).dec_len - 1) * (2**levels - 1)
    if threshold is None:
        reach = max(reach, SURROUNDINGS)
    plan = Plan(partial(_enhance, gains, wavelet, threshold), reach, align=2**levels, clips_outliers=True)
    return run(plan, image, axes, mask)


def _enhance(gains: tuple[float, ...], wavelet: str, threshold: float | None, frame: Frame) -> Report:
    limit = padding_limit(frame.whole) if threshold is None else None
    if threshold is None:
        threshold = _THRESHOLD_SIGMAS * model_volume_noise(frame).sigma
    image = frame.image.astype(float_dtype(frame.image.dtype))
    image -= image.flat[0]  # A constant then has no detail at all, not even from rounding.
    if limit is not None:  # Or the scan circle's rim, the strongest edge of all, would ring.
        np.maximum(image, limit - float(frame.image.flat[0]), out=image)
    extra = _extra_detail(image, gains, wavelet, threshold, tuple(range(3 - frame.ndim, 3)))
    if limit is not None:
        extra[frame.image <= limit] = 0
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
        rise = np.clip(abs(details) / threshold - 1, 0, 1) if threshold else 1
        return (details * (gains[0] - 1) * (rise * rise * (3 - 2 * rise)),)

    bands = [image]
    for axis in axes:
        bands = [half for band in bands for half in _by_strips(decompose, axis, band)]
    bands[1:] = [_by_strips(amplify, 2, band)[0] for band in bands[1:]]
    with share(0.3):
        bands[0] = _extra_detail(bands[0], gains[1:], wavelet, threshold, axes) if gains[1:] else 0 * bands[0]
    for axis in reversed(axes):
        cut = (*[slice(None)] * axis, slice(image.shape[axis]))
        bands = [
            _by_strips(rebuild, axis, *pair)[0][cut] for pair in zip(bands[::2], bands[1::2], strict=True)
        ]
    return np.ascontiguousarray(bands[0])


def _by_strips(transform: Callable[..., tuple[NDArray, ...]], axis: int, *arrays: NDArray) -> list[NDArray]:
    """Apply a transform along `axis` to strips that are cut across another."""
    across = 1 if axis == 2 else 2
    count = min(arrays[0].shape[across], -(-arrays[0].size // _STRIP_PIXELS))
    strips = list(zip(*(np.array_split(array, count, across) for array in arrays), strict=True))
    with share(0.08):
        results = parallel_map(lambda strip: transform(*strip, axis), strips)
    return [np.concatenate(parts, across) for parts in zip(*results, strict=True)]
