"""The kinds of option that a filter can have. One object checks a value and describes its control."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

IMAGE_UNITS = "image units"


@dataclass(frozen=True, kw_only=True)
class Option:
    """Goes in a parameter's `Annotated`. A parameter whose default is None also accepts None."""

    label: str = ""
    advanced: bool = False
    unset: str = "Auto"  # What None means, as the widget says it.
    applies: Callable[[Mapping[str, Any]], bool] | None = None  # Given the other options' values.

    def check(self, name: str, value: Any) -> Any:
        """Return the value as plain Python, or raise an error that names it."""
        raise NotImplementedError


@dataclass(frozen=True)
class Number(Option):
    low: float = 0
    high: float = math.inf
    unit: str = ""
    whole: bool = False
    odd: bool = False
    above_low: bool = False
    several: bool = False  # A sequence of such numbers is allowed too.
    suggested: float | None = None  # Where a control starts when the parameter's default is no number.

    def check(self, name: str, value: Any) -> Any:
        if self.several and is_sequence(value) and len(value):
            return tuple(self._check_one(name, item) for item in value)
        return self._check_one(name, value)

    def _check_one(self, name: str, value: Any) -> float:
        if not _is_number(value):
            raise TypeError(f"{name} must be {self._allowed()}, got {value!r}")
        if isinstance(value, np.generic):
            value = value.item()
        if not self._allows(value):
            raise ValueError(f"{name} must be {self._allowed()}, got {value}")
        if self.whole or self.odd:
            return int(value)
        return float(value)

    def _allows(self, value: float) -> bool:
        is_inside = self.low <= value <= self.high and abs(value) < 1e300
        if not is_inside or (self.above_low and value == self.low):
            return False
        if self.odd:
            return value % 2 == 1
        return not self.whole or value % 1 == 0

    def _allowed(self) -> str:
        if self.low == -math.inf:
            return "a finite number"
        if self.odd:
            noun = "an odd whole number"
        elif self.whole:
            noun = "a whole number"
        else:
            noun = "a number"
        if self.high == math.inf:
            bound = "above" if self.above_low else "of at least"
            return f"{noun} {bound} {self.low:g}"
        if self.above_low:
            return f"{noun} above {self.low:g} and at most {self.high:.10g}"
        return f"{noun} from {self.low:g} to {self.high:.10g}"


@dataclass(frozen=True)
class NumberOrMap(Number):
    """Or an array with a value for each pixel, which the filter checks against its image."""

    def check(self, name: str, value: Any) -> Any:
        if is_map(value):
            return value
        if isinstance(value, np.ndarray):  # Of no dimensions, so a number.
            value = value[()]
        return super().check(name, value)


@dataclass(frozen=True)
class Axis(Option):
    """The number of one of the image's axes, which the filter checks against its image."""

    def check(self, name: str, value: Any) -> int:
        return Number(-64, 63, whole=True).check(name, value)


@dataclass(frozen=True)
class Flag(Option):
    when_off: str = ""  # What a step's summary calls it, if it is on by default.

    def check(self, name: str, value: Any) -> bool:
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be true or false, got {value!r}")
        return bool(value)


@dataclass(frozen=True)
class Interval(Option):
    """A pair (low, high)."""

    end: Number = Number(-math.inf, unit=IMAGE_UNITS)
    # The values that were changed lie within it, so a viewer can display that range.
    bounds_result: bool = False

    def check(self, name: str, value: Any) -> tuple[float, float]:
        if not is_sequence(value) or len(value) != 2:
            raise TypeError(f"{name} must be a pair (low, high), got {value!r}")
        low, high = (self.end.check(f"each end of {name}", end) for end in value)
        if low >= high:
            raise ValueError(f"{name} must be a pair (low, high) with low below high, got {value!r}")
        return low, high


@dataclass(frozen=True)
class Choice(Option):
    choices: Sequence[str]

    def check(self, name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in self.choices:
            raise ValueError(f"{name} must be one of {', '.join(self.choices)}; got {value!r}")
        return value


def _is_number(value: object) -> bool:
    if type(value) in (int, float):  # Far quicker than asking `Real`.
        return True
    return isinstance(value, Real) and not isinstance(value, bool)


def is_map(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim == 1)
