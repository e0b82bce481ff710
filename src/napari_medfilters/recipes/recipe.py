"""Recipes: chains of steps that are stored as JSON, and never executed as code."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, overload

from ..core.engine.arrays import Image, ImageLike, as_array
from ..core.filter_catalog import STEPS
from ..formats.scan.model import Scan
from ..formats.storage.disk import replacing
from .scan_axes import in_plane_of_slices
from .scan_runner import processed
from .step_runner import RecipeError, apply_steps
from .steps import Step
from .steps import describe as describe

VERSION = 2
# Options that came with version 2, at the values that give what version 1 gave.
_VERSION_1_OPTIONS = {"keep_faint": False}
_LARGEST_FILE = 1 << 20
_USED_REGION = "it used a drawn region, which a recipe cannot hold. Copy the steps as Python instead"
_JSON_MISTAKES = {
    ("#", "//", "/*", ";", "%"): 'comments are not allowed (use a "description" beside "version")',
    tuple("'\u2018\u2019\u201c\u201d\u201e"): 'text needs straight double quotes (")',
    ("```",): "remove the lines of backticks around it",
    ("True", "False", "None"): "write true, false and null in lower case, not as in Python",
}


class Recipe:
    """A checked chain of filters.

    Calling it on an array is `apply`, so it serves as a transform. Calling it on a `Scan` gives a new scan,
    whose steps and automatic values `write` records. A phase scan may come with ``magnitude=``, another scan.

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
        except RecipeError as error:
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
        """Run the steps. `spacing` is that of the last axes; with `rgb`, a colour axis follows them."""
        return apply_steps(
            self._steps, as_array(image), self._spacing if spacing is None else spacing, rgb=rgb
        )

    @overload
    def __call__(self, image: Scan, *, magnitude: Scan | None = None) -> Scan: ...
    @overload
    def __call__(
        self, image: ImageLike, *, spacing: Sequence[float] | None = None, rgb: bool = False
    ) -> Image: ...
    def __call__(self, image: Any, *, magnitude: Scan | None = None, **options: Any) -> Scan | Image:
        if not isinstance(image, Scan) and magnitude is None:
            return self.apply(image, **options)
        if options or not isinstance(image, Scan) or not isinstance(magnitude, Scan | None):
            raise TypeError("give an array with spacing and rgb, or a scan with the scan of its magnitude")
        # Recorded steps, which come with a spacing, name the very axes that they were run along.
        steps = self._steps if self._spacing else in_plane_of_slices(self._steps, image)
        return processed(steps, image, None if magnitude is None else magnitude.data)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self._steps == other._steps

    def __repr__(self) -> str:
        return f"Recipe({self.steps!r})"


def as_json(recipe: Recipe) -> str:
    lines = ",\n".join(f"    {json.dumps(step)}" for step in recipe.steps)
    return f'{{\n  "version": {VERSION},\n  "steps": [\n{lines}\n  ]\n}}\n'


def in_oldest_form(recipe: Recipe) -> list[dict[str, Any]]:
    """The steps without the options that version 1 implied, so that older ledgers' digests still match."""
    implied = list(_VERSION_1_OPTIONS.items())
    return [dict(entry for entry in step.items() if entry not in implied) for step in recipe.steps]


def steps_of(recipe: Recipe) -> tuple[Step, ...]:
    return recipe._steps


def recipe_from(steps: Iterable[Step]) -> Recipe:
    return Recipe(
        {"filter": s.name, **s.options} | ({"mask": "drawn"} if s.used_region else {}) for s in steps
    )


def as_python(steps: Sequence[Step], ndim: int, spacing: Sequence[float] | None, rgb: bool) -> str:
    """Write the steps as the source of a Python function. Each drawn region becomes an argument."""
    regions = [f"region_{number}" for number, step in enumerate(steps, 1) if step.used_region]
    lines = ["import napari_medfilters as mf", "", "", f"def process({', '.join(['image', *regions])}):"]
    for number, step in enumerate(steps, 1):
        arguments = [f"{name}={value!r}" for name, value in step.arguments(ndim, spacing, rgb).items()]
        if step.used_region:
            lines.append(f"    # This step used a drawn region. Pass it as region_{number}, a boolean array.")
            arguments.append(f"mask=region_{number}")
        lines.append(f"    image = mf.{step.name}({', '.join(['image', *arguments])})")
    return "\n".join([*lines, "    return image", ""])


def _parse_document(content: bytes) -> list[Mapping[str, Any]]:
    if len(content) > _LARGEST_FILE:
        raise RecipeError("it is over 1 MiB, so it is no recipe")
    try:
        document = json.loads(content, object_pairs_hook=_dict_with_unique_keys)
    except UnicodeDecodeError:
        raise RecipeError("it is not text in UTF-8 or UTF-16; save it as UTF-8") from None
    except json.JSONDecodeError as error:
        raise RecipeError(_explain_json_error(error)) from None
    except (RecursionError, ValueError) as error:
        raise RecipeError(f"it is not a recipe: {error}") from None
    if not isinstance(document, dict) or "version" not in document:
        raise RecipeError('a recipe looks like {"version": 2, "steps": [...]}, and this has no "version"')
    version = document["version"]
    if isinstance(version, bool) or not isinstance(version, int | float) or version < 1 or version % 1:
        raise RecipeError(f'"version" must be the number 1 or {VERSION}, got {version!r}')
    if version > VERSION:
        raise RecipeError(
            f"its version {version} is newer than this release's {VERSION}; upgrade napari-medfilters"
        )
    if not isinstance(document.get("steps"), list):
        raise RecipeError('"steps" must be there, and be a list')
    return [_from_version_1(step) for step in document["steps"]] if version == 1 else document["steps"]


def _from_version_1(step: Any) -> Any:
    """Add the options that version 1 implied. An invalid step is left for `_parse_step` to report."""
    name = step.get("filter") if isinstance(step, dict) else None
    if not isinstance(name, str) or name not in STEPS:
        return step
    return {key: value for key, value in _VERSION_1_OPTIONS.items() if key in STEPS[name].options} | step


def _explain_json_error(error: json.JSONDecodeError) -> str:
    """Describe a syntax error, naming the common mistakes for which Python's message is no help."""
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :]
    if not error.doc.strip():
        return "it is empty"
    cause = next((cause for starts, cause in _JSON_MISTAKES.items() if rest.startswith(starts)), error.msg)
    if not rest.strip():
        cause = "it ends too early"
    elif before.endswith(",") and rest.startswith(("]", "}")):
        cause = "a comma may not follow the last entry"
    return f"it is not JSON: {cause}, at line {error.lineno}, column {error.colno}"


def _dict_with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"{key!r} is given twice in one place")
        entries[key] = value
    return entries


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
