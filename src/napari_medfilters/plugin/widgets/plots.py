"""A Matplotlib plot that follows napari's theme."""

from collections.abc import Callable

import napari
from matplotlib.axes import Axes
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from napari.utils.theme import get_theme


class Plot(FigureCanvasQTAgg):
    def __init__(self) -> None:
        super().__init__(Figure((3, 2), layout="constrained"))
        self.setMinimumHeight(220)

    def redraw(self, viewer: napari.Viewer, plot: Callable[[Axes], None]) -> None:
        theme = get_theme(viewer.theme)
        background, text = theme.background.as_hex(), theme.text.as_hex()
        self.figure.clear()
        self.figure.set_facecolor(background)
        axes = self.figure.add_subplot(facecolor=background)
        plot(axes)
        axes.tick_params(which="both", colors=text, labelsize=7)
        for label in axes.xaxis.label, axes.yaxis.label:
            label.set(color=text, fontsize=8)
        axes.spines[:].set_color(text)
        self.figure.legend(loc="outside lower center", ncols=2, fontsize=7, labelcolor=text, frameon=False)
        self.draw_idle()
