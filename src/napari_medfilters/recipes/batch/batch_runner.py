"""Run a recipe over many inputs, here or on a dask.distributed cluster."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from ...core.engine.threads import thread_count
from ...formats.arrays.slab_writing import compute_by_default
from ...formats.scan.model import Scan
from ...formats.scan.phase_images import is_phase, magnitude_among
from ...formats.storage.disk import remove_unfinished
from ..recipe import Recipe
from . import dask_cluster
from .inputs import BatchInput, find_inputs
from .jobs import Depth, Job, run_in_turn
from .ledger import BegunWithOtherFlags, Ledger
from .summary import Outcome, Summary


def run_batch(
    recipe: Recipe,
    inputs: Sequence[Path],
    out: Path,
    scheduler: str | None = None,
    report: Callable[[Outcome, int], None] = lambda outcome, total: None,
    conversion: str | None = None,
    depth: Depth = "as given",
    former: Mapping[str, Recipe] | None = None,
) -> Summary:
    """Apply the recipe to each input, write the results into `out`, and save a summary there.

    `report` is called with each outcome and the number of inputs. `conversion` names another format for the
    outputs. `former` holds the recipes that earlier releases ran for the same command: see `Ledger`.
    """
    if out.exists() and not out.is_dir():
        raise ValueError(f"the output folder {out} is a file")
    if any(path.is_dir() and path.resolve() == out.resolve() for path in inputs):
        raise ValueError(f"the output folder {out} is also an input; choose another")
    with nullcontext() if scheduler is None else dask_cluster.connect(scheduler) as client:
        work, ledger = find_inputs(inputs, out), Ledger(out, recipe, conversion, depth, former or {})
        summary, new_job = Summary(work.passed_over), partial(Job, recipe, depth=depth)
        try:
            for outcome in _outcomes(work.items, ledger, new_job, client):
                summary.outcomes.append(outcome)
                report(outcome, len(work.items))
        finally:
            summary.save(out)
    return summary


def _outcomes(
    items: list[BatchInput], ledger: Ledger, new_job: Callable[..., Job], client: "dask_cluster.Client | None"
) -> Iterator[Outcome]:
    jobs, refusal = [], ""
    for item in items:
        try:
            if item.problem:
                raise ValueError(item.problem)
            output, finished = ledger.claim(item)
        except (OSError, ValueError) as error:
            yield Outcome(item.label, "", "failed", message=str(error))
            refusal = str(error) if isinstance(error, BegunWithOtherFlags) else refusal
            continue
        if finished:
            yield Outcome(item.label, str(output), "skipped")
        else:
            jobs.append(new_job(item, output, magnitude=_magnitude_of(item, items)))
    if refusal:  # Run nothing: a folder that mixed old and new settings could never be resumed.
        yield from (job.failed(refusal) for job in jobs)
        return
    _remove_partial_outputs(jobs)  # An earlier run may have been killed.
    if client is None:
        yield from run_in_turn(
            jobs, partial(compute_by_default, scheduler="threads", num_workers=thread_count())
        )
        return
    yield from dask_cluster.run_jobs(client, jobs)
    if client.status == "running":
        _remove_partial_outputs(jobs)  # Workers may have been killed.


def _magnitude_of(item: BatchInput, items: list[BatchInput]) -> Scan | None:
    if item.scan is None or not is_phase(item.scan):
        return None
    return magnitude_among(item.scan, (other.scan for other in items if other.scan))


def _remove_partial_outputs(jobs: list[Job]) -> None:
    for folder in {job.output.parent for job in jobs}:
        remove_unfinished(folder)
