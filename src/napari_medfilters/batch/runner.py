"""Run a recipe over many inputs, here or on a dask.distributed cluster.

`run_batch` finds the inputs, has the ledger name their outputs, runs a `Job` for each, and saves the reports.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ..core.engine.threads import thread_count
from ..formats.arrays.slab_writing import compute_by_default
from ..formats.file_formats import output_name
from ..formats.storage.disk import remove_unfinished
from ..pipeline.recipe import Recipe
from ..scan.model import Scan
from ..scan.phase_images import magnitude_among
from . import bids, cluster
from .inputs.finding import BatchContents, BatchInput, find_inputs
from .inputs.selection import select
from .jobs import Job, cause_of, failure_of, run_in_turn
from .ledger.claims import Ledger, Reservation, locked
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
    _check_request(inputs, out, options)
    with ExitStack() as stack:
        client = None
        if scheduler is not None and not options.dry_run:
            client = stack.enter_context(cluster.connect(scheduler))

        contents = find_inputs(inputs, out, with_dicom=not options.bids)
        dataset = None
        if options.bids:
            dataset = bids.source_dataset(inputs, contents)
            bids.require_own(out, dataset)
            bids.name_outputs(contents, dataset, recipe)
        else:
            _hint_at_bids(inputs, contents)
        all_items = list(contents.items)
        select(contents, inputs, options.include, options.exclude)

        summary = Summary(contents.passed_over, remarks=contents.notes, is_dry_run=options.dry_run)
        if not options.dry_run:
            stack.enter_context(locked(out, summary.remarks))
        ledger = Ledger(out, recipe, options, all_items)
        if not options.dry_run:
            stack.callback(save_reports, out, summary, ledger, dataset)  # Also if the batch is interrupted.

        batch = _Batch(recipe, out, options, ledger, all_items=all_items, dataset=dataset, client=client)
        for outcome in batch.run(contents.items):
            summary.outcomes.append(outcome)
            report(outcome, len(contents.items))
    return summary


def _check_request(inputs: Sequence[Path], out: Path, options: BatchOptions) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"the output folder {out} is a file")
    if any(path.is_dir() and path.resolve() == out.resolve() for path in inputs):
        raise ValueError(f"the output folder {out} is also an input; choose another")
    if options.bids and options.conversion not in (None, "nifti"):
        raise ValueError("a BIDS derivative holds NIfTI, so its format cannot be another")


def _hint_at_bids(inputs: Sequence[Path], contents: BatchContents) -> None:
    with suppress(ValueError, OSError):  # The inputs are no BIDS data set.
        bids.source_dataset(inputs, contents)
        contents.notes.append(bids.HINT)


@dataclass(frozen=True)
class _Batch:
    recipe: Recipe
    out: Path
    options: BatchOptions
    ledger: Ledger
    all_items: list[BatchInput]  # Also those that were not selected, as a phase's magnitude may be.
    dataset: Path | None  # The source, if the outputs are a BIDS derivative.
    client: "cluster.Client | None"

    def run(self, items: list[BatchInput]) -> Iterator[Outcome]:
        """Claim a name for every output, and then run the jobs that are left to do."""
        reservations: dict[Path, Reservation] = {}
        jobs: list[Job] = []
        # An input that keeps its name chooses first, so that the result of a.jpg does not pass for a.png's.
        for item in sorted(items, key=self._is_renamed):
            if item.problem:
                yield failure_of(item, item.problem)
                continue
            try:
                reservation = self.ledger.reserve(item)
            except (OSError, ValueError) as error:
                yield failure_of(item, cause_of(error, item))
                continue
            job = self._job(item, reservation)
            reservations[job.output] = reservation
            if self._needs_job(reservation):
                jobs.append(job)
            else:
                yield _completed(job.done(), reservation)

        if not self.options.dry_run:
            self.ledger.commit(reservations.values())
            _remove_partial_outputs(jobs)  # An earlier run may have been killed.

        for outcome in self._run_jobs(jobs):
            if outcome.output:
                outcome = self._record(outcome, reservations[Path(outcome.output)])
            yield outcome

    def _is_renamed(self, item: BatchInput) -> bool:
        return not item.problem and output_name(item.name, self.options.conversion) != item.name

    def _job(self, item: BatchInput, reservation: Reservation) -> Job:
        return Job(
            recipe=self.recipe,
            item=item,
            output=self.out / reservation.claim.output,
            options=self.options,
            magnitude=self._magnitude_series(item),
            dataset=self.dataset,
            only_measures=reservation.is_finished,
            receipt=reservation.claim.receipt,
        )

    def _magnitude_series(self, item: BatchInput) -> Scan | None:
        if item.scan is None or item.scan.kind != "phase":
            return None
        return magnitude_among(item.scan, [other.scan for other in self.all_items if other.scan])

    def _needs_job(self, reservation: Reservation) -> bool:
        if not reservation.is_finished:
            return True
        return not self.options.dry_run and self.ledger.lacks_review(reservation)

    def _run_jobs(self, jobs: list[Job]) -> Iterator[Outcome]:
        if self.client is None:
            on_threads = partial(compute_by_default, scheduler="threads", num_workers=thread_count())
            yield from run_in_turn(jobs, on_threads)
            return
        yield from cluster.run_jobs(self.client, jobs)
        if self.client.status == "running":
            _remove_partial_outputs(jobs)  # Workers may have been killed.

    def _record(self, outcome: Outcome, reservation: Reservation) -> Outcome:
        """Store a job's receipt and picture in the ledger, and return its outcome for the summary."""
        completed = _completed(outcome, reservation)
        if completed.receipt:
            with suppress(OSError):  # The output is sound, and the next run makes up for its receipt.
                self.ledger.finish(reservation, completed.receipt, outcome.picture)
        return completed


def _completed(outcome: Outcome, reservation: Reservation) -> Outcome:
    """The outcome with what the ledger knows of it, and without its picture, which would fill the memory."""
    claim = reservation.claim
    receipt = outcome.receipt
    if reservation.is_finished:
        outcome = replace(outcome, status="skipped")
        # A new review of an old output does not change which release made it.
        receipt = replace(receipt, version=claim.version) if receipt else claim.receipt
    if receipt:
        outcome = replace(
            outcome, receipt=receipt, message=receipt.message, version=receipt.version, kind=receipt.kind
        )
    else:
        outcome = replace(outcome, version=claim.version)
    message = "; ".join(filter(None, [reservation.note, outcome.message]))
    return replace(outcome, message=message, picture=b"")


def _remove_partial_outputs(jobs: list[Job]) -> None:
    for folder in {job.output.parent for job in jobs}:
        remove_unfinished(folder)
