"""The lesion test: plant faint lesions in a scan's own noise, and see what a filter leaves of them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import ImageLike, as_image, part_of
from ..engine.axes_and_masks import POSITIVE, Axes, Spacing, check_axes, check_mask
from ..engine.dtypes import convert
from ..engine.monitor import share
from ..engine.options import Number
from ..engine.padding import blank_areas
from ..engine.sampling import middle_plane
from ..engine.value_ranges import finite_range
from .lesion_sites import LesionShape, PlantingArea
from .model_observer import LesionResult, Responses, contrast_in, laguerre_gauss_channels, summarise
from .tissue import as_stack, voxel_size

PlaneIndex = tuple[int, ...]  # The index of a slice.
Site = tuple[Any, ...]  # That of the window around a lesion, in its middle slice.
Body = tuple[tuple[Any, ...], NDArray]  # That of the window in all its slices, and its share of each voxel.

FEWEST_LESIONS = 8
_WANTED_LESIONS = 400
_MOST_RUNS = 8
_SLICES_APART = 5
_MOST_SLICES = 8  # Of a stack, in one run.
_BACKGROUND_PLACES = 1000  # A budget: they train the observer.
_STUCK_SHARE = 1e-3  # Noise puts fewer pixels than this at the very top or bottom value.


class LesionsDoNotFit(ValueError):
    """Too few lesions fit into the tissue, or their contrast not into its range."""


@dataclass(frozen=True, eq=False)
class Trial:
    result: LesionResult
    planted: NDArray  # The image of the last run, and what the function made of it.
    filtered: NDArray
    typical: list[Site]  # The third of that run's lesions whose kept contrast is nearest the mean.


def lesion_test(
    image: ImageLike,
    function: Any,
    *,
    diameter: float,
    contrast: float,
    spacing: Spacing = None,
    axes: Axes = (-2, -1),
    mask: ImageLike | None = None,
    rng: int | np.random.Generator | None = None,
) -> LesionResult:
    """Plant faint lesions in an image, and measure what a filter leaves of them. It needs no clean image.

    The function runs once on the image, and up to eight times on copies with well-separated lesions in plain
    tissue. The noise is the same in all, so the difference is what became of the lesions. Their d′ is a
    channelised Hotelling observer's, who sees a lesion's middle slice.

    Parameters
    ----------
    image : array
        A slice, a volume, or a stack of either.
    function : callable or Recipe
        From an array of the image's shape and type to one of that shape, in the same units.
    diameter : float
        In mm, or in pixels without `spacing`. At least half a pixel.
    contrast : float
        In the image's units. Below 0, the lesions are dark.
    spacing : sequence of float, optional
        Voxel size in mm along each of `axes`, or along the image's last axes. A recipe gets it too.
    axes : tuple of int
        Two plant disks, one slice thick. Three plant spheres, which a 3-D filter should be tested with; the
        first runs across the slices.
    mask : array of bool, optional
        Where to plant a lesion's middle slice. By default in tissue: not in padding, a blank background or
        the darkest level.
    rng : int or Generator, optional
        Chooses the places. The same seed gives the same result, and None is a fixed seed.

    References
    ----------
    Gallas and Barrett 2003, doi:10.1364/JOSAA.20.001725 (the channelised Hotelling observer)
    Samei et al. 2019, doi:10.1002/mp.13763 (AAPM TG-233)

    Examples
    --------
    >>> found = mf.lesion_test(image, mf.mean_filter, diameter=4, contrast=30, spacing=(0.8, 0.8))
    >>> round(found.kept, 1)
    0.8
    """
    image = np.asarray(as_stack(image))
    diameter = POSITIVE.check("diameter", diameter)
    axes = check_axes(axes, image.ndim)
    contrast = Number(-math.inf).check("contrast", contrast)
    size = voxel_size(spacing, axes, image.shape)
    if hasattr(function, "apply") and hasattr(function, "steps"):  # A recipe, which the core cannot import.
        function = partial(function.apply, spacing=_along_last_axes(spacing, axes, size, image.ndim))
    if not callable(function):
        raise TypeError(f"function must be callable or a Recipe, got {type(function).__name__}")
    experiment = LesionExperiment(image, function, size, axes, mask)
    generator = np.random.default_rng(0 if rng is None else rng)
    return experiment.trial(diameter, contrast, generator).result


def _along_last_axes(
    spacing: Spacing, axes: Axes, size: Sequence[float], ndim: int
) -> Sequence[float] | None:
    """The spacing along the image's last axes, as a recipe takes it."""
    if spacing is None or np.size(spacing) > len(axes):
        return spacing
    lengths = dict(zip(axes, size, strict=True))
    return [lengths.get(axis, min(size)) for axis in range(min(axes), ndim)]


