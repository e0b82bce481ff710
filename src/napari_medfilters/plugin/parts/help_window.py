"""The manual, shown in a window of its own. It comes with the package, so it needs no network."""

import re
from importlib import resources
from itertools import pairwise
from pathlib import Path

from markdown_it import MarkdownIt
from markdown_it.token import Token
from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QDialog, QTextBrowser, QVBoxLayout, QWidget

# In pixels.
_WIDTH = 860
_HEIGHT = 620
_PICTURE_WIDTH = 780

_STYLE = "a { color: #1a5fb4; } th, td { padding: 4px; } pre, th { background: #eeeeee; }"


def folder() -> Path:
    """Return the manual's folder. A checkout's docs/ is preferred, as the installed copy may be stale."""
    checkout = Path(__file__).parents[4]
    if (checkout / "napari.yaml").is_file():
        return checkout / "docs"
    return Path(str(resources.files("napari_medfilters_manifest").joinpath("docs")))


def anchor_of(heading: str) -> str:
    """Return a heading's anchor as GitHub makes it, so that links work there too."""
    without_punctuation = re.sub(r"[^\w -]", "", heading.strip().lower())
    return without_punctuation.replace(" ", "-")


def address_of(target: str) -> QUrl:
    """Return the URL of a target such as "viewer.md#measure"."""
    page, _, anchor = target.partition("#")
    address = QUrl.fromLocalFile(str(folder() / page))
    if anchor:
        address.setFragment(anchor)
    return address


def section_on(function: str, title: str) -> str:
    """Return the link to a filter in methods.md: its own section, or else the first that names it."""
    page = (folder() / "methods.md").read_text("utf-8")
    _, *parts = re.split(r"^#+ (.*)\n", page, flags=re.MULTILINE)  # Headings and their texts alternate.
    sections = dict(zip(parts[0::2], parts[1::2], strict=True))
    if title in sections:
        return f"methods.md#{anchor_of(title)}"
    for heading, text in sections.items():
        if f"`{function}`" in text or f"`{function}(" in text:
            return f"methods.md#{anchor_of(heading)}"
    return "methods.md"


def as_html(text: str) -> str:
    """Render a page for Qt, which needs attributes for tables' borders and pictures' widths."""
    markdown = MarkdownIt("commonmark", {"html": False}).enable("table")
    tokens = markdown.parse(text)
    for token, following in pairwise(tokens):
        if token.type == "table_open":
            token.attrs.update(border=1, cellspacing=0)
        elif token.type == "heading_open":
            _add_anchor(following)
        for child in token.children or []:
            if child.type == "image":
                child.attrSet("width", _PICTURE_WIDTH)
    return markdown.renderer.render(tokens, markdown.options, {})


def _add_anchor(heading: Token) -> None:
    parts = heading.children or []
    name = anchor_of("".join(part.content for part in parts))
    anchor = [Token("link_open", "a", nesting=1, attrs={"name": name}), Token("link_close", "a", nesting=-1)]
    heading.children = anchor + parts


class _Pages(QTextBrowser):
    def loadResource(self, kind: int, name: QUrl | str) -> object:
        if isinstance(name, QUrl) and name.path().endswith(".md"):
            return as_html(Path(name.toLocalFile()).read_text("utf-8"))
        return super().loadResource(kind, name)


class Manual(QDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("napari-medfilters: manual")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.resize(_WIDTH, _HEIGHT)
        self.pages = _Pages(openLinks=False)
        self.pages.setStyleSheet("QTextBrowser { background: white; color: black; }")
        self.pages.document().setDefaultStyleSheet(_STYLE)
        self.pages.anchorClicked.connect(self.follow)
        QVBoxLayout(self).addWidget(self.pages)

    def follow(self, link: QUrl) -> None:
        address = self.pages.source().resolved(link)
        if address.isLocalFile():
            self.pages.setSource(address, self.pages.document().ResourceType.HtmlResource)
        else:
            QDesktopServices.openUrl(address)


def show_manual(window: QWidget, address: QUrl) -> None:
    manual = window.findChild(Manual)
    if manual is None:
        manual = Manual(window)
    manual.show()
    manual.raise_()
    manual.follow(address)
