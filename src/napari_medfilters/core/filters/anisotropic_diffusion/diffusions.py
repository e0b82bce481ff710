"""Perona-Malik, Catté and morphological diffusion. They differ only in the guide that edges are found in."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes, Spacing, relative_spacing
from ...engine.declare import OptionValues, declare
from ...engine.frames import Plan
from ...engine.layouts import Shape
from ...engine.options import IMAGE_UNITS, Choice, Number
from ...engine.runner import run
from ...engine.smoothing import gaussian_radius, smooth
from ..sliding_window.morphology import SCALES_DOCS, Morphology, Scales
from .solver import DiffusionSettings, Guide, GuideMaker, diffuse

_MOST_STEPS = 100_000
_DEFAULT_STEP = 0.8  # Of the stable limit, at which a checkerboard would never fade.
_REGION_MARGIN = 48  # Pixels. Influence from further away is far below one grey level.


def _stops_itself(options: OptionValues) -> bool:
    return options["iterations"] is None


def _finds_kappa(options: OptionValues) -> bool:
    return options["kappa"] is None


Iterations = Annotated[int | None, Number(0, _MOST_STEPS, "steps", whole=True, suggested=10)]
Kappa = Annotated[float | None, Number(unit=IMAGE_UNITS, above_low=True, label="K", suggested=50)]
Conductance = Annotated[str, Choice(("exponential", "rational"), advanced=True)]
Stop = Annotated[str, Choice(("auto", "rsnr"), advanced=True, applies=_stops_itself)]
Percentile = Annotated[float, Number(1, 100, "%", label="K percentile", advanced=True, applies=_finds_kappa)]
TimeStep = Annotated[float | None, Number(0, 0.5, above_low=True, advanced=True, suggested=0.1)]
MaxIterations = Annotated[
    int, Number(1, _MOST_STEPS, "steps", whole=True, advanced=True, applies=_stops_itself)
]

_DOCS = {
    "iterations": """
    iterations : int, optional
        Take exactly this many steps. By default `stop` decides.""",
    "solver": """
    kappa : float, optional
        K, the contrast between neighbours above which an edge is kept. By default a percentile of the
        guide's gradient magnitude.
    conductance : str
        Exponential, exp(-(x/K)^2), keeps edges sharper. Rational, 1 / (1 + (x/K)^2), smooths more.
    stop : str
        With auto, stop once the estimated noise is gone. With rsnr, the paper's rule, stop when the
        RSNR changes by at most 1 %.
    percentile : float
        The percentile that gives the automatic K.
    time_step : float, optional
        By default 0.8 of the stable limit, which is 0.25 for square pixels and 1/6 for cubic voxels.
    max_iterations : int
        The most steps that a stopping rule may take.""",
    "notes": """
    Notes
    -----
    A `Monitor` receives ``kappa``, ``iterations`` and the ``rsnr`` of every step, for each slice.""",
    "scales": SCALES_DOCS,
    "wu_chen": "Wu and Chen 2008, doi:10.3778/j.issn.1002-8331.2008.23.066",
}


def _check_options(options: OptionValues, shape: Shape) -> None:
    steps = relative_spacing(options["spacing"], options["axes"], shape)
    _stable_time_step(options["time_step"], steps)


_declare = partial(declare, denoises=True, check_together=_check_options, docs=_DOCS)


@_declare("Perona-Malik diffusion")
def perona_malik(
    image: ImageLike,
    iterations: Iterations = None,
    *,
    kappa: Kappa = None,
    conductance: Conductance = "exponential",
    stop: Stop = "auto",
    percentile: Percentile = 90,
    time_step: TimeStep = None,
    max_iterations: MaxIterations = 200,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Smooth within regions but not across edges. Good for Gaussian noise; it keeps impulses.

    Each step adds time_step * div(g(grad image) * grad image), with no flux across the border.

    Parameters
    ----------
    {image}
    {iterations}
    {solver}
    {spacing}
    {axes}
    {mask}

    {returns}

    {notes}

    References
    ----------
    Perona and Malik 1990, doi:10.1109/34.56205
    {wu_chen} (the RSNR stop)

    Examples
    --------
    >>> mf.perona_malik(np.array([[0, 10, 1000]]), 1, kappa=100)
    array([[   2,    8, 1000]])
    """
    steps = relative_spacing(spacing, axes, np.shape(image))
    settings = DiffusionSettings(
        iterations=iterations,
        kappa=kappa,
        conductance=conductance,
        stop=stop,
        percentile=percentile,
        time_step=_stable_time_step(time_step, steps),
        max_iterations=max_iterations,
        spacing=steps,
    )
    return run(_plan(settings, make_guide=None, guide_reach=0), image, axes, mask)


