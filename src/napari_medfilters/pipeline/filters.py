"""The public filters: each function of the core, which also takes a scan, or an image of another library."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np

from ..core.engine.arrays import Image, ImageLike, as_array
from ..core.engine.axes_and_masks import Axes, check_axes, check_mask, check_shape
from ..core.engine.declare import Declaration, declaration_of
from ..core.engine.options import is_map, is_sequence
from ..core.filters.anisotropic_diffusion import diffusions
from ..core.filters.denoising import auto_denoise, impulse_repair, nonlocal_means
from ..core.filters.enhancement import equalise_and_stretch, wavelet
from ..core.filters.enhancement.clahe import clahe as _clahe
from ..core.filters.mr_artifacts import bias_correction, ringing_removal
from ..core.filters.series import series_denoise
from ..core.filters.sliding_window import adaptive_median as adaptive
from ..core.filters.sliding_window import fuzzy_median as fuzzy
from ..core.filters.sliding_window import gaussian, mean, median, morphology
from ..core.filters.sliding_window import isodata_median as isodata
from ..core.noise import estimate, generators
from ..formats.library_images import LibraryImage, as_library_image
from ..scan.axes import plane_of
from ..scan.model import Scan
from .fitting import as_given
from .processing import process
from .steps import Step

Options = ParamSpec("Options")
OtherImage = TypeVar("OtherImage")


class Filter(Protocol[Options]):
    """Gives back the type that it is given."""

    __name__: str

    @overload
    def __call__(self, image: Scan, *args: Options.args, **kwargs: Options.kwargs) -> Scan: ...

    @overload
    def __call__(self, image: ImageLike, *args: Options.args, **kwargs: Options.kwargs) -> Image: ...

    @overload
    def __call__(self, image: OtherImage, *args: Options.args, **kwargs: Options.kwargs) -> OtherImage: ...


def _for_any_image(function: Callable[Concatenate[Any, Options], Image]) -> Filter[Options]:
    declaration = declaration_of(function)
    signature = inspect.signature(function)

    @wraps(function)
    def public(image: Any, *args: Any, **kwargs: Any) -> Any:
        if type(image) is np.ndarray:  # The usual case, kept quick.
            return function(image, *args, **kwargs)
        given = as_library_image(image)
        if given is None:
            return function(image, *args, **kwargs)
        options = signature.bind(image, *args, **kwargs).arguments
        del options["image"]
        return _filter_image(declaration, given, options)

    public.__module__ = __name__  # Where pickle looks for it.
    return cast(Filter[Options], public)


def _filter_image(declaration: Declaration, given: LibraryImage, options: dict[str, Any]) -> Any:
    mask = _mask_for(given, options.pop("mask", None))
    if mask is not None and given.scan.rgb:
        mask = cast(Image, mask.any(axis=-1))
    step = Step.of_call(declaration, _in_scan_order(given, options), used_region=mask is not None)
    step = as_given(step, given.scan)
    result = process([step], given.scan, mask=mask, numbered=False)
    return given.like_image(result)


def _in_scan_order(given: LibraryImage, options: dict[str, Any]) -> dict[str, Any]:
    """A caller's axes and arrays follow the image's own array. A step's follow its scan."""
    options = dict(options)
    if options.get("axes") is not None:
        options["axes"] = _scan_axes(given, options["axes"])
    if isinstance(options.get("series_axis"), int | np.integer):
        options["series_axis"] = _scan_axis(given, options["series_axis"]) + len(given.scan.axis_labels)
    if is_sequence(options.get("shared_axes")):
        options["shared_axes"] = tuple(_scan_axis(given, axis) for axis in options["shared_axes"])
    if options.get("spacing") is not None and not given.is_scan:  # Each library orders it in its own way.
        raise TypeError("this image has a spacing of its own; to change that, set it in the image")
    sigma = options.get("sigma")
    if as_library_image(sigma) or is_map(sigma):
        options["sigma"] = check_shape(_array_for(given, sigma), given.scan.data.shape, "sigma")
    return options


def _scan_axes(given: LibraryImage, axes: Axes) -> tuple[int, ...]:
    return tuple(_scan_axis(given, axis) for axis in check_axes(axes, len(given.order)))


