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


def select(
    work: BatchContents, inputs: Sequence[Path], include: Sequence[str], exclude: Sequence[str]
) -> None:
    """Keep the items that match one of `include`, if there is any, and none of `exclude`."""
    if not (include or exclude):
        return
    root = common_folder(path if path.is_dir() else path.parent for path in inputs)
    reasons, used = [], set[str]()
    for item in work.items:
        descriptions, verdicts = _descriptions(item), set[str]()
        for file in item.files or [item.path]:
            places = below(root, file).as_posix(), normalised(file).as_posix()
            found = {each for each in (*include, *exclude) if _matches(each, descriptions, *places)}
            used |= found
            is_included = not include or not found.isdisjoint(include)
            verdicts.add("excluded" if found & {*exclude} else "" if is_included else "not included")
        reasons.append(min(verdicts))  # One chosen file is enough, because a series is not split.
    pairs, work.items = list(zip(work.items, reasons, strict=True)), []
    folders = {file.parent for item, why in pairs if item.scan and not why for file in item.files}
    left_out = defaultdict(list)
    for item, why in pairs:
        # A damaged file has no description, and may be a slice of a chosen series.
        concerns_chosen = item.path in inputs or any(file.parent in folders for file in item.files)
        if not why or (item.problem and why != "excluded" and concerns_chosen):
            work.items.append(item)
        else:
            left_out[why].append(item.source)
    work.notes += [passed_over_line(sources, "input", why) for why, sources in left_out.items()]
    work.notes += [f"Nothing matches {each!r}" for each in (*include, *exclude) if each not in used]
    if not work.items:
        patterns = {"included": include, "excluded": exclude}
        choices = (f"{verb} {', '.join(map(repr, each))}" for verb, each in patterns.items() if each)
        raise ValueError(f"none of the {len(pairs)} inputs is left, since you {' and '.join(choices)}")


def _descriptions(item: BatchInput) -> list[str]:
    if item.scan:
        return [item.scan.name, series_description(item.scan)]
    with suppress(FormatError):  # Reading the image will say what is wrong.
        if not item.problem and (text := read_sidecars(item.files[0]).fields.get("SeriesDescription")):
            return [str(text)]
    return []


def _matches(pattern: str, descriptions: Sequence[str], relative: str, absolute: str) -> bool:
    """Plain text may occur anywhere. With wildcards, it must cover a description or whole names of a path.

    Folders above the inputs count only if the pattern has a slash, or their names would match every file.
    """
    pattern = pattern.casefold().replace("\\", "/").removeprefix("./")
    path = (absolute if "/" in pattern.strip("/") else f"/{relative}").casefold()
    texts = [text.casefold() for text in descriptions]
    if any(pattern in text for text in (path, *texts)):
        return True
    return fnmatchcase(f"{path}/", f"*/{pattern.strip('/')}/*") or any(
        fnmatchcase(text, pattern) for text in texts
    )
