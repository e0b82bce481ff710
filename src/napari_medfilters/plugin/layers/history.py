"""A layer's provenance, kept in its metadata: the scan that it came from, and the steps applied."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ...scan.model import Scan
from ...scan.record import last_known

if TYPE_CHECKING:  # The reader imports this module, and must not wait for Numba.
    from napari import Viewer

    from ...pipeline.steps import Step

KEY = "medfilters"


@dataclass(frozen=True)
class History:
    scan: Scan | None = None  # As it was read.
    steps: "tuple[Step, ...]" = ()
    is_view_only: bool = False  # A preview or a removed part: shown, but never offered as an input.
    # The scale and translation of labels as opened. While those stay, their file's geometry holds.
    opened_at: tuple[tuple[float, ...], ...] = ()
    steps_in_file: int = 0
    made: Scan | None = None  # What `new_steps` returned, with their record.

    @property
    def new_steps(self) -> "tuple[Step, ...]":
        """The steps that were applied in this viewer. Those before them are from the scan's record."""
        return self.steps[self.steps_in_file :]


def as_opened(scan: Scan) -> History:
    """The history of a scan as it was read, with the steps that its file records."""
    recorded = last_known(scan.details.record)
    if not recorded:
        return History(scan)
    from ...pipeline.recording import steps_from

    steps = steps_from(recorded, scan.name)
    return History(scan, steps, steps_in_file=len(steps))


def history_of(metadata: Mapping[str, object]) -> History:
    history = metadata.get(KEY)
    if isinstance(history, History):
        return history
    return History()


def open_scans(viewer: "Viewer | None" = None) -> list[Scan]:
    """Return the scans of a viewer's images, visible and upper ones first. By default, the current viewer."""
    import napari

    if viewer is None:
        viewer = napari.current_viewer()
    if viewer is None:
        return []
    images = [layer for layer in reversed(viewer.layers) if isinstance(layer, napari.layers.Image)]
    images.sort(key=lambda layer: not layer.visible)
    scans = [history_of(layer.metadata).scan for layer in images]
    return [scan for scan in scans if scan is not None]
