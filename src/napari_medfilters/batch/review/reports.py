"""Write what an output folder gets besides images: summary, recipe, methods paragraph and overview."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..._version import __version__
from ...formats.dicom.grouping import group_by
from ...formats.storage.csv_tables import save_csv
from ...formats.storage.disk import replacing
from ...pipeline.recipe import Recipe, as_json, migrated
from ...pipeline.steps import RecipeError
from ..bids import describe_dataset
from ..ledger.claims import Ledger, numbered
from ..ledger.fingerprints import digest
from ..ledger.receipts import Receipt
from ..summary import FIRST_COLUMNS, Summary
from . import methods as methods_paragraph
from . import overview as overview_page

_REPORTS = ("/summary*.csv", "/overview*.html", "/recipe*.json", "/methods*.txt")


def save_reports(out: Path, summary: Summary, ledger: Ledger, dataset: Path | None) -> None:
    """The summary is of this run, and the others of all outputs in the folder. `dataset` is a BIDS source."""
    receipts, recipe_files, methods = ledger.receipts(), dict[str, str](), ""
    versions = sorted({receipt.version for receipt in receipts.values()}) or [__version__]
    if dataset:
        with _noting_failure("The data set's description was", summary):
            describe_dataset(out, dataset, versions, _REPORTS)
    with _noting_failure("The recipe and methods were", summary):
        recipes = list(_recipes(receipts))
        texts = [_recipe_text(recipe) for recipe, _ in recipes]
        _remove_outdated_recipes(out, texts)
        for text, (_, names) in zip(texts, recipes, strict=True):
            file = _save(_own_path(out / "recipe.json", text.encode()), [text])
            recipe_files |= {str(out / name): file.name for name in names}
        if receipts:
            counted = [(recipe, len(names)) for recipe, names in recipes]
            copies = sum(not receipt.steps for receipt in receipts.values())
            methods = methods_paragraph.methods_text(versions, counted, copies)
            _save(_own_path(out / "methods.txt", methods_paragraph.OPENING.encode()), [methods])
    with _noting_failure("The summary was", summary):
        path = _own_path(out / "summary.csv", ",".join(FIRST_COLUMNS).encode("utf-8-sig"))
        save_csv(path, summary.rows(recipe_files))
        summary.file = path
    with _noting_failure("The overview was", summary):
        page = overview_page.overview(
            receipts, [each.name for each in summary.failures], ledger.picture_of, methods
        )
        summary.overview = _save(_own_path(out / "overview.html", overview_page.OPENING.encode()), page)


def _recipes(receipts: Mapping[str, Receipt]) -> Iterator[tuple[Recipe, list[str]]]:
    """Each form that the recipe took, such as 2-D and 3-D, with its outputs. The commonest comes first."""
    alike = group_by(receipts, lambda name: json.dumps(receipts[name].steps))
    for names in sorted(alike.values(), key=len, reverse=True):
        with suppress(RecipeError):  # A copy has no steps, and a later release may have other filters.
            yield Recipe(migrated(step, version=2) for step in receipts[names[0]].steps), names


def _description(steps: object) -> str:
    """With a checksum, by which a later run can tell that nobody has edited the steps."""
    return f"The steps of outputs in this folder. Checksum {digest(steps)[:8]}"


def _recipe_text(recipe: Recipe) -> str:
    return as_json(recipe).replace("{", f'{{\n  "description": "{_description(recipe.steps)}",', 1)


def _remove_outdated_recipes(out: Path, current: Sequence[str]) -> None:
    """Remove our own recipes that are of an older version, or whose outputs were made again by others."""
    for file in out.glob("recipe*.json") if current else ():
        with suppress(ValueError, TypeError, KeyError):
            content = file.read_text("utf-8")
            stored = json.loads(content)
            is_untouched = len(stored) == 3 and stored["description"] == _description(stored["steps"])
            if is_untouched and content not in current:
                file.unlink()


@contextmanager
def _noting_failure(subject: str, summary: Summary) -> Iterator[None]:
    try:
        yield
    except OSError as error:  # Such as on Windows, while a spreadsheet has the file open.
        summary.remarks.append(f"{subject} not saved: {error}")


def _own_path(path: Path, opening: bytes) -> Path:
    """This path or a numbered one, where there is no file or an earlier report that starts with `opening`."""

    def is_own(candidate: Path) -> bool:
        if not candidate.is_file():
            return not os.path.lexists(candidate)
        with candidate.open("rb") as file:
            return file.read(len(opening)) == opening

    return next(filter(is_own, numbered(path)))


def _save(path: Path, parts: Iterable[str]) -> Path:
    with replacing(path) as temporary, temporary.open("wb") as file:
        file.writelines(part.encode("utf-8", "backslashreplace") for part in parts)
    return path
