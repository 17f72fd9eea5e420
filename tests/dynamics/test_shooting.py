"""Shooting against collocation, against long runs, and against models whose answer is that of a simpler one."""

import math

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.dynamics.bifurcate import BranchTracer
from pulsevax.analysis.dynamics.orbit import by_collocation
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.seeds import CollocationBranches
from pulsevax.analysis.dynamics.select import period_map_for_branches, period_map_for_orbit
from pulsevax.analysis.dynamics.shooting.fixed_point import FINEST, Derivatives
from pulsevax.analysis.dynamics.shooting.linearisation import KrylovLinearisation
from pulsevax.analysis.dynamics.shooting.search import centre

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SEIR = """\
parameter N = 1e7, mu = 0.03, sigma = 365/8, gamma = 365/7, beta = 780, p = 0.745
state S = 0.065*N, E = 3e-4*N, I = 3e-4*N, R = N - S - E - I
infected E, I
-> S: mu*N
S -> E: beta*S*I/N
E -> I: sigma*E
I -> R: gamma*I
S, E, I, R ->: mu per capita
pulse campaign every 3:
    S -> R: p*S
"""
FIXED_STAY = SEIR.replace("E -> I: sigma*E", "E -> I after 1/sigma")
# Groups that mix at random, and so add up to the model above.
GROUPS = """\
index group = 1..10
parameter N = 1e7, mu = 0.03, sigma = 365/8, gamma = 365/7, beta = 780, p = 0.745
parameter size[g in group] = N*g/55
state S[g in group] = 0.065*size[g], E[g in group] = 3e-4*size[g], I[g in group] = 3e-4*size[g]
state R[g in group] = size[g] - S[g] - E[g] - I[g]
infected E, I
-> S[g]: mu*size[g]
S[g] -> E[g]: beta*S[g]*sum(I)/N
E -> I: sigma per capita
I -> R: gamma per capita
S, E, I, R ->: mu per capita
pulse campaign every 3:
    S[g] -> R[g]: p*S[g]
"""
SCHOOL_TERMS = """\
parameter mu = 0.02, beta = 1000, amp = 0.25
state S = 0.06, E = 1e-3, I = 1e-3
infected E, I
period 1
day = 365*mod(t, 1)
school = (7 <= day < 100) or (115 <= day < 199) or (252 <= day < 300) or (308 <= day < 356)
term = if(school, 1 + amp, 1 - amp)
S' = mu - mu*S - beta*term*S*I
E' = beta*term*S*I - (365/8 + mu)*E
I' = 365/8*E - (365/5 + mu)*I
"""
RANGE = (0.7345, 0.77)  # of p: it holds the threshold and the first period doubling


def points(result):
    return [(point.kind, point.value) for point in result.points]


def near(result, error):
    return [(kind, pytest.approx(value, abs=error)) for kind, value in points(result)]


@pytest.fixture(scope="module")
def collocated():
    reduced = ReducedSystem(pv.parse(SEIR), "p")
    return BranchTracer(reduced, "p", CollocationBranches(reduced, "p", *RANGE)).result()


@pytest.mark.parametrize("text", [SEIR, GROUPS], ids=["dense", "in a subspace"])
def test_shooting_finds_the_bifurcations_that_collocation_does(text, collocated):
    assert period_map_for_branches(ReducedSystem(pv.parse(text), "p", loops=True), "p", *RANGE)
    result = pv.bifurcate(pv.parse(text), "p", between=RANGE)
    assert [kind for kind, _ in points(collocated)] == ["period doubling", "transcritical"]
    first = [(p.kind, p.value) for p in result.points if result.branches[p.branch].multiple == 1]
    assert first == near(collocated, 1e-7)


def test_strata_with_a_fixed_stay_bifurcate_where_their_sum_does():
    groups = pv.parse(GROUPS.replace("E -> I: sigma per capita", "E -> I after 1/sigma"))
    parts, whole = (pv.bifurcate(model, "p", between=(0.7266, 0.752)) for model in (groups, pv.parse(FIXED_STAY)))
    assert {"period doubling", "transcritical"} <= {kind for kind, _ in points(whole)}
    assert points(parts) == near(whole, 2e-7)
    assert not [warning for warning in parts.warnings if "could not" in warning or "no point" in warning]


