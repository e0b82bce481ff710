"""A batch's jobs on a dask cluster. Its client is never dask's default, which the viewer shares."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ...core.engine.monitor import Cancelled, checkpoint, share
from ...core.engine.threads import single_threaded
from ...formats.arrays.slab_writing import compute_by_default, computing_with
from .jobs import Job, run_in_turn
from .summary import Outcome

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.02
_LOST = "the cluster's scheduler stopped answering; run the batch again to resume"


@contextmanager
def connect(address: str) -> Iterator[Any]:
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
class Repeatable:
    """Dask runs a task again when its worker dies, and may even run it twice at once.

    It is a callable rather than arguments, in which dask would find the scan's lazy array and compute it.
    """

    job: Job

    def __call__(self) -> Outcome:
        if self.job.has_output:
            return self.job.done()
        # The worker's own threads fill its cores.
        with single_threaded(), computing_with(partial(compute_by_default, scheduler="synchronous")):
            outcome = self.job.run()
        return _failed_unless_written(self.job, outcome.message) if outcome.status == "failed" else outcome


def run_jobs(client: Any, jobs: Sequence[Job]) -> Iterator[Outcome]:
    """Small inputs go to a worker whole. Large ones are written from here, and spread by chunk."""
    small, large = list[Job](), list[Job]()
    for job in jobs:
        (large if job.is_large else small).append(job)
    yield from _on_workers(client, small, len(large))
    yield from run_in_turn(large, partial(_compute, client))


def _failed_unless_written(job: Job, message: str) -> Outcome:
    """Whatever went wrong here, a twin or an earlier run of the job may have finished it."""
    return job.done() if job.has_output else job.failed(message)


def _on_workers(client: Any, jobs: list[Job], later: int) -> Iterator[Outcome]:
    """The progress is shared with this many `later` jobs."""
    unreported = dict(enumerate(jobs))
    try:
        with _blaming_a_lost(client):
            tasks = (Repeatable(replace(job, output=job.output.absolute())) for job in jobs)
            futures = [client.submit(task, pure=False) for task in tasks]
            for number in _as_finished(client, futures):
                outcome = _outcome(client, jobs[number], futures[number])
                with share(1 / (len(unreported) + later)):
                    del unreported[number]
                yield outcome
    except ConnectionError as error:
        for job in unreported.values():
            yield _failed_unless_written(job, str(error))


def _outcome(client: Any, job: Job, future: Any) -> Outcome:
    try:
        with _blaming_a_lost(client):
            outcome = future.result()
    except Exception as error:  # Each worker that tried it died, or they lack this package.
        message = str(error) if isinstance(error, ConnectionError) else f"on the cluster: {error}"
        return _failed_unless_written(job, message)
    return replace(outcome, output=outcome.output and str(job.output))


def _compute(client: Any, chunks: Sequence[Any]) -> Sequence[Any]:
    with _blaming_a_lost(client):
        futures = client.compute(list(chunks))
        for _ in _as_finished(client, futures):
            pass
        return client.gather(futures)


def _as_finished(client: Any, futures: list[Any]) -> Iterator[int]:
    """By polling, so that Cancel acts, and a lost scheduler is noticed."""
    pending = dict(enumerate(futures))
    while pending:
        checkpoint()
        if client.status != "running":
            raise ConnectionError(_LOST)
        finished = [number for number, future in pending.items() if future.done()]
        for number in finished:
            del pending[number]
            yield number
        if not finished:
            time.sleep(_POLL_SECONDS)


@contextmanager
def _blaming_a_lost(client: Any) -> Iterator[None]:
    """Without its scheduler, a client raises errors of many kinds."""
    try:
        yield
    except Cancelled:
        raise
    except Exception as error:
        if client.status != "running" or isinstance(error, CancelledError):
            raise ConnectionError(_LOST) from None
        raise
