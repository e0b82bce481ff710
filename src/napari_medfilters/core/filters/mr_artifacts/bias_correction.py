"""Correction of the smooth shading that an MR scanner's coils multiply into an image."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np

from ...engine.arrays import Image, ImageLike, as_image, is_lazy
from ...engine.axes_and_masks import Axes, Spacing, along_zyx, check_axes, check_mask, spacing_along
from ...engine.declare import OptionValues, declaration_of, declare
from ...engine.dtypes import float_dtype, store
from ...engine.frames import Frame, Plan
from ...engine.image_kinds import MR_MAGNITUDES
from ...engine.layouts import Shape, spatial_axes
from ...engine.monitor import share
from ...engine.options import Axis, Number, is_sequence
from ...engine.runner import run
from .field_estimate import FieldSettings, estimate_field
from .field_fit import coefficient_count

_SPLINE_DISTANCE = 45.0  # Tuned, in mm, on heads.
# Chosen: spans along the longest axis, so that it suits a mouse or a trunk too.
_FEWEST_SPANS = 4
_MOST_SPANS = 8
_MOST_COEFFICIENTS = 4000  # Budget: each of the fit's matrices then takes 64 MB.

SplineDistance = Annotated[float | None, Number(0, 10_000, "mm", above_low=True, suggested=_SPLINE_DISTANCE)]
Iterations = Annotated[int, Number(2, 200, whole=True, advanced=True)]
Shrink = Annotated[int | None, Number(1, 64, whole=True, suggested=4, advanced=True)]

_DOCS = {
    "options": """
        spline_distance : float, optional
            The distance between the spline's knots. A shorter one follows finer shading, but also anatomy.
            By default 45 mm, but from an eighth to a quarter of the image's longest side.
        iterations : int
            Rounds of the fit, which goes from tolerant to strict in so many steps.
        shrink : int, optional
            Fit to every so many pixels of the finest axis. By default, to at most 60,000 samples.
        shared_axes : tuple of int, optional
            Axes of a series, whose volumes all get one field, found from their maximum. By default all other
            axes if there are three `axes`, and none if there are two. With ``()``, each gets its own.
        spacing : sequence of float, optional
            Pixel size in mm along each of `axes`, or along the image's last axes. By default 1 mm.
        axes : tuple of int, optional
            The two or three axes of space. By default, all that the image has.""",
}


def _check_options(options: OptionValues, shape: Shape) -> None:
    _layout(shape, options["axes"], options["shared_axes"], options["spacing"])


@declare(
    "Bias field",
    suits=MR_MAGNITUDES,
    keeps_units=False,
    float_map=True,
    fits_field=True,
    check_together=_check_options,
    docs=_DOCS,
)
def bias_field(
    image: ImageLike,
    *,
    spline_distance: SplineDistance = None,
    iterations: Iterations = 12,
    shrink: Shrink = None,
    shared_axes: Sequence[int] | None = None,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """The smooth factor by which an MR image is too bright or too dark, as `correct_bias` finds it.

    Parameters
    ----------
    {image}
    {options}
    mask : array of bool, optional
        Where to look for tissue. The field is still given everywhere, so ``image / field`` has no seam.

    Returns
    -------
    array of float32
        In the image's shape: about 1, and positive everywhere, also at NaN.

    Examples
    --------
    >>> shaded = np.full((64, 64), 100.0) * np.linspace(0.8, 1.2, 64)
    >>> mf.bias_field(shaded)[32, [0, -1]].round(1)
    array([0.8, 1.2], dtype=float32)
    """
    image = as_image(image)
    field = _shared_field(
        image,
        spline_distance=spline_distance,
        iterations=iterations,
        shrink=shrink,
        shared_axes=shared_axes,
        spacing=spacing,
        axes=axes,
        mask=mask,
    )
    if field.shape == image.shape:
        return field
    return np.broadcast_to(field, image.shape).copy()


@declare(
    "Correct shading",
    suits=MR_MAGNITUDES,
    fits_field=True,
    companion_map=declaration_of(bias_field),
    check_together=_check_options,
    docs=_DOCS,
)
def correct_bias(
    image: ImageLike,
    *,
    spline_distance: SplineDistance = None,
    iterations: Iterations = 12,
    shrink: Shrink = None,
    shared_axes: Sequence[int] | None = None,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Divide an MR image by its bias field, so that one tissue is equally bright everywhere.

    It finds the tissue by itself, and keeps its mean level. A CT, a PET or a quantitative map is refused,
    since its values are measurements. A bare array cannot be told from those.

    Parameters
    ----------
    {image}
    {options}
    mask : array of bool, optional
        Where to find the field and to correct. To correct everywhere, divide by `bias_field` instead.

    {returns}

    Notes
    -----
    As in N4, the field is the exponential of a cubic B-spline. It is fitted to the differences between
    nearby samples instead of to the histogram. A `Monitor` receives ``spline_distance``, ``shrink`` and
    ``field_ratio``, the field's highest value over its lowest.

    References
    ----------
    Tustison et al. 2010, doi:10.1109/TMI.2010.2046908 (a B-spline model of the bias field)
    Currie et al. 2006, doi:10.1111/j.1467-9868.2006.00543.x (penalised splines on arrays)

    Examples
    --------
    >>> shaded = np.full((64, 64), 100.0) * np.linspace(0.8, 1.2, 64)
    >>> round(float(shaded.std())), round(float(mf.correct_bias(shaded).std()))
    (12, 0)
    """
    image = as_image(image)
    with share(0.85):
        field = _shared_field(
            image,
            spline_distance=spline_distance,
            iterations=iterations,
            shrink=shrink,
            shared_axes=shared_axes,
            spacing=spacing,
            axes=axes,
            mask=mask,
        )
    space = _space_axes(axes, image.shape)
    if is_lazy(image):  # One chunk for each field, or writing it in pieces would fit the field many times.
        joined = [axis for axis, length in enumerate(field.shape) if axis in space or length == 1]
        image = image.rechunk(dict.fromkeys(joined, -1))
    plane = sorted(space)[-2:]
    return run(Plan(_divide, reach=0), image, plane, mask, companion=np.broadcast_to(field, image.shape))


