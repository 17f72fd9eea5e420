"""Stays without stages over strata in loops, against closed forms and against the same models written out."""

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from stays_cohorts import LENGTHS

import pulsevax as pv
from pulsevax.analysis.outlook.cases import marked
from pulsevax.analysis.outlook.effective_r import EffectiveR
from pulsevax.analysis.runs import run
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.engine import lanes, program
from pulsevax.engine.loop import Integrator
from pulsevax.engine.run import Batch
from pulsevax.model.expr import Param
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import compact_of, values_of
from pulsevax.model.system import run_values

FIXED, GAMMA, UNIFORM = "fixed(2)", "gamma(shape=2.5, mean=2)", "uniform(1, 2.5)"
LINEAR = """
index k = 0..{last}
parameter speed = {speed}
state X[j in k] = 1 + j, Y[k] = 0
-> X[j in k]: (2 + cos(j))*exp(-t/2)
X -> Y after {length}
X[j in k] -> : j/{count}*X[j]
{moves}
"""
SCATTERED = [(0, 7), (7, 3), (3, 12), (12, 0), (5, 6), (9, 1)]
# Each with its pairs of strata. They are kept as one band, as two, as too many to unroll, and as a list.
MOVES = {
    "none": ("", lambda n: []),
    "ageing": ("X[j] -> X[j+1]: speed*X[j]", lambda n: [(j, j + 1) for j in range(n - 1)]),
    "line": (
        "X[j] -> X[j+1]: speed*X[j]\nX[j] -> X[j-1]: speed*X[j]",
        lambda n: [pair for j in range(n - 1) for pair in ((j, j + 1), (j + 1, j))],
    ),
    "all": ("X[i in k] -> X[j in k]: speed*X[i]", lambda n: [(i, j) for i in range(n) for j in range(n)]),
    "scattered": ("\n".join(f"X[{i}] -> X[{j}]: speed*X[{i}]" for i, j in SCATTERED), lambda n: SCATTERED),
}


def linear(count, moves, length, speed=0.3):
    return pv.parse(LINEAR.format(last=count - 1, count=count, moves=MOVES[moves][0], length=length, speed=speed))


def present(count, moves, length, speed, t):
    """Those who were there at the start and those who entered since, each carried by the matrix exponential."""
    strata, survival = np.arange(count), LENGTHS[length]
    matrix = -np.diag(strata / count)
    for source, target in MOVES[moves][1](count):
        matrix[target, source] += speed
        matrix[source, source] -= speed

    def entered(age):
        return expm(matrix * age) @ (2 + np.cos(strata)) * np.exp((age - t) / 2) * survival(age)

    since = quad_vec(entered, 0, t, epsrel=1e-10, points=[age for age in (1, 2, 2.5) if age < t])[0]
    return expm(matrix * t) @ (1 + strata) * survival(t) + since


def integrated(matrix, entries, length):
    """The integral of expm(matrix * age) @ entries over the ages up to this length."""
    return expm(length * np.pad(np.column_stack([matrix, entries]), ((0, 1), (0, 0))))[:-1, -1]


def in_loops(model):
    system = lower(choose_layout(compact := compact_of(model)))
    assert system.stratified
    return system, run_values(compact, values_of(model))


@pytest.mark.parametrize(
    ("moves", "length", "speed"),
    [
        ("none", FIXED, 0),
        ("none", UNIFORM, 0),
        ("ageing", FIXED, 0.3),
        ("ageing", GAMMA, 0.3),
        ("line", FIXED, 40),
        ("all", FIXED, 0.1),
        ("scattered", FIXED, 2),
        ("scattered", UNIFORM, 2),
    ],
)
def test_the_number_present_is_the_closed_form(moves, length, speed):
    times = np.array([1.5, 3.5])
    rows = run(*in_loops(linear(13, moves, length, speed)), times, 1e-9)
    np.testing.assert_allclose(rows[:, :13], [present(13, moves, length, speed, t) for t in times], rtol=2e-7)


def test_more_strata_than_a_matrix_has_room_for():
    system, values = in_loops(linear(300, "ageing", FIXED))
    found, strata = run(system, values, np.array([2.5]), 1e-9)[0], np.arange(300)
    matrix = 0.3 * (np.eye(300, k=-1) - np.diag(strata < 299)) - np.diag(strata / 300) + np.eye(300) / 2
    expected = integrated(matrix, 2 + np.cos(strata), 2) * np.exp(-2.5 / 2)
    np.testing.assert_allclose(found[:300], expected, rtol=2e-7)