@pytest.mark.parametrize("latency", ["E -> I: sigma per capita", "E -> I after 1/sigma"])
def test_replayed_steps_give_the_derivative_of_far_finer_runs(latency):
    model = pv.parse(GROUPS.replace("E -> I: sigma per capita", latency))
    period_map = period_map_for_branches(ReducedSystem(model, "p", loops=True), "p", *RANGE)
    tail = period_map.run(np.array([0.735]), None, np.arange(20.0, 40.0), 1e-6)[0]
    cycle = centre(period_map, 0.735, tail)
    equations, point = cycle.equations, cycle.point
    assert np.abs(equations.residual(point, 1e-11)).max() < 1e-6
    assert equations.steps_near(point, equations.rough)
    directions = np.random.default_rng(1).uniform(-1, 1, (3, equations.size))
    fine = np.array(Derivatives(equations, point, FINEST).along(directions))
    for accuracy, error in ((equations.rough, 3e-4), (equations.sharp, 1e-6)):
        replayed = np.array(Derivatives(equations, point, accuracy).along(directions))
        assert np.abs(replayed - fine).max() < error * np.abs(fine).max()


def test_an_orbit_of_many_strata_adds_up_to_that_of_one():
    parts, whole = pv.orbit(pv.parse(GROUPS)), pv.orbit(pv.parse(SEIR))
    assert parts.period == whole.period == 3
    for statistic in ("state", "minimum", "mean", "maximum"):
        for name, value in getattr(whole, statistic).items():
            assert getattr(parts, statistic)[f"{name}[4]"] == pytest.approx(value * 4 / 55, rel=1e-8)
    assert len(parts.multipliers) == 40
    assert all(min(abs(value - other) for other in parts.multipliers) < 1e-7 for value in whole.multipliers)
    assert parts.to_pandas()["S[4]"].loc[0].tolist() == pytest.approx(parts.state["S[4]"] * np.array([1, 0.255]))


def test_a_short_stay_is_forgotten_as_collocation_confirms():
    model = pv.parse(FIXED_STAY).with_values(p=0.735)
    assert period_map_for_orbit(ReducedSystem(model)).healing
    shot, collocated = pv.orbit(model), by_collocation(ReducedSystem(model))
    assert shot.state == pytest.approx(collocated.state, rel=1e-7)
    assert shot.minimum == pytest.approx(collocated.minimum, rel=1e-7)
    assert shot.multipliers[:3] == pytest.approx(collocated.multipliers[:3], abs=1e-5)


def test_the_three_year_cycle_of_measles_is_on_the_diagram():
    model = pv.parse(SCHOOL_TERMS)
    cycle = pv.orbit(model.with_values(S=0.08, E=1e-6, I=1e-6))
    assert cycle.period == 3
    result = pv.bifurcate(model, "amp", between=(0.2, 0.3))
    peaks = [
        np.interp(0.25, branch.values[k : k + 2][order], branch.maximum["I"][k : k + 2][order])
        for branch in result.branches
        for k in np.flatnonzero(branch.stable[1:] & (np.diff(np.sign(branch.values - 0.25)) != 0))
        for order in [np.argsort(branch.values[k : k + 2])]
        if branch.multiple == 3
    ]
    assert pytest.approx(cycle.maximum["I"], rel=1e-2) in peaks


def test_a_growing_population_has_the_orbit_of_its_shares():
    growing = SEIR.replace("-> S: mu*N", "P = S + E + I + R\n-> S: 0.03*P").replace("I/N", "I/P")
    found, shares = pv.orbit(pv.parse(growing).with_values(mu=0.01)), pv.orbit(pv.parse(SEIR))
    assert found.state == pytest.approx(shares.state, rel=1e-8)
    assert any("shares" in warning for warning in found.warnings)


