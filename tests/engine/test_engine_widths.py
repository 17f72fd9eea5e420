"""Every width of vector register gives the same answers, whichever this machine has.

LLVM splits a vector that is too wide for the processor, so code written for AVX-512 runs anywhere.
"""

import ctypes
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import expm

import pulsevax as pv
from pulsevax.engine import lanes, machine, program
from pulsevax.engine.run import batch_width
from pulsevax.engine.staged import Code, Local

POINTS = 101  # no width divides it, so some lanes are idle at the end


@pytest.fixture(params=[2, 4, 8], ids=["SSE2 or NEON", "AVX2", "AVX-512"])
def register(request, monkeypatch):
    for module in (machine, lanes):
        monkeypatch.setattr(module, "register_width", lambda: request.param)
    program.compiled.cache_clear()
    yield request.param
    program.compiled.cache_clear()


def swept(model, measure, until, **columns):
    return pv.sweep(model, columns, measure=measure, until=until, rtol=1e-9, workers=1)[measure].values


def test_a_batch_fills_the_registers(register):
    assert {batch_width(states) for states in (3, 400)} <= {register, 2 * register}


def test_a_long_series(register, tmp_path):
    days = np.arange(4000)
    (tmp_path / "daily.csv").write_text("t,value\n" + "".join(f"{day},{day % 7}\n" for day in days))
    (tmp_path / "model.epi").write_text('parameter c = series("daily.csv"), a = 1\nstate X = 0\nX\' = a*c')
    a = np.linspace(0, 1, POINTS)
    assert swept(pv.load(tmp_path / "model.epi"), "final(X)", 70, a=a) == pytest.approx(210 * a, rel=1e-9)


def test_lags_and_both_kinds_of_pulse(register):
    model = pv.parse(
        "parameter a = 0.5\nstate x = 1, y = 0, z = 0\nx' = -a*x(t - 1)\ny' = a\nz' = x + y\n"
        "pulse top when y > 0.5: y = 0\npulse half every 1.5: z = z/2"
    )
    a = np.linspace(0.3, 0.45, POINTS)
    x, y = 1 - 2 * a + a**2 / 2, 2 * a - 0.5  # by the method of steps; the level is reached once
    assert swept(model, "final(x + y)", 2, a=a) == pytest.approx(x + y, rel=1e-7)


@pytest.mark.parametrize("ages", [27, 32])
def test_strata_in_a_single_run(register, ages):
    model = pv.parse(f"index age = 1..{ages}\nstate x[a in age] = a\nx[a] -> x[a+1]: x[a]\nx[a] ->: sum(x)/1000")
    matrix = np.eye(ages, k=-1) - np.diag([1.0] * (ages - 1) + [0]) - 1e-3
    run = pv.simulate(model, 1, rtol=1e-10)
    found = [run.states[f"x[{a}]"][-1] for a in range(1, ages + 1)]
    assert found == pytest.approx(expm(matrix) @ np.arange(1, ages + 1), rel=1e-8)


def largest_after_halvings(depth):
    """A loop of the shape that LLVM takes for a checksum, with 3^depth paths back from the value that it carries."""
    code = Code(["numbers"])

    def body():
        largest = Local(code.real(-math.inf))
        with code.count(0, 16) as i:
            x = code.load("numbers", i)
            for _ in range(depth):
                x = (x > 1).choose(x * 0.5, x)
            largest.set((x > 0.6).choose(x, largest.get() * 0.5))
        code.store("numbers", 0, largest.get())

    code.function(body, [], "evaluate")
    numbers = np.arange(16.0)
    machine.load(str(code), "evaluate", 1, True)(ctypes.c_void_p(numbers.ctypes.data))
    return numbers[0]


def test_a_deep_formula_in_a_loop_of_sixteen_compiles():
    """In a process of its own, since nothing can interrupt LLVM."""
    script = f"import runpy; print(runpy.run_path({__file__!r})['largest_after_halvings'](40))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300, check=True)
    assert float(done.stdout) == 15 / 16
