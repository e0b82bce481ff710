"""Multi-scale morphology: a weighted sum of close-then-open at several disk sizes."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, ImageLike
from ...engine.axes_and_masks import Axes, Spacing, along_zyx, relative_spacing
from ...engine.compile import kernel
from ...engine.declare import declare
from ...engine.dtypes import float_dtype, store_volume
from ...engine.frames import Frame, Plan
from ...engine.monitor import Report, share
from ...engine.options import Number
from ...engine.padding import unpadded_pixels
from ...engine.runner import run
from ...engine.simd import compiled_network, map_network, sweep_band
from ...engine.sorting_networks import Statistic
from ...engine.tiles import map_bands, read_only
from .footprints import footprint_offsets

Scales = Annotated[int, Number(1, 5, whole=True)]
SCALES_DOCS = """
    scales : int
        How many disks to use. They are 3, 5, 7, ... pixels wide."""

_OPEN: tuple[Statistic, ...] = ("min", "max")
_CLOSE_THEN_OPEN: tuple[Statistic, ...] = ("max", "min", "min", "max")


@declare("Multi-scale morphology", denoises=True, docs={"scales": SCALES_DOCS})
def multiscale_morphology(
    image: ImageLike,
    scales: Scales = 3,
    *,
    spacing: Spacing = None,
    axes: Axes | None = None,
    mask: ImageLike | None = None,
) -> Image:
    """Remove bright and dark specks, by closing and then opening with disks of several sizes.

    The results are summed. A disk's weight is its share of the places where it fits: the pixels that
    opening with it leaves unchanged.

    Parameters
    ----------
    {image}
    {scales}
    {spacing}
    {axes}
    {mask}

    {returns}

    References
    ----------
    Wu and Chen 2008, doi:10.3778/j.issn.1002-8331.2008.23.066

    Examples
    --------
    >>> int(mf.multiscale_morphology(np.pad([[99]], 5, constant_values=5)).max())
    5
    """
    steps = relative_spacing(spacing, axes, np.shape(image))
    plan = Plan(partial(_multiscale_morphology, scales, steps), reach=len(_CLOSE_THEN_OPEN) * scales)
    return run(plan, image, axes, mask)


def _multiscale_morphology(scales: int, spacing: Sequence[float], frame: Frame) -> Report:
    image = frame.image.astype(float_dtype(frame.image.dtype), copy=False)
    with share(0.3):
        morphology = Morphology(scales, image, spacing, unpadded_pixels(frame))
    result = morphology(image, out=np.empty_like(image), spare=np.empty_like(image))
    store_volume(result, frame.out)
    return {"weights": morphology.weights}


class Morphology:
    """The filter with its weights fixed on one image, to be applied to that and later ones."""

    def __init__(self, scales: int, image: NDArray, spacing: Sequence[float], valid: NDArray | None) -> None:
        self._disks = []
        for radius in range(1, scales + 1):
            radii = along_zyx([int(np.sqrt(radius**2 + 0.5) / step) for step in spacing], 0)
            self._disks.append((radii, footprint_offsets("disk", radii, along_zyx(spacing, 1))))
        self._scratch = np.empty_like(image) if len(image) > 1 else None

        opened = np.empty_like(image)
        fits = []
        for scale in range(scales):
            with share(1 / (scales - scale)):
                self._chain(_OPEN, scale, image, out=opened, spare=opened)
            unchanged = opened == image
            if valid is not None:
                unchanged &= valid
            fits.append(np.count_nonzero(unchanged))
        if any(fits):
            self.weights: tuple[float, ...] = tuple(count / sum(fits) for count in fits)
        else:
            self.weights = (1 / scales,) * scales

    def __call__(self, image: NDArray, out: NDArray, spare: NDArray) -> NDArray:
        """`spare` is overwritten; a diffusion lends its idle buffer, which saves a copy of the volume."""
        total = 0.0
        for scale, weight in enumerate(self.weights):
            total += weight
            blend = weight / total if total else 1
            with share(1 / (len(self.weights) - scale)):
                self._chain(_CLOSE_THEN_OPEN, scale, image, out=out, spare=spare, blend=blend)
        return out

    def _chain(
        self,
        steps: Sequence[Statistic],
        scale: int,
        image: NDArray,
        out: NDArray,
        spare: NDArray,
        blend: float = 1,
    ) -> None:
        """Apply the steps in turn, and move `out` this fraction of the way to the result."""
        radii, offsets = self._disks[scale]
        _, height, width = image.shape
        cost = 0.3 + len(offsets) / 100
        if self._scratch is not None:  # In a volume, a band's margin would be larger than the band.
            for number, statistic in enumerate(steps[:-1]):
                target = spare if number % 2 else self._scratch
                with share(1 / (len(steps) - number)):
                    map_network(statistic, offsets, image, target, radii, cost)
                image = target
            steps = steps[-1:]

        def chain_band(z: int, start: int, stop: int) -> None:
            """All steps on one band, which then never leaves the cache."""
            source = image
            source_top = 0
            for done, statistic in enumerate(steps, start=1):
                later_steps = len(steps) - done
                margin = later_steps * radii[1]
                top = max(0, start - margin)
                bottom = min(height, stop + margin)
                if later_steps == 0 and blend == 1:
                    result = out[z, start:stop]
                else:
                    result = np.empty((bottom - top, width), image.dtype)
                network = compiled_network(statistic, offsets, image.dtype)
                sweep_band(network, read_only(source), z, top - source_top, radii, result)
                source = result[None]
                source_top = top
            if blend != 1:
                _blend(result, out.dtype.type(blend), out[z, start:stop])

        map_bands(chain_band, image.shape, cost * len(steps), fewest_rows=40)


@kernel
def _blend(values: NDArray, fraction: float, out: NDArray) -> None:
    """A running mean rather than a sum, so that a constant stays exactly constant."""
    for y in range(len(out)):
        for x in range(out.shape[1]):
            out[y, x] += fraction * (values[y, x] - out[y, x])
