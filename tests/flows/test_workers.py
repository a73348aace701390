"""How many local workers start, and a cluster that has none."""

import dask
import pytest
from distributed import Client, LocalCluster

from kmhe import KmheError
from kmhe.flows import local_workers


@pytest.mark.parametrize(
    ("gigabytes", "asked", "cells", "expected"),
    [(100, None, 20, 8), (100, None, 3, 3), (6.5, None, 20, 3), (1, None, 20, 1), (5, 4, 20, 4)],
)
def test_the_workers_follow_the_free_memory(monkeypatch, capsys, gigabytes, asked, cells, expected):
    monkeypatch.setattr(local_workers, "CPU_COUNT", 8)
    monkeypatch.setattr(local_workers, "_free_memory", lambda: gigabytes * 1e9)
    assert local_workers.worker_count(asked, cells) == expected
    assert ("GB of memory is free" in "".join(capsys.readouterr())) == (gigabytes < 100)


def test_a_cluster_with_no_worker_is_given_up(empty_project, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(empty_project.folder / "home"))
    from kmhe.flows import runners

    cluster = LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=runners._NO_DASHBOARD)
    with (
        cluster,
        Client(cluster, set_as_default=False) as client,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "1s"}),
        pytest.raises(KmheError, match="no worker for 1 s"),
        runners._watch_workers(client, None),
    ):
        waiting = client.submit(abs, -1)
        empty_project.until(waiting.cancelled)
