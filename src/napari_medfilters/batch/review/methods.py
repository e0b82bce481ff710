"""A paragraph for a paper's methods section. Its references are those of the filters' docstrings."""

import re
from collections.abc import Iterable, Sequence

from ...core.engine.declare import Declaration
from ...pipeline.recipe import Recipe, steps_of
from ...pipeline.steps import Step
from ...scan.model import SOFTWARE

OPENING = f"Images were processed with {SOFTWARE} "
_REFERENCES = re.compile(r"^References\n-+\n(.+?)(?:\n\n|\Z)", re.MULTILINE | re.DOTALL)
_REFERENCE = re.compile(r"(?P<work>(?P<authors>.+? \d{4}).*?)(?: \((?P<use>[^();]*)[^()]*\))?")


def methods_text(versions: Iterable[str], recipes: Sequence[tuple[Recipe, int]], copies: int) -> str:
    """`recipes` has each form that the recipe took, with the number of scans that got it."""
    sentences, works = [f"{OPENING}{_listed(list(versions))}."], list[str]()
    for recipe, scans in recipes:
        steps = ", followed by ".join(map(_with_options, steps_of(recipe)))
        sentences.append(f"To {_counted(scans, 'scan')} we applied {steps}.")
    if copies:
        sentences.append(f"We left {_counted(copies, 'image')} unchanged, such as masks and maps.")
    used = {step.name: step.declaration for recipe, _ in recipes for step in steps_of(recipe)}
    for declaration in used.values():
        if found := _references(declaration):
            cited = [f"{each['authors']}{f' ({use})' if (use := each['use']) else ''}" for each in found]
            sentences.append(f"{declaration.title} builds on {_listed(cited)}.")
            works += [each["work"] for each in found]
    references = ["", "References", "", *sorted(set(works))] if works else []
    return "\n".join([" ".join(sentences), *references, ""])


def _with_options(step: Step) -> str:
    """Such as "Median in 3-D (size = 3, footprint = square)"."""
    options = [
        f"{name.replace('_', ' ')} = {'automatic' if value is None else str(value).lower()}"
        for name, value in step.options.items()
        if name not in ("axes", "series_axis", "shared_axes")
    ]
    extent = {2: " slice by slice", 3: " in 3-D"}.get(len(step.options.get("axes") or ()), "")
    return f"{step.declaration.title}{extent}" + (f" ({', '.join(options)})" if options else "")


def _references(declaration: Declaration) -> list[re.Match[str]]:
    section = _REFERENCES.search(declaration.function.__doc__ or "")
    lines = re.sub(r"\n +", " ", section[1]).splitlines() if section else []
    return list(filter(None, map(_REFERENCE.fullmatch, lines)))


def _counted(count: int, thing: str) -> str:
    return f"one {thing}" if count == 1 else f"{count} {thing}s"


def _listed(items: Sequence[str]) -> str:
    return " and ".join(items) if len(items) < 3 else f"{'; '.join(items[:-1])}; and {items[-1]}"
