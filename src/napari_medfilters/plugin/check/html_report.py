"""A check as one HTML file. It names no layer and no file, for those may be named after the patient."""

import base64
import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from ...formats.storage.disk import replacing
from ...pipeline.recipe import as_json, recipe_from
from ...pipeline.steps import describe
from ...scan.model import RELEASE
from .check_charts import SPOTS, charts_of, whole_slice_figure
from .check_text import details, heading, headline, verdict, with_interval
from .run_check import Check


def save_report(path: Path, check: Check, note: str, with_pictures: bool) -> None:
    page = _page(check, note, with_pictures)
    with replacing(path) as temporary:
        temporary.write_bytes(page.encode("utf-8", "backslashreplace"))


def _page(check: Check, note: str, with_pictures: bool) -> str:
    recipe = recipe_from([replace(step, used_region=False) for step in check.steps])
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, package_path="."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template("report.html").render(
        check=check,
        steps=describe(check.steps),
        note=note,
        headline=headline(check),
        details=details(check),
        pictures={name: _as_base64_png(figure) for name, figure in _figures(check, with_pictures)},
        recipe=as_json(recipe),
        release=RELEASE,
        verdict=verdict(check),
        heading=heading,
        with_interval=with_interval,
    )


def _figures(check: Check, with_pictures: bool) -> Iterator[tuple[str, Figure]]:
    if with_pictures and check.whole_slice:
        yield "Whole slice", whole_slice_figure(check.whole_slice, check.units)
    for name, chart in charts_of(check).items():
        if name == SPOTS and not with_pictures:
            continue
        figure = Figure((4.5, 3), layout="constrained")
        axes = figure.add_subplot()
        chart(check, axes)
        _, labels = axes.get_legend_handles_labels()
        if labels:
            figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)
        yield name, figure


def _as_base64_png(figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=160, facecolor="white", metadata={"Software": None})
    return base64.b64encode(content.getvalue()).decode()
