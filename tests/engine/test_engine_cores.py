"""A batch gives the same numbers however many threads share it."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.engine import cores, job
from pulsevax.engine.interface import Observable
from pulsevax.engine.run import Batch
from pulsevax.model.expr import State
from pulsevax.model.lowering import lower
from pulsevax.model.model import compact_of, resolve
from pulsevax.model.system import run_values


@pytest.mark.parametrize("width", [1, 4])
def test_threads_change_no_bit(width, monkeypatch):
    definition = compact_of(pv.parse("parameter k = 1\nstate x = 1, y = 0\nx' = sin(t) - x\ny' = k*(x - y)"))
    system, k = lower(definition), np.append(np.geomspace(0.1, 1e7, 12), -1e3)  # some are stiff, and the last blows up
    values = run_values(definition, resolve(definition, {"k": k}))

    def batch():
        peak = (Observable("peak", State("y")),)
        return Batch(system, values, len(k), 9, 1e-8, np.array([1.0, 9.0]), width=width, observables=peak).finish()

    used, in_threads = [], job.in_threads
    monkeypatch.setattr(job, "in_threads", lambda f, parts, n: used.append(n) or in_threads(f, parts, n))
    monkeypatch.setattr(cores, "usable_cores", lambda: 3)
    monkeypatch.setattr(cores, "LEAST_SHARE", 1e-12)
    alone = batch()
    with cores.sharing_cores():
        _, shared = batch(), batch()  # the first shows how long a run takes
    assert used == [3]
    assert alone.done.tolist() == [True] * 12 + [False]
    np.testing.assert_array_equal(shared.results, alone.results)
    np.testing.assert_array_equal(shared.paths, alone.paths)
