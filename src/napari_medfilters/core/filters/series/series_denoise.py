"""Denoising of a series: measure its noise from the repeats, then filter along it and in space together."""

from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np

from ...engine.arrays import Image, ImageLike, as_array, as_image, is_lazy, probe
from ...engine.axes_and_masks import Axes, Spacing, check_axes, spacing_along
from ...engine.declare import OptionValues, declaration_of, declare
from ...engine.frames import Frame, Plan
from ...engine.image_kinds import INTENSITIES_AND_PHASE
from ...engine.layouts import Shape, is_colour, spatial_axes
from ...engine.monitor import Report, share
from ...engine.options import IMAGE_UNITS, Axis, NumberOrMap
from ...engine.runner import run
from ...noise.variance_map import Sigma, split_sigma
from ...noise.volume_noise import SURROUNDINGS
from ..denoising.auto_denoise import KeepFaint, Strength, denoise_frame, slice_distance, slices_first
from ..denoising.complex_phase import in_complex_form
from ..denoising.slab_denoising import FOR_SERIES, DenoiseSettings, faint_detail, remove_bias, store_plane
from .measured_series import MeasuredSeries, known_volumes, map_series_noise, with_valid_pixels
from .principal_components import Components, denoise_components, expected_errors, rotate

_PROBES = 16  # Budget: the places along each axis at which the axes are compared.
_MORE_ALIKE = 2  # Tuned: how many times less the images along another axis must differ, for a refusal.
# Tuned: a volume's expected error if filtered jointly, over that if alone; and that result's weight.
_ERROR_RATIOS = 0.8, 0.9, 1.3
_SHARES_ALONE = 0.0, 0.5, 1.0
_CAUTIOUS_RATIOS = 0.7, 0.8, 0.92  # Tuned: the same, if the repeats cannot improve on one volume's model.

SeriesAxis = Annotated[int | None, Axis(label="Series")]


def _check_options(options: OptionValues, shape: Shape) -> None:
    _layout(shape, options["series_axis"], options["axes"], options["spacing"])


@declare("Noise map", float_map=True, thin_slices=3, check_together=_check_options)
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
    series_axis, steps = _layout_of(real, series_axis, axes, spacing)
    plan = Plan(
        map_series_noise,
        reach=SURROUNDINGS,
        dtype=np.float32,
        measures=True,
        series_axis=series_axis,
        clips_outliers=True,
    )
    return run(plan, real, slices_first(real.shape, steps), mask)


