"""The Gaussian filter."""

from functools import partial
from typing import Annotated

import numpy as np

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes, Spacing, relative_spacing
from ...engine.declare import declare
from ...engine.frames import Frame, Plan
from ...engine.options import Number
from ...engine.runner import run
from ...engine.smoothing import gaussian_radius, smooth


@declare("Gaussian", denoises=True, local=True)
def gaussian_filter(
    image: ImageLike,
    sigma: Annotated[float, Number(0, 100, "px")] = 1.0,
    *,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Blur with a Gaussian that is round in millimetres. It smooths edges as much as noise.

    Parameters
    ----------
    {image}
    sigma : float
        Its standard deviation, in pixels of the finest axis. It is cut off at four times that.
    {spacing}
    {axes}
    {mask}

    {returns}

    Examples
    --------
    >>> mf.gaussian_filter(np.array([[0, 0, 0, 100, 0, 0, 0]]))
    array([[ 0,  5, 24, 40, 24,  5,  0]])
    """
    steps = relative_spacing(spacing, axes, np.shape(image))
    sigmas = tuple(sigma / step for step in steps)
    plan = Plan(partial(_blur, sigmas), reach=gaussian_radius(sigma))
    return run(plan, image, axes, mask, of=gaussian_filter)


def _blur(sigmas: tuple[float, ...], frame: Frame) -> None:
    if gaussian_radius(max(sigmas)):
        smooth(frame.image, frame.out, sigmas)
    else:
        frame.out[...] = frame.image
