"""The lesion test: plant faint disks in a scan's own noise, and see what a filter leaves of them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import as_image
from ..engine.dtypes import convert
from ..engine.frames import Image
from ..engine.geometry import Spacing, check_mask
from ..engine.monitor import share
from ..engine.options import Number
from ..noise.blank import blank_areas
from .observer import LesionResult, contrast_in, judge
from .planes import POSITIVE, PixelSize, as_stack, pixel_size
from .ranges import finite_range
from .sites import Disk, Ground

Site = tuple[Any, ...]  # The index of a window in the image.

FEWEST_LESIONS = 8
_WANTED_LESIONS, _MOST_RUNS = 400, 8
_SLICES_APART, _MOST_SLICES = 5, 8  # Of a stack, in one run.
_STUCK_SHARE = 1e-3  # Noise puts fewer pixels than this at the very top or bottom value.


class NoRoom(ValueError):
    """Too few lesions fit into the tissue, or their contrast not into its range."""


@dataclass(frozen=True, eq=False)
class Trial:
    result: LesionResult
    planted: NDArray  # The image of the last run, and what the function made of it.
    filtered: NDArray
    typical: list[Site]  # The third of the lesions in those whose fate is nearest to the average.


def lesion_test(
    image: Image,
    function: Any,
    *,
    diameter: float,
    contrast: float,
    spacing: Spacing = None,
    mask: Image | None = None,
    rng: int | np.random.Generator | None = None,
) -> LesionResult:
    """Plant faint disks in an image, and measure what a filter leaves of them. It needs no clean image.

    The function runs once on the image, and up to eight times on copies with well-separated disks in plain
    tissue. The noise is the same in all, so the difference is what became of the disks.

    Parameters
    ----------
    image : array
        A slice, or a stack of them along the first axes. A disk is one slice thick.
    function : callable or Recipe
        From an array of the image's shape and type to one of that shape, in the same units.
    diameter : float
        In mm, or in pixels without `spacing`. At least half a pixel.
    contrast : float
        In the image's units. Below 0, the disks are dark.
    spacing : sequence of float, optional
        Pixel size in mm along the image's last axes. A recipe gets it too.
    mask : array of bool, optional
        Where to plant. By default in tissue: not in padding, a blank background or the darkest level.
    rng : int or Generator, optional
        Chooses the places. The same seed gives the same result, and None is a fixed seed.

    Examples
    --------
    >>> found = mf.lesion_test(image, mf.mean_filter, diameter=4, contrast=30, spacing=(0.8, 0.8))
    >>> round(found.kept, 1)
    0.8
    """
    size, diameter = pixel_size(spacing), POSITIVE.check("diameter", diameter)
    contrast = Number(-math.inf).check("contrast", contrast)
    if hasattr(function, "apply") and hasattr(function, "steps"):  # A recipe, which the core cannot import.
        recipe, steps = function, None if spacing is None else np.atleast_1d(spacing).tolist()
        function = lambda array: recipe.apply(array, spacing=steps)  # noqa: E731
    if not callable(function):
        raise TypeError(f"function must be callable or a Recipe, got {type(function).__name__}")
    bench = Bench(image, function, size, mask)
    return bench.trial(diameter, contrast, np.random.default_rng(0 if rng is None else rng)).result


class Bench:
    """One image and one function, for any number of trials. They share the run without lesions."""

    def __init__(
        self, image: Image, function: Callable[[NDArray], Any], size: PixelSize, mask: Image | None = None
    ) -> None:
        self._image, self._function, self._size = np.asarray(as_stack(image)), function, size
        self._mask = None if mask is None else np.asarray(check_mask(mask, self._image.shape))
        self._grounds: dict[tuple[int, ...], Ground] = {}
        if self._image.dtype == bool:
            raise TypeError("image must have grey levels to plant lesions in, got dtype bool")

    @cached_property
    def plain_result(self) -> NDArray:
        return self._run(self._image.copy())

    def trial(
        self,
        diameter: float,
        contrast: float,
        rng: np.random.Generator,
        wanted: int = _WANTED_LESIONS,
        most_runs: int = _MOST_RUNS,
    ) -> Trial:
        """Runs go on until `wanted` lesions have been planted."""
        if contrast == 0:
            raise ValueError("contrast must not be 0")
        disk = self._disk(diameter)
        rounds = self._choose_sites(disk, rng, wanted, most_runs)
        with share(1 / (len(rounds) + 1)):
            plain = self.plain_result
        before, after = [], []
        for done, sites in enumerate(rounds):
            planted = self._planted(sites, contrast * disk.cover, rng)
            before += [(self._image[site], planted[site].copy()) for site in sites]
            with share(1 / (len(rounds) - done)):
                result = self._run(planted)
            after += [(plain[site], result[site].copy()) for site in sites]
        windows, results = (np.array(pairs, np.float64).swapaxes(0, 1) for pairs in (before, after))
        if not np.isfinite(results).all():
            raise ValueError("function gave NaN or infinity where the image is finite")
        heights = self._heights(windows, disk, contrast)
        seen = contrast_in(results[1] - results[0], disk.cover)
        order = np.argsort(abs(seen - seen.mean())[-len(sites) :])
        typical = [sites[at] for at in order[: math.ceil(len(sites) / 3)]]
        return Trial(judge(seen, heights, windows, results, rng), planted, result, typical)

    def _disk(self, diameter: float) -> Disk:
        if diameter < max(self._size) / 2:
            raise ValueError(
                f"diameter must be at least half a pixel, {max(self._size) / 2:g}; got {diameter:g}"
            )
        if any(
            3 * diameter / step > side for step, side in zip(self._size, self._image.shape[-2:], strict=True)
        ):
            raise NoRoom(f"the image is too small for lesions of diameter {diameter:g}")
        return Disk.of(diameter, self._size)

    def _choose_sites(
        self, disk: Disk, rng: np.random.Generator, wanted: int, most_runs: int
    ) -> list[list[Site]]:
        rounds: list[list[Site]] = []
        for sites in self._rounds(disk, rng):
            rounds.append(sites)
            if len(rounds) == most_runs or sum(map(len, rounds)) >= wanted:
                break
        if (count := sum(map(len, rounds))) < FEWEST_LESIONS:
            raise NoRoom(
                f"the {'tissue' if self._mask is None else 'mask'} is too small: it has room for {count} "
                f"well-separated lesions of this size, and at least {FEWEST_LESIONS} are needed"
            )
        return rounds

    def _rounds(self, disk: Disk, rng: np.random.Generator) -> Iterator[list[Site]]:
        """In one run, lesions are in slices so far apart that a 3-D filter does not join them."""
        planes = [
            at for at in np.ndindex(self._image.shape[:-2]) if self._mask is None or self._mask[at].any()
        ]
        step = max(_SLICES_APART, math.ceil(len(planes) / _MOST_SLICES))
        groups = [self._rounds_in(planes[first::step], disk, rng) for first in range(step)]
        while groups:
            group = groups.pop(0)
            if sites := next(group, None):
                groups.append(group)
                yield sites

    def _rounds_in(
        self, planes: list[tuple[int, ...]], disk: Disk, rng: np.random.Generator
    ) -> Iterator[list[Site]]:
        for centres in zip_longest(*(self._ground(at).rounds(disk, rng) for at in planes), fillvalue=()):
            yield [
                (*at, *disk.window(y, x)) for at, each in zip(planes, centres, strict=True) for y, x in each
            ]

    def _ground(self, at: tuple[int, ...]) -> Ground:
        if at not in self._grounds:
            self._grounds[at] = Ground(self._image[at], None if self._mask is None else self._mask[at])
        return self._grounds[at]

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """The values at which pixels are stuck, as impulses and clipped ones are; or else infinite.

        A lesion must leave them as they are, for filters know them by their being the extremes.
        """
        least, most = finite_range(self._image)
        plane = self._image[tuple(side // 2 for side in self._image.shape[:-2])]
        shown = plane[~blank_areas(plane, None)]
        low, high = (
            end if np.count_nonzero(shown == end) > max(4, _STUCK_SHARE * plane.size) else beyond
            for end, beyond in ((least, -math.inf), (most, math.inf))
        )
        has_levels_between = ((shown > least) & (shown < most)).any()
        return (low, high) if has_levels_between else (-math.inf, math.inf)

    def _planted(self, sites: list[Site], lesion: NDArray, rng: np.random.Generator) -> NDArray:
        image = self._image.copy()
        for site in sites:
            added = lesion
            if image.dtype.kind != "f":
                # Rounded by chance, so that a fraction of a level is right on average.
                added = np.floor(lesion + rng.random(lesion.shape))
            values = convert(np.clip(image[site] + added, *self._limits), image.dtype)
            np.copyto(image[site], values, where=~np.isin(image[site], self._limits))
        return image

    def _heights(self, windows: NDArray, disk: Disk, contrast: float) -> NDArray:
        """The contrast that each lesion really got, after rounding and clipping."""
        free = disk.cover * ~np.isin(windows[0], self._limits)
        is_free = free.any(axis=(1, 2))
        heights = np.full(len(free), contrast)
        heights[is_free] = contrast_in((windows[1] - windows[0])[is_free], free[is_free])
        if heights.mean() / contrast < 0.5:
            raise NoRoom(
                f"the image is clipped, so a contrast of {contrast:g} does not fit; try the other sign"
            )
        return heights

    def _run(self, image: NDArray) -> NDArray:
        result = np.array(as_image(self._function(image), "function's result"))
        if result.shape != self._image.shape:
            raise ValueError(
                f"function must keep the image's shape {self._image.shape}, but gave {result.shape}"
            )
        return result
