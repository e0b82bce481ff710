"""One step of a recipe: a declared function, by name, with its options."""

import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.engine.arrays import Image
from ..core.engine.axes_and_masks import check_axes
from ..core.engine.colour import without_alpha
from ..core.engine.declare import DECLARED, Declaration
from ..core.engine.options import Axis, Choice, Flag, Interval, NumberOrMap, is_map, is_sequence
from ..core.filter_catalog import STEPS

_NOT_OPTIONS = ("image", "mask", "rgb")


class RecipeError(ValueError):
    """A recipe that cannot be used. The message names the step and the cause."""


@dataclass(frozen=True)
class Step:
    """A filter's name and options. The `axes` option does not count an image's colour axis."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    used_region: bool = False

    @classmethod
    def checked(cls, name: object, options: Mapping[str, Any], used_region: bool = False) -> "Step":
        """A step that a recipe can hold, with all its options."""
        if not isinstance(name, str) or name not in STEPS:
            raise ValueError(f"there is no filter {name!r}{_suggest(name, STEPS)}")
        step = cls.of_call(STEPS[name], options, used_region)
        if step.maps:
            raise ValueError(
                f"a step cannot hold a map: give {step.maps[0]} as a number, or call {name} itself"
            )
        step.declaration.check_step(step.options)
        return step

    @classmethod
    def of_call(
        cls, declaration: Declaration, options: Mapping[str, Any], used_region: bool = False
    ) -> "Step":
        """Check each option, and fill in the defaults, because a later release may change those."""
        allowed = [key for key in declaration.parameters if key not in _NOT_OPTIONS]
        for key in options:
            if key not in allowed:
                raise ValueError(f"there is no option {key!r}{_suggest(key, allowed)}")
        values = {}
        for key in allowed:
            parameter = declaration.parameters[key]
            if key not in options and parameter.default is parameter.empty:
                raise ValueError(f"the option {key!r} must be given")
            values[key] = _checked_option(declaration, key, options.get(key, parameter.default))
        if "spacing" in values and values["spacing"] is None:
            del values["spacing"]  # It then comes from whatever the step is applied to.
        return cls(declaration.name, values, used_region)

    def with_options(self, **options: object) -> "Step":
        return replace(self, options={**self.options, **options})

    def is_automatic(self, option: str) -> bool:
        """Whether the step has this option, and leaves it to be found."""
        return option in self.options and self.options[option] is None

    def seeded(self) -> "Step":
        """The step with a whole number as its seed if it adds noise, so that it can be repeated."""
        if "rng" not in self.options or isinstance(self.options["rng"], int):
            return self
        generator = np.random.default_rng(self.options["rng"])
        return self.with_options(rng=int(generator.integers(1_000_000)))

    @property
    def axis_count(self) -> int:
        """The number of axes that it names. 0 if they are automatic, or it takes none."""
        return len(self.options.get("axes") or ())

    @property
    def declaration(self) -> Declaration:
        return DECLARED[self.name]

    @property
    def maps(self) -> list[str]:
        """The options that were given as an array, which neither a recipe nor a record can hold."""
        names = []
        for name, option in self.declaration.options.items():
            if isinstance(option, NumberOrMap) and is_map(self.options.get(name)):
                names.append(name)
        return names

    @property
    def reads_stack(self) -> bool:
        """Whether each slice's result depends on all others."""
        return self.declaration.fits_field or self.options.get("scope") == "stack"

    @property
    def result_range(self) -> tuple[float, float] | None:
        """The range of the output values, if an option sets it."""
        for name, option in self.declaration.options.items():
            if isinstance(option, Interval) and option.bounds_result:
                return self.options.get(name)
        return None

    def arguments(self, ndim: int, spacing: Sequence[float] | None, rgb: bool) -> dict[str, Any]:
        """The keywords for an image of `ndim` axes, colour included, whose last axes have `spacing`."""
        arguments = dict(self.options)
        if "axes" not in self.declaration.parameters:
            return arguments
        if rgb:
            return self._before_colour(ndim - 1, spacing)

        own_spacing = arguments.get("spacing") or ()
        if "spacing" not in self.declaration.parameters:
            spacing = None
        elif own_spacing:
            spacing = own_spacing

        axes = arguments.get("axes")
        if axes is None:  # The function finds them from the shape.
            if spacing is not None:
                spatial_ndim = max(len(spacing), min(ndim, 3))
                arguments["spacing"] = _padded(spacing, spatial_ndim)
            return arguments

        if self.declaration.fits_field and ndim == 2:  # Recipes name three axes, and suit one slice too.
            axes = axes[-2:]
        axes = tuple(axis - ndim for axis in check_axes(axes, ndim))
        arguments["axes"] = axes
        if spacing is not None and len(own_spacing) != len(axes):
            spacing = _padded(spacing, ndim)
            arguments["spacing"] = tuple(spacing[axis] for axis in axes)
        return arguments

    def _before_colour(self, ndim: int, spacing: Sequence[float] | None) -> dict[str, Any]:
        """The keywords for an image of `ndim` axes that a colour axis follows."""
        grey = self
        if not self.axis_count:
            count = min(ndim, 3) if self.declaration.spans_volume else 2
            grey = self.with_options(axes=tuple(range(-count, 0)))
        arguments = grey.arguments(ndim, spacing, rgb=False)
        arguments["axes"] = tuple(axis - 1 for axis in arguments["axes"])
        if "rgb" in self.declaration.parameters:
            arguments["rgb"] = True
        if self.declaration.along_series:
            arguments["series_axis"] = (arguments["series_axis"] or 0) % ndim
        if arguments.get("shared_axes"):
            arguments["shared_axes"] = tuple(axis % ndim for axis in arguments["shared_axes"])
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
        arguments = self.arguments(image.ndim, spacing, rgb)
        function = partial(self.declaration.function, mask=mask, **arguments)
        if rgb:
            return without_alpha(function, image)
        return function(image)

    def summary(self) -> str:
        """A label such as "Median (size 5, 3-D)", with the step's details."""
        details = self.details()
        if not details:
            return self.declaration.title
        return f"{self.declaration.title} ({', '.join(details)})"

    def details(self) -> list[str]:
        """The window size and each option that is not at its default, in a few words each."""
        details = []
        for name in self.declaration.options:
            detail = self._detail(name)
            if detail is not None:
                details.append(detail)
        if self.axis_count == 3 and not self.declaration.along_series:
            details.append("3-D")
        if self.used_region:
            details.append("in a region")
        return details

    def _detail(self, name: str) -> str | None:
        """What the summary says of an option, if anything."""
        option = self.declaration.options[name]
        default = self.declaration.parameters[name].default
        value = self.options.get(name, default)
        if isinstance(option, Axis) or name == "rng" or name in self.maps:
            return None
        if isinstance(option, Flag):
            if value == default:
                return None
            return name if value else option.when_off
        if isinstance(option, Choice):
            # An automatic choice is usually the first.
            usual = default or option.choices[0]
            return None if value in (default, usual) else value
        if value is None or (value == default and not name.endswith("size")):
            return None
        label = option.label if option.label.isupper() else name.replace("_", " ")
        numbers = "/".join(f"{number:.4g}" for number in np.atleast_1d(value))
        return f"{label} {numbers}"


