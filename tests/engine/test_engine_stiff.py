"""The implicit method, and the hand-over to it."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pulsevax as pv
from pulsevax.analysis.runs import begin
from pulsevax.engine.interface import REPORT, Observable
from pulsevax.engine.job import Job
from pulsevax.engine.program import compiled
from pulsevax.model.expr import State
from pulsevax.model.lowering import lower
from pulsevax.model.model import flat_definition, resolve, values_of
from pulsevax.model.system import run_values

ROBERTSON = """
parameter k = 3e7
state x = 1, y = 0, z = 0
x' = -0.04*x + 1e4*y*z
y' = 0.04*x - 1e4*y*z - k*y^2
z' = k*y^2
pulse back every 100:
    z -> x: z/2
"""


def prepared(model):
    definition = flat_definition(model)
    return lower(definition), run_values(definition, values_of(model))


def robertson(k, until):
    def rates(_, u):
        return [-0.04 * u[0] + 1e4 * u[1] * u[2], 0.04 * u[0] - 1e4 * u[1] * u[2] - k * u[1] ** 2, k * u[1] ** 2]

    u = np.array([1.0, 0, 0])
    for start in range(0, until, 100):
        u = u + np.array([1, 0, -1]) * u[2] / 2
        u = solve_ivp(rates, (start, min(start + 100, until)), u, "LSODA", rtol=1e-12, atol=1e-20).y[:, -1]
    return u


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-10])
def test_robertson_with_a_pulse(rtol):
    run = pv.simulate(pv.parse(ROBERTSON), times=[450], rtol=rtol)
    np.testing.assert_allclose([run[name][0] for name in "xyz"], robertson(3e7, 450), rtol=10 * rtol)
    assert run.steps < 20_000  # an explicit method needs half a million


@pytest.mark.parametrize("width", [1, 2, 8])
def test_only_the_stiff_lanes_are_handed_over(width):
    definition = flat_definition(pv.parse(ROBERTSON.replace("1e4", "k/3e3")))
    ks = np.array([3e7, 3, 3e6, 30, 3e7])
    program = compiled(lower(definition), width, 3, (Observable("final", State("y")),))
    values = run_values(definition, resolve(definition, {"k": ks}))
    job = Job(program, lambda p: p.inputs(values, 5), 250, 1e-9, np.array([250.0]))
    job.finish()
    model = pv.parse(ROBERTSON.replace("1e4", "k/3e3"))
    singles = [pv.simulate(model.with_values(k=k), times=[250], rtol=1e-10)["y"][0] for k in ks]
    np.testing.assert_allclose(job.results[:, len(REPORT)], singles, rtol=1e-7)
    np.testing.assert_allclose(job.output[:, 2], singles, rtol=1e-7)
    assert job.results[0, len(REPORT)] == pytest.approx(robertson(3e7, 250)[1], rel=1e-7)


def forced(model, h, times):
    system, values = prepared(model)
    program = compiled(system, 1, len(system.names)).stiff
    job = Job(program, lambda p: p.inputs(values), times[-1], 0.1, times)
    while not job.advance(1):
        job.cells("step")[0] = h
        if "discontinuity depth" in program.slots:
            job.cells("discontinuity depth")[0] = 5
    return job.output[:, 1]


@pytest.mark.parametrize(
    "text",
    [
        "state y = 1, x = 0.5\ny' = -y^2 + x*sin(3*t)\nx' = y - 2*x",
        "state y = 1\ny' = -2*y^2 + y(t - 0.75)\npulse p every 1.25:\n  y += 0.5*y",
    ],
)
def test_the_implicit_method_has_order_five_between_its_steps_too(text):
    model, times = pv.parse(text), np.append(np.arange(1, 24) / 4 - 1 / 384, 6)
    truth = pv.simulate(model, times=times, rtol=1e-14)["y"]
    coarse, fine = (abs(forced(model, h, times) - truth)[-1] for h in (1 / 32, 1 / 64))
    assert np.log2(coarse / fine) == pytest.approx(5, abs=0.35)
    assert abs(forced(model, 1 / 64, times) - truth).max() < 1e-7


@pytest.mark.parametrize("past", ["y(t - 1)", "y(t - 0.001)", "delayed(y, gamma(shape=2.5, mean=1))"])
def test_a_fast_follower_of_the_past_is_that_past(past):
    tail = "\npulse p every 0.7:\n  y += 1"
    fast = pv.parse(f"state y = 1, x = 1\nx' = 1e9*({past} - x)\ny' = -x/2 + sin(t){tail}")
    limit = pv.parse(f"state y = 1\ny' = -{past}/2 + sin(t){tail}")
    run = pv.simulate(fast, times=[5])
    assert run["y"][0] == pytest.approx(pv.simulate(limit, times=[5], rtol=1e-10)["y"][0], rel=1e-7)
    assert run.steps < 50_000


def test_many_stiff_states():
    count = 12
    lines = [f"state x{k} = {k + 1}" for k in range(count)]
    lines += [f"x{k} -> x{(k + 1) % count}: {10.0 ** (k % 8)}*x{k}" for k in range(count)]
    rates = 10.0 ** (np.arange(count) % 8)
    run = pv.simulate(pv.parse("\n".join(lines)), times=[100])
    np.testing.assert_allclose([row[0] for row in run.states.values()], 78 / rates / (1 / rates).sum(), rtol=1e-7)


@pytest.mark.parametrize("name", ["measles", "wei2008", "zhang2014", "shi2012-pulse"])
def test_a_model_that_is_not_stiff_stays_explicit(name):
    assert not begin(*prepared(pv.load(name)), 1000, 1e-8, np.empty(0)).finish().program.implicit
