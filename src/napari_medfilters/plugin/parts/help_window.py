"""The manual, shown in a window of its own. It comes with the package, so it needs no network."""

import re
from importlib import resources
from pathlib import Path

from markdown_it import MarkdownIt
from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QDialog, QTextBrowser, QVBoxLayout, QWidget

_WIDTH, _HEIGHT, _PICTURE_WIDTH = 860, 620, 780  # Pixels.
_STYLE = "a { color: #1a5fb4; } th, td { padding: 4px; } pre, th { background: #eeeeee; }"


def folder() -> Path:
    """Return the manual's folder. A checkout's docs/ is preferred, as the installed copy may be stale."""
    checkout = Path(__file__).parents[4]
    if (checkout / "napari.yaml").is_file():
        return checkout / "docs"
    return Path(str(resources.files("napari_medfilters_manifest").joinpath("docs")))


def anchor_of(heading: str) -> str:
    """Return a heading's anchor as GitHub makes it, so that links work there too."""
    return re.sub(r"[^\w -]", "", heading.strip().lower()).replace(" ", "-")


def address_of(target: str) -> QUrl:
    """Return the URL of a target such as "viewer.md#measure"."""
    page, _, anchor = target.partition("#")
    address = QUrl.fromLocalFile(str(folder() / page))
    if anchor:
        address.setFragment(anchor)
    return address


def section_on(function: str, title: str) -> str:
    """Return the link to a filter in methods.md: its own section, or else the first that names it."""
    parts = re.split(r"^#+ (.*)\n", (folder() / "methods.md").read_text("utf-8"), flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    naming = (heading for heading, text in sections.items() if re.search(rf"`{function}[`(]", text))
    return f"methods.md#{anchor_of(title if title in sections else next(naming, ''))}"


def as_html(text: str) -> str:
    markdown = MarkdownIt("commonmark", {"html": False}).enable("table")
    html = markdown.render(text).replace("<table>", '<table border="1" cellspacing="0">')
    html = html.replace("<img ", f'<img width="{_PICTURE_WIDTH}" ')

    def with_anchor(match: re.Match[str]) -> str:
        return f'{match[1]}<a name="{anchor_of(re.sub("<.*?>", "", match[2]))}"></a>{match[2]}'

    return re.sub(r"(<h\d>)(.*?)(?=</h\d>)", with_anchor, html)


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
    manual = window.findChild(Manual) or Manual(window)
    manual.show()
    manual.raise_()
    manual.follow(address)