def describe(steps: Sequence[Step]) -> str:
    return ", then ".join(step.summary() for step in steps)


def keeps_units(steps: Iterable[Step]) -> bool:
    return all(step.declaration.keeps_units for step in steps)


def _checked_option(declaration: Declaration, name: str, value: Any) -> Any:
    """The value as a step holds it. A sequence becomes a tuple of plain numbers, unless it is a map."""
    value = declaration.check(name, value)
    if not is_sequence(value) or isinstance(declaration.options.get(name), NumberOrMap):
        return value
    if name == "axes":
        value = [_as_integer(axis) for axis in value]
    return tuple(np.array(value, object).tolist())


def _as_integer(number: Any) -> Any:
    """Many programs write JSON's integers as floats."""
    if isinstance(number, float) and number.is_integer():
        return int(number)
    return number


def _padded(spacing: Sequence[float], count: int) -> tuple[float, ...]:
    """The spacing of the last `count` axes. Those that it lacks get its finest."""
    missing = max(0, count - len(spacing))
    padded = [min(spacing)] * missing + list(spacing)
    return tuple(float(step) for step in padded[-count:])


def _suggest(given: object, known: Collection[str]) -> str:
    """The end of a message about an unknown name."""
    text = str(given).lower()
    if text in known:
        return f". Did you mean {text!r}?"
    candidates = [name for name in known if name.startswith(f"{text}_")]
    if not candidates:
        candidates = difflib.get_close_matches(text, list(known), n=1)
    if candidates:
        return f". Did you mean {candidates[0]!r}?"
    return f". Choose from: {', '.join(known)}"
