"""Recipes: chains of steps that are stored as JSON, and never executed as code."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, overload

from ..core.engine.arrays import Image, ImageLike, as_array
from ..core.filter_catalog import STEPS
from ..formats.library_images import as_library_image
from ..formats.storage.disk import replacing
from ..formats.storage.errors import Unreadable
from ..formats.storage.text_files import json_object
from ..scan.model import Scan
from .fitting import SLICES, VOLUME, as_given
from .processing import process, run_on_array
from .steps import RecipeError, Step

VERSION = 3

_LARGEST_FILE = 1 << 20
_USED_REGION = "it used a drawn region, which a recipe cannot hold. Copy the steps as Python instead"


class Recipe:
    """A checked chain of filters.

    Calling it on a `Scan` gives a new scan, whose steps and automatic values `write` records. A phase scan
    may come with ``magnitude=``, another scan. An image of nibabel or SimpleITK gives one of its own type.
    Calling it on an array is `apply`, so it serves as a transform.

    Parameters
    ----------
    steps : iterable of dict
        Each has ``"filter"``, the name of a public function, and that function's options.
    spacing : sequence of float, optional
        The spacing to assume for an array that is given without one. It is not saved. `Scan.recipe` sets it
        to the spacing that the steps were run with.

    Examples
    --------
    >>> recipe = mf.Recipe([{"filter": "median_filter", "size": 5}])
    >>> np.array_equal(recipe(image), mf.median_filter(image, 5))
    True
    """

    def __init__(self, steps: Iterable[Mapping[str, Any]], *, spacing: Sequence[float] | None = None) -> None:
        self._spacing = None if spacing is None else tuple(spacing)
        self._steps = tuple(_parse_step(number, step) for number, step in enumerate(steps, 1))
        if not self._steps:
            raise RecipeError("a recipe needs at least one step")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Recipe":
        """Read a recipe file, in UTF-8 or UTF-16."""
        try:
            with Path(path).open("rb") as file:
                return cls(_parse_document(file.read(_LARGEST_FILE + 1)))
        except OSError as error:
            raise RecipeError(f"{path}: cannot be read: {error.strerror}") from None
        except (RecipeError, Unreadable) as error:
            raise RecipeError(f"{path}: {error}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the recipe with all its options, one step to a line."""
        with replacing(Path(path)) as temporary:
            temporary.write_text(as_json(self), "utf-8")

    @property
    def steps(self) -> list[dict[str, Any]]:
        """A copy of the steps, with their defaults filled in."""
        return [{"filter": step.name, **step.options} for step in self._steps]

    def apply(self, image: ImageLike, *, spacing: Sequence[float] | None = None, rgb: bool = False) -> Image:
        """Run the steps on an array. `spacing` is that of the last axes; with `rgb`, colour follows them."""
        if as_library_image(image):
            raise TypeError("apply takes an array; for a scan or image, call the recipe itself: recipe(scan)")
        if spacing is None:
            spacing = self._spacing
        return run_on_array(self._steps, as_array(image), spacing, rgb)

    @overload
    def __call__(self, image: Scan, *, magnitude: Scan | None = None) -> Scan: ...
    @overload
    def __call__(
        self, image: ImageLike, *, spacing: Sequence[float] | None = None, rgb: bool = False
    ) -> Image: ...
    def __call__(self, image: Any, *, magnitude: Scan | None = None, **options: Any) -> Scan | Image:
        given = as_library_image(image)
        partner = as_library_image(magnitude)
        if given is None and magnitude is None:
            return self.apply(image, **options)
        is_magnitude_an_array = magnitude is not None and partner is None
        if given is None or is_magnitude_an_array or options:
            raise TypeError("give an array with spacing and rgb, or a scan with the scan of its magnitude")
        steps = steps_for(self, given.scan)
        magnitude_data = partner.scan.data if partner else None
        return given.like_image(process(steps, given.scan, magnitude=magnitude_data))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Recipe):
            return False
        own_steps = [_spelt_out(step) for step in self._steps]
        other_steps = [_spelt_out(step) for step in other._steps]
        return own_steps == other_steps

    def __repr__(self) -> str:
        return f"Recipe({self.steps!r})"


