"""Every declared function, in the order that menus list them."""

from collections.abc import Callable
from typing import Any

from .engine.declare import Declaration, declaration_of
from .filters.anisotropic_diffusion.diffusions import catte_diffusion, morphological_diffusion, perona_malik
from .filters.denoising.auto_denoise import denoise
from .filters.denoising.impulse_repair import repair_impulses
from .filters.denoising.nonlocal_means import nl_means
from .filters.enhancement.clahe import clahe
from .filters.enhancement.equalise_and_stretch import equalize_histogram, stretch_contrast
from .filters.enhancement.wavelet import wavelet_enhance
from .filters.mr_artifacts.bias_correction import correct_bias
from .filters.mr_artifacts.ringing_removal import remove_ringing
from .filters.series.series_denoise import denoise_series
from .filters.sliding_window.adaptive_median import adaptive_median
from .filters.sliding_window.fuzzy_median import fuzzy_median
from .filters.sliding_window.gaussian import gaussian_filter
from .filters.sliding_window.isodata_median import isodata_median
from .filters.sliding_window.mean import mean_filter
from .filters.sliding_window.median import median_filter
from .filters.sliding_window.morphology import multiscale_morphology
from .noise import generators


def _declarations(*functions: Callable[..., Any]) -> dict[str, Declaration]:
    return {function.__name__: declaration_of(function) for function in functions}


FILTERS = _declarations(
    denoise,
    denoise_series,
    gaussian_filter,
    mean_filter,
    median_filter,
    adaptive_median,
    fuzzy_median,
    isodata_median,
    repair_impulses,
    nl_means,
    perona_malik,
    catte_diffusion,
    morphological_diffusion,
    multiscale_morphology,
    clahe,
    equalize_histogram,
    stretch_contrast,
    wavelet_enhance,
    remove_ringing,
    correct_bias,
)
# Those for which one image is enough.
IMAGE_FILTERS = {name: each for name, each in FILTERS.items() if not each.along_series}
NOISES = _declarations(
    generators.add_salt_and_pepper,
    generators.add_detector_hits,
    generators.add_gaussian_noise,
    generators.add_rician_noise,
    generators.add_poisson_noise,
    generators.add_speckle_noise,
    generators.add_mixed_noise,
)
STEPS = FILTERS | NOISES  # What a recipe may name.
COMPARED_FIRST = _declarations(denoise, median_filter, perona_malik)  # One of each family.
FOR_SERIES = {"denoise": FILTERS["denoise_series"]}  # What does better on an image that repeats.