@_declare("Catté diffusion")
def catte_diffusion(
    image: ImageLike,
    iterations: Iterations = None,
    *,
    sigma: Annotated[float, Number(0, 10, "px", label="Guide sigma")] = 1.0,
    kappa: Kappa = None,
    conductance: Conductance = "exponential",
    stop: Stop = "auto",
    percentile: Percentile = 90,
    time_step: TimeStep = None,
    max_iterations: MaxIterations = 200,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Diffusion that finds edges in a Gaussian-smoothed copy, so strong noise is not taken for them.

    Parameters
    ----------
    {image}
    {iterations}
    sigma : float
        Of the Gaussian, in pixels of the finest axis.
    {solver}
    {spacing}
    {axes}
    {mask}

    {returns}

    {notes}

    References
    ----------
    Catté, Lions, Morel and Coll 1992, doi:10.1137/0729012
    {wu_chen} (the RSNR stop)

    Examples
    --------
    >>> mf.catte_diffusion(image, 3, sigma=1.5).shape == image.shape
    True
    """
    steps = relative_spacing(spacing, axes, np.shape(image))
    settings = DiffusionSettings(
        iterations=iterations,
        kappa=kappa,
        conductance=conductance,
        stop=stop,
        percentile=percentile,
        time_step=_stable_time_step(time_step, steps),
        max_iterations=max_iterations,
        spacing=steps,
    )
    plan = _plan(settings, make_guide=partial(_gaussian_guide, sigma), guide_reach=gaussian_radius(sigma))
    return run(plan, image, axes, mask)


@_declare("Morphological diffusion")
def morphological_diffusion(
    image: ImageLike,
    iterations: Iterations = None,
    *,
    scales: Scales = 3,
    kappa: Kappa = None,
    conductance: Conductance = "exponential",
    stop: Stop = "auto",
    percentile: Percentile = 90,
    time_step: TimeStep = None,
    max_iterations: MaxIterations = 200,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Diffusion that finds edges in a copy cleared of specks by multi-scale morphology.

    Parameters
    ----------
    {image}
    {iterations}
    {scales}
    {solver}
    {spacing}
    {axes}
    {mask}

    {returns}

    {notes}

    References
    ----------
    {wu_chen}

    Examples
    --------
    >>> mf.morphological_diffusion(image, 3, scales=2).shape == image.shape
    True
    """
    steps = relative_spacing(spacing, axes, np.shape(image))
    settings = DiffusionSettings(
        iterations=iterations,
        kappa=kappa,
        conductance=conductance,
        stop=stop,
        percentile=percentile,
        time_step=_stable_time_step(time_step, steps),
        max_iterations=max_iterations,
        spacing=steps,
    )
    plan = _plan(settings, make_guide=partial(Morphology, scales), guide_reach=4 * scales)
    return run(plan, image, axes, mask)


def _gaussian_guide(sigma: float, _image: NDArray, spacing: Sequence[float], _valid: NDArray | None) -> Guide:
    sigmas = [sigma / step for step in spacing]

    def guide(image: NDArray, out: NDArray, _spare: NDArray) -> NDArray:
        return smooth(image, out, sigmas)

    return guide


def _stable_time_step(given: float | None, spacing: Sequence[float]) -> float:
    limit = 1 / (2 * sum(step**-2 for step in spacing))
    if given is None:
        return _DEFAULT_STEP * limit
    if given > limit * (1 + 1e-9):
        raise ValueError(
            f"time_step must be at most {limit:.4g} to be stable with this spacing, got {given:g}"
        )
    return given


def _plan(settings: DiffusionSettings, make_guide: GuideMaker | None, guide_reach: int) -> Plan:
    reach = _REGION_MARGIN
    if settings.iterations:
        reach = min(reach, settings.iterations * (1 + guide_reach))
    is_automatic = settings.kappa is None or settings.iterations is None
    return Plan(partial(diffuse, settings, make_guide), reach, clips_outliers=is_automatic)