class LesionExperiment:
    """One image and one function, for any number of trials. They share the run without lesions.

    `size` is a voxel's along each of `axes`. Here, and in a `Trial`, those axes come last.
    """

    def __init__(
        self,
        image: NDArray,
        function: Callable[[NDArray], ImageLike],
        size: Sequence[float],
        axes: Axes = (-2, -1),
        mask: ImageLike | None = None,
        only_slice: PlaneIndex | None = None,
    ) -> None:
        if image.dtype == bool:
            raise TypeError("image must have grey levels to plant lesions in, got dtype bool")
        self._function = function
        self._axes = axes
        self._last = range(-len(axes), 0)
        self._size = size[-2], size[-1]
        self._slice_distance = size[0] if len(axes) == 3 else None
        self._image = np.moveaxis(image, axes, self._last)
        self._mask = None
        if mask is not None:
            self._mask = np.moveaxis(np.asarray(check_mask(mask, image.shape)), axes, self._last)
        planes = np.ndindex(self._image.shape[:-2]) if only_slice is None else [only_slice]
        self._planes = [at for at in planes if self._mask is None or self._mask[at].any()]
        self._areas: dict[tuple[PlaneIndex, int], PlantingArea] = {}

    @cached_property
    def plain_result(self) -> NDArray:
        return self._run(self._image)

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
        shape = self._shape(diameter)
        rounds = self._choose_sites(shape, rng, wanted, most_runs)
        respond = partial(_responses, laguerre_gauss_channels(shape.window_shape, diameter, self._size))
        with share(1 / (len(rounds) + 1)):
            plain = self.plain_result

        planted_contrasts = []
        seen_contrasts = []
        present_before = []
        present_after = []
        for done, sites in enumerate(rounds):
            bodies = [self._body(site, shape) for site in sites]
            planted = self._planted(bodies, contrast, rng)
            with share(1 / (len(rounds) - done)):
                result = self._run(planted)
            for at, cover in bodies:
                planted_contrasts.append(self._planted_contrast(planted, (at, cover), contrast))
                seen_contrasts.append(contrast_in(_finite(result[at]) - _finite(plain[at]), cover))
            present_before.append(respond(planted, sites))
            present_after.append(respond(result, sites))
        if np.mean(planted_contrasts) / contrast < 0.5:
            raise LesionsDoNotFit(
                f"the image is clipped, so a contrast of {contrast:g} does not fit; try the other sign"
            )

        all_sites = list(chain.from_iterable(rounds))
        background = self._background(all_sites, shape, rng)
        before = Responses(
            absent=respond(self._image, all_sites),
            present=np.concatenate(present_before),
            background=respond(self._image, background),
        )
        after = Responses(
            absent=respond(plain, all_sites),
            present=np.concatenate(present_after),
            background=respond(plain, background),
        )
        seen = np.array(seen_contrasts)
        summary = summarise(seen, np.array(planted_contrasts), before, after, rng)
        return Trial(summary, planted=planted, filtered=result, typical=_most_typical(rounds[-1], seen))

    def _shape(self, diameter: float) -> LesionShape:
        if diameter < max(self._size) / 2:
            raise ValueError(
                f"diameter must be at least half a pixel, {max(self._size) / 2:g}; got {diameter:g}"
            )
        window = 3 * diameter / np.array(self._size)  # In pixels.
        if (window > self._image.shape[-2:]).any():
            raise LesionsDoNotFit(f"the image is too small for lesions of diameter {diameter:g}")
        if self._slice_distance and diameter / self._slice_distance > 2 * self._image.shape[-3]:
            raise LesionsDoNotFit(f"the image has too few slices for spheres of diameter {diameter:g}")
        return LesionShape.of(diameter, self._size, self._slice_distance)

    def _choose_sites(
        self, shape: LesionShape, rng: np.random.Generator, wanted: int, most_runs: int
    ) -> list[list[Site]]:
        rounds = []
        count = 0
        for sites in self._rounds(shape, rng):
            rounds.append(sites)
            count += len(sites)
            if len(rounds) == most_runs or count >= wanted:
                break
        if count < FEWEST_LESIONS:
            place = "tissue" if self._mask is None else "mask"
            raise LesionsDoNotFit(
                f"the {place} is too small: it has room for {count} "
                f"well-separated lesions of this size, and at least {FEWEST_LESIONS} are needed"
            )
        return rounds

    def _rounds(self, shape: LesionShape, rng: np.random.Generator) -> Iterator[list[Site]]:
        """The sites of each run, in slices so far apart that a 3-D filter does not join their lesions."""
        planes = self._planes
        if shape.reach:
            depth = self._image.shape[-3]
            away_from_ends = [at for at in planes if shape.reach <= at[-1] < depth - shape.reach]
            if away_from_ends:  # The volume's ends cut a sphere off only if it fits nowhere.
                planes = away_from_ends
        apart = _SLICES_APART + 2 * shape.reach
        step = max(apart, math.ceil(len(planes) / _MOST_SLICES))
        groups = [self._rounds_in(planes[first::step], shape, rng) for first in range(step)]
        while groups:  # They take turns, until each has run out of room.
            group = groups.pop(0)
            sites = next(group, None)
            if sites:
                groups.append(group)
                yield sites

    def _rounds_in(
        self, planes: list[PlaneIndex], shape: LesionShape, rng: np.random.Generator
    ) -> Iterator[list[Site]]:
        rounds = [self._area(at, shape).rounds(shape, rng) for at in planes]
        for centres_by_plane in zip_longest(*rounds, fillvalue=()):
            sites = []
            for at, centres in zip(planes, centres_by_plane, strict=True):
                sites += [(*at, *shape.window(y, x)) for y, x in centres]
            yield sites

    def _area(self, at: PlaneIndex, shape: LesionShape) -> PlantingArea:
        key = at, shape.reach
        if key not in self._areas:
            whole_plane = (*at, slice(None), slice(None))
            touched, _ = self._body(whole_plane, shape)
            known = np.isfinite(self._image[touched]).all(axis=0)
            self._areas[key] = PlantingArea(self._image[at], known, region=part_of(self._mask, at))
        return self._areas[key]

    def _background(self, sites: list[Site], shape: LesionShape, rng: np.random.Generator) -> list[Site]:
        """Other places that would have suited these lesions, in their slices."""
        planes = list(dict.fromkeys(site[:-2] for site in sites))
        found = []
        for at in planes:
            places = np.argwhere(self._area(at, shape).places(shape))
            count = min(len(places), math.ceil(_BACKGROUND_PLACES / len(planes)))
            found += [(*at, *shape.window(y, x)) for y, x in rng.choice(places, count, replace=False)]
        return found

    def _body(self, site: Site, shape: LesionShape) -> Body:
        if not shape.reach:
            return (np.newaxis, *site), shape.covers
        *leading, z, rows, columns = site
        first = z - shape.reach  # The volume may cut off either end.
        start = max(0, first)
        stop = min(self._image.shape[-3], z + shape.reach + 1)
        return (*leading, slice(start, stop), rows, columns), shape.covers[start - first : stop - first]

    @cached_property
    def _limits(self) -> tuple[float, float]:
        """The values at which pixels are stuck, as impulses and clipped ones are; or else infinite.

        A lesion must leave them as they are, for filters know them by their being the extremes.
        """
        least, most = finite_range(self._image)
        plane = middle_plane(self._image)
        shown = plane[~blank_areas(plane, padding=None)]
        has_levels_between = ((shown > least) & (shown < most)).any()
        if not has_levels_between:
            return -math.inf, math.inf
        by_chance = max(4, _STUCK_SHARE * plane.size)
        low = least if np.count_nonzero(shown == least) > by_chance else -math.inf
        high = most if np.count_nonzero(shown == most) > by_chance else math.inf
        return low, high

    def _planted(self, bodies: list[Body], contrast: float, rng: np.random.Generator) -> NDArray:
        image = self._image.copy()
        for at, cover in bodies:
            added = contrast * cover
            if image.dtype.kind != "f":
                # Rounded by chance, so that a fraction of a level is right on average.
                added = np.floor(added + rng.random(cover.shape))
            values = convert(np.clip(image[at] + added, *self._limits), image.dtype)
            np.copyto(image[at], values, where=~np.isin(image[at], self._limits))
        return image

    def _planted_contrast(self, planted: NDArray, body: Body, contrast: float) -> float:
        """The contrast that a lesion really got, after rounding and clipping."""
        at, cover = body
        free = cover * ~np.isin(self._image[at], self._limits)
        if not free.any():
            return contrast
        return contrast_in(planted[at].astype(float) - self._image[at], free)

    def _run(self, image: NDArray) -> NDArray:
        """The function gets a copy, in the caller's order of axes."""
        given = np.moveaxis(image, self._last, self._axes).copy()
        result = np.array(as_image(self._function(given), "function's result"))
        if result.shape != given.shape:
            raise ValueError(f"function must keep the image's shape {given.shape}, but gave {result.shape}")
        return np.moveaxis(result, self._axes, self._last)


def _responses(channels: NDArray, image: NDArray, sites: list[Site]) -> NDArray:
    return np.array([_finite(image[site]).ravel() @ channels for site in sites])


def _most_typical(sites: list[Site], seen: NDArray) -> list[Site]:
    """The third of the last run's `sites` whose contrast, as `seen` in all runs, is nearest the mean."""
    deviations = abs(seen[-len(sites) :] - seen.mean())
    nearest = np.argsort(deviations)[: math.ceil(len(sites) / 3)]
    return [sites[number] for number in nearest]


def _finite(window: NDArray) -> NDArray:
    if not np.isfinite(window).all():
        raise ValueError("function gave NaN or infinity where the image is finite")
    return window.astype(float)
