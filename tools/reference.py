"""Write docs/api.md from the public names' docstrings: `python run.py reference`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import napari_medfilters as mf

PAGE = Path(__file__).parents[1] / "docs/api.md"

# By the start of the module's name. The first that fits wins.
_TOPICS = {
    "core.filters": "Filters",
    "core.noise": "Noise",
    "core.measure": "Measures",
    "formats": "Files",
    "scan": "Files",
    "pipeline": "Recipes",
    "plugin": "In the viewer",
    "core": "Progress",
}
_INTRODUCTION = """# API reference

Made from the docstrings by `python run.py reference`. [Scripting](scripting.md) has the rules that all
filters share. In the examples, `mf` is `napari_medfilters`, `np` is NumPy, and `image` is a CT slice."""


def page() -> str:
    topics: dict[str, list[str]] = {topic: [] for topic in _TOPICS.values()}
    for name in sorted(vars(mf)["__all__"], key=str.lower):
        module = inspect.unwrap(getattr(mf, name)).__module__.removeprefix("napari_medfilters.")
        topics[next(topic for start, topic in _TOPICS.items() if module.startswith(start))].append(name)
    index = "\n".join(
        f"| {topic} | {', '.join(f'[`{name}`](#{name.lower()})' for name in names)} |"
        for topic, names in topics.items()
    )
    parts = [_INTRODUCTION, f"| Topic | Names |\n|---|---|\n{index}"]
    for topic, names in topics.items():
        parts.append(f"## {topic}")
        for name in names:
            parts += [f"### {name}", *_entry(name, getattr(mf, name))]
    return "\n\n".join(parts) + "\n"


def _entry(name: str, thing: Any) -> Iterator[str]:
    if not inspect.isclass(thing):
        yield _signature(name, thing)
    yield from _sections(inspect.getdoc(thing) or "")
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        if member.startswith("_"):
            continue
        if isinstance(value, property):
            yield f"`{name}.{member}`: {inspect.getdoc(value) or ''}".strip(": ")
        elif inspect.isfunction(value) or isinstance(value, classmethod):
            yield from _entry(f"{name}.{member}", getattr(thing, member))


def _signature(name: str, function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    plain = inspect.Signature(
        [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    )
    return f"```python\n{textwrap.fill(f'{name}{plain}', 100, subsequent_indent='    ')}\n```"


def _sections(docstring: str) -> Iterator[str]:
    """Of NumPy's style."""
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring.replace("``", "`"), flags=re.MULTILINE)
    yield summary.strip()
    for title, body in zip(rest[::2], map(str.strip, rest[1::2]), strict=True):
        if title == "Examples":
            yield f"```pycon\n{body}\n```"
        elif title in ("Parameters", "Attributes"):
            yield "\n".join([f"| {title[:-1]} | Type | Meaning |", "|---|---|---|", *_rows(body)])
        elif title in ("Returns", "Raises", "Warns"):
            yield from (f"**{title}** {kind}. {meaning}".strip() for kind, meaning in _items(body))
        elif title == "References":
            yield from ("**References**", "\n".join(map(_citation, _items(body))))
        else:
            yield f"**{title}.** {body}"


def _items(body: str) -> Iterator[tuple[str, str]]:
    for item in re.split(r"\n+(?=\S)", body):
        head, _, meaning = item.partition("\n")
        yield head, " ".join(meaning.split())


def _citation(lines: tuple[str, str]) -> str:
    return "- " + re.sub(r"doi:(\S+)", r"[doi:\1](https://doi.org/\1)", " ".join(lines).strip())


def _rows(body: str) -> Iterator[str]:
    for head, meaning in _items(body.replace("|", r"\|")):
        name, _, kind = head.partition(" : ")
        yield f"| `{name}` | {kind} | {meaning} |"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
