"""Stays, lags and kernels over strata, compiled as loops, against the same models written out stratum by stratum."""

import random

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.runs import run
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.engine.loop import Integrator
from pulsevax.engine.run import Batch
from pulsevax.model import lowering
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import compact_of, resolve, values_of
from pulsevax.model.system import run_values

MODEL = """
index age = 0..{last}
index place = town, farm
parameter beta = 9, p = 0.5 in [0, 1], tau = 0.21
parameter C[a in age, b in age] = 1/(1 + abs(a - b))
parameter wait[a in age] = 0.2 + 0.03*a, reach[place] = [1, 0.2]
state S[age, place] = 0.5, E[a in age, place] = 0.002*(1 + a), I[age, place] = 0.01, R[age] = 0
infected E, I
transmission beta
N[a in age] = sum(S[a, q] + E[a, q] + I[a, q] for q in place) + R[a]
force[a in age] = beta*{season}*sum(C[a, b]*sum(I[b, q] for q in place)/N[b] for b in age)
S[a, q] -> E[a, q]: {force}*S[a, q]
{latency}
{recovery}
S[a, q], E[a, q], I[a, q] -> S[a+1, q], E[a+1, q], I[a+1, q]: 0.5 per capita
R[a] -> R[a+1]: 0.5*R[a]
{births}
pulse campaign every 1:
    S[a, q] -> R[a]: p*reach[q]*S[a, q]
{more}
"""
PLAIN = {
    "season": "1",
    "force": "force[a]",
    "latency": "E -> I: 5 per capita",
    "recovery": "I[a, q] -> R[a]: 4*I[a, q]",
    "births": "-> S[0, q]: 0.4\nS, E, I, R -> : 0.3 per capita",
    "more": "",
}
STAYS = [
    {"latency": "E -> I after gamma(shape=3, mean=tau)"},
    {"latency": "E[a, q] -> I[a, q] after gamma(shape=2, mean=wait[a])"},
    {"latency": "E[a, q] -> I[a, q] after exponential(mean=wait[a])"},
    {"latency": "E[a, town] -> I[a, farm] after gamma(shape=3, mean=tau)\nE[a, farm] -> I[a, farm]: 3*E[a, farm]"},
    {
        "latency": "E[a in 0..1, q] -> I[a, q] after gamma(shape=2, mean=tau)\nE[2, q] -> R[0]: E[2, q]",
        "recovery": "I[a, town] -> R[a] after gamma(shape=2, mean=0.3)\nI[a, farm] -> after gamma(shape=3, mean=0.2)",
    },
]
# Each acts on E, so that it meets any stay there.
TRAFFIC = [
    "E[a, town] -> E[a, farm]: (1 + sin(t))*E[a, town]",
    "E[a, farm] -> E[a, town]: 2*E[a, farm] restarting",
    "E[a, q] -> R[a]: E[a, q]*sum(I) - 0.1*R[a]",
    "E[a, q] -> S[a, q]: 1 - exp(-E[a, q])",
    "E[a, q] -> : (a - 1)*E[a, q]",
    "pulse trip every 0.7:\n  E[a, town] -> E[a, farm]: reach[farm]*E[a, town] continuing",
    "pulse trip at 0.5, 1.7:\n  E[a, town] -> E[a, farm]: 0.3*E[a, town] restarting",
    "pulse cull when sum(E) > 0.15:\n  E[a, farm] = 0.4*E[a, farm] + 0.01\n  E[a, town] += 0.1*E[a, town]",
    "pulse seed at 1.2:\n  E[1, q] = E[1, q] + 0.5*E[1, q]\n  E[0, q] -> R[0]: min(E[0, q], 0.01)",
    "pulse merge at 0.9:\n  E[a, q] = E[a, town]/2 + E[a, farm]/4",
]
HISTORY = "history I[a, q] = 0.01*(1 + if(t < -0.1, a, 0))*exp(a*t)"
LAGS = [
    {"force": "force[a](t - tau)", "season": "(1 + 0.3*cos(2*pi*t))"},
    {"force": "force[a](t - wait[a])", "season": "(1 + 0.3*cos(2*pi*t))"},
    {"force": "beta/3*(I[a, q](t - wait[a]) + I[0, farm](t - 2*tau))", "recovery": PLAIN["recovery"] + "\n" + HISTORY},
    {"force": "beta/9*delayed(sum(I), fixed(0.1*a))", "season": "if(t < 1.3, 1, 0.5)"},
    {"force": "delayed(force[a], gamma(shape=12, mean=tau))"},
    {"force": "delayed(force[a](t - tau), gamma(shape=1 + a, mean=wait[a]))"},
    {"force": "beta/9*delayed(sum(I), exponential(mean=tau))", "latency": "E -> I after 0.2"},
]
KERNELS = [
    {"force": "delayed(force[a], gamma(shape=2.5, mean=tau))"},
    {"force": "delayed(force[a], gamma(shape=5, mean=wait[a]))", "season": "(1 + 0.3*cos(2*pi*t))"},
    {"force": "beta/3*delayed(I[a, q], gamma(shape=3, mean=tau))", "more": HISTORY},
    {"force": "beta/9*delayed(sum(I), uniform(lo=0.1, hi=0.3))", "more": HISTORY},
    {"force": "delayed(force[a](t - tau), lognormal(mean=0.2, sd=0.05))", "season": "if(t < 0.4, 1, 0.5)"},
    {"force": "delayed(force[a], gamma(shape=0.5 + a/2, mean=wait[a]))"},
    {"force": "delayed(force[a], uniform(lo=0.1*a, hi=0.1 + wait[a]))"},
]
COMPANIONS = [
    "pulse cull when sum(I[a, town](t - wait[a]) for a in age) > 0.04:\n  I[a, q] = I[a, q]/2",
    "pulse recall at 0.15, 1.9:\n  R[a] -> S[a, town]: 0.1*N[a](t - wait[a])",
    "R[a] -> S[a, farm]: if(I[a, farm](t - tau) > 0.02, 0.5, 0.1)*R[a]",
    "R[a] -> S[a, town]: if(t > 1 + wait[a], 1, 0)*(1 + sin(2*pi*(t - wait[a])))*R[a]",
    "S[a, town] -> R[a]: 0.1*delayed(S[a, town], gamma(shape=2, mean=1))",
]