def _scan_axis(given: LibraryImage, axis: int) -> int:
    """An axis of the image's own array as a step counts it: from the end, and without colour."""
    ndim = len(given.order)
    if not -ndim <= axis < ndim:
        raise ValueError(f"there is no axis {axis} in a {ndim}-D image")
    counted = given.order.index(axis % ndim) - len(given.scan.axis_labels)
    if counted == 0:
        raise ValueError(f"axis {axis} of this image holds its colours, which a filter does not mix")
    return counted


def _mask_for(given: LibraryImage, mask: Any) -> Image | None:
    if mask is None:
        return None
    return check_mask(_array_for(given, mask), given.scan.data.shape)


def _array_for(given: LibraryImage, values: Any) -> Image:
    """A mask or map in the order of the scan's axes. It may be an image too."""
    other = as_library_image(values)
    if other:
        if not _is_on_same_grid(other.scan, given.scan):
            raise ValueError("a mask or map must lie on the image's grid; resample it to that first")
        return other.scan.data
    values = as_array(values)
    if given.is_reversed:
        return values.T
    if values.ndim == len(given.order):
        return values.transpose(given.order)
    return values


def _is_on_same_grid(one: Scan, other: Scan) -> bool:
    if one.affine is None or other.affine is None:
        return True
    return np.allclose(one.affine, other.affine, atol=1e-2)


@wraps(estimate.estimate_noise)
def estimate_noise(image: Any, *, axes: Axes | None = None, mask: Any = None) -> estimate.NoiseEstimate:
    given = as_library_image(image)
    if given is None:
        return estimate.estimate_noise(image, axes=axes, mask=mask)
    scan = given.scan
    plane = plane_of(scan) if axes is None else _scan_axes(given, axes)
    axes = [axis + len(scan.axis_labels) for axis in plane]
    return estimate.estimate_noise(scan.data, axes=axes, mask=_mask_for(given, mask))


estimate_noise.__module__ = __name__

catte_diffusion = _for_any_image(diffusions.catte_diffusion)
morphological_diffusion = _for_any_image(diffusions.morphological_diffusion)
perona_malik = _for_any_image(diffusions.perona_malik)
denoise = _for_any_image(auto_denoise.denoise)
repair_impulses = _for_any_image(impulse_repair.repair_impulses)
nl_means = _for_any_image(nonlocal_means.nl_means)
clahe = _for_any_image(_clahe)
equalize_histogram = _for_any_image(equalise_and_stretch.equalize_histogram)
stretch_contrast = _for_any_image(equalise_and_stretch.stretch_contrast)
wavelet_enhance = _for_any_image(wavelet.wavelet_enhance)
bias_field = _for_any_image(bias_correction.bias_field)
correct_bias = _for_any_image(bias_correction.correct_bias)
remove_ringing = _for_any_image(ringing_removal.remove_ringing)
denoise_series = _for_any_image(series_denoise.denoise_series)
series_noise_map = _for_any_image(series_denoise.series_noise_map)
adaptive_median = _for_any_image(adaptive.adaptive_median)
fuzzy_median = _for_any_image(fuzzy.fuzzy_median)
fuzzy_noise_mask = _for_any_image(fuzzy.fuzzy_noise_mask)
gaussian_filter = _for_any_image(gaussian.gaussian_filter)
isodata_median = _for_any_image(isodata.isodata_median)
mean_filter = _for_any_image(mean.mean_filter)
median_filter = _for_any_image(median.median_filter)
multiscale_morphology = _for_any_image(morphology.multiscale_morphology)
noise_map = _for_any_image(estimate.noise_map)
add_detector_hits = _for_any_image(generators.add_detector_hits)
add_gaussian_noise = _for_any_image(generators.add_gaussian_noise)
add_mixed_noise = _for_any_image(generators.add_mixed_noise)
add_poisson_noise = _for_any_image(generators.add_poisson_noise)
add_rician_noise = _for_any_image(generators.add_rician_noise)
add_salt_and_pepper = _for_any_image(generators.add_salt_and_pepper)
add_speckle_noise = _for_any_image(generators.add_speckle_noise)
