"""A check as one HTML file. It names no layer and no file, for those may be named after the patient."""

import base64
import io
from collections.abc import Iterable, Iterator
from dataclasses import replace
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from ...formats.storage.disk import replacing
from ...pipeline.recipe import as_json, recipe_from
from ...pipeline.steps import describe
from ...scan.model import RELEASE
from .check_charts import SPOTS, charts_of, whole_slice_figure
from .check_text import details, heading, headline, verdict, with_interval
from .run_check import Check

_STYLE = """
body { font: 16px/1.5 sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em; }
img { width: 27em; max-width: 100%; }
img[alt="Whole slice"] { width: 100%; }
table { border-collapse: collapse; }
th, td { padding: 0.2em 0.8em; border-bottom: 1px solid #ccc; text-align: right; }
pre { white-space: pre-wrap; background: #eee; padding: 1em; }
"""
_METHOD = (
    "Faint {} were added to plain tissue, and the steps were run with and without them. Kept is the share "
    "of their contrast that is left. d′ is that of a channelised Hotelling observer with five Laguerre-Gauss "
    "channels, who sees one slice; the tissue's own texture counts as noise. It is a model, and no reader "
    "study. Intervals are at 95 %. For research, not diagnosis."
)


def save_report(path: Path, check: Check, note: str, with_pictures: bool) -> None:
    page = _page(check, note, with_pictures)
    with replacing(path) as temporary:
        temporary.write_bytes(page.encode("utf-8", "backslashreplace"))


def _page(check: Check, note: str, with_pictures: bool) -> str:
    recipe = recipe_from([replace(step, used_region=False) for step in check.steps])
    title = f"Check of {describe(check.steps)}"
    pixels = "x".join(f"{step:.3g}" for step in check.pixel_size)
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">',
            _element("title", title),
            f"<style>{_STYLE}</style>",
            _element("h1", title),
            _element("p", note),
            f"<p>{_element('strong', headline(check))}</p>",
            _element("p", " ".join(details(check))),
            *(_picture(name, figure) for name, figure in _figures(check, with_pictures)),
            _element("h2", "Lesions"),
            _lesion_table(check),
            _element("p", _METHOD.format("spheres" if check.spheres else "disks")),
            _element("h2", "Recipe"),
            _element("pre", as_json(recipe)),
            _element("p", f"Made with {RELEASE}, on pixels of {pixels} {check.length_unit}."),
            _element("h2", "Verdict"),
            _element("p", verdict(check)),
            "</html>\n",
        ]
    )


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text, quote=False)}</{tag}>"


def _figures(check: Check, with_pictures: bool) -> Iterator[tuple[str, Figure]]:
    if with_pictures and check.whole_slice:
        yield "Whole slice", whole_slice_figure(check.whole_slice, check.units)
    for name, chart in charts_of(check).items():
        if name == SPOTS and not with_pictures:
            continue
        figure = Figure((4.5, 3), layout="constrained")
        axes = figure.add_subplot()
        chart(check, axes)
        if axes.get_legend_handles_labels()[1]:
            figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)
        yield name, figure


def _picture(name: str, figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=160, facecolor="white", metadata={"Software": None})
    return f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}">'


def _lesion_table(check: Check) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"

    kind = heading("Diameter", check.length_unit), heading("Contrast", check.units)
    rows = [row("th", (*kind, "Count", "Kept (%)", "d′ before", "d′ after", "After over before"))]
    for lesion in check.lesions:
        found = lesion.result
        figures = (
            "{:.0f} ({:.0f} to {:.0f})".format(*(100 * each for each in (found.kept, *found.kept_interval))),
            with_interval(found.detectability_before, found.detectability_before_interval),
            with_interval(found.detectability_after, found.detectability_after_interval),
            with_interval(found.detectability_ratio, found.detectability_ratio_interval),
        )
        rows.append(row("td", (f"{lesion.diameter:g}", f"{lesion.contrast:g}", str(found.count), *figures)))
    return "\n".join(["<table>", *rows, "</table>"])
