"""Whom a worker's death is held against. The workers are threads here, and only seem to die."""

import time
from pathlib import Path

import dask
import distributed
import pytest

from wingtrace.pipeline import workers
from wingtrace.pipeline.tasks import Task

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
TASK = Task("track", Path(), Path(), {}, {})


@pytest.fixture
def cluster():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOCAL) as it,
    ):
        yield it


def test_a_task_that_only_waited_on_a_worker_that_died_is_done_by_another(cluster, monkeypatch):
    monkeypatch.setattr(workers, "perform", lambda task: {"stage": task.stage})
    ((address, worker),) = cluster.scheduler.workers.items()
    pool = workers.Cluster(cluster.scheduler_address)
    with workers._ONE_AT_A_TIME:  # as if another task were running there
        result = pool.submit(TASK)
        while not worker.processing:
            time.sleep(0.01)
        cluster.sync(cluster.scheduler.remove_worker, address, close=False, stimulus_id="died")
    cluster.scale(2)
    assert result.result(60) == {"stage": "track"}
    pool.close()


def test_a_task_that_began_twice_and_never_ended_is_given_up(cluster, monkeypatch):
    def die(_):
        raise RuntimeError("died")

    monkeypatch.setattr(workers, "perform", die)
    with distributed.Client(cluster) as client:
        tries = (client.submit(workers._perform_on_cluster, TASK, "a", pure=False) for _ in "123")
        for _ in range(2):
            assert str(next(tries).exception()) == "died"
        assert "died more than once" in next(tries).result().message
