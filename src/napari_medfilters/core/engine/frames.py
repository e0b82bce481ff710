"""`Plan`, which a filter gives to the runner, and `Frame`, which the runner gives to the filter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .arrays import part_of
from .monitor import Report
from .tiles import Radii


@dataclass(slots=True)
class Frame:
    """One slice or volume: 3-D, contiguous, finite, of a type that Numba accepts. Or a 4-D series of such."""

    image: NDArray
    out: NDArray
    ndim: int  # 2 for a slice, which has one plane.
    valid: NDArray | None  # The pixels that automatic values may come from; None for all.
    index: tuple[int, ...]  # Along the looped axes.
    whole: NDArray  # The caller's slice or volume, of which `image` may be a region's cut-out.
    known: NDArray | None = None  # The pixels that were finite in the input, also outside a region.
    companion: NDArray | None = None  # The matching part of a second array that was given to `run`.
    outliers: NDArray | None = None  # Pixels that were clipped for the filter, and get their values back.

    @property
    def has_region(self) -> bool:
        """Whether a mask narrows the valid pixels. Without one, they are the very array of the known ones."""
        return self.valid is not self.known

    @property
    def valid_planes(self) -> NDArray:
        """The numbers of a volume's planes that have any valid pixel."""
        if self.valid is None:
            return np.arange(len(self.image))
        return np.flatnonzero(self.valid.any(axis=(1, 2)))

    def accept_changed_outliers(self) -> None:
        """For a filter that removes impulses: outliers that it has changed do not get their values back."""
        if self.outliers is not None:
            self.outliers &= self.out == self.image

    def plane(self, z: int) -> "Frame":
        """One slice of a volume, with an output of its own."""
        planes = slice(z, z + 1)
        return Frame(
            image=self.image[planes],
            out=np.empty_like(self.image[planes]),
            ndim=2,
            valid=part_of(self.valid, planes),
            index=self.index,
            whole=self.whole,
            known=part_of(self.known, planes),
            companion=part_of(self.companion, planes),
        )

    def volume(self, number: int) -> "Frame":
        """One volume of a series, which writes into that series' output."""
        known = part_of(self.known, number)
        return Frame(
            image=self.image[number],
            out=self.out[number],
            ndim=self.ndim - 1,
            valid=part_of(self.valid, number) if self.has_region else known,
            index=self.index,
            whole=self.whole[len(self.whole) // 2],
            known=known,
            companion=part_of(self.companion, number),
            outliers=part_of(self.outliers, number),
        )

    def radii(self, radius: int) -> Radii:
        across_slices = radius if self.ndim == 3 else 0
        return across_slices, radius, radius


@dataclass(slots=True)
class Plan:
    """A filter with its settings. It is sent to dask workers, so `process` must pickle by name."""

    process: Callable[[Frame], Report | None]
    reach: int  # How far an input pixel acts; a region is cut out with this margin.
    align: int = 1  # A region's cut-out starts on a multiple of this.
    dtype: DTypeLike | None = None  # Of the result, if not the input's.
    measures: bool = False  # The result is a map of detections, 0 where the filter did not look.
    series_axis: int | None = None  # A frame then holds all volumes along it.
    clips_outliers: bool = False  # So that they cannot set the automatic values.
