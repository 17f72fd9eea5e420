"""The sparse Jacobian and its factors, and stiff runs of many states."""

import numpy as np
import pytest
from scipy.linalg import expm

import pulsevax as pv
from pulsevax.engine.jacobian import Jacobian
from pulsevax.engine.loop import Integrator
from pulsevax.engine.run import Batch, Run
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Param, State, Time
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import compact_of, values_of
from pulsevax.model.system import run_values
from pulsevax.numerics.elimination import plan_elimination

EXCHANGE = """
index a = 0..{last}
state x[a] = 1, y[a] = 0.5
x[i] -> y[i]: 1e8*x[i]
y[i] -> x[i]: 1e8*y[i]
y[i] ->: 0.01*y[i]
"""
VECTORS = """
index age = 0..{last}
index place = 1..3
parameter fast = 1e9, C[a in age, b in age] = exp(-abs(a - b)/3)*(1 + a/20)
state S[age, place] = 900, I[a in age, q in place] = q + a, R[age, place] = 50
infected I
N[a in age] = sum(S[a, q] + I[a, q] + R[a, q] for q in place)
bitten[q in place] = sum(I[a, q] for a in age)/sum(S[a, q] + I[a, q] + R[a, q] for a in age)
mixing[a in age] = sum(C[a, b]*sum(I[b, q] for q in place)/N[b] for b in age)
S[a, q] -> I[a, q]: S[a, q]*((0.2 + 0.1*cos(t))*mixing[a] + {vector})
I -> R: 1 per capita
R -> S: 0.3 per capita
S[a, q] -> S[a+1, q]: 0.1*S[a, q]
pulse campaign every 2:
    S[a in 0..2, q] -> R[a, q]: 0.5*S[a, q]
"""
FAST = "state V[place] = 0\nV[q]' = fast*(bitten[q] - V[q])"


def vectors(ages=8, vector="V[q]", more=FAST):
    return pv.parse(VECTORS.format(last=ages - 1, vector=vector) + more)


def prepared(model, flat=False):
    definition = compact_of(model).flat if flat else choose_layout(compact_of(model))
    return lower(definition), run_values(definition, values_of(model))


