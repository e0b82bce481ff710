"""Run a recipe over many inputs, here or on a dask.distributed cluster."""

import math
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any, Literal

import dask

from ..core.engine.dtypes import is_lazy
from ..core.engine.monitor import Cancelled, checkpoint, share
from ..core.engine.threads import single_threaded, thread_count
from ..formats import pictures
from ..formats.dicom import write_dicom
from ..formats.disk import publish_file, staging_folder
from ..formats.tables import save_csv
from .inputs import Item, find_items, is_damage
from .ledger import Ledger
from .recipe import Recipe, describe, keeps_units, steps_of

_COLUMNS = ("input", "output", "status", "seconds", "message")
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Outcome:
    input: str
    output: str
    status: Literal["done", "skipped", "failed"]
    seconds: float = 0.0
    message: str = ""


Task = tuple[Item, Path]


def run_batch(
    recipe: Recipe,
    inputs: Sequence[Path],
    out: Path,
    scheduler: str | None = None,
    report: Callable[[Outcome, int], None] = lambda outcome, total: None,
) -> tuple[list[Outcome], Path]:
    """The outcomes, and the CSV file that lists them. `report` hears of each as it comes."""
    if out.exists() and not out.is_dir():
        raise ValueError(f"the output folder {out} is a file")
    if any(path.is_dir() and path.resolve() == out.resolve() for path in inputs):
        raise ValueError(f"the output folder {out} is also an input; choose another")
    outcomes: list[Outcome] = []
    with _connect(scheduler) as client:
        items, ledger = find_items(inputs, out), Ledger(out, recipe)
        summary = _summary_path(out)
        try:
            for outcome in _outcomes(recipe, items, ledger, client):
                outcomes.append(outcome)
                report(outcome, len(items))
        finally:
            save_csv(summary, [_COLUMNS, *map(astuple, outcomes)])
    return outcomes, summary


def tally(outcomes: Sequence[Outcome]) -> str:
    done, skipped, failed = (
        sum(o.status == status for o in outcomes) for status in ("done", "skipped", "failed")
    )
    return f"{done} done, {skipped} skipped as already finished, {failed} failed"


def _outcomes(recipe: Recipe, items: list[Item], ledger: Ledger, client: Any) -> Iterator[Outcome]:
    tasks: list[Task] = []
    for item in items:
        try:
            if item.problem:
                raise ValueError(item.problem)
            output, finished = ledger.claim(item)
        except (OSError, ValueError) as error:
            yield Outcome(item.label, "", "failed", message=str(error))
            continue
        if finished:
            yield Outcome(item.label, str(output), "skipped")
        else:
            tasks.append((item, output))
    for folder in {output.parent for _, output in tasks}:
        for leftover in folder.glob(".medfilters-*.partial"):  # From a run that was killed.
            shutil.rmtree(leftover, ignore_errors=True)
    if client is not None:
        # Small inputs go to a worker whole. Large ones are driven from here, and spread by chunk.
        small, large = list[Task](), list[Task]()
        for task in tasks:
            (large if _is_large(task[0]) else small).append(task)
        yield from _on_cluster(client, recipe, small)
        tasks = large
    for done, task in enumerate(tasks):
        with share(1 / (len(tasks) - done)), dask.config.set(num_workers=thread_count()):
            outcome = _process(recipe, *task)
        yield outcome


@contextmanager
def _connect(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a scheduler needs the cluster extra: pip install distributed") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ValueError(f"no dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client


def _on_cluster(client: Any, recipe: Recipe, tasks: list[Task]) -> Iterator[Outcome]:
    from distributed import wait

    pending = {}
    for item, output in tasks:
        shipped = replace(item, files=tuple(file.absolute() for file in item.files))
        pending[client.submit(_Job(recipe, shipped, output.absolute()), pure=False)] = item, output
    while pending:
        checkpoint()
        try:
            finished = wait(list(pending), timeout=0.2, return_when="FIRST_COMPLETED").done
        except TimeoutError:
            continue
        for future in finished:
            item, output = pending.pop(future)
            try:
                outcome = future.result()
            except Exception as error:  # A worker died, or lacks this package.
                outcome = Outcome(item.label, "", "failed", message=f"on the cluster: {error}")
            yield replace(outcome, output=outcome.output and str(output))


@dataclass
class _Job:
    """A callable rather than arguments, in which dask would find the scan's lazy array and compute it."""

    recipe: Recipe
    item: Item
    output: Path

    def __call__(self) -> Outcome:
        with single_threaded():  # The worker's own threads fill its cores.
            return _process(self.recipe, self.item, self.output, "synchronous")


def _is_large(item: Item) -> bool:
    try:
        data = item.scan.data if item.scan else None
        if data is None and item.files[0].stat().st_size <= pictures.LARGE_BYTES // 8:
            return False
        return (
            data.nbytes > pictures.LARGE_BYTES
            if data is not None
            else is_lazy(pictures.open_picture(item.files[0]).data)
        )
    except Exception:
        return False  # Processing it will say what is wrong.


def _process(recipe: Recipe, item: Item, output: Path, scheduler: str | None = None) -> Outcome:
    start = time.perf_counter()
    try:
        if (scan := item.scan) is None:
            picture = pictures.open_picture(item.files[0])
            if not math.prod(picture.data.shape):
                raise ValueError("it holds no pixels")
            with share(0 if is_lazy(picture.data) else 0.8):
                result = recipe.apply(picture.data, spacing=picture.spacing, rgb=picture.rgb)
            with staging_folder(output) as folder:
                picture.save(folder / "result", result)
                publish_file(folder / "result", output)
        else:
            data = scan.data if _is_large(item) else scan.data.compute(scheduler=scheduler)
            with share(0 if is_lazy(data) else 0.6):
                result = recipe.apply(data, spacing=scan.spacing, rgb=scan.rgb)
            steps = steps_of(recipe)
            write_dicom(output, result, scan, description=describe(steps), same_units=keeps_units(steps))
    except Cancelled:
        raise
    except Exception as error:  # Decoders raise all sorts, and one bad input must not end the batch.
        return Outcome(item.label, "", "failed", message=str(error) or type(error).__name__)
    notes = [note for note in scan.warnings if not is_damage(note)] if scan else []
    return Outcome(item.label, str(output), "done", round(time.perf_counter() - start, 3), "; ".join(notes))


def _summary_path(out: Path) -> Path:
    """Replaces an earlier summary, but never someone else's file of that name."""
    header = ",".join(_COLUMNS).encode("utf-8-sig")

    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            return file.read(len(header)) == header

    paths = (out / ("summary.csv" if number == 1 else f"summary-{number}.csv") for number in count(1))
    return next(path for path in paths if not path.exists() or (path.is_file() and is_ours(path)))
