"""Batches on a real cluster of local processes."""

import os
import signal
import threading
from pathlib import Path

import dask.array as da
import dask.base
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream
from numpy.testing import assert_array_equal

import napari_medfilters as mf
from napari_medfilters.batch import jobs
from napari_medfilters.batch.cluster import IdempotentJob
from napari_medfilters.batch.inputs.finding import BatchInput
from napari_medfilters.batch.runner import run_batch
from tests.batch.batches import MEDIAN, STACK, outputs, run, summary
from tests.formats.dicom.builders import write_series
from tests.waiting import wait_until

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture
def client(folder, monkeypatch, tmp_path_factory):
    """Of workers in another working folder."""
    monkeypatch.setattr(jobs, "LARGE_BYTES", STACK.nbytes * 3)
    monkeypatch.setattr(jobs, "CHUNK_BYTES", STACK.nbytes)
    monkeypatch.chdir(tmp_path_factory.mktemp("workers"))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    monkeypatch.chdir(folder)
    client = Client(cluster, set_as_default=False)
    yield client
    with dask.config.set({"distributed.comm.timeouts.connect": "1s"}):  # The scheduler may have stopped.
        client.close()
        cluster.close()


def statuses(folder):
    return {Path(row["input"]).name: row["status"] for row in summary(folder)}


def test_small_and_large_inputs_and_nothing_else(folder, client):
    write_series(folder / "in/ct", STACK)
    np.save("in/small.npy", STACK)
    mf.write("in/large.nii.gz", np.tile(STACK, (4, 1, 1)))
    (folder / "in/bad.png").write_text("not an image")
    schedulers = set()

    def report(outcome, total):
        schedulers.add(dask.base.get_scheduler(collections=[da.ones(1)]))

    with get_task_stream(client) as stream:
        result = run_batch(
            mf.Recipe.load("recipe.json"), [Path("in")], Path("out"), client.scheduler.address, report
        )
    assert (result.tally, schedulers) == (
        "3 done, 0 skipped as already finished, 1 failed",
        {dask.threaded.get},
    )
    assert len(stream.data) >= 3 + 4
    assert_array_equal(mf.read_dicom("out")[0].data, MEDIAN)
    assert_array_equal(np.load("out/small.npy"), MEDIAN)
    assert_array_equal(mf.read("out/large.nii.gz")[0].data, np.tile(MEDIAN, (4, 1, 1)))
    assert (
        mf.read("out/large.nii.gz")[0].recipe
        == mf.read_dicom("out")[0].recipe
        == mf.Recipe.load("recipe.json")
    )
    assert sum(bool(row["noise_after"]) for row in summary(folder)) == 3
    assert (
        Path("out/overview.html").read_text("utf-8").count("<img") == 1
    )  # Only the CT can be taken to hold no text.


def test_a_bids_derivative_is_the_same_as_without_a_cluster(folder, client):
    Path("in/dataset_description.json").write_text("{}")
    Path("in/T1w.json").write_text('{"FlipAngle": 8}')
    for name, data in ("T1w", STACK), ("T2w", np.tile(STACK, (4, 1, 1))), ("dseg", STACK % 3):
        mf.write(f"in/sub-1/anat/sub-1_{name}.nii", data)
    assert (
        run("in", "--bids", "--scheduler", client.scheduler.address) == run("in", "--bids", out="here") == 0
    )
    assert outputs(folder) == outputs(folder, "here")
    for name in *outputs(folder), "overview.html":
        assert Path("out", name).read_bytes() == Path("here", name).read_bytes()


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_worker_killed_around_the_moment_that_its_output_appears(folder, client, moment):
    marker = str(folder / "killed")

    def arm():
        from napari_medfilters.formats.storage import disk

        publish = disk.publish_files

        def publish_and_die(*arguments):
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                return publish(*arguments)
            if moment == "after":
                publish(*arguments)
            return os.kill(os.getpid(), signal.SIGKILL)

        disk.publish_files = publish_and_die

    client.run(arm)
    for number in range(3):
        np.save(f"in/{number}.npy", STACK)
    assert run("in", "--scheduler", client.scheduler.address) == 0
    assert (Path(marker).exists(), set(statuses(folder).values())) == (True, {"done"})
    assert outputs(folder) == ["0.npy", "1.npy", "2.npy"]
    assert all(row["noise_after"] for row in summary(folder))
    assert_array_equal([np.load(f"out/{number}.npy") for number in range(3)], [MEDIAN] * 3)


def test_the_scheduler_stops_midway(folder, client, capsys):
    stopped = folder / "stopped"

    def stall():
        from napari_medfilters.batch.jobs import Job

        run_job = Job.run
        Job.run = lambda job: wait_until(stopped.exists) if "slow" in job.item.label else run_job(job)

    def stop_once_one_is_done():
        wait_until((folder / "out/a.npy").exists)
        client.cluster.sync(client.cluster.scheduler.close)

    client.run(stall)
    for name, data in ("a", STACK), ("slow", STACK), ("large", np.tile(STACK, (4, 1, 1))):
        np.save(f"in/{name}.npy", data)
    threading.Thread(target=stop_once_one_is_done, daemon=True).start()
    assert run("in", "--scheduler", client.scheduler.address) == 1
    stopped.touch()
    assert statuses(folder) == {"a.npy": "done", "slow.npy": "failed", "large.npy": "failed"}
    assert capsys.readouterr().err.count("scheduler stopped answering; run the batch again") == 2
    assert run("in") == 0
    assert statuses(folder) == {"a.npy": "skipped", "slow.npy": "done", "large.npy": "done"}


def test_twins_of_a_job_both_end_as_done(folder):
    np.save("in/a.npy", STACK)
    job = jobs.Job(
        mf.Recipe.load("recipe.json"), BatchInput("a", (folder / "in/a.npy",)), folder / "out/a.npy"
    )
    outcomes = []
    twins = [
        threading.Thread(target=lambda: outcomes.append(IdempotentJob(job)()), daemon=True) for _ in range(4)
    ]
    for twin in twins:
        twin.start()
    for twin in twins:
        twin.join(timeout=300)
    assert [outcome.status for outcome in outcomes] == ["done"] * 4
    assert_array_equal(np.load("out/a.npy"), MEDIAN)
