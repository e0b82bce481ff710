"""Write what an output folder gets besides images: summary, recipe, methods paragraph and overview."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..._version import __version__
from ...core.engine.declare import Declaration
from ...formats.dicom.grouping import group_by
from ...formats.storage.disk import replacing
from ...formats.storage.text_files import save_csv
from ...pipeline.recipe import Recipe, as_json, steps_of
from ...pipeline.steps import RecipeError, Step
from ...scan.model import SOFTWARE
from ..bids import describe_dataset
from ..ledger.claims import Ledger, numbered
from ..ledger.fingerprints import digest
from ..ledger.receipts import Receipt
from ..summary import FIRST_COLUMNS, Summary
from .overview import OPENING, overview

_REPORTS = ("/summary*.csv", "/overview*.html", "/recipe*.json", "/methods*.txt")
_SUMMARY_OPENING = ",".join(FIRST_COLUMNS).encode("utf-8-sig")
_METHODS_OPENING = f"Images were processed with {SOFTWARE} "
_REFERENCES = re.compile(r"^References\n-+\n(.+?)(?:\n\n|\Z)", re.MULTILINE | re.DOTALL)
_REFERENCE = re.compile(
    r"(?P<work>(?P<authors>.+? \d{4}).*?)"  # Lebrun, Buades and Morel 2013, doi:10.5201/ipol.2013.16
    r"(?: \((?P<use>[^();]*)[^()]*\))?"  # (NL-Bayes; anything after a semicolon is left out)
)


def save_reports(out: Path, summary: Summary, ledger: Ledger, dataset: Path | None) -> None:
    """The summary is of this run, and the others of all outputs in the folder. `dataset` is a BIDS source."""
    receipts = ledger.receipts()
    versions = sorted({receipt.version for receipt in receipts.values()})
    if dataset:
        with _noting_failure("The data set's description was", summary):
            describe_dataset(out, dataset, versions or [__version__], _REPORTS)

    recipe_files: dict[str, str] = {}
    methods = ""
    with _noting_failure("The recipe and methods were", summary):
        recipes = _recipes(receipts)
        _remove_outdated_recipes(out, current=[_recipe_text(recipe) for recipe, _ in recipes])
        for recipe, outputs in recipes:
            text = _recipe_text(recipe)
            file = _save(out / "recipe.json", [text], opening=text)
            for name in outputs:
                recipe_files[str(out / name)] = file.name
        if receipts:
            counted = [(recipe, len(outputs)) for recipe, outputs in recipes]
            copies = sum(not receipt.steps for receipt in receipts.values())
            methods = methods_text(versions, counted, copies)
            _save(out / "methods.txt", [methods], opening=_METHODS_OPENING)

    with _noting_failure("The summary was", summary):
        path = _own_path(out / "summary.csv", _SUMMARY_OPENING)
        save_csv(path, summary.rows(recipe_files))
        summary.file = path

    with _noting_failure("The overview was", summary):
        failures = [outcome.name for outcome in summary.failures]
        page = overview(receipts, failures, ledger.picture_of, methods)
        summary.overview = _save(out / "overview.html", page, opening=OPENING)


@contextmanager
def _noting_failure(subject: str, summary: Summary) -> Iterator[None]:
    try:
        yield
    except OSError as error:  # Such as on Windows, while a spreadsheet has the file open.
        summary.remarks.append(f"{subject} not saved: {error}")


def _save(preferred: Path, parts: Iterable[str], opening: str) -> Path:
    """Write a report, and return where. It replaces only a file that starts with `opening`."""
    path = _own_path(preferred, opening.encode())
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.writelines(part.encode("utf-8", "backslashreplace") for part in parts)
    return path


def _own_path(path: Path, opening: bytes) -> Path:
    """This path or a numbered one, where there is no file or an earlier report that starts with `opening`."""

    def is_own(candidate: Path) -> bool:
        if not candidate.is_file():
            return not os.path.lexists(candidate)
        with candidate.open("rb") as file:
            return file.read(len(opening)) == opening

    return next(candidate for candidate in numbered(path) if is_own(candidate))


def _recipes(receipts: Mapping[str, Receipt]) -> list[tuple[Recipe, list[str]]]:
    """Each form that the recipe took, such as 2-D and 3-D, with its outputs. The commonest comes first."""
    by_steps = group_by(receipts, lambda name: json.dumps(receipts[name].steps))
    recipes = []
    for outputs in sorted(by_steps.values(), key=len, reverse=True):
        with suppress(RecipeError):  # A copy has no steps, and a later release may have other filters.
            recipes.append((receipts[outputs[0]].recipe(), outputs))
    return recipes


def _recipe_text(recipe: Recipe) -> str:
    """The recipe's JSON, with a description as its first key."""
    rest = as_json(recipe).removeprefix("{\n")
    return f'{{\n  "description": "{_description(recipe.steps)}",\n{rest}'


