"""One-click denoising: model the noise, then remove it."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike, as_array
from ...engine.axes_and_masks import Axes, Spacing, filter_axes, spacing_along
from ...engine.declare import declare
from ...engine.frames import Frame, Plan
from ...engine.image_kinds import INTENSITIES_AND_PHASE
from ...engine.layouts import Shape, slice_axis
from ...engine.monitor import Report
from ...engine.options import IMAGE_UNITS, Flag, Number, NumberOrMap
from ...engine.runner import run
from ...engine.value_ranges import UnitScale
from ...noise.detector_hits import without_hits
from ...noise.variance_map import Sigma, given_sigma, split_sigma
from ...noise.volume_noise import SURROUNDINGS, model_volume_noise
from .complex_phase import in_complex_form
from .impulse_repair import inpaint_hits
from .slab_denoising import DenoiseSettings, SlabDenoiser

_PILOT_STRENGTH = 0.9  # Under 1, because an estimate that has lost detail makes a diffusion stop late.

Strength = Annotated[float, Number(0, 4)]
KeepFaint = Annotated[bool, Flag(label="Keep faint detail", when_off="smooth")]


@declare("Auto denoise", suits=INTENSITIES_AND_PHASE, denoises=True, thin_slices=3)
def denoise(
    image: ImageLike,
    strength: Strength = 1.0,
    *,
    keep_faint: KeepFaint = True,
    sigma: Annotated[Sigma, NumberOrMap(unit=IMAGE_UNITS, suggested=20)] = None,
    quick: Annotated[bool, Flag()] = False,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Find out what noise the image has, and remove it. Start here.

    Impulses, detector hits and dead lines are repaired first. Other noise is measured at each frequency and
    place, and removed; where there is detail, with the help of similar patches. The bias that clipped or
    Rician noise adds is subtracted. The coarse part of what was removed is then given back, because faint
    lesions lie in it. In 3-D, neighbouring slices are used as far as they are found to help.

    Parameters
    ----------
    {image}
        An array may be complex.
    strength : float
        Scales the noise that is assumed. Less keeps more texture, more smooths more, 0 does nothing.
    keep_faint : bool
        Keep faint lesions detectable, and some of the scanner's grain. Without it, the result is as smooth as
        can be, and detail near the limit of detection goes with the noise.
    sigma : float or array, optional
        The noise's standard deviation, instead of the estimate. Its grain is still measured.
    quick : bool
        Leave out the patch groups, which keeps a little less detail. It saves much time only without
        `keep_faint`, where the groups cover the whole image.
    spacing : sequence of float, optional
        Voxel size along each of `axes`, or along the image's last axes. In 3-D, it tells which axis runs
        across the slices (the coarsest, or else one that is by far the shortest, or else the first), and how
        far a lesion reaches into the next slices. Without it, voxels count as cubes.
    axes : tuple of int, optional
        The two or three axes that the filter spans. By default all three for a scan of thin slices, and
        otherwise the plane of the slices.
    {mask}

    {returns}

    Notes
    -----
    A `Monitor` receives the ``noise`` that was found, its ``sigma`` and ``impulse_density``, whether the
    estimate was ``unsure``, and the ``steps`` taken, for each slice or volume. Without a monitor, an unsure
    estimate gives a warning.

    References
    ----------
    Yu and Sapiro 2011, doi:10.5201/ipol.2011.ys-dct (DCT denoising)
    Lebrun, Buades and Morel 2013, doi:10.5201/ipol.2013.16 (NL-Bayes)
    Stein 1981, doi:10.1214/aos/1176345632 (the risk estimate that chooses between 2-D and 3-D)
    Gudbjartsson and Patz 1995, doi:10.1002/mrm.1910340618 (the Rician bias)

    Examples
    --------
    >>> noisy = mf.add_salt_and_pepper(mf.add_gaussian_noise(image, 40, rng=0), 0.1, rng=1)
    >>> mf.psnr(image, mf.denoise(noisy)) > mf.psnr(image, mf.median_filter(noisy))
    True
    """
    image = as_array(image)
    real = image.real if np.iscomplexobj(image) else image
    number, sigmas = split_sigma(sigma, real)
    steps = dict(zip(filter_axes(axes, real.shape), spacing_along(spacing, axes, real.shape), strict=True))
    order = slices_first(real.shape, steps)
    settings = DenoiseSettings(
        strength,
        sigma=number,
        quick=quick,
        keep_faint=keep_faint,
        slice_distance=slice_distance(steps, order),
    )
    plan = Plan(partial(denoise_frame, settings), reach=SURROUNDINGS, clips_outliers=True)

    def denoise_real(values: Image) -> Image:
        return run(plan, values, order, mask, companion=sigmas)

    return in_complex_form(denoise_real, image, plane=order[-2:])


def quick_estimate(frame: Frame) -> NDArray:
    """A fast estimate of the clean image, which a diffusion compares its steps with to know when to stop."""
    denoise_frame(DenoiseSettings(_PILOT_STRENGTH, quick=True), frame)
    return frame.out


def slices_first(shape: Shape, steps: Mapping[int, float]) -> list[int]:
    """The axes of `steps`, with the one across the slices first, because noise is modelled within slices."""
    order = list(steps)
    if len(order) == 2:
        return order
    lengths = [shape[axis] for axis in order]
    across = slice_axis(lengths, list(steps.values()))
    if across is None:
        is_slab = 2 * min(lengths) <= sorted(lengths)[1]
        across = lengths.index(min(lengths)) if is_slab else 0
    order.insert(0, order.pop(across))
    return order


def slice_distance(steps: Mapping[int, float], order: Axes) -> float:
    """The distance between slices, in pixels. `order` lists the axes, slices first."""
    return steps[order[0]] / min(steps[axis] for axis in order[-2:])


def denoise_frame(settings: DenoiseSettings, frame: Frame) -> Report:
    given = given_sigma(settings.sigma, frame)
    hit_density = 0.0
    if settings.strength:
        frame, hit_density = without_hits(frame, partial(inpaint_hits, refine=not settings.quick))
    noise = model_volume_noise(frame, every_slice=True)
    denoiser = SlabDenoiser(frame, UnitScale(frame.image), noise, given, settings)
    steps = denoiser.run()
    if denoiser.has_impulses:
        frame.accept_changed_outliers()
    if np.array_equal(frame.out, frame.image):
        steps = ()
    if hit_density:
        steps = tuple(dict.fromkeys(["impulse repair", *steps]))

    if not denoiser.sigma:
        kind = "none"
    elif noise.correlated:
        kind = f"correlated {noise.kind}"
    else:
        kind = noise.kind
    return {
        "noise": kind,
        "sigma": denoiser.sigma,
        "impulse_density": min(1.0, noise.impulse_density + hit_density),
        "unsure": noise.unsure and not given,
        "steps": steps,
    }
