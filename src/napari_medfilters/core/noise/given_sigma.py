"""A sigma that the caller gives instead of the estimate: a number, or a map."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Image, ImageLike, as_image
from ..engine.axes_and_masks import check_shape
from ..engine.frames import Frame
from ..engine.options import is_map
from ..engine.value_ranges import UnitScale
from .variance_map import LEAST_VARIANCE

Sigma = float | ImageLike | None

_MOST_SAMPLES = 65536  # Budget.


@dataclass(frozen=True)
class GivenSigma:
    sigmas: NDArray  # In the frame's shape.
    typical: float

    def variance(self, scale: UnitScale, planes: slice = slice(None)) -> NDArray:
        relative = np.nan_to_num(self.sigmas[planes] / np.float64(scale.span or 1))
        return np.clip(relative, LEAST_VARIANCE**0.5, LEAST_VARIANCE**-0.5).astype(np.float32) ** 2


def split_sigma(sigma: Sigma, image: ImageLike) -> tuple[float | None, Image | None]:
    """A number for the plan, or a map to go with the image through `run`."""
    if not is_map(sigma):
        return cast(float | None, sigma), None
    return None, check_shape(as_image(sigma, "sigma"), as_image(image).shape, "sigma")


def given_sigma(number: float | None, frame: Frame) -> GivenSigma | None:
    if frame.companion is None:
        return None if number is None else GivenSigma(np.broadcast_to(number, frame.image.shape), number)
    sigmas = frame.companion
    seen = sigmas if frame.known is None else sigmas[frame.known]
    if not 0 <= seen.min() <= seen.max() < np.inf:
        raise ValueError("sigma must be finite and at least 0 wherever the image is finite")
    inside = sigmas > 0 if frame.valid is None else (sigmas > 0) & frame.valid
    sample = sigmas[inside][:: sigmas.size // _MOST_SAMPLES + 1]
    return GivenSigma(sigmas, float(np.median(sample)) if sample.size else 0.0)
