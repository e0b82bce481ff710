"""The grey levels of a slice or a whole stack, and how often each occurs."""

import math
import statistics
import threading
import uuid
from collections.abc import Callable, Iterator
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, is_lazy, part_of
from ...engine.compile import kernel
from ...engine.dtypes import has_few_levels, kernel_dtype
from ...engine.frames import Frame
from ...engine.monitor import checkpoint, share
from ...engine.threads import parallel_map
from ...engine.tiles import read_only
from ...engine.value_ranges import value_range, without_outliers
from .background import Background, background_of

_HISTOGRAM_BLOCK = 1 << 20  # Pixels per partial histogram: large, as each has up to 65536 bins to merge.
_SORTED_BLOCK = 1 << 21
_SLOTS = 1 << 16
_MOST_LEVELS = 1 << 21  # Of a stack. Beyond, neighbours are merged, so that memory stays bounded.


class Levels(NamedTuple):
    values: NDArray  # Rising.
    counts: NDArray
    background: Background = Background()  # It is not among them.

    def where(self, kept: NDArray) -> "Levels":
        return Levels(self.values[kept], self.counts[kept], self.background)

    def without(self, background: Background) -> "Levels":
        """These levels less the background's, unless nothing else would be left."""
        if background == Background():
            return self
        kept = background.counts(self.values)
        if not kept.any():
            return self
        return Levels(self.values[kept], self.counts[kept], background)

    def percentiles(self, shares: tuple[float, ...]) -> NDArray:
        """As `np.percentile` gives them."""
        ends = np.cumsum(self.counts)
        ranks = np.divide(shares, 100) * (ends[-1] - 1)
        below = self.values[np.searchsorted(ends, np.floor(ranks), "right")].astype(float)
        above = self.values[np.searchsorted(ends, np.ceil(ranks), "right")].astype(float)
        return below + (above - below) * (ranks % 1)


def frame_levels(frame: Frame) -> Levels:
    values = frame.image.reshape(-1) if frame.valid is None else frame.image[frame.valid]
    return _levels_of(values).without(background_of(frame.whole))


class StackLevels:
    """The levels of all slices together. A lazy stack is read when they are first needed, and only once."""

    def __init__(self, image: Image, axes: tuple[int, ...], mask: Image | None) -> None:
        # In the caller's context, so that its Cancel acts.
        self._gather: Callable[[], Levels] | None = partial(copy_context().run, _gather, image, axes, mask)
        self._levels: Levels | None = None
        self._lock = threading.Lock()
        self._token = uuid.uuid4().hex

    def __call__(self, _: Frame | None = None) -> Levels:
        with self._lock:
            if self._levels is None:
                assert self._gather is not None
                self._levels = self._gather()
                self._gather = None  # It holds the image.
            return self._levels

    def __dask_tokenize__(self) -> str:
        return self._token

    def __reduce__(self) -> tuple[Any, ...]:
        """A cluster's workers get the result, or each task would read the stack again."""
        return partial, (_known, self())


def _known(levels: Levels, _: Frame | None = None) -> Levels:
    return levels


def _gather(image: Image, axes: tuple[int, ...], mask: Image | None) -> Levels:
    parts = [Levels(np.empty(0, kernel_dtype(image.dtype)), np.empty(0, np.int64))]
    padding = -np.inf
    background_values = []
    for whole, region in _frames(image, axes, mask):
        checkpoint()
        counted = np.isfinite(whole)
        if region is not None:
            counted &= region
        if not counted.any():
            continue
        background = background_of(whole)
        padding = max(padding, background.padding)
        if background.value is not None:
            background_values.append(background.value)
        with share(0):
            pixels = whole[counted].astype(kernel_dtype(whole.dtype), copy=False)
            clipped, _ = without_outliers(pixels[None])
            parts.append(_levels_of(clipped.reshape(-1)))
        if sum(len(part.values) for part in parts) > 2 * _MOST_LEVELS:
            parts = [_thinned(_merged(parts))]
    # One for the stack, which then also holds for slices that show nothing else.
    value = statistics.mode(background_values) if background_values else None
    return _merged(parts).without(Background(padding, value))


def _frames(
    image: Image, axes: tuple[int, ...], mask: Image | None
) -> Iterator[tuple[NDArray, NDArray | None]]:
    """Each slice or volume with its mask, in the same order however a lazy array is chunked."""
    last = range(-len(axes), 0)
    image = np.moveaxis(image, axes, last)
    if mask is not None:
        mask = np.moveaxis(mask, axes, last)
    looped = image.shape[: -len(axes)]
    if not looped:
        region = None if mask is None else _loaded(mask)
        yield _loaded(image), region
        return
    at_once = image.chunksize[len(looped) - 1] if is_lazy(image) else 1  # So that no chunk is read twice.
    for outer in np.ndindex(looped[:-1]):
        for start in range(0, looped[-1], at_once):
            box = (*outer, slice(start, start + at_once))
            frames = _loaded(image[box])
            regions = None if mask is None else _loaded(mask[box])
            for number, frame in enumerate(frames):
                yield frame, part_of(regions, number)


