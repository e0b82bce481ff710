"""Run a batch's jobs on a dask cluster. The client is not made the default, which the viewer would use."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from ..core.engine.monitor import Cancelled, checkpoint, share
from ..core.engine.threads import single_threaded
from ..formats.arrays.slab_writing import compute_by_default, computing_with
from .jobs import Job, run_in_turn
from .summary import Outcome

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.02
_SCHEDULER_LOST = "the cluster's scheduler stopped answering; run the batch again to resume"


@contextmanager
def connect(address: str) -> Iterator["Client"]:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a scheduler needs the cluster extra: pip install distributed") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no dask scheduler answers at {address}: {error}") from None
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close()


@dataclass(frozen=True)
class IdempotentJob:
    """A job that is safe to repeat, since dask reruns a task whose worker died, and may run it twice at once.

    The job is wrapped in a callable because dask would compute a lazy scan that it found in the arguments.
    """

    job: Job

    def __call__(self) -> Outcome:
        # The worker's own threads fill its cores.
        with single_threaded(), computing_with(partial(compute_by_default, scheduler="synchronous")):
            outcome = replace(self.job, only_measures=self.job.has_output).run()
            if outcome.status == "failed" and self.job.has_output:  # Its twin was quicker.
                return replace(self.job, only_measures=True).run()
        return outcome


def run_jobs(client: "Client", jobs: Sequence[Job]) -> Iterator[Outcome]:
    """Send each small input to one worker. Spread the chunks of a large one over all, and write it here."""
    small: list[Job] = []
    large: list[Job] = []
    for job in jobs:
        if job.is_large:
            large.append(job)
        else:
            small.append(job)
    yield from _on_workers(client, small, later=len(large))
    yield from run_in_turn(large, partial(_compute, client))


def _failed_unless_written(job: Job, message: str) -> Outcome:
    """Report a failure, unless the output exists: another run of the same job may have finished it."""
    if job.has_output:
        return job.done()
    return job.failed(message)


def _on_workers(client: "Client", jobs: list[Job], later: int) -> Iterator[Outcome]:
    """Run each job on one worker. The progress bar leaves room for `later` more jobs."""
    unreported = dict(enumerate(jobs))
    try:
        with _detect_lost_scheduler(client):
            futures = []
            for job in jobs:
                for_worker = replace(job, output=job.output.absolute())  # It has another working folder.
                futures.append(client.submit(IdempotentJob(for_worker), pure=False))
            for number in _as_finished(client, futures):
                outcome = _outcome(client, jobs[number], futures[number])
                with share(1 / (len(unreported) + later)):
                    del unreported[number]
                yield outcome
    except ConnectionError as error:
        for job in unreported.values():
            yield _failed_unless_written(job, str(error))


def _outcome(client: "Client", job: Job, future: "Future") -> Outcome:
    try:
        with _detect_lost_scheduler(client):
            outcome = future.result()
    except ConnectionError as error:
        return _failed_unless_written(job, str(error))
    except Exception as error:  # Each worker that tried it died, or they lack this package.
        return _failed_unless_written(job, f"on the cluster: {error}")
    if outcome.output:
        return replace(outcome, output=str(job.output))  # As the user gave it, and not absolute.
    return outcome


def _compute(client: "Client", chunks: Sequence[Any]) -> Sequence[Any]:
    with _detect_lost_scheduler(client):
        futures = client.compute(list(chunks))
        for _ in _as_finished(client, futures):
            pass
        return client.gather(futures)


def _as_finished(client: "Client", futures: list["Future"]) -> Iterator[int]:
    """Yield the index of each future as it finishes. Polling lets us notice Cancel and a lost scheduler."""
    pending = dict(enumerate(futures))
    while pending:
        checkpoint()
        if client.status != "running":
            raise ConnectionError(_SCHEDULER_LOST)
        finished = [number for number, future in pending.items() if future.done()]
        for number in finished:
            del pending[number]
            yield number
        if not finished:
            time.sleep(_POLL_SECONDS)


@contextmanager
def _detect_lost_scheduler(client: "Client") -> Iterator[None]:
    """Turn the many kinds of error that a client raises without its scheduler into one ConnectionError."""
    try:
        yield
    except Cancelled:
        raise
    except Exception as error:
        if client.status != "running" or isinstance(error, CancelledError):
            raise ConnectionError(_SCHEDULER_LOST) from None
        raise