def ages(count=3, **features):
    return pv.parse(MODEL.format(last=count - 1, **PLAIN | features))


def drawn(kinds, companions, each):
    """Every kind, each with some of the companions. Between them the kinds meet every companion."""
    rng, cases = random.Random(7), []
    while len(cases) < len(kinds):
        pool = rng.sample(companions, len(companions))
        cases += [pool[k : k + each] for k in range(0, len(pool), each)]
    return [kind | {"more": joined(more)} for kind, more in zip(kinds * len(cases), cases, strict=False)]


def joined(lines):
    """Flows first, and each pulse under a name of its own."""
    ordered = sorted(lines, key=lambda line: line.startswith("pulse"))
    return "\n".join(line.replace("pulse ", f"pulse n{k}_") for k, line in enumerate(ordered))


def both_ways(model, times, rtol=1e-9):
    compact, states = compact_of(model), len(model.states)
    values = run_values(compact, values_of(model))
    looped, written = lower(compact), lower(compact.flat)
    assert (looped.stratified, written.stratified) == (True, False)
    return (run(system, values, times, rtol)[:, :states] for system in (looped, written))


def lines_of_code(model):
    system = lower(choose_layout(compact_of(model)))
    return str(Integrator(system, 1, len(system.labels), ()).lanes.code).count("\n")


