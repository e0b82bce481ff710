"""One step of a recipe: a declared function, by name, with its options."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.engine.arrays import Image
from ..core.engine.axes_and_masks import check_axes
from ..core.engine.colour import without_alpha
from ..core.engine.declare import Declaration
from ..core.engine.options import Choice, Flag, Interval, NumberOrMap, is_map, is_sequence
from ..core.filter_catalog import STEPS

_NOT_OPTIONS = ("image", "mask", "rgb")
_MOST_AXES = 16


@dataclass(frozen=True)
class Step:
    """A filter's name and options. The `axes` option does not count an image's colour axis."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    used_region: bool = False

    @classmethod
    def checked(cls, name: object, options: Mapping[str, Any], used_region: bool = False) -> "Step":
        """Validate the options, and fill in the defaults, because a later release may change those."""
        if not isinstance(name, str) or name not in STEPS:
            raise ValueError(f"there is no filter {name!r}{_suggest(name, STEPS)}")
        declaration = STEPS[name]
        allowed = [key for key in declaration.parameters if key not in _NOT_OPTIONS]
        for key in options:
            if key not in allowed:
                raise ValueError(f"there is no option {key!r}{_suggest(key, allowed)}")
        values = {}
        for key in allowed:
            parameter = declaration.parameters[key]
            if key not in options and parameter.default is parameter.empty:
                raise ValueError(f"the option {key!r} must be given")
            value = declaration.check(key, options.get(key, parameter.default))
            if key == "axes" and is_sequence(value):  # Many programs write JSON integers as floats.
                value = [
                    int(axis) if isinstance(axis, float) and axis.is_integer() else axis for axis in value
                ]
            option = declaration.options.get(key)
            if isinstance(option, NumberOrMap) and is_map(value):
                raise ValueError(f"a step cannot hold a map: give {key} as a number, or call {name} itself")
            if option and option.added_later and value == parameter.default:
                continue
            values[key] = tuple(np.array(value, object).tolist()) if is_sequence(value) else value
        if values.get("spacing", ()) is None:
            del values["spacing"]  # It then comes from whatever the step is applied to.
        declaration.function(np.empty((0,) * _MOST_AXES), **values)  # Checks options against each other.
        return cls(name, values, used_region)

    def with_options(self, **options: object) -> "Step":
        return replace(self, options={**self.options, **options})

    def seeded(self) -> "Step":
        """The step with a whole number as its seed if it adds noise, so that it can be repeated."""
        if isinstance(self.options.get("rng", 0), int):
            return self
        return self.with_options(rng=int(np.random.default_rng(self.options["rng"]).integers(1_000_000)))

    @property
    def all_options(self) -> dict[str, Any]:
        """The options, and also those added later that are left out at their defaults."""
        later = (name for name, option in self.declaration.options.items() if option.added_later)
        return {name: self.declaration.parameters[name].default for name in later} | dict(self.options)

    @property
    def declaration(self) -> Declaration:
        return STEPS[self.name]

    @property
    def reads_stack(self) -> bool:
        """Whether each slice's result depends on all others."""
        return self.declaration.fits_field or any(
            isinstance(option, Choice)
            and option.reads_stack_at
            and self.options.get(name) == option.reads_stack_at
            for name, option in self.declaration.options.items()
        )

    @property
    def result_range(self) -> tuple[float, float] | None:
        """The range of the output values, if an option sets it."""
        for name, option in self.declaration.options.items():
            if isinstance(option, Interval) and option.bounds_result:
                return self.options.get(name)
        return None

    def arguments(self, ndim: int, spacing: Sequence[float] | None, rgb: bool) -> dict[str, Any]:
        """The keywords for an image of `ndim` axes, colour included, whose last axes have `spacing`."""
        colour_axes = 1 if rgb else 0
        arguments, ndim = dict(self.options), ndim - colour_axes
        if "axes" not in self.declaration.parameters:
            return arguments
        given = arguments.get("axes", self.declaration.parameters["axes"].default)
        if self.declaration.fits_field and ndim == 2:  # Its default of three axes suits one slice too.
            given = given[-2:]
        axes = [axis - ndim for axis in check_axes(given, ndim)]
        arguments["axes"] = tuple(axis - colour_axes for axis in axes)
        if rgb and "rgb" in self.declaration.parameters:
            arguments["rgb"] = True
        if rgb and arguments.get("series_axis", 0) < 0:
            arguments["series_axis"] -= 1
        if rgb and arguments.get("shared_axes"):
            arguments["shared_axes"] = tuple(axis - (axis < 0) for axis in arguments["shared_axes"])
        own = arguments.get("spacing")
        spacing = own or spacing
        if "spacing" in self.declaration.parameters and spacing is not None and len(own or ()) != len(axes):
            padded = (min(spacing),) * ndim + tuple(spacing)
            arguments["spacing"] = tuple(float(padded[axis]) for axis in axes)
        return arguments

    def apply(
        self,
        image: Image,
        spacing: Sequence[float] | None = None,
        rgb: bool = False,
        mask: Image | None = None,
    ) -> Image:
        """Filter the image, except for an alpha channel. `mask` has no colour axis."""
        if rgb and mask is not None:
            mask = mask[..., None]
        function = partial(self.declaration.function, mask=mask, **self.arguments(image.ndim, spacing, rgb))
        return without_alpha(function, image) if rgb else function(image)

    def summary(self) -> str:
        """A label such as "Median (size 5, 3-D)", with the window size and each non-default option."""
        details = []
        for name, option in self.declaration.options.items():
            default = self.declaration.parameters[name].default
            value = self.options.get(name, default)
            if isinstance(option, Flag | Choice):
                if value != default:
                    details.append(
                        (name if value else option.when_off) if isinstance(option, Flag) else value
                    )
            elif name != "rng" and value is not None and (value != default or name.endswith("size")):
                label = option.label if option.label.isupper() else name.replace("_", " ")
                details.append(f"{label} {'/'.join(f'{number:.4g}' for number in np.atleast_1d(value))}")
        if len(self.options.get("axes", ())) == 3 and not self.declaration.along_series:
            details.append("3-D")
        if self.used_region:
            details.append("in a region")
        return self.declaration.title + (f" ({', '.join(details)})" if details else "")


def describe(steps: Sequence[Step]) -> str:
    return ", then ".join(step.summary() for step in steps)


def _suggest(given: object, known: Iterable[str]) -> str:
    text = str(given).lower()
    longer = sorted(
        (name for name in known if f"{name}_".startswith(f"{text}_")), key=lambda name: name != text
    )
    close = longer or difflib.get_close_matches(text, list(known), n=1)
    return f". Did you mean {close[0]!r}?" if close else f". Choose from: {', '.join(known)}"
