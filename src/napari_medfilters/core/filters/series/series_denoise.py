"""Denoising of a series: measure its noise from the repeats, then filter along it and in space together."""

from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np

from ...engine.arrays import Image, ImageLike, as_array, as_image
from ...engine.axes_and_masks import Axes, Spacing, check_axes
from ...engine.declare import declaration_of, declare
from ...engine.frames import Plan
from ...engine.options import IMAGE_UNITS, Axis, NumberOrMap
from ...engine.runner import run
from ...noise.given_sigma import Sigma, split_sigma
from ...noise.volume_noise import SURROUNDINGS
from ..denoising.auto_denoise import KeepFaint, Strength, slice_distance, slices_first
from ..denoising.complex_phase import in_complex_form
from ..denoising.slab_denoising import DenoiseSettings
from .measured_series import map_series_noise
from .pca_denoise import denoise_series_frame


@declare("Noise map")
def series_noise_map(
    image: ImageLike,
    *,
    series_axis: Annotated[int, Axis(label="Series")] = 0,
    spacing: Spacing = None,
    axes: Axes = (-3, -2, -1),
    mask: ImageLike | None = None,
) -> Image:
    """The noise's standard deviation at every voxel, as `denoise_series` measures it from the repeats.

    Parameters
    ----------
    image : array
        Of a complex series, the noise of one part is measured. A dask array gives a lazy result.
    series_axis : int
        The axis along which the same anatomy repeats.
    {spacing}
    axes : tuple of int
        The two or three axes of space.
    mask : array of bool, optional
        Where to measure. Other voxels get 0.

    Returns
    -------
    array of float32
        In the image's shape and units, so it can be given back as `sigma`. Volumes have the same map unless their
        noise differs; for one map, take the median along the series. Blank areas and NaN get 0.

    Examples
    --------
    >>> noisy = mf.add_gaussian_noise(np.stack([image[200:300, 200:300]] * 6), 60, rng=0)
    >>> round(float(np.median(mf.series_noise_map(noisy))), -1)
    60.0
    """
    real = as_image(image.real if np.iscomplexobj(image) else image)
    space = _space_axes(real, series_axis, axes, spacing)
    plan = Plan(map_series_noise, SURROUNDINGS, dtype=np.float32, measures=True, clips_outliers=True)
    return run(replace(plan, series_axis=series_axis % real.ndim), real, space, mask)


@declare("Denoise series", denoises=True, takes_complex=True, companion_map=declaration_of(series_noise_map))
def denoise_series(
    image: ImageLike,
    strength: Strength = 1.0,
    *,
    keep_faint: KeepFaint = True,
    series_axis: Annotated[int, Axis(label="Series")] = 0,
    sigma: Annotated[Sigma, NumberOrMap(unit=IMAGE_UNITS, suggested=20)] = None,
    spacing: Spacing = None,
    axes: Axes = (-3, -2, -1),
    mask: ImageLike | None = None,
) -> Image:
    """Denoise the volumes of a diffusion, multi-echo, fMRI or perfusion scan together.

    The repeats measure the noise. What they have in common is filtered as one, and what stands out in a few
    of them is kept. A volume that would gain nothing from the others is left to `denoise`.

    Parameters
    ----------
    image : array
        Real or complex, also masked, xarray or zarr. A dask array gives a lazy result, of whole series.
    strength : float
        Scales the noise that is assumed. Less keeps more texture, more smooths more, 0 does nothing.
    keep_faint : bool
        Keep weak changes between volumes, such as an activation, perfusion or anisotropy. Without it, the
        error is lower, and such changes shrink.
    series_axis : int
        The axis along which the same anatomy repeats.
    sigma : float or array, optional
        The noise's standard deviation, instead of the estimate. Its grain is still measured.
    {spacing}
    axes : tuple of int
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
    space = _space_axes(real, series_axis, axes, spacing)
    number, sigmas = split_sigma(sigma, real)
    distance = slice_distance(real, axes, spacing, space)
    settings = DenoiseSettings(strength, number, keep_faint=keep_faint, slice_distance=distance)
    plan = Plan(
        partial(denoise_series_frame, settings),
        SURROUNDINGS,
        series_axis=series_axis % real.ndim,
        clips_outliers=True,
    )
    return in_complex_form(lambda values: run(plan, values, space, mask, sigmas), image, space[-2:])


def _space_axes(image: Image, series_axis: int, axes: Axes, spacing: Spacing) -> Axes:
    if image.ndim < 3:
        raise ValueError(
            f"a series needs at least 3 dimensions, got {image.ndim}; for one image, use denoise"
        )
    if not -image.ndim <= series_axis < image.ndim:
        raise ValueError(f"series_axis must be an axis of a {image.ndim}-D image, got {series_axis}")
    given = check_axes(axes, image.ndim)
    space = [axis for axis in given if axis != series_axis % image.ndim]
    if len(space) < 2:
        raise ValueError(f"series_axis must not be one of two axes, got {series_axis} and {axes!r}")
    return slices_first(image, space, spacing) if len(space) == len(given) else space
