"""Sweeps on a real Dask cluster, whose workers are processes on this machine."""

import os
import socket
import sys

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster, protocol

import pulsevax as pv
from pulsevax.studies import batch, cluster, progress, task

MODEL = pv.load("shi2012-pulse").with_values(beta=0.03)
CALL = {"vary": {"p": np.linspace(0, 1.1, 80), "tau": np.linspace(0.5, 5, 80)}, "measure": "final(I)", "until": 50}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    place = {"host": "127.0.0.1", "scheduler_port": 0, "local_directory": str(tmp_path_factory.mktemp("dask"))}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **place, **quiet) as local,
        Client(local, set_as_default=False) as connected,
    ):
        yield connected


def test_the_command_line_reaches_a_scheduler(client, command):
    line = "sweep sis.epi --vary beta=1,2,11 --set gamma=4 --measure R0 peak(I) --until 3"
    assert command(line, "--scheduler", client.scheduler.address) == command(line)


def test_scenarios_on_a_cluster(client):
    model = pv.parse("parameter k = 1\nstate x = 1\nx ->: k*x\noutcome lost = (x ->)\nscenario slow: k = k/2")
    call = {"model": model, "until": 2, "draws": {"k": "uniform(0, 1)"}, "samples": 8}
    assert pv.compare(**call, client=client).to_dict() == pv.compare(**call).to_dict()


def test_uncertainty_on_a_cluster(client):
    call = {"model": "decay.epi", "draws": {"k": "uniform(0, 1)"}, "samples": 8, "times": [1, 2]}
    assert pv.uncertainty(**call, client=client).to_dict() == pv.uncertainty(**call).to_dict()


def test_a_model_and_its_tables_are_sent_once(client, folder, monkeypatch):
    table = "t,n\n" + "".join(f"{k},{1 + k % 7}\n" for k in range(5000))
    (folder / "births.csv").write_text(table)
    model = pv.parse('parameter k = 1, b = series("births.csv")\nstate X = 0\n-> X: k*b')
    call = {"vary": {"k": np.arange(32)}, "measure": "final(X)", "until": 3}
    sizes, send = [], client._send_to_scheduler

    def measured(message):
        sizes.append(sum(memoryview(frame).nbytes for frame in protocol.dumps(message)))
        send(message)

    monkeypatch.setattr(client, "_send_to_scheduler", measured)
    xr.testing.assert_identical(pv.sweep(model, **call, client=client), pv.sweep(model, **call))
    assert len(sizes) > 16
    assert sum(size > len(table) for size in sizes) == 1


def test_the_model_outlives_every_worker_that_held_it(client, monkeypatch):
    victims = [psutil.Process(pid) for pid in client.run(os.getpid).values()]

    def kill_all(*_):
        while victims:
            victims.pop().kill()

    call = {"vary": {"p": np.linspace(0, 1, 16)}, "measure": "final(I)", "until": 5}
    monkeypatch.setattr(cluster, "IN_FLIGHT", 0)
    with monkeypatch.context() as patch:
        patch.setattr(progress.Progress, "advance", kill_all)
        data = pv.sweep(MODEL, **call, client=client)
    xr.testing.assert_identical(data, pv.sweep(MODEL, **call))
    client.wait_for_workers(2)


@pytest.mark.parametrize("measure", ["final(I)", "final(I/S)"])
def test_a_sweep_is_saved_while_the_cluster_is_the_default(client, measure):
    with Client(client.scheduler.address) as default:
        data = pv.sweep(MODEL, {"p": [0.5]}, measure=measure, until=1, client=default)
        data.pulsevax.save("a.nc")
    xr.testing.assert_identical(xr.load_dataset("a.nc"), data)


def test_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(task, "__version__", "0.0")  # only the workers' own check sees this
    for _ in range(2):
        with pytest.raises(pv.InputError) as caught:
            pv.sweep(MODEL, {"p": [0.5]}, client=client)
        assert caught.value.code == "version-mismatch"
        monkeypatch.setattr(cluster, "__version__", "0.0")
    assert "scheduler" in caught.value.message


def test_a_worker_that_is_killed_loses_no_point(client, monkeypatch):
    victim = psutil.Process(next(iter(client.run(os.getpid).values())))
    arrived = []

    def kill_once(_, points):
        arrived.append(points)
        if len(arrived) == 2:
            victim.kill()

    monkeypatch.setattr(cluster, "IN_FLIGHT", 0)  # so that most chunks are still to be done
    monkeypatch.setattr(batch, "chunk_size", lambda _: 512)
    with monkeypatch.context() as patch:
        patch.setattr(progress.Progress, "advance", kill_once)
        data = pv.sweep(MODEL, **CALL, client=client)
    assert len(arrived) > 8
    assert victim.pid not in client.run(os.getpid).values()
    xr.testing.assert_identical(data, pv.sweep(MODEL, **CALL))


def test_a_scheduler_that_does_not_answer(command, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as held:  # ours, and not listening
        held.bind(("127.0.0.1", 0))
        status, data = command(f"sweep sis.epi --vary beta=1 --scheduler tcp://127.0.0.1:{held.getsockname()[1]}")
    assert (status, data["error"]["code"]) == (2, "no-scheduler")


@pytest.mark.parametrize("options", [{"client": ""}, {"client": 3}, {"client": "", "workers": 2}])
def test_what_is_not_a_cluster(options):
    with pytest.raises(pv.InputError):
        pv.sweep(MODEL, {"p": [0.5]}, **options)


def test_the_extra_is_named_when_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pv.InputError, match=r"\.\[dask\]"):
        pv.sweep(MODEL, {"p": [0.5]}, client=object())
