"""A Matplotlib plot that follows napari's theme, and tabs to put plots in."""

from collections.abc import Callable

import napari
from matplotlib.axes import Axes
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize
from qtpy.QtWidgets import QTabWidget

_DOCK_LETTERS = 76  # The width of a dock, in a legend's letters.
_HANDLE_LETTERS = 8  # That of the line before each label.


class Plot(FigureCanvasQTAgg):
    def __init__(self, least_height: int = 220) -> None:
        super().__init__(Figure((3, 2), layout="constrained"))
        self.setMinimumHeight(least_height)

    def redraw(self, viewer: napari.Viewer, plot: Callable[[Axes], None]) -> None:
        theme = get_theme(viewer.theme)
        background = theme.background.as_hex()
        text = theme.text.as_hex()
        self.figure.clear()
        self.figure.set_facecolor(background)
        axes = self.figure.add_subplot(facecolor=background)
        plot(axes)
        axes.tick_params(which="both", colors=text, labelsize=7)
        for label in axes.xaxis.label, axes.yaxis.label:
            label.set(color=text, fontsize=8)
        axes.spines[:].set_color(text)
        _, labels = axes.get_legend_handles_labels()
        if labels:
            columns = _legend_columns(labels)
            self.figure.legend(
                loc="outside lower center", ncols=columns, fontsize=7, labelcolor=text, frameon=False
            )
        self.draw_idle()


def _legend_columns(labels: list[str]) -> int:
    """Two columns, or three for three labels, as far as they fit in a dock."""
    wanted = 3 if len(labels) == 3 else 2
    column_width = max(len(label) for label in labels) + _HANDLE_LETTERS
    fitting = _DOCK_LETTERS // column_width
    return max(1, min(wanted, fitting))


class FittingTabs(QTabWidget):
    """Tabs that are as high as the current page, rather than the highest page."""

    def __init__(self) -> None:
        super().__init__()
        self.currentChanged.connect(lambda _: self.updateGeometry())

    def minimumSizeHint(self) -> QSize:
        page = self.currentWidget()
        tabs = self.tabBar()
        if page is None or tabs is None:
            return QSize(0, 0)
        height = max(page.minimumSizeHint().height(), page.minimumHeight())
        return QSize(0, height + tabs.sizeHint().height() + 4)

    def sizeHint(self) -> QSize:
        return self.minimumSizeHint()