def _loaded(array: Image) -> NDArray:
    """Compute a lazy array on this thread, which may be a dask task that must not wait for its own pool."""
    return array.compute(scheduler="synchronous") if is_lazy(array) else array


def _thinned(levels: Levels) -> Levels:
    """Merge levels into even quantiles. The lowest two stay apart, because one may be background."""
    below = np.cumsum(levels.counts)
    at_quantiles = np.searchsorted(below, np.linspace(0, below[-1], _MOST_LEVELS))
    kept = np.union1d([0, 1], at_quantiles)
    return Levels(levels.values[kept], np.diff(below[kept], prepend=0))


def _merged(parts: list[Levels]) -> Levels:
    values = np.concatenate([part.values for part in parts])
    counts = np.concatenate([part.counts for part in parts])
    if not len(values):
        return Levels(values, counts)
    order = np.argsort(values, kind="stable")  # Timsort, which only has to merge sorted runs.
    values = values[order]
    is_new = np.concatenate([[True], values[1:] != values[:-1]])
    starts = np.flatnonzero(is_new)
    return Levels(values[starts], np.add.reduceat(counts[order], starts))


def _levels_of(values: NDArray) -> Levels:
    """`np.unique` with counts, in blocks that threads share."""
    if has_few_levels(values.dtype):
        return _counted_levels(values)
    spaced = _spaced_levels(values)
    if spaced is not None:
        return spaced
    return _sorted_levels(values)


def _spaced_levels(values: NDArray) -> Levels | None:
    """Count levels without sorting. None unless they lie well apart, as when scaled from integers."""
    if len(values) < _SLOTS:
        return None
    low, high = value_range(values.reshape(1, 1, -1))
    scale = (_SLOTS - 1) / (high - low) if high > low else 0.0
    if not np.isfinite([scale, high - low]).all():
        return None

    def count_block(block: NDArray) -> Levels | None:
        seen = np.empty(_SLOTS, block.dtype)
        counts = np.zeros(_SLOTS, np.int32)
        if not _count_slots(read_only(block), low, scale, seen, counts):
            return None
        used = np.flatnonzero(counts > 0)
        return Levels(seen[used], counts[used].astype(np.int64))

    with share(0.3):
        parts = parallel_map(count_block, _histogram_blocks(values))
    counted = [part for part in parts if part is not None]
    if len(counted) < len(parts):
        return None
    return _merged(counted)


def _sorted_levels(values: NDArray) -> Levels:
    """Count levels by sorting. Parts are split at the median first, so that nothing has to be merged."""
    ordered = values.copy()
    parts = [ordered]
    while len(parts[0]) > _SORTED_BLOCK:
        with share(0.1):
            parallel_map(lambda part: part.partition(len(part) // 2), parts)
        parts = [half for part in parts for half in np.split(part, [len(part) // 2])]
    parallel_map(np.ndarray.sort, parts)
    counts = np.empty(len(ordered), np.int64)
    found = _count_runs(ordered, counts)
    return Levels(ordered[:found], counts[:found])


def _counted_levels(values: NDArray) -> Levels:
    """Count short integers in a histogram of their bits."""
    blocks = _histogram_blocks(read_only(values.view(f"u{values.itemsize}")))
    partial_counts = np.zeros((len(blocks), 256**values.itemsize), np.int32)
    parallel_map(lambda number: _histogram(blocks[number], partial_counts[number]), range(len(blocks)))
    counts = partial_counts.sum(axis=0)
    lowest = np.iinfo(values.dtype).min
    counts = np.roll(counts, -lowest)  # Negative values were counted in the upper half.
    present = np.flatnonzero(counts)
    return Levels((present + lowest).astype(values.dtype), counts[present])


def _histogram_blocks(values: NDArray) -> list[NDArray]:
    return np.array_split(values, math.ceil(len(values) / _HISTOGRAM_BLOCK))


@kernel
def _histogram(values: NDArray, counts: NDArray) -> None:
    for index in range(len(values)):
        counts[values[index]] += 1


@kernel
def _count_slots(values: NDArray, low: float, scale: float, seen: NDArray, counts: NDArray) -> bool:
    """Gives up as soon as two different values fall into one slot."""
    for index in range(len(values)):
        value = values[index]
        slot = min(np.uint64(np.int64((value - low) * scale + 0.5)), np.uint64(_SLOTS - 1))
        if counts[slot] == 0:
            seen[slot] = value
        elif seen[slot] != value:
            return False
        counts[slot] += 1
    return True


@kernel
def _count_runs(ordered: NDArray, counts: NDArray) -> int:
    """Moves the distinct values to the front, and returns how many there are."""
    found, run, previous = 0, 0, ordered[0]
    for index in range(len(ordered)):
        value = ordered[index]
        is_new = value != previous
        found, run = (found + 1, 1) if is_new else (found, run + 1)
        ordered[found], counts[found], previous = value, run, value
    return found + 1