def _spelt_out(step: Step) -> Step:
    """Naming what a step would choose on every scan makes no other recipe."""
    if step.is_automatic("scope"):
        step = step.with_options(scope="stack")
    may_choose_3d = step.declaration.thin_slices or step.declaration.spans_volume
    if step.is_automatic("axes") and not may_choose_3d:
        step = step.with_options(axes=SLICES)
    return step


def as_json(recipe: Recipe) -> str:
    lines = ",\n".join(f"    {json.dumps(step)}" for step in recipe.steps)
    return f'{{\n  "version": {VERSION},\n  "steps": [\n{lines}\n  ]\n}}\n'


def steps_of(recipe: Recipe) -> tuple[Step, ...]:
    return recipe._steps


def steps_for(recipe: Recipe, scan: Scan) -> list[Step]:
    """Recorded steps, which come with a spacing, name the very axes that they were run along.

    But 0.3.0 recorded three axes for a picture with channels, where it ran along two.
    """
    if recipe._spacing and "channel" not in scan.axis_labels:
        return [as_given(step, scan) for step in recipe._steps]
    return list(recipe._steps)


def recipe_from(steps: Iterable[Step]) -> Recipe:
    entries = []
    for step in steps:
        entry = {"filter": step.name, **step.options}
        if step.used_region:
            entry["mask"] = "drawn"  # So that the recipe refuses the step, and says why.
        entries.append(entry)
    return Recipe(entries)


def as_python(steps: Sequence[Step], ndim: int, spacing: Sequence[float] | None, rgb: bool) -> str:
    """Write the steps as the source of a Python function. Each drawn region becomes an argument."""
    parameters = ["image"]
    body = []
    for number, step in enumerate(steps, 1):
        arguments = ["image"]
        for name, value in step.arguments(ndim, spacing, rgb).items():
            arguments.append(f"{name}={value!r}")
        if step.used_region:
            region = f"region_{number}"
            parameters.append(region)
            arguments.append(f"mask={region}")
            body.append(f"    # This step used a drawn region. Pass it as {region}, a boolean array.")
        body.append(f"    image = mf.{step.name}({', '.join(arguments)})")
    head = ["import napari_medfilters as mf", "", "", f"def process({', '.join(parameters)}):"]
    return "\n".join([*head, *body, "    return image", ""])


def _parse_document(content: bytes) -> list[Mapping[str, Any]]:
    if len(content) > _LARGEST_FILE:
        raise RecipeError("it is over 1 MiB, so it is no recipe")
    document = json_object(content)
    if "version" not in document:
        raise RecipeError('a recipe looks like {"version": 3, "steps": [...]}, and this has no "version"')
    version = document["version"]
    is_number = isinstance(version, int | float) and not isinstance(version, bool)
    if not is_number or version < 1 or version % 1 != 0:
        raise RecipeError(f'"version" must be a whole number from 1 to {VERSION}, got {version!r}')
    if version > VERSION:
        raise RecipeError(
            f"its version {version} is newer than this release's {VERSION}; upgrade napari-medfilters"
        )
    if not isinstance(document.get("steps"), list):
        raise RecipeError('"steps" must be there, and be a list')
    return [migrated(step, version) for step in document["steps"]]


def migrated(step: Any, version: float) -> Any:
    """Add the options that an earlier version implied. `_parse_step` reports an invalid step."""
    if not isinstance(step, dict):
        return step
    name = step.get("filter")
    if not isinstance(name, str) or name not in STEPS:
        return step
    declaration = STEPS[name]
    implied: dict[str, Any] = {}
    if version < 2:
        implied["keep_faint"] = False
    if version < 3:
        implied["axes"] = VOLUME if declaration.spans_volume else SLICES
        implied["scope"] = "slice"
    taken = {key: value for key, value in implied.items() if key in declaration.parameters}
    return taken | step


def _parse_step(number: int, step: object) -> Step:
    if not isinstance(step, Mapping) or "filter" not in step:
        raise RecipeError(f'step {number}: it must be like {{"filter": "median_filter"}}, got {step!r:.80}')
    options = dict(step)
    name = options.pop("filter")
    try:
        if "mask" in options:
            raise ValueError(_USED_REGION)
        parsed = Step.checked(name, options)
        json.dumps(parsed.options)  # What cannot be saved, such as a Generator, is refused now.
    except (ValueError, TypeError) as error:
        raise RecipeError(f"step {number} ({name}): {error}") from None
    return parsed
