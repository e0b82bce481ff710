"""The small parts that docks and dialogs are made of."""

import html
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any

from magicgui.widgets import ComboBox, Container, Label, PushButton, Widget
from napari.utils.notifications import show_error
from qtpy.QtCore import QObject, Qt
from qtpy.QtWidgets import QComboBox, QSizePolicy

from .job_bar import plain_words

# napari's themes draw no box for an unticked item.
TICK_STYLE = "QAbstractItemView::indicator:unchecked { border: 1px solid gray; }"


def notifying(action: Callable[..., None]) -> Callable[..., None]:
    """For what a button does on the main thread: bad input becomes a notification, not a traceback."""

    @wraps(action)
    def guarded(*args: Any, **kwargs: Any) -> None:
        try:
            action(*args, **kwargs)
        except (ValueError, TypeError, OSError) as error:
            show_error(plain_words(error))

    return guarded


def paragraph(text: str = "") -> Label:
    """Wraps instead of widening the dock, and never takes a layer's name for markup."""
    label = Label(value=text, gui_only=True)
    label.native.setTextFormat(Qt.TextFormat.PlainText)
    label.native.setWordWrap(True)
    label.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
    label.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    return label


def as_tooltip(text: str) -> str:
    """Qt would take some names for markup."""
    return f"<qt>{html.escape(text)}</qt>"


def button(text: str, tooltip: str, action: Callable[[], None]) -> PushButton:
    control = PushButton(text=text, tooltip=tooltip)
    control.clicked.connect(lambda: action())
    return control


def group(*widgets: Widget, layout: str = "vertical", labels: bool = False) -> Container:
    container: Container = Container(layout=layout, labels=labels)
    container.extend(widgets)
    container.margins = (0, 0, 0, 0)
    return container


def narrow(combo: ComboBox) -> ComboBox:
    """A long entry must not widen the dock."""
    combo.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    combo.native.setMinimumContentsLength(10)
    return combo


def listen(owner: QObject, emitter: Any, callback: Callable[[], object], only: Collection[str] = ()) -> None:
    """For as long as `owner` lives. The list of layers passes on their events, of which `only` picks some."""

    def relay(event: Any) -> None:
        if not only or event.type in only:
            callback()

    emitter.connect(relay)
    owner.destroyed.connect(lambda: emitter.disconnect(relay))
