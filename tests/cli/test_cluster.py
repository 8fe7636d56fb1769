import socket
import subprocess
import sys

import pytest

from remstream_service.cli import cluster
from tests.cli.examples import FIT, MULTILEVEL, column, write_networks

# In a process of its own, so that Dask's threads and warnings end with it.
CLUSTER = """
import sys
from distributed import LocalCluster
with LocalCluster(
    n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1",
    dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False},
) as cluster:
    print(cluster.scheduler_address, flush=True)
    for _ in sys.stdin:
        print(cluster.scheduler.n_tasks, flush=True)
"""


def test_a_cluster_does_the_work_and_gives_the_same_fits(run):
    pytest.importorskip("distributed")
    write_networks()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", CLUSTER], **pipes) as process:
        address, tasks = process.stdout.readline().strip(), [0]
        for command in (FIT, MULTILEVEL):
            remote = run(*command, "--scheduler", address, "--json").document
            assert column(remote) == pytest.approx(column(run(*command, "--json").document))
            print(file=process.stdin, flush=True)
            tasks.append(int(process.stdout.readline()))
    assert tasks[0] < tasks[1] < tasks[2]


def test_without_dask_the_message_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    code, _, err = run(*FIT, "--scheduler", "tcp://127.0.0.1:1")
    assert code == 2
    assert "pip install '.[dask]'" in err


def test_an_absent_scheduler_is_named(run, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:  # bound but not listening
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        code, _, err = run(*FIT, "--scheduler", address)
    assert code == 2
    assert f"No Dask scheduler answers at {address}" in err