@declare(
    "Denoise series",
    suits=INTENSITIES_AND_PHASE,
    denoises=True,
    thin_slices=3,
    companion_map=declaration_of(series_noise_map),
    check_together=_check_options,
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
    series_axis, steps = _layout_of(real, series_axis, axes, spacing)
    space = slices_first(real.shape, steps)
    number, sigmas = split_sigma(sigma, real)
    settings = DenoiseSettings(
        strength, sigma=number, keep_faint=keep_faint, slice_distance=slice_distance(steps, space)
    )
    plan = Plan(
        partial(_denoise_series, settings), reach=SURROUNDINGS, series_axis=series_axis, clips_outliers=True
    )

    def denoise_real(values: Image) -> Image:
        return run(plan, values, space, mask, companion=sigmas)

    return in_complex_form(denoise_real, image, plane=space[-2:])


def _layout_of(
    image: Image, series_axis: int | None, axes: Axes | None, spacing: Spacing
) -> tuple[int, dict[int, float]]:
    """An image's `_layout`. A default that its content contradicts is refused."""
    if image.ndim < 3:
        raise ValueError(
            f"a series needs at least 3 dimensions, got {image.ndim}; for one image, use denoise"
        )
    has_colour = image.ndim > 3 and is_colour(image.shape, image.dtype)
    is_default = series_axis is None and axes is None
    # A colour's channels are as alike as a series is.
    if is_default and not has_colour and _seems_to_have_volumes_last(image):
        raise ValueError(
            f"the images seem to repeat along the last axis of {image.shape}. Give series_axis=-1 for "
            "(x, y, z, t) as nibabel gives it, or series_axis=0 for (t, z, y, x)"
        )
    return _layout(image.shape, series_axis, axes, spacing, has_colour=has_colour)


def _layout(
    shape: Shape, series_axis: int | None, axes: Axes | None, spacing: Spacing, has_colour: bool = False
) -> tuple[int, dict[int, float]]:
    """The series axis, and the spacing along each axis of space."""
    ndim = len(shape)
    grey_axes = range(ndim - 1 if has_colour else ndim)
    if series_axis is None:
        series_axis = _default_series_axis(shape, grey_axes, axes)
    if not -ndim <= series_axis < ndim:
        raise ValueError(f"series_axis must be an axis of a {ndim}-D image, got {series_axis}")
    series_axis %= ndim
    if axes is None:
        axes = [axis for axis in grey_axes if axis != series_axis][-3:]
    steps = dict(zip(check_axes(axes, ndim), spacing_along(spacing, axes, shape), strict=True))
    steps.pop(series_axis, None)
    if len(steps) < 2:
        raise ValueError(f"series_axis must not be one of two axes, got {series_axis} and {axes!r}")
    return series_axis, steps


def _default_series_axis(shape: Shape, grey_axes: range, axes: Axes | None) -> int:
    """The first axis that is not space, or else the first of space."""
    space = spatial_axes(shape) if axes is None else check_axes(axes, len(shape))
    for axis in grey_axes:
        if axis not in space:
            return axis
    return space[0]


def _seems_to_have_volumes_last(image: Image) -> bool:
    """Whether the series would be taken along the first axis, but repeats along the last.

    The images along a series are nearly multiples of one image.
    """
    default = _default_series_axis(image.shape, range(image.ndim), axes=None)
    if default != 0 or is_lazy(image) or min(image.shape) < 2:
        return False
    sample = np.nan_to_num(probe(image, _PROBES), posinf=0, neginf=0)
    low, high = np.quantile(sample, [0.01, 0.99])
    sample = np.clip(sample, low, high)
    sample /= np.ptp(sample) or 1

    def difference(axis: int) -> float:
        images = np.moveaxis(sample, axis, 0).reshape(sample.shape[axis], -1)
        powers = np.linalg.svd(images - images.mean(axis=1, keepdims=True), compute_uv=False) ** 2
        return float(powers[1:].sum() / (len(images) - 1) * len(images))

    return _MORE_ALIKE * difference(-1) < difference(0) - 1e-9


def _denoise_series(settings: DenoiseSettings, frame: Frame) -> Report:
    """Filter the volumes together. Then blend in what each gives alone, as far as that is better."""
    frame.out[...] = frame.image
    volumes = known_volumes(frame)
    weights_alone = dict.fromkeys(volumes, 1.0)
    reports = []
    series = MeasuredSeries.of(volumes, settings.sigma) if settings.strength else None
    if series is not None:
        with share(0.9 * len(series.volumes) / len(volumes)):
            components = series.components()
            if components is not None:
                weights = _weights_alone(series, components)
                if min(weights) < 1:
                    weights_alone.update(zip(series.numbers, weights, strict=True))
                    denoise_components(components, settings)
                    reports.append(_store(series, components, settings))
            del components  # They take as much memory as the series.

    blended = [number for number, weight in weights_alone.items() if weight > 0]
    for done, number in enumerate(blended):
        with share(1 / (len(blended) - done)):
            reports.append(_blend_in_alone(settings, volumes[number], weights_alone[number]))
    mostly_alone = tuple(number for number in blended if weights_alone[number] > 0.5)
    with share(1):
        return reports[0] | {"alone": mostly_alone}


def _weights_alone(series: MeasuredSeries, components: Components) -> list[float]:
    """How far each volume is better filtered by itself. One that has moved would get the others' edges."""
    component_errors = expected_errors(lambda number, z: components.values[number, z], components)
    errors_together = components.axes.T**2 @ component_errors
    errors_alone = expected_errors(series.scaled, components)
    ratios = errors_together / np.maximum(errors_alone, 1e-300)
    limits = _ERROR_RATIOS if components.pure else _CAUTIOUS_RATIOS
    return np.interp(ratios, limits, _SHARES_ALONE).tolist()


def _store(series: MeasuredSeries, components: Components, settings: DenoiseSettings) -> Report:
    """Turn the denoised components into the volumes' outputs."""
    scale = series.scale
    floor = series.floor
    lowest = min(scale.low, floor.value) if floor else scale.low
    variance = series.variance_before_floor(components.noise.variance)
    depth = components.values.shape[1]
    spectra = [components.noise.spectrum] * depth
    distance = settings.slice_distance if depth > 1 else None

    rotate(components.values, components.axes.T)
    for values, volume, factor in zip(components.values, series.volumes, series.factors, strict=True):
        values *= factor
        if settings.keep_faint:
            residual = scale.of(volume.image) - values
            if volume.known is not None:
                residual *= volume.known
        if floor:
            limits = [(floor,)] * depth
            remove_bias(values, variance * factor**2, limits, scale, amount=min(settings.strength, 1))
        if settings.keep_faint:
            values += faint_detail(residual, spectra, settings.strength, distance, FOR_SERIES)
        for z, plane in enumerate(values):
            store_plane(plane, volume, z, scale, lowest=lowest, padding=series.padding)

    kind = "rician" if floor else series.typical_noise.kind
    is_correlated = np.ptp(components.noise.spectrum) > 0
    steps = ["principal components"]
    if floor:
        steps.append("bias removal")
    return {
        "noise": f"correlated {kind}" if is_correlated else kind,
        "sigma": float(np.sqrt(np.median(variance[components.tissue])) * scale.span),
        "impulse_density": 0.0,
        "unsure": False,
        "steps": tuple(steps),
    }


def _blend_in_alone(settings: DenoiseSettings, volume: Frame, weight: float) -> Report:
    alone = replace(with_valid_pixels(volume), out=np.empty_like(volume.out))
    report = denoise_frame(settings, alone)
    if weight == 1:
        volume.out[...] = alone.out
        return report
    mixed = weight * alone.out.astype(float) + (1 - weight) * volume.out
    volume.out[...] = mixed if volume.out.dtype.kind == "f" else np.rint(mixed)
    return report
