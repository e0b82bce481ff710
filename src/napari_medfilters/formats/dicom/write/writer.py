"""`write_dicom`: from an array to a new series."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ....core.engine.arrays import Image, ImageLike
from ....core.engine.axes_and_masks import check_spacing
from ....core.engine.layouts import is_colour
from ....core.engine.monitor import checkpoint, share
from ....scan.model import Scan, checked_data, derivation_of, header_of
from ....scan.problems import warn
from ...arrays.pixel_loading import Loader
from ...metadata.bids_fields import without_units
from ...metadata.conversion import with_depth
from ...metadata.losses import warn_of_losses
from ...metadata.unit_check import with_judged_units
from ...storage.disk import PathLike, publish_files, publish_folder, require_free, staging_folder
from ...storage.size_limits import MAX_PLANE_PIXELS
from ..errors import DicomError, DicomWarning
from ..read.reader import read_series
from ..read.stacking import FrameStack
from .new_series import NewSeries
from .output_files import captured_instances, derived_instances, plain_instances, write_files
from .series_plan import plan
from .source_header import read_source
from .spool import open_planes
from .value_attributes import private_scales

MAX_SIDE = 65535
COMPUTE_SHARE = 0.7  # Of the progress, for a lazy array.


def write_dicom(
    path: PathLike,
    data: ImageLike | Scan,
    like: Scan | None = None,
    *,
    description: str = "",
    same_units: bool | None = None,
    spacing: Sequence[float] | None = None,
    rgb: bool | None = None,
    inverted: bool | None = None,
    keep_private: bool = True,
) -> list[Path]:
    """Write an array as a new DICOM series, which appears whole or not at all.

    The series keeps the patient's identity: this is no anonymiser.

    Parameters
    ----------
    path : str or path-like
        A new or empty folder. If the result is one file, a path ending in ``.dcm`` is that file.
    data : Scan, numpy.ndarray or dask.array.Array
        Real values. Integers are stored exactly, floats within half of a 16-bit step. NaN is
        stored as the lowest finite value. A dask array is computed once, a few slices at a time.
    like : Scan, optional
        The scan that `data` was made from, whose shape it has. Its files give the patient, study
        and geometry. Without it, or if it is of another format, the result is a Secondary Capture in
        a new study.
    description : str, optional
        The processing steps, for the Series Description and Derivation Description.
    same_units : bool, optional
        False if the values were equalised or stretched: the series then claims no units, and gets
        a window that fits. By default this is judged by comparing up to three slices with `like`.
    spacing : sequence of float, optional
        Without `like`: millimetres along the last two or three spatial axes.
    rgb : bool, optional
        Without `like`: whether the last axis is colour. By default it is, if it holds 3 or 4 of uint8.
    inverted : bool, optional
        Whether low values are shown white (MONOCHROME1). By default as in `like`.
    keep_private : bool, optional
        False drops the maker's private attributes, and with them what only they tell, such as a
        mosaic's layout or b-values. The record of processing is private too.

    Returns
    -------
    list of pathlib.Path
        The new files.

    Raises
    ------
    FileExistsError
        If `path` is a file, or a folder with anything in it. Nothing is ever overwritten.
    DicomError
        If a file of `like` has gone or changed.

    Warns
    -----
    DicomWarning
        If NaN or infinite values were replaced, or something that the source tells could not be kept.
    """
    data, like = checked_data(data, like, description)
    stack = header_of(like, FrameStack)
    derivation = derivation_of(data, like, description, same_units)
    if stack is None:  # Else the files are compared, because the scan's own array may have been edited.
        derivation = with_judged_units(derivation, data, like)
    if like is not None:
        rgb = like.rgb
        like = with_depth(like)
    if stack is None:
        data, rgb = _fit_for_capture(data, rgb)
    elif stack.unpacked:
        blank = None if derivation.changes_units else stack.frames[0].values.real(0)
        data = stack.unpacked.pack(data, blank)
    plane_axes = 3 if rgb else 2
    leading_axes = data.ndim - plane_axes
    if like is None:
        steps = _checked_spacing(spacing, leading_axes)
    elif like.details.spacing_known:
        steps = like.spacing
    else:
        steps = ()
    target = Path(os.path.realpath(path))
    require_free(target)

    with staging_folder(target) as staging, open_planes(data, leading_axes, staging, COMPUTE_SHARE) as planes:
        series = plan(planes, like, derivation, inverted=inverted, keep_private=keep_private)
        _require_storable_colours(series, stack)
        if stack is None:
            instances = plain_instances(series, planes, steps, like)
        elif series.keeps_class:
            instances = derived_instances(series, stack)
        else:
            instances = captured_instances(series, stack)
        folder = staging / "series"
        folder.mkdir()
        names = write_files(folder, instances, series=series, planes=planes, stack=stack)

        _warn_of_losses(series, stack)  # Before anything appears, in case warnings are errors.
        if like is not None and stack is None:
            source = like if series.same_units else without_units(like)
            files = [folder / name for name in names]
            with suppress(DicomError), share(0):  # A series may exceed the limits of reading.
                written = read_series(folder, files, Loader(lazy=True), skipped=[])[0]
                warn_of_losses(source, written, "DICOM")
        checkpoint()
        return _publish(folder, names, given=Path(path), target=target)


def _publish(folder: Path, names: list[str], given: Path, target: Path) -> list[Path]:
    """Move the staged files to `target`, and return their paths as the caller has `given` it."""
    if len(names) == 1 and given.suffix.lower() == ".dcm" and not target.is_dir():
        file = (folder / names[0]).rename(folder.parent / target.name)
        publish_files([file], target.parent)
        return [given]
    publish_folder(folder, target)
    return [given / name for name in names]


def _fit_for_capture(data: Image, rgb: bool | None) -> tuple[Image, bool]:
    """The data without its alpha channel, and whether it is colour. Planes that are too large are refused."""
    has_channels = data.ndim > 2 and data.shape[-1] in (3, 4)
    if rgb and not has_channels:
        raise ValueError(f"with rgb=True, the last axis of data must hold 3 or 4 channels, got {data.shape}")
    if rgb is None:
        rgb = is_colour(data.shape, data.dtype)
    if rgb:
        data = data[..., :3]
        rows, columns = data.shape[-3:-1]
    else:
        rows, columns = data.shape[-2:]
    if max(rows, columns) > MAX_SIDE or rows * columns > MAX_PLANE_PIXELS:
        raise ValueError(
            f"data has planes of {rows} x {columns}; "
            f"the limit is {MAX_SIDE} a side and {MAX_PLANE_PIXELS:,} pixels"
        )
    return data, rgb


def _checked_spacing(spacing: Sequence[float] | None, leading_axes: int) -> tuple[float, ...]:
    if spacing is None:
        return ()
    steps = check_spacing(spacing)
    counts = (2, 3) if leading_axes else (2,)
    if len(steps) not in counts:
        allowed = " or ".join(map(str, counts))
        raise ValueError(f"spacing must be {allowed} positive numbers, got {spacing!r}")
    return steps


def _require_storable_colours(series: NewSeries, stack: FrameStack | None) -> None:
    extent = series.extent
    encoding = series.encoding_of(stack.frames[0] if stack else None)
    if series.rgb and not series.is_as_source and not encoding.holds(extent):
        raise ValueError(
            f"colour values from {extent.low:g} to {extent.high:g} do not fit what RGB can store; "
            "scale them to 0..255"
        )


def _warn_of_losses(series: NewSeries, stack: FrameStack | None) -> None:
    extent = series.extent
    messages = sorted(series.losses)
    encoding = series.encoding_of(stack.frames[0] if stack else None)
    if extent.not_finite and not encoding.floating:
        messages.append(
            f"{extent.not_finite} NaN or infinite value(s) were stored as the lowest or highest finite value"
        )
    if stack and not series.keep_private:
        lost = _only_private(stack, series.same_units)
        if lost:
            messages.append(f"without its private attributes, the series no longer tells {'; '.join(lost)}")
    for message in messages:
        warn(message, DicomWarning, stacklevel=3)


def _only_private(stack: FrameStack, same_units: bool) -> list[str]:
    """Phrases for a warning: what only the source's private attributes tell."""
    first = stack.frames[0]
    facts = []
    if first.mosaic:
        facts.append("where the slices of its mosaics lie, and when they were taken")
    for frame in stack.frames:
        facts += [fact for fact in frame.coordinates.private if fact not in facts]
    if same_units:
        facts += private_scales(read_source(first, keep_private=True).dataset)
    return facts
