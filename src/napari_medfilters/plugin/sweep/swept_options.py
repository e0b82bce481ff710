"""What can be swept: a number among a filter's options, or the level of added noise."""

from dataclasses import dataclass

import numpy as np

from ...core.engine.declare import Declaration
from ...core.engine.options import IMAGE_UNITS, Number
from ...core.filter_catalog import NOISES, STEPS

_LEAST, _MOST = 0.25, 2.5  # The range that is offered, as multiples of the usual value.
_DIGITS = 4


@dataclass(frozen=True)
class SweptOption:
    function: str
    name: str

    @property
    def is_noise(self) -> bool:
        return self.function in NOISES

    @property
    def number(self) -> Number:
        option = STEPS[self.function].options[self.name]
        assert isinstance(option, Number)
        return option

    @property
    def is_whole(self) -> bool:
        return self.number.whole or self.number.odd

    @property
    def title(self) -> str:
        label = self.number.label or self.name.replace("_", " ").capitalize()
        return f"{STEPS[self.function].title}: {label.lower()}" if self.is_noise else label

    @property
    def name_in_text(self) -> str:
        label = self.number.label
        return ("noise " if self.is_noise else "") + (
            label if label.isupper() else self.name.replace("_", " ")
        )

    def unit(self, image_units: str) -> str:
        return image_units if self.number.unit == IMAGE_UNITS else self.number.unit

    def heading(self, image_units: str) -> str:
        """The name of its axis and its column."""
        return self.title + (f" ({unit})" if (unit := self.unit(image_units)) else "")

    def range_around(self, usual: float, count: int) -> tuple[float, float]:
        """A range to offer. For whole numbers, `count` points are evenly spaced in it."""
        low, high = _LEAST * usual, _MOST * usual
        if self.is_whole:
            low = min(usual, max(round(low) | 1, 3) if self.number.odd else max(round(low), 1))
            shortest = (count - 1) * (2 if self.number.odd else 1)
            high = low + shortest * max(1, round((high - low) / shortest))
        return max(low, self.number.low), min(high, self.number.high)

    def values(self, first: float, last: float, count: int) -> list[float]:
        """Evenly spaced values that the option allows, rising. Whole numbers may be fewer than `count`."""
        if first == last:
            raise ValueError("The two ends of the range must differ.")
        low, high = sorted((first, last))
        if not self.is_whole:
            return sorted({float(f"{value:.{_DIGITS}g}") for value in np.linspace(low, high, count)})
        allowed = range(int(low) | 1, int(high) + 1, 2) if self.number.odd else range(int(low), int(high) + 1)
        return sorted({allowed[round(at)] for at in np.linspace(0, len(allowed) - 1, count)})


def sweepable(declaration: Declaration) -> list[SweptOption]:
    """The filter's numbers, and then the level of each kind of noise, which is its first number."""
    return [*_numbers(declaration), *(_numbers(noise)[0] for noise in NOISES.values())]


def _numbers(declaration: Declaration) -> list[SweptOption]:
    names = [name for name, option in declaration.options.items() if isinstance(option, Number)]
    return [SweptOption(declaration.name, name) for name in names]
