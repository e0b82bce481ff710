"""Choose K, take steps, and decide when to stop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...engine.dtypes import float_dtype, store_volume
from ...engine.frames import Frame
from ...engine.monitor import Report, share
from ...engine.padding import unpadded_pixels
from ...engine.threads import parallel_map
from ...engine.tiles import read_only
from ...engine.value_ranges import value_range
from ..denoising.auto_denoise import quick_estimate
from .edge_threshold import gradient_percentile
from .explicit_step import StepConstants, take_step
from .fused_steps import take_steps

# Given the image, the buffer to fill and one to spare, returns the guide.
Guide = Callable[[NDArray, NDArray, NDArray], NDArray]
# Given the input, the spacing and the valid pixels.
GuideMaker = Callable[[NDArray, Sequence[float], NDArray | None], Guide]

_PILOT_PLANES = 8
_RSNR_TOLERANCE = 0.01
_STALLED = 0.002  # A step that brings the squared distance to the pilot down by less is the last.


@dataclass(frozen=True)
class DiffusionSettings:
    iterations: int | None
    kappa: float | None
    conductance: str
    stop: str
    percentile: float
    time_step: float
    max_iterations: int
    spacing: tuple[float, ...]


def diffuse(settings: DiffusionSettings, make_guide: GuideMaker | None, frame: Frame) -> Report:
    valid = unpadded_pixels(frame)
    low, high = value_range(frame.image, valid)
    automatic = settings.iterations is None and settings.stop == "auto" and low < high
    with share(0.4 if automatic else 0):
        pilot = _pilot(frame) if automatic else {}
    noiseless = automatic and all(np.array_equal(plane, frame.image[z]) for z, plane in pilot.items())
    kappa, curve = settings.kappa or 0.0, list[float]()

    def constants_for(guide: NDArray) -> StepConstants:
        nonlocal kappa
        kappa = kappa or gradient_percentile(guide, frame, valid, settings.spacing, settings.percentile)
        kappa = kappa or 1e-6 * (high - low)
        rational, real = settings.conductance == "rational", float_dtype(frame.image.dtype).type
        return StepConstants.of(kappa, settings.time_step, settings.spacing, rational, (low, high), real)

    if low == high or noiseless or settings.iterations == 0:
        frame.out[...] = frame.image
    elif settings.iterations and not make_guide and len(frame.image) == 1:
        curve = take_steps(constants_for(frame.image), frame.image, settings.iterations, valid, frame.out)
    else:
        curve = _step_by_step(settings, make_guide, constants_for, frame, valid, pilot)
    return {"kappa": kappa, "iterations": len(curve), "rsnr": tuple(curve), "time_step": settings.time_step}


def _step_by_step(
    settings: DiffusionSettings,
    make_guide: GuideMaker | None,
    constants_for: Callable[[NDArray], StepConstants],
    frame: Frame,
    valid: NDArray | None,
    pilot: dict[int, NDArray],
) -> list[float]:
    """Fill `frame.out`. Returns the RSNR of every step."""
    old = frame.image.astype(float_dtype(frame.image.dtype), copy=False)
    with share(0.03):
        guide_of = make_guide(old, settings.spacing, valid) if make_guide else None
    most = settings.iterations or settings.max_iterations
    # The input is never written, and the output serves as one of two buffers: the last, if that is known.
    buffers = [frame.out, np.empty_like(old)] if old is frame.image else [np.empty_like(old), old]
    if old is frame.image and most % 2 == 0:
        buffers.reverse()
    guide = np.empty_like(old) if guide_of else old
    closest, curve = math.inf, list[float]()
    for step in range(most):
        new = buffers[step % 2]
        with share(1 / (most - step) if settings.iterations else 0.1):
            with share(0.7 if guide_of else 0):
                guide = guide_of(old, guide, new) if guide_of else old
            rsnr, distance = take_step(constants_for(guide), old, guide, new, valid, pilot)
        if pilot and distance > closest:
            break  # The step before was better.
        old = new
        curve.append(rsnr)
        finished = distance >= (1 - _STALLED) * closest if pilot else _rsnr_converged(curve)
        if finished and not settings.iterations:
            break
        closest = distance
    if old is not frame.out:
        store_volume(old, frame.out)
    return curve


def _rsnr_converged(curve: list[float]) -> bool:
    """Wu and Chen's stopping rule: the RSNR changed by at most 1 % of itself."""
    if math.isinf(curve[-1]):
        return True
    return len(curve) > 1 and abs(curve[-1] - curve[-2]) <= _RSNR_TOLERANCE * abs(curve[-2])


def _pilot(frame: Frame) -> dict[int, NDArray]:
    """A quick estimate of the clean image. The step that comes closest to it is about the best one.

    A few planes stand for a volume, which saves time and a copy of it.
    """
    planes = (
        np.arange(len(frame.image)) if frame.valid is None else np.flatnonzero(frame.valid.any(axis=(1, 2)))
    )
    chosen = [int(part[len(part) // 2]) for part in np.array_split(planes, min(len(planes), _PILOT_PLANES))]

    def estimate_plane(z: int) -> NDArray:
        return read_only(quick_estimate(frame.plane(z))[0])

    return dict(zip(chosen, parallel_map(estimate_plane, chosen), strict=True))