@pytest.mark.parametrize("features", drawn(STAYS, TRAFFIC, 2) + drawn(LAGS, COMPANIONS, 1))
def test_loops_agree_with_the_model_written_out(features):
    looped, written = both_ways(ages(**features), np.linspace(0, 2.5, 6))
    np.testing.assert_allclose(looped, written, rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize(("k", "most_kernels"), [*((k, 24) for k in range(6)), (5, 1), (6, 1)])
def test_kernels_agree_with_the_model_written_out(k, most_kernels, monkeypatch):
    monkeypatch.setattr(lowering, "MOST_KERNELS", most_kernels)
    looped, written = both_ways(ages(**KERNELS[k]), np.linspace(0, 1.2, 4))
    np.testing.assert_allclose(looped, written, rtol=1e-6, atol=1e-11)


def test_stages_conserve_people_and_add_up_to_their_state():
    model = ages(4, births="", more=joined(TRAFFIC[:2] + TRAFFIC[5:7]), **STAYS[0])
    system = lower(choose_layout(compact := compact_of(model)))
    rows = run(system, run_values(compact, values_of(model)), np.linspace(0, 3, 5), 1e-6)
    people, (stages,) = rows[:, : len(model.states)].sum(axis=1), system.stages_of("E")
    np.testing.assert_allclose(people, people[0], rtol=1e-12)
    in_stages = rows[:, system.places([stages])].reshape(5, -1, 3).sum(axis=2)
    np.testing.assert_allclose(in_stages, rows[:, system.places(["E"])], rtol=1e-11)


def test_a_move_between_stays_of_different_shapes_is_refused():
    model = ages(9, more="I[a, town] -> I[a, farm]: I[a, town]", **STAYS[4])
    with pytest.raises(pv.InputError, match=r"the stays in I\[0,town\] and I\[0,farm\] differ"):
        pv.simulate(model, 1)


def test_a_state_that_is_infected_in_only_some_strata_has_its_threshold():
    text = "index k = 1..30\nparameter beta = 3\nstate X[k] = 0.1\ninfected X[1]\ntransmission beta\n"
    model = pv.parse(text + "X[1]' = beta*X[2]*X[1] - X[1]\nX[j in 2..30]' = 2 - X[j]")
    assert pytest.approx(6) == pv.analyze(model).R0


@pytest.mark.parametrize("features", [STAYS[1], LAGS[1], LAGS[4]])
def test_the_code_does_not_grow_with_the_strata(features):
    assert lines_of_code(ages(96, **features)) < 1.05 * lines_of_code(ages(32, **features))


@pytest.mark.parametrize(
    "features", [STAYS[0] | {"more": "R[a] -> S[a, town] after gamma(shape=3, mean=2)"}, LAGS[0], LAGS[4], KERNELS[0]]
)
def test_runs_of_the_loops_give_the_threshold_of_collocation(features):
    model = ages(4, **features)
    by_runs, collocated = Invasion(model, by_runs=True), Invasion(model, by_runs=False)
    assert by_runs.linear.system.stratified
    assert pytest.approx(collocated.R0, rel=1e-5) == by_runs.R0


@pytest.mark.parametrize("count", [2, 30])
def test_a_named_quantity_keeps_its_lag_in_a_model_with_strata(count):
    """While the lags read the constant history, each state falls in a straight line."""
    text = f"index k = 1..{count}\nstate x[k] = 1, y = 1\nf[j in k] = 2*x[j]\ng = 3*y\n"
    found = pv.simulate(pv.parse(text + "x[j]' = -f[j](t - 1)\ny' = -delayed(g, fixed(1))"), times=[0.25])
    assert (found["x[2]"][0], found["y"][0]) == pytest.approx((0.5, 0.25))


@pytest.mark.parametrize("features", [LAGS[2], KERNELS[0]])
def test_lanes_agree_with_single_runs(features):
    model, lags = ages(4, **features), np.linspace(0.05, 0.3, 5)
    compact, times = compact_of(model), np.array([1.5])
    system, values = lower(choose_layout(compact)), run_values(compact, resolve(compact, {"tau": lags}))
    paths = Batch(system, values, len(lags), 1.5, 1e-9, times, width=4).finish().paths
    for k in (0, 4):
        single = run(system, run_values(compact, values_of(model.with_values(tau=lags[k]))), times, 1e-9)
        np.testing.assert_allclose(paths[k], single, rtol=1e-7)


def test_measures_may_read_the_past_of_loops():
    model = ages(4, **STAYS[0])
    measures = ["final(I[1,town](t - 0.5))", "total(delayed(sum(I), gamma(shape=2, mean=0.2)))", "total(sum(I))"]
    measures += ["final(delayed(sum(I), gamma(shape=2, mean=0.2)))", "final(delayed(sum(I), exponential(mean=0.1)))"]
    found = pv.sweep(model, {"p": [0.5]}, measure=measures, until=1.5, rtol=1e-9)
    lagged, averaged, whole, second, first = (float(found[measure][0]) for measure in measures)
    assert lagged == pytest.approx(pv.simulate(model, times=[1.0], rtol=1e-9)["I[1,town]"][0], rel=1e-6)
    assert whole - averaged == pytest.approx(0.1 * (first + second - 2 * 0.08), rel=1e-6)  # what the chain still holds


def test_the_effective_R_of_lags_that_differ_by_stratum(monkeypatch):
    monkeypatch.setattr(lowering, "FEWEST_IN_LOOPS", 0)
    looped = pv.outlook(ages(2, **LAGS[1]), until=1.5)
    monkeypatch.setattr(lowering, "FEWEST_IN_LOOPS", 1000)
    assert looped.R_after == pytest.approx(pv.outlook(ages(2, **LAGS[1], more="\n"), until=1.5).R_after, rel=1e-6)


@pytest.mark.parametrize(
    "past", ["force[a](t - wait[a])", "delayed(N[a], gamma(shape=2, mean=tau))", "delayed(N[a], uniform(lo=0, hi=tau))"]
)
def test_a_run_of_loops_gives_named_quantities_that_read_the_past(past, monkeypatch):
    def seen(fewest_in_loops):
        monkeypatch.setattr(lowering, "FEWEST_IN_LOOPS", fewest_in_loops)
        found = pv.simulate(ages(more=f"seen[a in age] = S[a, town]*{past}"), times=[0.1, 1.1], rtol=1e-9)
        return found["seen[1]"]

    np.testing.assert_allclose(seen(0), seen(1000), rtol=1e-6)


def test_a_deep_trough_keeps_its_relative_accuracy_in_stages_and_chains():
    features = STAYS[0] | {"force": "delayed(force[a](t - tau), gamma(shape=2, mean=tau))"}
    model = ages(**features, season="if(t < 40, 1e-200, 1)").with_values(tau=0.05)
    looped, written = both_ways(model, np.array([40.0, 42.0]))
    infected = [list(model.states).index(name) for name in model.infected]
    assert 0 < written[:, infected].max() < 1e-60
    np.testing.assert_allclose(looped[:, infected], written[:, infected], rtol=1e-5)