@pytest.mark.parametrize("flat", [False, True])
def test_the_jacobian_agrees_with_differences(flat):
    system, values = prepared(vectors(more=FAST.replace("fast*", "V[q]*")), flat)
    count = len(system.labels)
    state = np.random.default_rng(1).uniform(1, 2, count)

    def evaluated(roots, y):
        def leaf(node):
            if isinstance(node, State):
                rows = y[system.places([node.name])]
                return rows[:, None] if len(rows) > 1 else rows[0]
            return 0.7 if isinstance(node, Time) else values[node]

        return np.concatenate([np.ravel(value) for value in Formulas(roots)(leaf)])

    jacobian = Jacobian(system)
    entries, matrix = jacobian.entries, np.zeros((jacobian.size, jacobian.size))
    slopes = evaluated(list(jacobian.slopes), state)
    np.add.at(matrix, (entries.rows, entries.columns), slopes[entries.factors].prod(axis=1))
    sums = np.linalg.solve(np.eye(jacobian.size - count) - matrix[count:, count:], matrix[count:, :count])
    steps = 1e-5 * np.eye(count)
    truth = [(evaluated(system.rates, state + d) - evaluated(system.rates, state - d)) / 2e-5 for d in steps]
    assert jacobian.size > count
    np.testing.assert_allclose(matrix[:count, :count] + matrix[:count, count:] @ sums, np.transpose(truth), atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_the_plan_has_every_entry_that_elimination_fills(seed):
    random, size = np.random.default_rng(seed), 40
    rows, columns = random.integers(size, size=(2, 20 * seed))
    plan = plan_elimination(size, rows, columns)
    filled = np.eye(size, dtype=bool)
    planned = filled.copy()
    filled[plan.rank[rows], plan.rank[columns]] = planned[plan.rows, plan.columns] = True
    for k in range(size):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    assert sorted(plan.rank) == list(range(size))
    assert (planned >= filled).all()


def test_an_arrow_is_eliminated_without_fill():
    others, hub = np.arange(1, 500), np.zeros(499, dtype=int)
    assert len(plan_elimination(500, np.append(others, hub), np.append(hub, others)).rows) == 2 * 499


@pytest.mark.parametrize("strata", [13, 1000])
def test_a_fast_exchange_in_many_strata(strata):
    run = pv.simulate(pv.parse(EXCHANGE.format(last=strata - 1)), times=[50])
    assert run[f"x[{strata - 1}]"][0] == pytest.approx(0.75 * np.exp(-0.25), rel=1e-7)
    assert run.steps < 1000


def test_fast_vectors_over_ages_and_places_are_their_limit():
    times = [1.5, 4, 9]
    run, limit = pv.simulate(vectors(), times=times), pv.simulate(vectors(8, "bitten[q]", ""), times=times, rtol=1e-11)
    for name, column in limit.states.items():
        np.testing.assert_allclose(run[name], column, rtol=1e-7)
    assert run.steps < 5000


def test_stiff_strata_in_lanes_with_a_lag():
    lagged = "\nR[a, q] ->: 0.01*I[a, q](t - 0.5)"
    system, values = prepared(vectors(4, more=FAST + lagged))
    batch = Batch(system, values | {Param("fast"): np.array([1e9, 3, 1e10])}, 3, 5, 1e-8, np.array([5.0]), width=2)
    limit = pv.simulate(vectors(4, "bitten[q]", lagged), times=[5], rtol=1e-11)
    truth = [column[0] for column in limit.states.values()]
    np.testing.assert_allclose(batch.finish().paths[::2, 0, : len(truth)], [truth] * 2, rtol=1e-7)
    assert batch.done.all()


def test_a_stiff_dense_matrix():
    size = 30
    moves = 1e6 * np.exp(-np.abs(np.arange(size)[:, None] - 2 * np.arange(size)) / 4)
    text = f"""
    index p = 0..{size - 1}
    parameter M[a in p, b in p] = 1e6*exp(-abs(a - 2*b)/4)
    state x[p] = 1
    x[a]' = sum(M[a, b]*x[b] for b in p) - (sum(M[b, a] for b in p) + a/100)*x[a]
    """
    run = pv.simulate(pv.parse(text.replace("\n    ", "\n")), times=[10])
    truth = expm(10 * (moves - np.diag(moves.sum(axis=0) + np.arange(size) / 100))).sum(axis=1)
    np.testing.assert_allclose([column[0] for column in run.states.values()], truth, rtol=1e-6)
    assert run.steps < 2000


def test_a_long_stiff_chain_that_is_written_out():
    rates = 10.0 ** (np.arange(60) % 9)
    lines = [f"state x{k} = 1\nx{k} -> x{(k + 1) % 60}: {rate}*x{k}" for k, rate in enumerate(rates)]
    run = pv.simulate(pv.parse("\n".join(lines)), times=[3])
    truth = expm(3 * (np.roll(np.diag(rates), 1, axis=0) - np.diag(rates))).sum(axis=1)
    np.testing.assert_allclose([column[0] for column in run.states.values()], truth, rtol=1e-6)


def test_a_front_of_tiny_states_does_not_hide_stiffness():
    text = EXCHANGE.format(last=99).replace("x[a] = 1, y[a] = 0.5", "x[i in a] = if(i == 0, 1, 0), y[a] = 0")
    run = pv.simulate(pv.parse(text + "x[i] -> x[i+1]: x[i]"), times=[2])
    assert run["x[1]"][0] == pytest.approx(0.5 * np.exp(-1.01), rel=1e-6)
    assert run.steps < 10_000


def test_a_run_returns_to_the_explicit_method_when_that_is_cheaper():
    text = "state x = 1, u = 1, v = 0\nw = if(t < 1, 0, 5e4)\nx' = 40*(5e4 - w)*(1 - x) + 1e-3\nu' = w*v\nv' = -w*u"
    run = Run(*prepared(pv.parse(text)), 1.02, 1e-10, np.array([0.5, 1.02]))
    methods = [run.program.implicit for _ in iter(lambda: run.advance(50), True)]
    assert any(methods)
    assert not methods[-1]
    assert run.rows[1, 2] == pytest.approx(np.cos(1000), abs=1e-6)


def test_a_run_that_may_end_early_is_not_handed_over_until_it_has_gone_on():
    run = Run(*prepared(pv.parse("state x = 1\nx' = 1e3*(1 - x) + 1")), 1e9, 1e-8)
    run.may_end_at(1)
    run.advance(10_000)
    assert not run.program.implicit
    assert run.finish().program.implicit
    assert run.state[0] == pytest.approx(1.001, rel=1e-9)


def test_the_code_of_the_implicit_method_does_not_grow_with_the_strata():
    def length(ages):
        system = prepared(vectors(ages))[0]
        return len(str(Integrator(system, 1, 0, (), implicit=True).lanes.code).splitlines())

    assert length(64) < 1.1 * length(16)


@pytest.mark.parametrize("stay", ["0.7", "gamma(shape=3, mean=0.7)", "lognormal(mean=0.7, sd=0.3)"])
def test_stiff_strata_with_a_stay(stay):
    more = f"\nstate E[age, place] = 0\nR -> E: 0.5 per capita\nE -> S after {stay}\nE[a, q] ->: {{}}*E[a, q]"
    run = pv.simulate(vectors(4, more=FAST + more.format("V[q]")), times=[3])
    limit = pv.simulate(vectors(4, "bitten[q]", more.format("bitten[q]")), times=[3], rtol=1e-10)
    for name, column in limit.states.items():
        np.testing.assert_allclose(run[name], column, rtol=1e-6)
    assert run.steps < 10_000


def test_a_large_run_makes_room_for_its_steps_and_its_past_as_it_goes():
    text = "index a = 1..{}\nstate x[a] = 1\nx[i]' = -x[i](t - 1) + sin(9*t)"
    large, small = (Run(*prepared(pv.parse(text.format(n))), 3, 1e-9, every_step=True) for n in (3000, 1))
    room = len(large.output)
    assert room < 100 < len(large.finish().rows)
    assert large.state == pytest.approx(small.finish().state[0], rel=1e-7)
    assert (np.diff(large.rows[:, 0]) > 0).all()