def _description(steps: object) -> str:
    """With a checksum, by which a later run can tell that nobody has edited the steps."""
    return f"The steps of outputs in this folder. Checksum {digest(steps)[:8]}"


def _remove_outdated_recipes(out: Path, current: Sequence[str]) -> None:
    """Remove our own recipes that are of an older version, or whose outputs were made again by others."""
    if not current:
        return
    for file in out.glob("recipe*.json"):
        with suppress(ValueError, TypeError, KeyError):
            content = file.read_text("utf-8")
            stored = json.loads(content)
            has_our_keys = len(stored) == 3  # The description, version and steps.
            is_untouched = has_our_keys and stored["description"] == _description(stored["steps"])
            if is_untouched and content not in current:
                file.unlink()


def methods_text(versions: Sequence[str], recipes: Sequence[tuple[Recipe, int]], copies: int) -> str:
    """A paragraph for a paper's methods section. Its references are those of the filters' docstrings.

    `recipes` has each form that the recipe took, with the number of scans that got it.
    """
    sentences = [f"{_METHODS_OPENING}{_listed(versions)}."]
    filters: dict[str, Declaration] = {}
    for recipe, scans in recipes:
        steps = steps_of(recipe)
        applied = ", followed by ".join(_step_in_words(step) for step in steps)
        sentences.append(f"To {_counted(scans, 'scan')} we applied {applied}.")
        filters |= {step.name: step.declaration for step in steps}
    if copies:
        sentences.append(f"We left {_counted(copies, 'image')} unchanged, such as masks and maps.")

    works: set[str] = set()
    for declaration in filters.values():
        references = _references(declaration)
        if references:
            citations = [_citation(reference) for reference in references]
            sentences.append(f"{declaration.title} builds on {_listed(citations)}.")
            works.update(reference["work"] for reference in references)

    lines = [" ".join(sentences)]
    if works:
        lines += ["", "References", "", *sorted(works)]
    return "\n".join(lines) + "\n"


def _step_in_words(step: Step) -> str:
    """Such as "Median in 3-D (size = 3, footprint = square)"."""
    text = step.declaration.title
    if step.axis_count == 2:
        text += " slice by slice"
    elif step.axis_count == 3:
        text += " in 3-D"
    options = []
    for name, value in step.options.items():
        if name not in ("axes", "series_axis", "shared_axes"):
            stated = "automatic" if value is None else str(value).lower()
            options.append(f"{name.replace('_', ' ')} = {stated}")
    if options:
        text += f" ({', '.join(options)})"
    return text


def _references(declaration: Declaration) -> list[re.Match[str]]:
    section = _REFERENCES.search(declaration.function.__doc__ or "")
    if section is None:
        return []
    unwrapped = re.sub(r"\n +", " ", section[1])
    matches = [_REFERENCE.fullmatch(line) for line in unwrapped.splitlines()]
    return [match for match in matches if match]


def _citation(reference: re.Match[str]) -> str:
    if reference["use"]:
        return f"{reference['authors']} ({reference['use']})"
    return reference["authors"]


def _counted(count: int, thing: str) -> str:
    if count == 1:
        return f"one {thing}"
    return f"{count} {thing}s"


def _listed(items: Sequence[str]) -> str:
    if len(items) < 3:
        return " and ".join(items)
    *others, last = items
    return f"{'; '.join(others)}; and {last}"
