"""The grey levels of a slice or a whole stack, and how often each occurs."""

import threading
import uuid
from collections.abc import Callable, Iterator
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Image, is_lazy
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
        return Levels(self.values[kept], self.counts[kept], background) if kept.any() else self

    def percentiles(self, shares: tuple[float, ...]) -> NDArray:
        """As `np.percentile` gives them."""
        ends = np.cumsum(self.counts)
        ranks = np.divide(shares, 100) * (ends[-1] - 1)
        below, above = (
            self.values[np.searchsorted(ends, at, "right")].astype(float)
            for at in (np.floor(ranks), np.ceil(ranks))
        )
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
        self._lock, self._token = threading.Lock(), uuid.uuid4().hex

    def __call__(self, _: Frame | None = None) -> Levels:
        with self._lock:
            if self._levels is None:
                assert self._gather is not None
                self._levels, self._gather = self._gather(), None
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
    paddings, values = [-np.inf], list[float]()
    for whole, region in _frames(image, axes, mask):
        checkpoint()
        counted = np.isfinite(whole) if region is None else np.isfinite(whole) & region
        if not counted.any():
            continue
        found = background_of(whole)
        paddings.append(found.padding)
        values += [] if found.value is None else [found.value]
        with share(0):
            pixels = whole[counted].astype(kernel_dtype(whole.dtype), copy=False)
            parts.append(_levels_of(without_outliers(pixels[None])[0].reshape(-1)))
        if sum(len(part.values) for part in parts) > 2 * _MOST_LEVELS:
            parts = [_thinned(_merged(parts))]
    # One for the stack, which then also holds for slices that show nothing else.
    background = Background(max(paddings), max(values, key=values.count, default=None))
    return _merged(parts).without(background)


def _frames(
    image: Image, axes: tuple[int, ...], mask: Image | None
) -> Iterator[tuple[NDArray, NDArray | None]]:
    """Each slice or volume with its mask, in the same order however a lazy array is chunked."""
    last = range(-len(axes), 0)
    image, mask = np.moveaxis(image, axes, last), None if mask is None else np.moveaxis(mask, axes, last)
    looped = image.shape[: -len(axes)]
    run = image.chunksize[len(looped) - 1] if is_lazy(image) and looped else 1
    for at in np.ndindex(looped):
        if not at:
            yield _loaded(image), None if mask is None else _loaded(mask)
        elif at[-1] % run == 0:
            box = (*at[:-1], slice(at[-1], at[-1] + run))
            frames = _loaded(image[box])
            yield from zip(frames, [None] * len(frames) if mask is None else _loaded(mask[box]), strict=True)


def _loaded(array: Image) -> NDArray:
    """Compute a lazy array on this thread, which may be a dask task that must not wait for its own pool."""
    return array.compute(scheduler="synchronous") if is_lazy(array) else array


def _thinned(levels: Levels) -> Levels:
    """Merge levels into even quantiles. The lowest two stay apart, because one may be background."""
    below = np.cumsum(levels.counts)
    kept = np.unique(np.r_[0, 1, np.searchsorted(below, np.linspace(0, below[-1], _MOST_LEVELS))])
    return Levels(levels.values[kept], np.diff(below[kept], prepend=0))


def _merged(parts: list[Levels]) -> Levels:
    values, counts = (np.concatenate([part[field] for part in parts]) for field in (0, 1))
    if not len(values):
        return Levels(values, counts)
    order = np.argsort(values, kind="stable")  # Timsort, which only has to merge sorted runs.
    values = values[order]
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    return Levels(values[starts], np.add.reduceat(counts[order], starts))


def _levels_of(values: NDArray) -> Levels:
    """`np.unique` with counts, in blocks that threads share."""
    if has_few_levels(values.dtype):
        return _counted_levels(values)
    return _spaced_levels(values) or _sorted_levels(values)


def _spaced_levels(values: NDArray) -> Levels | None:
    """Count levels without sorting. None unless they lie well apart, as when scaled from integers."""
    if len(values) < _SLOTS:
        return None
    low, high = value_range(values.reshape(1, 1, -1))
    scale = (_SLOTS - 1) / (high - low) if high > low else 0.0
    if not np.isfinite([scale, high - low]).all():
        return None

    def count_block(block: NDArray) -> Levels | None:
        seen, counts = np.empty(_SLOTS, block.dtype), np.zeros(_SLOTS, np.int32)
        if not _count_slots(read_only(block), low, scale, seen, counts):
            return None
        used = np.flatnonzero(counts > 0)
        return Levels(seen[used], counts[used].astype(np.int64))

    with share(0.3):
        parts = parallel_map(count_block, np.array_split(values, -(-len(values) // _HISTOGRAM_BLOCK)))
    return _merged([part for part in parts if part]) if all(parts) else None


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
    bits = read_only(values.view(f"u{values.itemsize}"))
    blocks = np.array_split(bits, -(-len(bits) // _HISTOGRAM_BLOCK))
    partial_counts = np.zeros((len(blocks), 256**values.itemsize), np.int32)
    parallel_map(lambda n: _histogram(blocks[n], partial_counts[n]), range(len(blocks)))
    counts = partial_counts.sum(axis=0)
    lowest = np.iinfo(values.dtype).min
    counts = np.roll(counts, -lowest)  # Negative values were counted in the upper half.
    present = np.flatnonzero(counts)
    return Levels((present + lowest).astype(values.dtype), counts[present])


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
