"""Every declared function, in the order that menus list them."""

from collections.abc import Callable
from typing import Any

from .denoising.automatic import denoise
from .denoising.nonlocal_means import nl_means
from .denoising.repair import repair_impulses
from .diffusion.filters import catte_diffusion, morphological_diffusion, perona_malik
from .engine.declare import DECLARED, Declaration
from .enhancement.clahe import clahe
from .enhancement.contrast import equalize_histogram, stretch_contrast
from .enhancement.wavelet import wavelet_enhance
from .filters.adaptive import adaptive_median
from .filters.fuzzy import fuzzy_median
from .filters.gaussian import gaussian_filter
from .filters.isodata import isodata_median
from .filters.mean import mean_filter
from .filters.median import median_filter
from .filters.morphology import multiscale_morphology
from .noise import generators
from .series.automatic import denoise_series


def _declarations(*functions: Callable[..., Any]) -> dict[str, Declaration]:
    return {function.__name__: DECLARED[function.__name__] for function in functions}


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
)
# Those for which one image is enough.
IMAGE_FILTERS = {name: each for name, each in FILTERS.items() if not each.along_series}
NOISES = _declarations(
    generators.add_salt_and_pepper,
    generators.add_gaussian_noise,
    generators.add_rician_noise,
    generators.add_poisson_noise,
    generators.add_speckle_noise,
    generators.add_mixed_noise,
)
STEPS = DECLARED
FOR_SERIES = {"denoise": FILTERS["denoise_series"]}  # What does better on an image that repeats.
