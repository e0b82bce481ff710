"""Run a recipe over many inputs, here or on a dask.distributed cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..core.engine.threads import thread_count
from ..formats.arrays.slab_writing import compute_by_default
from ..formats.file_formats import output_name
from ..formats.storage.disk import remove_unfinished
from ..pipeline.recipe import Recipe
from ..scan.model import Scan
from ..scan.phase_images import magnitude_among
from . import bids as bids_derivative
from . import cluster as dask_cluster
from .inputs.finding import BatchContents, BatchInput, find_inputs
from .inputs.selection import select
from .jobs import Job, cause_of, failure_of, run_in_turn
from .ledger.claims import Ledger, Reservation
from .ledger.lock import locked
from .options import BatchOptions
from .review.reports import save_reports
from .summary import Outcome, Summary


def run_batch(
    recipe: Recipe,
    inputs: Sequence[Path],
    out: Path,
    scheduler: str | None = None,
    report: Callable[[Outcome, int], None] = lambda outcome, total: None,
    options: BatchOptions = BatchOptions(),  # noqa: B008  (it is frozen)
) -> Summary:
    """Apply the recipe to each input, and write the results and the reports on them into `out`.

    `report` is called with each outcome and the number of inputs.
    """
    if out.exists() and not out.is_dir():
        raise ValueError(f"the output folder {out} is a file")
    if any(path.is_dir() and path.resolve() == out.resolve() for path in inputs):
        raise ValueError(f"the output folder {out} is also an input; choose another")
    if options.bids and options.conversion not in (None, "nifti"):
        raise ValueError("a BIDS derivative holds NIfTI, so its format cannot be another")
    with ExitStack() as stack:
        client = None
        if scheduler is not None and not options.dry_run:
            client = stack.enter_context(dask_cluster.connect(scheduler))
        work = find_inputs(inputs, out, with_dicom=not options.bids)
        dataset = _prepare_bids(work, recipe, inputs, out, options)
        found = work.items
        select(work, inputs, options.include, options.exclude)
        summary = Summary(work.passed_over, work.notes, options.dry_run)
        if not options.dry_run:
            stack.enter_context(locked(out, summary.remarks))
        ledger = Ledger(out, recipe, options, found)
        if not options.dry_run:
            stack.callback(save_reports, out, summary, ledger, dataset)

        def new_job(item: BatchInput, output: Path) -> Job:
            return Job(recipe, item, output, options, _magnitude_of(item, found), dataset)

        for outcome in _outcomes(work.items, out, options, ledger, new_job, client):
            summary.outcomes.append(outcome)
            report(outcome, len(work.items))
    return summary


def _prepare_bids(
    work: BatchContents, recipe: Recipe, inputs: Sequence[Path], out: Path, options: BatchOptions
) -> Path | None:
    """Name the outputs as a derivative's, and return the source data set. Or else hint at that."""
    if options.bids:
        dataset = bids_derivative.source_dataset(inputs, work)
        bids_derivative.require_own(out, dataset)
        bids_derivative.name_outputs(work, dataset, recipe)
        return dataset
    with suppress(ValueError, OSError):
        bids_derivative.source_dataset(inputs, work)
        work.notes.append(bids_derivative.HINT)
    return None


def _outcomes(
    items: list[BatchInput],
    out: Path,
    options: BatchOptions,
    ledger: Ledger,
    new_job: Callable[[BatchInput, Path], Job],
    client: "dask_cluster.Client | None",
) -> Iterator[Outcome]:
    reservations: dict[Path, Reservation] = {}
    jobs: list[Job] = []
    # An input that keeps its name chooses first, so that the result of a.jpg does not pass for a.png's.
    for item in sorted(items, key=lambda item: not item.problem and _is_renamed(item, options)):
        try:
            if item.problem:
                raise ValueError(item.problem)
            reservation = ledger.reserve(item)
        except (OSError, ValueError) as error:
            yield failure_of(item, cause_of(error, item))
            continue
        job = new_job(item, out / reservation.claim.output)
        job = replace(job, only_measures=reservation.is_finished, receipt=reservation.claim.receipt)
        reservations[job.output] = reservation
        if reservation.is_finished and (options.dry_run or not ledger.lacks_review(reservation)):
            yield _completed(job.done(), reservation)
        else:
            jobs.append(job)
    if not options.dry_run:
        ledger.commit(reservations.values())
        _remove_partial_outputs(jobs)  # An earlier run may have been killed.
    on_threads = partial(compute_by_default, scheduler="threads", num_workers=thread_count())
    for outcome in dask_cluster.run_jobs(client, jobs) if client else run_in_turn(jobs, on_threads):
        if outcome.output:
            reservation, picture = reservations[Path(outcome.output)], outcome.picture
            outcome = _completed(outcome, reservation)
            if outcome.receipt:
                with suppress(OSError):  # The output is sound, and the next run makes up for its receipt.
                    ledger.finish(reservation, outcome.receipt, picture)
        yield outcome
    if client and client.status == "running":
        _remove_partial_outputs(jobs)  # Workers may have been killed.


def _is_renamed(item: BatchInput, options: BatchOptions) -> bool:
    return output_name(item.name, options.conversion) != item.name


def _completed(outcome: Outcome, reservation: Reservation) -> Outcome:
    """The outcome with what the ledger knows of it, and without its picture, which would fill the memory."""
    claim, receipt = reservation.claim, outcome.receipt
    if reservation.is_finished:
        receipt = replace(receipt, version=claim.version) if receipt else claim.receipt
        outcome = replace(outcome, status="skipped")
    message = "; ".join(filter(None, [reservation.note, receipt.message if receipt else outcome.message]))
    version = receipt.version if receipt else claim.version
    kind = receipt.kind if receipt else outcome.kind
    return replace(outcome, message=message, version=version, kind=kind, receipt=receipt, picture=b"")


def _magnitude_of(item: BatchInput, items: list[BatchInput]) -> Scan | None:
    if item.scan is None or item.scan.kind != "phase":
        return None
    return magnitude_among(item.scan, (other.scan for other in items if other.scan))


def _remove_partial_outputs(jobs: list[Job]) -> None:
    for folder in {job.output.parent for job in jobs}:
        remove_unfinished(folder)
