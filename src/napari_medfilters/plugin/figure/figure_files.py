"""Write a Matplotlib figure at print resolution."""

from pathlib import Path

from matplotlib.figure import Figure

from ...formats.storage.disk import replacing

PRINT_DPI = 300
_SUFFIXES = ".png", ".tif", ".tiff", ".pdf", ".svg"


def write_figure(figure: Figure, path: Path, dpi: int = PRINT_DPI) -> None:
    """Write the format that the suffix names. The file appears whole or not at all."""
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(f"{path.name}: a figure's name must end in one of {', '.join(_SUFFIXES)}")
    with replacing(path) as temporary:
        figure.savefig(temporary, format=suffix.removeprefix("."), dpi=dpi, facecolor="white")