def _divide(frame: Frame) -> None:
    assert frame.companion is not None
    with np.errstate(over="ignore"):  # `store` clips.
        corrected = np.divide(frame.image, frame.companion, dtype=float_dtype(frame.image.dtype), order="C")
    store(corrected, frame.out)


def _shared_field(
    image: Image,
    *,
    spline_distance: float | None,
    iterations: int,
    shrink: int | None,
    shared_axes: Sequence[int] | None,
    spacing: Spacing,
    axes: Axes | None,
    mask: ImageLike | None,
) -> Image:
    """The field, with length 1 along the shared axes."""
    space, shared, pixel = _layout(image.shape, axes, shared_axes, spacing)
    sides = [image.shape[axis] * size for axis, size in zip(space, pixel, strict=True)]
    settings = FieldSettings(
        spacing=along_zyx(pixel, max(pixel)),
        spline_distance=_spline_distance(spline_distance, sides),
        iterations=iterations,
        shrink=shrink,
    )
    image = _zero_where_unused(image, mask)
    if shared and image.size:  # In a diffusion or multi-echo series, this is nearly the least noisy volume.
        image = image.max(axis=shared, keepdims=True)
    plan = Plan(partial(estimate_field, settings), reach=0, dtype=np.float32, clips_outliers=True)
    return run(plan, image, space, mask=None)


def _zero_where_unused(image: Image, mask: ImageLike | None) -> Image:
    """Missing pixels, and those outside the mask, count as air."""
    used = np.isfinite(image) if image.dtype.kind == "f" else None
    if mask is not None:
        region = check_mask(mask, image.shape)
        if not is_lazy(image):
            region = np.asarray(region)
        used = region if used is None else used & region
    if used is None or (not is_lazy(image) and used.all()):
        return image
    return np.where(used, image, np.zeros((), image.dtype))


def _layout(
    shape: Shape, axes: Axes | None, shared_axes: Sequence[int] | None, spacing: Spacing
) -> tuple[tuple[int, ...], tuple[int, ...], tuple[float, ...]]:
    """The axes of space, the axes that share a field, and a pixel's size along the former."""
    space = _space_axes(axes, shape)
    shared = _shared_axes(shared_axes, space, len(shape))
    return space, shared, spacing_along(spacing, space, shape)


def _space_axes(axes: Axes | None, shape: Shape) -> tuple[int, ...]:
    if axes is None:
        axes = sorted(spatial_axes(shape))
    return check_axes(axes, len(shape))


def _shared_axes(given: Sequence[int] | None, space: tuple[int, ...], ndim: int) -> tuple[int, ...]:
    others = [axis for axis in range(ndim) if axis not in space]
    if given is None:
        return tuple(others) if len(space) == 3 else ()
    if not is_sequence(given):
        raise TypeError(f"shared_axes must be a sequence of axes, got {given!r}")
    numbers = [Axis().check("each of shared_axes", axis) for axis in given]
    if any(axis not in others and axis + ndim not in others for axis in numbers):
        raise ValueError(f"shared_axes must be axes of a {ndim}-D image that are not in axes, got {given!r}")
    return tuple({axis % ndim for axis in numbers})


def _spline_distance(given: float | None, sides: Sequence[float]) -> float:
    if given is None:
        shortest = max(sides) / _MOST_SPANS
        longest = max(sides) / _FEWEST_SPANS
        return min(max(_SPLINE_DISTANCE, shortest), longest)
    coefficients = math.prod(coefficient_count(side / given) for side in along_zyx(sides, 0))
    if coefficients > _MOST_COEFFICIENTS:
        size = " x ".join(f"{side:.3g}" for side in sides)
        raise ValueError(f"spline_distance of {given:g} mm is too short for an image of {size} mm; raise it")
    return given