def test_a_subspace_corrects_a_guide_that_is_out_of_date():
    size = 60
    frame = np.eye(size) + np.cos(np.outer(np.arange(size), np.arange(size) ** 1.5)) / (2 * math.sqrt(size))
    earlier = None
    for leading in (-0.8, -1.3):
        matrix = frame @ np.diag([leading, 0.9, *np.linspace(0, 0.3, size - 2)]) @ np.linalg.inv(frame)
        earlier = KrylovLinearisation(lambda rows, matrix=matrix: (rows, rows @ matrix.T), size, False, earlier)
        assert sorted(earlier.modes(1e-8, leading=2)[0].real) == pytest.approx([leading, 0.9], abs=1e-6)


def _linear_map(matrix, runs):
    def derivative(directions):
        runs.extend(directions)
        return directions, directions @ matrix.T

    return derivative


def _chains_beside(multiplier):
    """Eight chains of 16 ages, which all have the multiplier 0.52, and one more mode that feeds them."""
    ages = sum(0.52 * 0.6**k / math.factorial(k) * np.eye(16, k=-k) for k in range(16))
    matrix = np.zeros((129, 129))
    matrix[1:, 1:], matrix[:, 0] = np.kron(np.eye(8), ages), 0.1
    matrix[0, 0] = multiplier
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=matrix.shape))[0]
    return turn @ matrix @ turn.T


@pytest.mark.parametrize(("before", "after"), [(-0.4, -1.1), (-0.8, -1.1), (0.85, 1.1), (0.95, 1.05)])
def test_a_mode_that_leaves_the_circle_is_seen_beside_a_crowd(before, after):
    earlier, runs = KrylovLinearisation(_linear_map(_chains_beside(before), []), 129, False), []
    assert np.abs(earlier.modes(1e-3)[0]).max() < 1
    values = KrylovLinearisation(_linear_map(_chains_beside(after), runs), 129, False, earlier).modes(1e-3)[0]
    assert values[np.abs(values) > 1] == pytest.approx([after], abs=0.02)


@pytest.mark.parametrize("multiplier", [-1.00002, 0.99998])
def test_a_few_precise_runs_sharpen_a_rough_multiplier(multiplier):
    matrix, runs = _chains_beside(multiplier), []
    noise = 1e-4 * np.random.default_rng(2).normal(size=matrix.shape)
    rough = KrylovLinearisation(_linear_map(matrix + noise, []), 129, False)
    assert abs(rough.modes(1e-3)[0][0] - multiplier) > 5e-6
    assert rough.sharpened(_linear_map(matrix, runs), 1e-6, 0.04)[0] == pytest.approx(multiplier, abs=2e-6)
    assert len(runs) <= 5


def test_a_stable_doubled_cycle_is_followed_from_its_start_in_a_narrow_range_at_the_limit_of_work(monkeypatch):
    monkeypatch.setattr("pulsevax.analysis.dynamics.shooting.branches.MOST_WORK", 1)
    model = pv.parse(SEIR.replace("E -> I: sigma*E", "E -> I after gamma(shape=2.5, mean=1/sigma)"))
    diagram = pv.bifurcate(model, "p", between=(0.727, 0.735))
    (doubling,) = (point for point in diagram.points if diagram.branches[point.branch].multiple <= 2)
    (doubled,) = (branch for branch in diagram.branches if branch.multiple == 2)
    assert doubled.stable.all()
    assert doubled.values[[0, -1]] == pytest.approx([doubling.value, 0.727], abs=1e-6)


def test_a_narrow_window_of_three_periods_is_found_with_a_general_stay_and_agrees_with_orbit(monkeypatch):
    monkeypatch.setattr("pulsevax.analysis.dynamics.shooting.branches.MOST_WORK", 1)
    model = pv.parse(SEIR.replace("E -> I: sigma*E", "E -> I after gamma(shape=2.5, mean=1/sigma)"))
    branches = pv.bifurcate(model, "p", between=(0.6, 0.7)).branches
    (branch,) = (b for b in branches if b.multiple == 3 and b.values.min() < 0.644 < b.values.max())
    k = np.argmin(np.abs(branch.values - 0.644))
    cycle = pv.orbit(model.with_values(p=branch.values[k]))
    assert (cycle.period, branch.stable[k]) == (9, True)
    for measure in ("minimum", "mean", "maximum"):
        on_branch = {name: values[k] for name, values in getattr(branch, measure).items()}
        assert on_branch == pytest.approx(getattr(cycle, measure), rel=1e-6, abs=0)
