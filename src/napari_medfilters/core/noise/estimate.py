"""The noise model as users see it: a summary, and a map."""

from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Image, ImageLike, as_image
from ..engine.axes_and_masks import Axes, bounding_box, check_mask, filter_axes
from ..engine.declare import declare
from ..engine.dtypes import kernel_dtype
from ..engine.frames import Frame, Plan
from ..engine.padding import blank_areas, padding_limit
from ..engine.runner import run
from ..engine.sampling import evenly_spaced
from ..engine.value_ranges import UnitScale, beyond_region, without_outliers
from .detector_hits import without_hits
from .impulse_density import impulse_pixels
from .noise_model import Kind
from .variance_map import local_levels, modelled_variance
from .volume_noise import MOST_SLICES, SURROUNDINGS, model_volume_noise

_FEWEST_PIXELS = 16  # Derived: a deviation of 16 values is within a fifth, 1 / √(2 · 16).
_ADVICE = (
    "Take the deviation of a region of uniform tissue, or a value that you know, and give it as sigma. "
    "For a diffusion or multi-echo scan, denoise_series measures the noise from its volumes."
)


@dataclass(frozen=True)
class NoiseEstimate:
    """What `estimate_noise` found.

    Attributes
    ----------
    sigma : float
        Standard deviation in the image's units, apart from impulses. Where it varies, a value that is
        typical of tissue, or of the mask.
    impulse_density : float
        Share of pixels that are salt or pepper, detector hits or dead lines.
    kind : {"gaussian", "rician", "signal-dependent"}
        The last means that bright parts are noisier than dark ones.
    correlated : bool
        Whether neighbouring pixels share their noise, as they do in most reconstructed scans.
    unsure : bool
        Too little tissue showed noise alone, and nothing else confirmed the estimate. Sigma may then be off
        by a third or more, usually too high.
    advice : str
        What to do about an unsure estimate. Otherwise empty.
    """

    sigma: float = 0.0
    impulse_density: float = 0.0
    kind: Kind = "gaussian"
    correlated: bool = False
    unsure: bool = False

    @property
    def advice(self) -> str:
        return _ADVICE if self.unsure else ""


def estimate_noise(
    image: ImageLike, *, axes: Axes | None = None, mask: ImageLike | None = None
) -> NoiseEstimate:
    """Estimate the strength and kind of noise. Black, clipped and padded regions do not mislead it.

    Parameters
    ----------
    image : Scan, array, or image of nibabel or SimpleITK
        A stack gives one estimate, from up to 16 evenly spaced slices.
    axes : tuple of int, optional
        The axes of a slice. Of three, the last two are used.
    mask : array of bool, optional
        Where to measure; at least 16 pixels. If they are few, their surroundings help.

    Examples
    --------
    >>> noisy = mf.add_gaussian_noise(np.zeros((256, 256)), 5, rng=0)
    >>> found = mf.estimate_noise(mf.add_salt_and_pepper(noisy, 0.1, rng=1))
    >>> round(found.sigma), round(found.impulse_density, 2), found.kind
    (5, 0.1, 'gaussian')
    """
    frame, hit_density = without_hits(_sample_slices(as_image(image), axes, mask))
    noise = model_volume_noise(frame)
    return NoiseEstimate(
        sigma=noise.sigma,
        impulse_density=min(1.0, noise.impulse_density + hit_density),
        kind=noise.kind,
        correlated=noise.correlated,
        unsure=noise.unsure,
    )


def _sample_slices(image: Image, axes: Axes | None, mask: ImageLike | None) -> Frame:
    """A frame of a few slices, cut to the mask's surroundings. Only these are read of a lazy stack."""
    plane = filter_axes(axes, image.shape)[-2:]
    region = check_mask(True if mask is None else mask, image.shape)
    region = np.moveaxis(region, plane, (-2, -1))
    image = np.moveaxis(image, plane, (-2, -1))
    areas = np.ones(image.shape[:-2])
    if mask is not None:
        areas = np.asarray(region.sum(axis=(-2, -1)))
        if 0 < areas.sum() < _FEWEST_PIXELS:
            raise ValueError(
                f"mask must cover at least {_FEWEST_PIXELS} pixels to measure noise, got {areas.sum()}"
            )

    chosen = []
    if areas.any():
        chosen = [tuple(at) for at in evenly_spaced(np.argwhere(areas), MOST_SLICES)]
    volume = np.array([np.asarray(image[at]) for at in chosen], kernel_dtype(image.dtype))
    known = np.isfinite(volume)
    valid = np.array([np.asarray(region[at]) for at in chosen], bool) & known
    beyond = beyond_region(volume, valid)
    if beyond is not None:
        known &= ~beyond
    box = bounding_box(valid, SURROUNDINGS)
    if box is None:
        raise ValueError("there is no pixel to measure: the image or the mask is empty, or all NaN")

    any_valid_value = volume[valid][0]
    part, outliers = without_outliers(np.where(known, volume, any_valid_value)[box])
    part_known = None if known[box].all() else known[box]
    part_valid = part_known if mask is None else valid[box]
    return Frame(
        image=part,
        out=part,
        ndim=2,
        valid=part_valid,
        index=(),
        whole=volume,
        known=part_known,
        outliers=outliers,
    )


@declare("Noise map", float_map=True)
def noise_map(image: ImageLike, *, axes: Axes | None = None, mask: ImageLike | None = None) -> Image:
    """The noise's standard deviation at every pixel, in the image's units, as float32.

    It can be edited, and given to `denoise` as `sigma`. Padding, stripped backgrounds and NaN get 0.

    Parameters
    ----------
    {image}
    axes : tuple of int, optional
        The axes of a slice. With three, the first runs across the slices, and neighbouring slices help to
        tell noise from anatomy.
    mask : array of bool, optional
        Where to measure. Other pixels get 0.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(0, np.linspace(10, 30, 256), (256, 256))
    >>> mf.noise_map(noisy).mean(axis=0)[[43, 213]].round(-1)
    array([10., 30.], dtype=float32)
    """
    plan = Plan(map_noise, SURROUNDINGS, dtype=np.float32, measures=True, clips_outliers=True)
    return run(plan, image, axes, mask)


def map_noise(frame: Frame) -> None:
    frame, _ = without_hits(frame)
    noise = model_volume_noise(frame, every_slice=True)
    scale = UnitScale(frame.image)
    levels = local_levels(scale.of(frame.image), holes=impulse_pixels(frame.image, noise.impulses))
    variance = modelled_variance(noise.models, levels, scale, safe=False)
    if noise.sigma:
        frame.out[...] = np.sqrt(variance) * scale.span
    else:
        frame.out[...] = 0
    padding = padding_limit(frame.whole)
    for plane, out in zip(frame.image, frame.out, strict=True):
        out[blank_areas(plane, padding)] = 0
