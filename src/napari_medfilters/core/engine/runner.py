"""Run a filter with the rules that all share: axes, types, masks, missing pixels and laziness.

A filter gives `run` a function of one `Frame`, and needs to handle none of them.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .arrays import Image, ImageLike, as_image, is_lazy
from .axes_and_masks import Axes, check_mask, filter_axes
from .declare import declaration_of
from .frames import Plan
from .in_memory import run_block


def run(
    plan: Plan,
    image: ImageLike,
    axes: Axes | None,
    mask: ImageLike | None,
    companion: Image | None = None,
    *,
    of: Callable[..., Any] | None = None,
) -> Image:
    """Apply `plan` to every slice or volume. `companion` has the image's shape, and is cut up alike.

    Dask's chunks are joined along `axes`, unless this is the plan `of` a function that is declared local.
    """
    image = as_image(image)
    axes = filter_axes(axes, image.shape)
    if plan.series_axis is not None:
        axes = (plan.series_axis, *axes)
    region = None if mask is None else check_mask(mask, image.shape)
    if is_lazy(image):
        from .dask_arrays import run_lazily  # Dask is slow to import.

        is_local = of is not None and declaration_of(of).local
        return cast(Image, run_lazily(plan, image, axes, region, companion, is_local))
    if region is not None or companion is not None:
        region, companion = (np.asarray(array) if is_lazy(array) else array for array in (region, companion))
    return run_block(plan, image, axes, region, companion)
