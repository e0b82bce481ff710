"""overview.html: a cohort's figures and pictures in one file, which needs no network and runs no script.

The layout follows MRIQC's group report (Esteban et al. 2017, doi:10.1371/journal.pone.0184661).
"""

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from html import escape
from itertools import chain
from pathlib import Path

import numpy as np

from ...core.measure.residual_edges import FOLLOWS_EDGES
from ...scan.model import RELEASE, SOFTWARE
from ..ledger.receipts import QualityFigures, Receipt
from .peers import OUTLYING, TITLES, Distribution, distributions, findings, peer_groups
from .picture import PANEL_SIDE

OPENING = f'<!DOCTYPE html>\n<html lang="en">\n<meta name="generator" content="{SOFTWARE}">\n'
_WIDTH, _HEIGHT, _MARGIN = 220, 56, 8  # Of a plot, in pixels.
_MANY_DOTS = 80  # From here, smaller ones keep the box visible.
_GOLDEN = 0.618034  # Its multiples scatter dots evenly.
_LONGEST_NUMBER = 9  # Characters, without an exponent.
_OWN_UNITS = {"noise_left": "%", "residual_edges": ""}
_HEAD = f"""<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width">
<title>Overview of a batch</title>
<style>
body {{ font: 15px/1.45 sans-serif; color: #222; max-width: 78em; margin: 1.5em auto; padding: 0 1em; }}
h2 {{ margin: 1.2em 0 .3em; }}
h3 {{ font-size: 1em; margin: .7em 0 .2em; }}
p {{ margin: .3em 0; }}
h3, p {{ overflow-wrap: anywhere; }}
pre {{ white-space: pre-wrap; font: inherit; background: #f3f3f3; padding: .8em; }}
figure {{ margin: 0; }}
figcaption, .quiet, dt {{ color: #555; font-size: .9em; }}
.caution {{ background: #fff3cd; padding: .4em .8em; }}
.finding {{ color: #b3300b; font-weight: bold; }}
.plots, article {{ display: flex; flex-wrap: wrap; gap: .4em 1em; }}
svg {{ display: block; background: #f6f6f6; font-size: 11px; }}
rect {{ fill: #d5e2ee; stroke: #789; }}
line {{ stroke: #234; stroke-width: 2; }}
circle {{ fill: #27639b; opacity: .6; }}
circle.outlier {{ fill: #d1400f; opacity: 1; }}
article {{ border-top: 1px solid #ccc; padding: .6em 0; }}
article {{ content-visibility: auto; contain-intrinsic-size: auto {PANEL_SIDE + 20}px; }}
article:target {{ background: #eaf3fb; }}
article > div {{ flex: 1 1 20em; }}
article h3 {{ margin-top: 0; }}
article img {{ display: block; max-width: 100%; height: auto; }}
article figcaption {{ display: grid; grid-template-columns: repeat(3, 1fr); text-align: center; }}
dl {{ display: flex; flex-wrap: wrap; gap: .2em 1.4em; margin: .5em 0; }}
dd {{ margin: 0; }}
</style>
<h1>Overview of a batch</h1>
"""
PICTURES_CAUTION = (
    "Some pictures may show burned-in names. Check them before you share the page, "
    "or run the batch again without --all-pictures."
)
_FAILURES = "The summary has each failed input's path and cause."
_NO_PICTURES = (
    "Scans that may hold burned-in text are not pictured. To see them too, run again with --all-pictures."
)
_LEGEND = (
    "Each dot is a scan: click it to go there. The box holds the middle half, the title gives the median, "
    "and red dots lie far from the rest. Noise is the standard deviation in uniform tissue. Anatomy in the "
    "residual is what was removed on edges, over the noise: up to 1 is expected, and from "
    f"{FOLLOWS_EDGES} it follows the edges."
)


def overview(
    receipts: Mapping[str, Receipt],
    failures: Sequence[str],
    picture_of: Callable[[str], Path],
    methods: str,
) -> Iterator[str]:
    """Yield the page in parts, so that one picture at a time is in memory. Names are the outputs'."""
    groups = peer_groups({name: each.figures for name, each in receipts.items() if each.steps})
    spreads = {title: distributions(peers) for title, peers in groups.items()}
    found = {
        name: findings(name, figures, spreads[title])
        for title, peers in groups.items()
        for name, figures in peers.items()
    }
    sections = _sections(receipts, found)
    numbers = {name: number for number, name in enumerate(chain(*sections.values()), 1)}
    counts = {"Failed": len(failures)} | {title: len(names) for title, names in sections.items()}
    links = (
        f'<a href="#{_anchor(title)}">{title} ({count})</a> · ' for title, count in counts.items() if count
    )
    yield f'{OPENING}{_HEAD}<p>{"".join(links)}<a href="#methods">Methods</a></p>'
    if any(picture_of(name).exists() and not each.is_safe_to_show for name, each in receipts.items()):
        yield _text("p", PICTURES_CAUTION, "caution")
    elif any(each.steps and not each.is_safe_to_show for each in receipts.values()):
        yield _text("p", _NO_PICTURES, "quiet")
    if any(spreads.values()):
        yield f"<h2>Distributions</h2>{_text('p', _LEGEND, 'quiet')}"
    for title, peers in groups.items():
        units = next(iter(peers.values())).units
        if plots := "".join(_plot(each, units, numbers) for each in spreads[title]):
            yield f'{_text("h3", f"{title}: {len(peers)} scans")}<div class="plots">{plots}</div>\n'
    if failures:
        yield (
            _heading("Failed")
            + _text("p", ", ".join(filter(None, failures)))
            + _text("p", _FAILURES, "quiet")
        )
    for title, names in sections.items():
        yield _heading(title) * bool(names)
        for name in names:
            facts = _facts(name, receipts[name], list(found.get(name, ())))
            picture = _picture(picture_of(name))
            yield f'<article id="scan-{numbers[name]}">{picture}<div>{facts}</div></article>\n'
    yield _heading("Methods") + _text("pre", methods)
    yield f"{_text('p', f'Made by {RELEASE}. For research, not diagnosis.', 'quiet')}\n</html>\n"


