"""Denoising of a series: measure its noise from the repeats, then filter along it and in space together."""

from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np

from ...engine.arrays import Image, ImageLike, as_array, as_image, is_lazy, probe
from ...engine.axes_and_masks import Axes, Spacing, check_axes, spacing_along
from ...engine.declare import declaration_of, declare
from ...engine.frames import Plan
from ...engine.image_kinds import INTENSITIES_AND_PHASE
from ...engine.layouts import is_colour, spatial_axes
from ...engine.options import IMAGE_UNITS, Axis, NumberOrMap
from ...engine.runner import run
from ...noise.noise_model import SURROUNDINGS
from ...noise.variance_map import Sigma, split_sigma
from ..denoising.auto_denoise import KeepFaint, Strength, slice_distance, slices_first
from ..denoising.complex_phase import in_complex_form
from ..denoising.slab_denoising import DenoiseSettings
from .measured_series import map_series_noise
from .pca_denoise import denoise_series_frame

_PROBES = 16  # Budget: the places along each axis at which the axes are compared.
_MORE_ALIKE = 2  # Tuned: how many times less the images along another axis must differ, for a refusal.

SeriesAxis = Annotated[int | None, Axis(label="Series")]


@declare("Noise map", float_map=True, thin_slices=3)
def series_noise_map(
    image: ImageLike,
    *,
    series_axis: SeriesAxis = None,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """The noise's standard deviation at every voxel, as `denoise_series` measures it from the repeats.

    Parameters
    ----------
    {image}
        Of a complex series, the noise of one part is measured.
    series_axis : int, optional
        The axis along which the same anatomy repeats. By default a scan's own, or the first of an array
        that is not space.
    {spacing}
    axes : tuple of int, optional
        The two or three axes of space.
    mask : array of bool, optional
        Where to measure. Other voxels get 0.

    Returns
    -------
    array of float32
        In the image's shape and units, so it can be given back as `sigma`. Volumes have the same map
        unless their noise differs; for one map, take the median along the series. Blank areas and NaN get 0.

    Examples
    --------
    >>> noisy = mf.add_gaussian_noise(np.stack([image[200:300, 200:300]] * 6), 60, rng=0)
    >>> round(float(np.median(mf.series_noise_map(noisy))), -1)
    60.0
    """
    real = as_image(as_array(image).real)
    series_axis, steps = _layout(real, series_axis, axes, spacing)
    plan = Plan(map_series_noise, SURROUNDINGS, dtype=np.float32, measures=True, clips_outliers=True)
    return run(replace(plan, series_axis=series_axis), real, slices_first(real.shape, steps), mask)


@declare(
    "Denoise series",
    suits=INTENSITIES_AND_PHASE,
    denoises=True,
    thin_slices=3,
    companion_map=declaration_of(series_noise_map),
)
def denoise_series(
    image: ImageLike,
    strength: Strength = 1.0,
    *,
    keep_faint: KeepFaint = True,
    series_axis: SeriesAxis = None,
    sigma: Annotated[Sigma, NumberOrMap(unit=IMAGE_UNITS, suggested=20)] = None,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Denoise the volumes of a diffusion or multi-echo scan together.

    The repeats measure the noise. What they have in common is filtered as one, and what stands out in a few
    of them is kept. A volume that would gain nothing from the others is left to `denoise`.
    Like any such filter, it spreads an fMRI activation to neighbouring voxels.

    Parameters
    ----------
    {image}
        An array may be complex.
    strength : float
        Scales the noise that is assumed. Less keeps more texture, more smooths more, 0 does nothing.
    keep_faint : bool
        Keep weak changes between volumes, such as perfusion or anisotropy. Without it, the
        error is lower, and such changes shrink.
    series_axis : int, optional
        The axis along which the same anatomy repeats. By default a scan's own, or the first of an array
        that is not space.
    sigma : float or array, optional
        The noise's standard deviation, instead of the estimate. Its grain is still measured.
    {spacing}
    axes : tuple of int, optional
        The two or three axes of space. If the series axis is one of three, as in a cine, the other two.
    {mask}

    {returns}

    Notes
    -----
    `series_noise_map` gives the noise that was measured. A `Monitor` receives what `denoise` reports, and the
    numbers of the volumes that were filtered ``alone``.

    References
    ----------
    Manjón et al. 2013, doi:10.1371/journal.pone.0073021 (local PCA; for the spatial step, see `denoise`)

    Examples
    --------
    >>> clean = np.stack([image[200:300, 200:300]] * 6)
    >>> noisy = mf.add_gaussian_noise(clean, 60, rng=0)
    >>> mf.psnr(clean, mf.denoise_series(noisy)) > mf.psnr(clean, mf.denoise(noisy)) + 2
    True
    """
    image = as_array(image)
    real = as_image(image.real if np.iscomplexobj(image) else image)
    series_axis, steps = _layout(real, series_axis, axes, spacing)
    space = slices_first(real.shape, steps)
    number, sigmas = split_sigma(sigma, real)
    distance = slice_distance(steps, space)
    settings = DenoiseSettings(strength, number, keep_faint=keep_faint, slice_distance=distance)
    plan = Plan(
        partial(denoise_series_frame, settings),
        SURROUNDINGS,
        series_axis=series_axis,
        clips_outliers=True,
    )
    return in_complex_form(lambda values: run(plan, values, space, mask, sigmas), image, space[-2:])


def _layout(
    image: Image, series_axis: int | None, axes: Axes | None, spacing: Spacing
) -> tuple[int, dict[int, float]]:
    """The series axis, and the spacing along each axis of space."""
    if image.ndim < 3:
        raise ValueError(
            f"a series needs at least 3 dimensions, got {image.ndim}; for one image, use denoise"
        )
    if series_axis is None:
        series_axis = _default_series_axis(image, axes)
    if not -image.ndim <= series_axis < image.ndim:
        raise ValueError(f"series_axis must be an axis of a {image.ndim}-D image, got {series_axis}")
    series_axis %= image.ndim
    if axes is None:
        axes = [axis for axis in _grey_axes(image) if axis != series_axis][-3:]
    steps = dict(zip(check_axes(axes, image.ndim), spacing_along(spacing, axes, image.shape), strict=True))
    steps.pop(series_axis, None)
    if len(steps) < 2:
        raise ValueError(f"series_axis must not be one of two axes, got {series_axis} and {axes!r}")
    return series_axis, steps


def _grey_axes(image: Image) -> range:
    """All axes but that of colour."""
    has_colour = image.ndim > 3 and is_colour(image.shape, image.dtype)
    return range(image.ndim - 1 if has_colour else image.ndim)


def _default_series_axis(image: Image, axes: Axes | None) -> int:
    space = spatial_axes(image.shape) if axes is None else check_axes(axes, image.ndim)
    series_axis = next((axis for axis in _grey_axes(image) if axis not in space), space[0])
    if axes is None and series_axis == 0 and not is_lazy(image) and _has_volumes_last(image):
        raise ValueError(
            f"the images seem to repeat along the last axis of {image.shape}. Give series_axis=-1 for "
            "(x, y, z, t) as nibabel gives it, or series_axis=0 for (t, z, y, x)"
        )
    return series_axis


def _has_volumes_last(image: Image) -> bool:
    """The images along a series are nearly multiples of one image. So are a colour's channels."""
    if min(image.shape) < 2 or len(_grey_axes(image)) < image.ndim:
        return False
    sample = np.nan_to_num(probe(image, _PROBES), posinf=0, neginf=0)
    sample = np.clip(sample, *np.quantile(sample, [0.01, 0.99]))
    sample /= np.ptp(sample) or 1

    def difference(axis: int) -> float:
        images = np.moveaxis(sample, axis, 0).reshape(sample.shape[axis], -1)
        powers = np.linalg.svd(images - images.mean(axis=1, keepdims=True), compute_uv=False) ** 2
        return float(powers[1:].sum() / (len(images) - 1) * len(images))

    return _MORE_ALIKE * difference(-1) < difference(0) - 1e-9