@pytest.mark.parametrize(("register", "width"), [(2, 2), (4, 8), (8, 8), (8, 1)])
def test_lanes_of_any_width_agree_with_single_runs(register, width, monkeypatch):
    """The slow runs apply the series, and the fast ones in the lanes beside them a matrix."""
    system, values = in_loops(linear(61, "ageing", "fixed(0.75)"))
    speeds, times = np.array([0.01, 30, 0, 2, 0.02, 50, 0.1, 9, 0.05, 70, 1]), np.array([0.5, 2])
    singly = [run(system, values | {Param("speed"): speed}, times, 1e-9) for speed in speeds]
    monkeypatch.setattr(lanes, "register_width", lambda: register)
    program.compiled.cache_clear()
    batch = Batch(system, values | {Param("speed"): speeds}, len(speeds), 2, 1e-9, times, width=width).finish()
    program.compiled.cache_clear()
    np.testing.assert_allclose(batch.paths, singly, rtol=1e-6)


def test_a_deep_trough_keeps_its_relative_accuracy():
    text = "index a = 0..19\nstate X[a] = 0, Y[a] = 0\ninfected X\n-> X[a]: exp(-10*t)\nX -> Y after 1/2\n"
    found = run(*in_loops(pv.parse(text + "X[a] -> X[a+1]: X[a]")), np.array([40.0]), 1e-8)[0, :20]
    matrix = np.eye(20, k=-1) - np.diag(np.arange(20) < 19) + 10 * np.eye(20)
    expected = integrated(matrix, np.ones(20), 1 / 2) * np.exp(-400)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


EPIDEMIC = """
index age = 0..{last}
index place = town, farm
parameter beta = 9, p = 0.5 in [0, 1], tau = 0.21, reach[place] = [1, 0.2]
state M = 0.1, S[age, place] = 0.5, E[a in age, place] = 0.002*(1 + a), I[age, place] = 0.01
state V[age, place] = 0, R[age] = 0
infected E, I
transmission beta
force[a in age, q in place] = beta*reach[q]*sum(I[b, q]/(1 + abs(a - b)) for b in age)
S[a, q] -> E[a, q]: force[a, q]*S[a, q]
{maternal}
{latency}
{recovery}
{waning}
S[a, q], E[a, q], I[a, q], V[a, q] -> S[a+1, q], E[a+1, q], I[a+1, q], V[a+1, q]: 0.5 per capita
R[a] -> R[a+1]: 0.5*R[a]
{births}
{more}
pulse campaign every 1:
    S[a, q] -> V[a, q]: p*reach[q]*S[a, q]
"""
PLAIN = {
    "maternal": "M -> S[0, town]: 2*M",
    "latency": "E -> I after tau",
    "recovery": "I[a, q] -> R[a]: 4*I[a, q]",
    "waning": "V -> S: 0.5 per capita",
    "births": "-> M: 0.4\n-> S[0, farm]: 0.4\nM, S, E, I, V, R -> : 0.3 per capita",
    "more": "",
}
FEATURES = {
    "stays in a row": {"recovery": "I[a, q] -> R[a] after 0.3", "waning": "R[a] -> V[a, farm] after 0.45"},
    "pulses into a stay": {"waning": "V -> S after 1.3", "maternal": "M -> S[0, town] after 0.4"},
    "a stay that ends at a pulse": {"waning": "V -> S after 1", "latency": "E -> I after 0*tau"},
    "a loss that varies": {
        "more": "E ->: (1 + sin(5*t))*sum(I) per capita\npulse cull every 0.35: E -> S: 1/3 per capita"
    },
    "losses by place": {
        "more": "E[a, q] ->: reach[q]*t*E[a, q]\npulse cull every 0.35: E[a, farm] = 0.01\n",
        "latency": "E -> I after 2*tau",
    },
    "a leaky vaccine": {
        "waning": "V -> S after 1.3\nV[a, q] -> E[a, q]: 0.2*beta*sum(I[b, q] for b in age)*V[a, q]",
    },
    "travel": {"more": "E[a, town] -> E[a, farm]: 9*E[a, town]\nE[a, farm] -> E[a, town]: E[a, farm] restarting"},
    "a condition": {"more": "pulse trace when sum(I) > 0.1:\n  E[a, q] -> R[a]: 0.7*E[a, q]\n  E[0, town] += 0.01"},
    "general stays": {
        "latency": "E -> I after gamma(shape=2.5, mean=tau)",
        "waning": "V -> S after uniform(0.5, 1.2)\nV[a, q] ->: reach[q]*sum(I)*V[a, q]",
    },
    "stays by place": {
        "latency": "E[a, town] -> I[a, town] after tau\nE[a, farm] -> I[a, town] after uniform(0.1, 0.4)",
        "waning": "V[a, q] -> S[a, q] after 0.4 + reach[q]",
        "more": "pulse cull every 0.35: E[a, q] ->: reach[q]*E[a, q]/2",
    },
    "stays in some strata": {
        "latency": "E[a in 0..1, q] -> I[a, q] after tau\nE[2, q] -> I[2, q]: 5*E[2, q]",
        "recovery": "I[0, farm] -> R[0] after 0.3\nI[a, town] -> R[a] after exponential(mean=0.2)\nI ->: 1 per capita",
    },
    "stages beside it": {"recovery": "I[a, q] -> R[a] after gamma(shape=2, mean=0.3)", "more": "M ->: 0.1*M(t - 0.3)"},
}


