"""A sweep that is stopped goes on from its finished chunks, and never from wrong ones."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import xarray as xr
from study_models import BLOW_UP

import pulsevax as pv
from pulsevax.numerics.cancellation import check_cancelled
from pulsevax.numerics.threads import in_threads
from pulsevax.studies import checkpoint, task
from pulsevax.studies.evaluate import evaluate

UP = pv.parse(BLOW_UP)
CALL = {"model": UP, "vary": {"c": np.linspace(-6, 1, 16)}, "measure": "final(x)", "until": 2, "resume": "kept"}
LINE = "sweep up.epi --vary c=-6:1:16 --measure final(x) --until 2 --workers 2 --out a.nc"
# The real command line, in which the points from c = -2 on never finish.
STALLING = """
import sys, threading
from pulsevax.cli import main
from pulsevax.studies import checkpoint, task

evaluate, add, saved = task.evaluate, checkpoint.Checkpoint.add, []

def stall(model, settings, *rest):
    if settings["c"][0] > -2:
        threading.Event().wait()
    return evaluate(model, settings, *rest)

def announce(*arguments):
    saved.append(add(*arguments))
    if len(saved) == 9:
        print("stalled", flush=True)

task.evaluate, checkpoint.Checkpoint.add, checkpoint.INTERVAL = stall, announce, 0
main()
"""


@pytest.fixture
def evaluated(monkeypatch):
    """The number of points in each chunk that this process works out. Every chunk is saved at once."""
    counts = []

    def count(model, settings, *rest):
        counts.append(len(settings["c"]))
        return evaluate(model, settings, *rest)

    monkeypatch.setattr(task, "evaluate", count)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    return counts


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_a_stopped_command_resumes(command, folder, evaluated, name, status):
    script = f"import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n{STALLING}"
    with subprocess.Popen([sys.executable, "-c", script, *LINE.split()], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "stalled\n"
            process.send_signal(getattr(signal, name))
            assert process.wait(60) == status
        finally:
            process.kill()
    assert not (folder / "a.nc").exists()
    assert command(LINE)[0] == 0
    assert sum(evaluated) == 7
    assert not (folder / "a.nc.resume").exists()
    xr.testing.assert_identical(xr.load_dataset("a.nc"), pv.sweep(**CALL | {"model": "up.epi", "resume": None}))


def test_damaged_chunks_are_worked_out_again(folder, evaluated):
    first = pv.sweep(**CALL)
    cut, flipped, emptied, *_ = sorted((folder / "kept").iterdir())
    cut.write_bytes(cut.read_bytes()[:-3])
    flipped.write_bytes(flipped.read_bytes()[:-1] + b"\1")
    emptied.write_bytes(b"")
    xr.testing.assert_identical(pv.sweep(**CALL), first)
    assert sum(evaluated) == 16 + 3


@pytest.mark.parametrize(
    "change",
    [
        {"model": UP.with_values(x=0.5)},
        {"model": pv.parse(BLOW_UP.replace("x^2", "x"))},
        {"vary": {"c": np.linspace(-6, 0, 16)}},
        {"measure": "final(x + 1)"},
        {"until": 1},
        {"rtol": 1e-6},
        {},
    ],
)
def test_chunks_of_another_sweep_or_version_are_not_used(evaluated, monkeypatch, change):
    pv.sweep(**CALL)
    if not change:
        monkeypatch.setattr(task, "__version__", "0")
    pv.sweep(**CALL | change)
    assert sum(evaluated) == 32


def test_a_short_sweep_writes_nothing(folder, monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL", 1e9)
    pv.sweep(**CALL)
    assert not (folder / "kept").exists()


def test_a_folder_that_cannot_be_written_does_not_lose_the_work(evaluated):
    with pytest.warns(UserWarning, match="resumed"):
        assert pv.sweep(**CALL | {"resume": "up.epi/kept"})["final(x)"].notnull().any()


def test_threads_drop_their_work_when_the_caller_stops():
    busy, threads = threading.Barrier(3), []

    def work(item):
        threads.append(threading.current_thread())
        busy.wait(60)
        while item:
            check_cancelled()
            time.sleep(0.001)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        list(in_threads(work, [0, 1, 1], 3))
    for thread in threads:
        thread.join(60)
        assert not thread.is_alive()
