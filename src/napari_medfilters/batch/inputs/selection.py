"""Choose a batch's inputs by their paths or series descriptions."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

from ...formats.nifti.sidecars import read_sidecars
from ...formats.storage.errors import FormatError
from ..summary import passed_over_line
from .finding import BatchContents, BatchInput, below, common_folder, normalised, series_description

_EXCLUDED = "excluded"
_NOT_INCLUDED = "not included"


def select(
    contents: BatchContents, inputs: Sequence[Path], include: Sequence[str], exclude: Sequence[str]
) -> None:
    """Keep the items that match one of `include`, if there is any, and none of `exclude`."""
    patterns = [*include, *exclude]
    if not patterns:
        return
    root = common_folder(path if path.is_dir() else path.parent for path in inputs)
    reasons = []
    used_patterns: set[str] = set()
    chosen_series_folders: set[Path] = set()
    for item in contents.items:
        matches = _matches_of_each_file(item, patterns, root)
        used_patterns.update(*matches)
        reason = _why_left_out(matches, include, exclude)
        reasons.append(reason)
        if item.scan and not reason:
            chosen_series_folders.update(file.parent for file in item.files)

    kept = []
    left_out = defaultdict(list)
    for item, reason in zip(contents.items, reasons, strict=True):
        # A damaged file has no description, and may be a slice of a chosen series.
        if item.problem and reason == _NOT_INCLUDED:
            is_beside_chosen = any(file.parent in chosen_series_folders for file in item.files)
            if is_beside_chosen or item.path in inputs:
                reason = ""
        if reason:
            left_out[reason].append(item.source)
        else:
            kept.append(item)
    if not kept:
        raise ValueError(f"none of the {len(reasons)} inputs is left, since you {_choices(include, exclude)}")

    contents.items = kept
    contents.notes += [passed_over_line(sources, "input", reason) for reason, sources in left_out.items()]
    contents.notes += [f"Nothing matches {pattern!r}" for pattern in patterns if pattern not in used_patterns]


def _matches_of_each_file(item: BatchInput, patterns: Sequence[str], root: Path) -> list[set[str]]:
    descriptions = _descriptions(item)
    matches = []
    for file in item.files or [item.path]:
        relative = below(root, file).as_posix()
        absolute = normalised(file).as_posix()
        matches.append({pattern for pattern in patterns if _fits(pattern, descriptions, relative, absolute)})
    return matches


def _why_left_out(matches: Sequence[set[str]], include: Sequence[str], exclude: Sequence[str]) -> str:
    """Nothing if the item is chosen. One chosen file is enough, because a series is not split."""
    reason = _NOT_INCLUDED
    for matched in matches:
        if matched.intersection(exclude):
            reason = _EXCLUDED
        elif not include or matched.intersection(include):
            return ""
    return reason


def _choices(include: Sequence[str], exclude: Sequence[str]) -> str:
    """Such as "included 'T1', 'T2' and excluded 'sub-03'"."""
    choices = []
    for verb, patterns in {"included": include, "excluded": exclude}.items():
        if patterns:
            quoted = ", ".join(repr(pattern) for pattern in patterns)
            choices.append(f"{verb} {quoted}")
    return " and ".join(choices)


def _descriptions(item: BatchInput) -> list[str]:
    if item.scan:
        return [item.scan.name, series_description(item.scan)]
    if item.problem:
        return []
    with suppress(FormatError):  # Reading the image will say what is wrong.
        description = read_sidecars(item.files[0]).fields.get("SeriesDescription")
        if description:
            return [str(description)]
    return []


def _fits(pattern: str, descriptions: Sequence[str], relative: str, absolute: str) -> bool:
    """Plain text may occur anywhere. With wildcards, it must cover a description or whole names of a path.

    Folders above the inputs count only if the pattern has a slash, or their names would match every file.
    """
    pattern = pattern.casefold().replace("\\", "/").removeprefix("./")
    names = pattern.strip("/")
    path = absolute if "/" in names else f"/{relative}"
    path = path.casefold()
    if pattern in path or fnmatchcase(f"{path}/", f"*/{names}/*"):
        return True
    texts = [description.casefold() for description in descriptions]
    return any(pattern in text or fnmatchcase(text, pattern) for text in texts)