def epidemic(count=3, **features):
    return pv.parse(EPIDEMIC.format(last=count - 1, **PLAIN | features))


@pytest.mark.parametrize("name", FEATURES)
def test_loops_agree_with_the_model_written_out(name):
    model, times = epidemic(**FEATURES[name]), np.linspace(0, 2.9, 7)
    (system, values), states = in_loops(model), len(model.states)
    written = run(lower(compact_of(model).flat), values, times, 1e-9)
    np.testing.assert_allclose(run(system, values, times, 1e-9)[:, :states], written[:, :states], rtol=1e-6, atol=1e-11)


def test_people_are_conserved():
    model = epidemic(5, births="", **FEATURES["stays in a row"] | FEATURES["pulses into a stay"] | FEATURES["travel"])
    people = run(*in_loops(model), np.linspace(0, 3, 7), 1e-5)[:, : len(model.states)].sum(axis=1)
    np.testing.assert_allclose(people, people[0], rtol=1e-12)


@pytest.mark.parametrize("name", ["pulses into a stay", "losses by place", "general stays"])
def test_the_code_does_not_grow_with_the_strata(name):
    def lines(count):
        system, _ = in_loops(epidemic(count, **FEATURES[name]))
        return str(Integrator(system, 1, len(system.labels), (), None).lanes.code).count("\n")

    assert lines(96) < 1.05 * lines(32)


def test_runs_of_the_loops_give_the_threshold_of_collocation():
    model = epidemic(more="E[a, q] ->: reach[q]*sum(V)*E[a, q]")
    by_runs, collocated = Invasion(model, by_runs=True), Invasion(model, by_runs=False)
    assert by_runs.linear.system.stratified
    assert pytest.approx(collocated.R0, rel=1e-5) == by_runs.R0


@pytest.mark.parametrize("name", ["stays in a row", "losses by place", "general stays", "stays in some strata"])
def test_the_effective_number_is_that_of_the_model_written_out(name):
    model, found = epidemic(**FEATURES[name]), []
    for definition in (compact := compact_of(model), compact.flat):
        system, values = marked(model, definition), run_values(compact, values_of(model))
        state = 0.1 + 0.05 * np.cos(np.arange(len(system.labels)))
        found.append(EffectiveR(system, values, None, False)(0.8, state, system.offset))
    assert found[0] == pytest.approx(found[1], rel=1e-10)
    assert found[0] > 0


def test_many_cohorts_in_a_long_stay_leave_it_empty():
    """Each is subtracted as it leaves, and the last of them are a tiny share of the first."""
    text = "index a = 0..19\nstate X[a] = 0, Y[a] = 0\nX -> Y after 5.01\nX[a] -> X[a+1]: X[a]\n"
    model = pv.parse(text + "pulse doses every 0.1 until 9.95: -> X[0]: exp(-5*t)")
    rows, doses = run(*in_loops(model), np.array([5.55, 14.05, 15]), 1e-9), np.arange(1, 100) / 10
    expected = [np.exp(-5 * doses[(t - 5.01 < doses) & (doses < t)]).sum() for t in (5.55, 14.05, 15)]
    np.testing.assert_allclose(rows[:, :20].sum(axis=1), expected, rtol=1e-7)


def test_a_stay_from_one_stratum_to_the_next_is_no_circle():
    model = pv.parse("index age = 0..29\nstate X[a in age] = a\nX[a] -> X[a+1] after 1")
    assert pv.simulate(model, times=[2.5])["X[7]"][0] == pytest.approx(5)


def test_an_unequal_loss_is_refused_by_its_strata():
    with pytest.raises(pv.InputError, match=r"pulse 'cull' takes unequally from E\[0,town\] and E\[1,town\]"):
        pv.simulate(epidemic(more="pulse cull every 2: E[0, q] ->: E[0, q]/2"), 1)
