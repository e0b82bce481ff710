"""Choose K, take steps, and decide when to stop."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ...engine.dtypes import float_dtype, store_volume
from ...engine.frames import Frame
from ...engine.monitor import Report, share
from ...engine.padding import padding_limit, unpadded_pixels
from ...engine.threads import parallel_map
from ...engine.tiles import read_only
from ...engine.value_ranges import value_range
from ..denoising.auto_denoise import quick_estimate
from .explicit_step import StepConstants, take_step, take_steps

# Given the image, the buffer to fill and one to spare, returns the guide.
Guide = Callable[[NDArray, NDArray, NDArray], NDArray]
# Given the input, the spacing and the valid pixels.
GuideMaker = Callable[[NDArray, Sequence[float], NDArray | None], Guide]

_PILOT_PLANES = 8
_RSNR_TOLERANCE = 0.01
_STALLED = 0.002  # A step that brings the squared distance to the pilot down by less is the last.
_MOST_PIXELS = 1 << 17  # For K. Larger images give evenly spaced rows.
_RIM = 4  # Pixels by which a guide smears the scan circle's rim inwards.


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
    diffusion = _Diffusion(settings, frame)
    curve = diffusion.run(make_guide)
    return {
        "kappa": diffusion.kappa,
        "iterations": len(curve),
        "rsnr": tuple(curve),
        "time_step": settings.time_step,
    }


class _Diffusion:
    """The diffusion of one frame."""

    def __init__(self, settings: DiffusionSettings, frame: Frame) -> None:
        self.settings = settings
        self.frame = frame
        self.valid = unpadded_pixels(frame)
        self.low, self.high = value_range(frame.image, self.valid)
        self.dtype = float_dtype(frame.image.dtype)
        self.kappa = settings.kappa or 0.0  # An automatic one is set by the first guide.

    def run(self, make_guide: GuideMaker | None) -> list[float]:
        """Fill the frame's output. Returns the RSNR of every step."""
        frame = self.frame
        iterations = self.settings.iterations
        has_work = self.low != self.high and iterations != 0
        pilot = {}
        if has_work and iterations is None and self.settings.stop == "auto":
            with share(0.4):
                pilot = _pilot(frame)
            has_work = any(not np.array_equal(plane, frame.image[z]) for z, plane in pilot.items())
        if not has_work:
            frame.out[...] = frame.image
            return []
        if iterations and make_guide is None and len(frame.image) == 1:
            return take_steps(self._constants(frame.image), frame.image, iterations, self.valid, frame.out)
        return self._step_by_step(make_guide, pilot)

    def _step_by_step(self, make_guide: GuideMaker | None, pilot: dict[int, NDArray]) -> list[float]:
        settings = self.settings
        stops_itself = settings.iterations is None
        most_steps = settings.iterations or settings.max_iterations
        old = self.frame.image.astype(self.dtype, copy=False)
        with share(0.03):
            guide_of = make_guide(old, settings.spacing, self.valid) if make_guide else None
        buffers = self._buffers(old, most_steps)
        if guide_of:
            guide = np.empty_like(old)

        closest = math.inf
        curve = []
        for step in range(most_steps):
            new = buffers[step % 2]
            with share(0.1 if stops_itself else 1 / (most_steps - step)):
                if guide_of:
                    with share(0.7):
                        guide = guide_of(old, guide, new)
                else:
                    guide = old
                rsnr, distance = take_step(self._constants(guide), old, guide, new, self.valid, pilot)
            if pilot and distance > closest:
                break  # The step before was better.
            old = new
            curve.append(rsnr)
            if pilot:
                if distance >= (1 - _STALLED) * closest:
                    break
            elif stops_itself and _rsnr_converged(curve):
                break
            closest = distance
        if old is not self.frame.out:
            store_volume(old, self.frame.out)
        return curve

    def _buffers(self, start: NDArray, most_steps: int) -> tuple[NDArray, NDArray]:
        """The two arrays that steps write in turn."""
        spare = np.empty_like(start)
        if start is not self.frame.image:  # It is a copy.
            return spare, start
        # The input is never written. The output serves instead: for the last step, if that is known.
        if most_steps % 2 == 0:
            return spare, self.frame.out
        return self.frame.out, spare

    def _constants(self, guide: NDArray) -> StepConstants:
        if self.kappa == 0:
            self.kappa = self._gradient_percentile(guide)
        if self.kappa == 0:
            self.kappa = 1e-6 * (self.high - self.low)
        return StepConstants.of(
            kappa=self.kappa,
            time_step=self.settings.time_step,
            spacing=self.settings.spacing,
            rational=self.settings.conductance == "rational",
            value_range=(self.low, self.high),
            dtype=self.dtype,
        )

    def _gradient_percentile(self, guide: NDArray) -> float:
        """The automatic K: a percentile of the guide's gradient magnitude, by forward differences.

        Flat pixels do not count, nor do those near a CT's padding.
        """
        image = self.frame.image
        spacing = self.settings.spacing
        depth, height, width = guide.shape
        rows = np.arange(depth * height)
        if self.valid is not None:
            rows = np.flatnonzero(self.valid.any(axis=2))
        row_step = math.ceil(len(rows) * width / _MOST_PIXELS)
        z, y = np.divmod(rows[::row_step], height)

        def shifted(volume: NDArray, axis: int, by: int) -> NDArray:
            if axis == 0:
                return volume[np.clip(z + by, 0, depth - 1), y]
            if axis == 1:
                return volume[z, np.clip(y + by, 0, height - 1)]
            return volume[z, y].take(np.arange(width) + by, axis=1, mode="clip")

        axes = range(3 - len(spacing), 3)
        counted = np.any([shifted(image, axis, 1) != image[z, y] for axis in axes], axis=0)
        if self.valid is not None:
            counted &= self.valid[z, y]
        padding = padding_limit(self.frame.whole)
        if padding is not None:
            for axis, by in product((1, 2), (-_RIM, _RIM)):
                counted &= shifted(image, axis, by) > padding
        if not counted.any():
            return 0.0

        here = guide[z, y][counted]
        squares = np.zeros(len(here))
        for axis, step in zip(axes, spacing, strict=True):
            difference = shifted(guide, axis, 1)[counted].astype(float) - here
            squares += (difference / step) ** 2
        return float(np.sqrt(np.percentile(squares, self.settings.percentile)))


def _rsnr_converged(curve: list[float]) -> bool:
    """Wu and Chen's stopping rule: the RSNR changed by at most 1 % of itself."""
    if math.isinf(curve[-1]):
        return True
    return len(curve) > 1 and abs(curve[-1] - curve[-2]) <= _RSNR_TOLERANCE * abs(curve[-2])


def _pilot(frame: Frame) -> dict[int, NDArray]:
    """A quick estimate of the clean image. The step that comes closest to it is about the best one.

    A few planes stand for a volume, which saves time and a copy of it.
    """
    planes = frame.valid_planes
    parts = np.array_split(planes, min(len(planes), _PILOT_PLANES))
    chosen = [int(part[len(part) // 2]) for part in parts]

    def estimate_plane(z: int) -> NDArray:
        return read_only(quick_estimate(frame.plane(z))[0])

    return dict(zip(chosen, parallel_map(estimate_plane, chosen), strict=True))
