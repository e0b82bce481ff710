"""The ISODATA median of Sun and Zhang."""

from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes
from ...engine.declare import declare
from ...engine.dtypes import float_dtype
from ...engine.frames import Frame, Plan
from ...engine.monitor import Report
from ...engine.options import IMAGE_UNITS, Number
from ...engine.runner import run
from ...engine.tiles import map_tiles
from ...noise.noise_model import SURROUNDINGS, model_volume_noise
from .isodata_clusters import cluster_tile

_SPLIT_SIGMAS = 2.0
_MERGE_SIGMAS = 4.0

Threshold = Annotated[float | None, Number(unit=IMAGE_UNITS, suggested=20)]


@declare("ISODATA median", denoises=True, planar=True)
def isodata_median(
    image: ImageLike,
    split: Threshold = None,
    merge: Threshold = None,
    *,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """A median that keeps one-pixel lines and corners, by clustering each 3x3 window first.

    The window's values form up to three clusters. A pixel becomes its own cluster's median, unless that
    cluster is isolated noise (at most two pixels, or three that are no straight line through the
    centre): then it becomes the whole window's median.

    Parameters
    ----------
    {image}
    split : float, optional
        A cluster whose standard deviation exceeds this is split. By default twice the estimated noise.
    merge : float, optional
        Clusters whose means are nearer than this are merged. By default four times the estimated noise.
    {axes}
    {mask}

    {returns}

    References
    ----------
    Sun and Zhang 2005, "The study on methods of CT image enhancement"
    Ball and Hall 1965, "ISODATA, a novel method of data analysis and pattern classification"

    Examples
    --------
    >>> line = np.pad(np.full((1, 5), 9), ((2, 2), (0, 0)))
    >>> np.array_equal(mf.isodata_median(line), line)
    True
    """
    automatic = split is None or merge is None
    plan = Plan(
        partial(_isodata_median, split, merge), SURROUNDINGS if automatic else 1, clips_outliers=automatic
    )
    return run(plan, image, axes, mask)


def _isodata_median(split: float | None, merge: float | None, frame: Frame) -> Report:
    sigma = model_volume_noise(frame, rough=True).sigma if split is None or merge is None else 0.0
    split = _SPLIT_SIGMAS * sigma if split is None else split
    merge = _MERGE_SIGMAS * sigma if merge is None else merge

    def filter_tile(tile: NDArray, out: NDArray) -> None:
        cluster_tile(tile[0], split, merge, out)

    dtype = frame.image.dtype if float_dtype(frame.image.dtype) == np.float32 else np.float64
    map_tiles(filter_tile, frame.image, frame.out, frame.radii(1), 10, dtype)
    frame.accept_changed_outliers()
    return {"split": split, "merge": merge}
