"""Compiled code against plain evaluation, and many lanes against one."""

import ctypes
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pulsevax as pv
from pulsevax.engine import machine
from pulsevax.engine.functions import STAGED
from pulsevax.engine.interface import REPORT, Observable, Status
from pulsevax.engine.job import Job
from pulsevax.engine.program import compiled
from pulsevax.engine.staged import Code
from pulsevax.model.evaluate import NUMPY, Formulas
from pulsevax.model.expr import Apply, Lagged, Number, Param, State
from pulsevax.model.lowering import lower
from pulsevax.model.model import flat_definition, values_of
from pulsevax.model.system import run_values

WIDTHS = [1, 2, 4, 8, 16]
X, Y = State("x"), State("y")
ARITY = {"if": 3} | dict.fromkeys(["neg", "not", "exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "floor"], 1)


def staged(roots, width, x, y):
    """The expressions in machine code, at each pair of x and y."""
    code = Code(["given", "found"])
    count = len(x) + -len(x) % width
    given, found = np.array([np.resize(x, count), np.resize(y, count)]), np.empty((len(roots), count))

    def body():
        with code.count(0, count // width) as i:
            leaves = {leaf: code.load("given", i * width + k * count, width) for k, leaf in enumerate([X, Y])}
            for k, value in enumerate(Formulas(roots).over(STAGED, code.real, leaves.__getitem__)):
                code.store("found", i * width + k * count, value.spread(width))

    code.function(body, [], "evaluate")
    machine.load(str(code), "evaluate", 2, width > 1)(*(ctypes.c_void_p(a.ctypes.data) for a in (given, found)))
    return found[:, : len(x)]


def plain(roots, x, y):
    return np.array([value + np.zeros(len(x)) for value in Formulas(roots)({X: x, Y: y}.__getitem__)])


def random_expression(rng, depth):
    if not depth:
        return [X, Y, Number(round(rng.uniform(-2, 3), 2))][rng.integers(3)]
    op = str(rng.choice(list(STAGED)))
    return Apply(op, tuple(random_expression(rng, rng.integers(depth)) for _ in range(ARITY.get(op, 2))))


@pytest.mark.parametrize("width", WIDTHS)
def test_random_expressions_agree(width):
    rng = np.random.default_rng(1)
    roots = [random_expression(rng, 4) for _ in range(120)]
    x, y = rng.uniform(-2, 3, (2, 64))
    np.testing.assert_allclose(staged(roots, width, x, y), plain(roots, x, y), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("width", WIDTHS)
def test_functions_are_within_a_few_units_in_the_last_place(width):
    rng = np.random.default_rng(2)
    signs = rng.choice([-1, 1], 4000)
    for op, x in [
        ("exp", np.append(rng.uniform(-707, 709.7, 4000), rng.normal(size=4000))),
        ("log", np.append(10 ** rng.uniform(-307, 308, 4000), 1 + signs * 10 ** rng.uniform(-15, -0.1, 4000))),
        ("sin", signs * 10 ** rng.uniform(-20, 6, 4000)),
        ("cos", signs * 10 ** rng.uniform(-20, 6, 4000)),
        ("tanh", signs * 10 ** rng.uniform(-8, 3, 4000)),
    ]:
        truth = NUMPY[op](x)
        ulps = np.abs(staged([Apply(op, (X,))], width, x, x)[0] - truth) / np.spacing(np.abs(truth))
        assert ulps.max() <= 6, op
    x, y = 10 ** rng.uniform(-30, 30, 4000), rng.uniform(-5, 5, 4000)
    ulps = np.abs(staged([Apply("^", (X, Y))], width, x, y)[0] - x**y) / np.spacing(x**y)
    assert (ulps <= 4 + 4 * np.abs(y * np.log(x))).all()  # the exponent's own rounding is magnified as much


@pytest.mark.parametrize("width", WIDTHS)
def test_special_values_agree(width):
    special = [0, 1, -1, 2, -2, 0.5, -0.5, 3, 1000, -1000, math.inf, -math.inf, math.nan]
    x, y = (grid.ravel() for grid in np.meshgrid(special, special))
    for op in STAGED:
        root = Apply(op, (X, Y, Number(7))[: ARITY.get(op, 2)])
        found, truth = staged([root], width, x, y)[0], plain([root], x, y)[0]
        usual = np.isfinite(x + 0.0) & np.isfinite(y) if op == "^" else slice(None)
        np.testing.assert_allclose(found[usual], truth[usual], rtol=1e-12, atol=1e-300, err_msg=op)


def batch(models, width, until, times=(), observables=(), rtol=1e-10):
    definition = flat_definition(models[0])
    program = compiled(lower(definition), width, len(models[0].states) if len(times) else 0, tuple(observables))
    values = [run_values(definition, values_of(model)) for model in models]
    return Job(
        program, lambda p: np.vstack([p.inputs(v) for v in values]), until, rtol, np.array(times, float)
    ).finish()


def random_model(rng):
    terms = ["a*{}*{}", "sin({} + t)*{}", "tanh({})/(1 + {}^2)", "exp(-{}^2)*{}", "(1 + {}^2)^a*cos({})/9"]
    lines = ["parameter a = 0.3, T = 1", "state x = 0.5, y = 0.8, z = -0.4"]
    for name in "xyz":
        chosen = [rng.choice(terms).format(*rng.choice(list("xyz"), 2)) for _ in range(2)]
        lines.append(f"{name}' = {' - '.join(chosen)} - {name}^3")
    return pv.parse("\n".join([*lines, "pulse p every T:", "    x -> y: a*x"]))


def by_scipy(model, until):
    definition, values = flat_definition(model), model.parameters
    rates, y = Formulas(lower(definition).rates), np.array(list(model.states.values()))

    def f(t, y):
        known = {**values, **dict(zip("xyz", y, strict=True))}
        return rates(lambda leaf: known[leaf.name] if isinstance(leaf, Param | State) else t)

    for start in np.arange(0, until, values["T"]):
        y = y + (start > 0) * values["a"] * y[0] * np.array([-1, 1, 0])
        y = solve_ivp(f, (start, min(start + values["T"], until)), y, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    return y


@pytest.mark.parametrize("width", WIDTHS)
def test_random_models_agree_with_plain_evaluation(width):
    rng = np.random.default_rng(width)
    model = random_model(rng)
    models = [model.with_values(a=rng.uniform(0.1, 0.6), T=rng.uniform(0.5, 2)) for _ in range(width + 3)]
    found = batch(models, width, 3, [3]).output[:, 1:]
    np.testing.assert_allclose(found, [by_scipy(model, 3) for model in models], atol=1e-8)


REMEMBERING = """
parameter tau = 1, T = 1, a = 0.3, first = 2
state x = 1, y = 0.5
history x = if(t < -0.4, 1, 1 + t)
x' = 1 - a*x(t - tau) - x*y*if(mod(t, 2) < a, 1, 0.5)
y' = delayed(x*y, uniform(0.1, 0.2 + tau)) - y
pulse p every T:
    x -> y: a*x
pulse q at 3, first:
    x += y(t - tau)
"""


@pytest.mark.parametrize("width", [2, 8])
def test_each_lane_keeps_its_own_lags_pulses_and_past(width):
    rng, model = np.random.default_rng(3), pv.parse(REMEMBERING)
    lags = [0, 1e-4, 30, *rng.uniform(0.1, 3, 8)]
    models = [model.with_values(tau=tau, T=rng.uniform(0.1, 2), first=rng.uniform(0, 5)) for tau in lags]
    times = [0, 1.5, 3, 12]
    many, one = (batch(models, lanes, 12, times, rtol=1e-9) for lanes in (width, 1))
    assert (many.results[:, 0] == Status.DONE).all()
    np.testing.assert_allclose(many.output, one.output, rtol=1e-7)


def test_a_failure_stays_in_its_lane():
    model = pv.parse("parameter a = 1\nstate y = 1\ny' = a*y^2")
    rates = np.array([-1, 1, 0.2, 3, -0.5, 0.1])
    job = batch([model.with_values(a=a) for a in rates], 4, 2, observables=[Observable("final", Y)])
    fails = rates > 0.5
    assert list(job.results[:, 0] != Status.DONE) == list(fails)
    np.testing.assert_allclose(job.results[fails, 1], 1 / rates[fails], rtol=1e-7)
    np.testing.assert_allclose(job.results[~fails, len(REPORT)], 1 / (1 - 2 * rates[~fails]), rtol=1e-8)


@pytest.mark.parametrize("width", [1, 4])
def test_observables_match_the_closed_form_of_an_outbreak(width):
    model = pv.parse("parameter b = 2\nstate x = 0.999, y = 0.001\nx -> y: b*x*y\ny ->: y")
    b = np.linspace(1.5, 12, 7)
    observables = [Observable("peak", Y), Observable("final", X), Observable("peak", X)]
    peak, final, start = (
        batch([model.with_values(b=v) for v in b], width, 200, observables=observables).results[:, len(REPORT) :].T
    )
    np.testing.assert_allclose(peak, 1 - (1 + np.log(0.999 * b)) / b, rtol=1e-8)
    np.testing.assert_allclose(np.log(final / 0.999), b * (final - 1), rtol=1e-8)
    np.testing.assert_allclose(start, 0.999, rtol=1e-14)


@pytest.mark.parametrize("width", [1, 4])
def test_observables_see_both_sides_of_a_pulse_and_the_past(width):
    model = pv.parse("parameter k = 1\nstate x = 0, y = 0\nx' = 1\ny' = -y\npulse p every 2:\n  x = 0\n  y = k")
    observables = [
        Observable("peak", X),
        Observable("peak", Y),
        Observable("final", X),
        Observable("final", Lagged(Y, Number(0.5))),
    ]
    found = batch([model.with_values(k=k) for k in (1, 2, 3)], width, 6, observables=observables).results[
        :, len(REPORT) :
    ]
    np.testing.assert_allclose(found, [[2, k, 2, k * math.exp(-1.5)] for k in (1, 2, 3)], rtol=1e-8)