def _sections(
    receipts: Mapping[str, Receipt], found: Mapping[str, Mapping[str, float]]
) -> dict[str, list[str]]:
    """The scans under their headings, the most remarkable first."""
    weights = {name: max(found.get(name, {}).values(), default=0) for name in receipts}
    ranked = sorted(weights, key=lambda name: -weights[name])
    return {
        "Outliers": [name for name in ranked if weights[name] > OUTLYING],
        "Warning signs": [name for name in ranked if 0 < weights[name] <= OUTLYING],
        "Unremarkable": [name for name in ranked if not weights[name] and receipts[name].steps],
        "Copied": [name for name in ranked if not receipts[name].steps],
    }


def _anchor(title: str) -> str:
    return title.lower().replace(" ", "-")


def _heading(title: str) -> str:
    return f'<h2 id="{_anchor(title)}">{title}</h2>'


def _text(tag: str, text: str, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def _amount(figure: str, value: float, units: str) -> str:
    digits = 2 if abs(value) < 1 else 3
    number = np.format_float_positional(value, digits, fractional=False, trim="-")
    number = number if len(number) <= _LONGEST_NUMBER else f"{value:.2g}"
    return f"{number} {_OWN_UNITS.get(figure, units)}".strip()


def _plot(spread: Distribution, units: str, numbers: Mapping[str, int]) -> str:
    """A box plot with a dot for each scan."""
    low, lower, median, upper, high = np.percentile(list(spread.values.values()), (0, 25, 50, 75, 100))

    def x(value: float) -> float:
        share = (value - low) / (high - low) if high > low else 0.5
        return round(_MARGIN + share * (_WIDTH - 2 * _MARGIN), 1)

    def amount(value: float) -> str:
        return _amount(spread.figure, value, units)

    depth, radius = _HEIGHT - 2 * _MARGIN, 3 if len(spread.values) < _MANY_DOTS else 1.5
    shapes = [f'<rect x="{x(lower)}" y="3" width="{x(upper) - x(lower):.1f}" height="{depth}"/>']
    # Outliers come last, so that they lie on top.
    for turn, name in enumerate(sorted(spread.values, key=lambda name: abs(spread.scores[name]))):
        value, y = spread.values[name], _MARGIN + (0.5 + turn * _GOLDEN) % 1 * (depth - 10)
        style = 'r="4" class="outlier"' if abs(spread.scores[name]) > OUTLYING else f'r="{radius}"'
        dot = f'<circle cx="{x(value)}" cy="{y:.0f}" {style}/>'
        shapes.append(
            f'<a href="#scan-{numbers[name]}">{_text("title", f"{name}: {amount(value)}")}{dot}</a>'
        )
    shapes.append(f'<line x1="{x(median)}" x2="{x(median)}" y1="3" y2="{3 + depth}"/>')
    for value, at, side in ((low, 3, "start"), (high, _WIDTH - 3, "end")) if high > low else ():
        shapes.append(f'<text x="{at}" y="{_HEIGHT - 2}" text-anchor="{side}">{escape(amount(value))}</text>')
    caption = _text("figcaption", f"{TITLES[spread.figure]}: {amount(median)}")
    return f'<figure>{caption}<svg width="{_WIDTH}" height="{_HEIGHT}">{"".join(shapes)}</svg></figure>'


def _picture(file: Path) -> str:
    try:
        content = base64.b64encode(file.read_bytes()).decode()
    except FileNotFoundError:
        return ""
    return (
        f'<figure><img loading="lazy" width="{3 * PANEL_SIDE}" height="{PANEL_SIDE}" '
        f'alt="A slice before, after and removed" src="data:image/jpeg;base64,{content}">'
        "<figcaption><span>Before</span><span>After</span><span>Removed</span></figcaption></figure>"
    )


def _facts(name: str, receipt: Receipt, remarks: Sequence[str]) -> str:
    return "".join(
        [
            _text("h3", name),
            _text("p", f"Kind: {receipt.kind}", "quiet") if receipt.kind else "",
            _text("p", f"{'. '.join(remarks)}.", "finding") if remarks else "",
            _figure_list(receipt.figures),
            _text("p", f"Note: {receipt.message}", "quiet") if receipt.message else "",
        ]
    )


def _figure_list(figures: QualityFigures) -> str:
    entries = (
        f"<div>{_text('dt', title)}{_text('dd', _amount(figure, value, figures.units))}</div>"
        for figure, title in TITLES.items()
        if (value := getattr(figures, figure)) is not None
    )
    return f"<dl>{''.join(entries)}</dl>"
