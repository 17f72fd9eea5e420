"""Cycles of pulses at a level and of rates that switch, against closed forms and SciPy's return maps."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pulsevax as pv

# x rises at the speed y, so the time to the level moves with y. Between pulses y decays as exp(-k x), and at them it
# follows the logistic map. From just before one pulse to the next, y -> r y (1 - y) with r = a exp(-k).
LOGISTIC = """
parameter a = 2.5, k = 0.1
state x = 0, y = 0.5
x' = y
y' = -k*y^2
pulse reset when x >= 1:
    x = 0
    y = a*y*(1 - y)
"""
CONTROLLED = """
parameter mu = 0.1, beta = 0.8, H = 0.1, p = 0.3, D = 0, G = 0, L = 0.099, e = 0
state S = 0.8, I = 0.02
infected I
S' = mu - beta*(1 + e*cos(2*pi*t/6.5))*S*I - mu*S
I' = beta*(1 + e*cos(2*pi*t/6.5))*S*I - 0.3*I
pulse control when I >= H after D rearm when I < L at most every G:
    S = (1 - p)*S
    I = 0.6*I
"""
SWITCHED = """
parameter H = 0.18, f = 0.4
state S = 0.8, I = 0.02
infected I
force = 0.8*if(I > H, 1 - f, 1)*I
S' = 0.1 - force*S - 0.1*S
I' = force*S - 0.3*I
"""
VACCINATED = """
parameter Sv = 14, p = 0.4 in [0, 1]
state S = 10, I = 1
infected I
S' = 2.5 - 0.015*S*I - 0.08*S
I' = 0.015*S*I - 0.38*I
pulse v when S >= Sv:
    S = (1 - p)*S
    I = 0.9*I
"""
logistic, controlled, switched, vaccinated = map(pv.parse, (LOGISTIC, CONTROLLED, SWITCHED, VACCINATED))
GAIN = math.exp(0.1)


def flow(rates, t, y, until, event=None):
    """The time and the state at the end of a SciPy run, which stops where `event` rises through 0."""
    if event:
        event.terminal, event.direction = True, 1
    run = solve_ivp(rates, (t, until), y, "DOP853", events=event, rtol=1e-12, atol=1e-14)
    return run.t[-1], run.y[:, -1]


def jacobian(function, x, step=1e-5):
    return np.transpose([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))])


def sir(e=0.0):
    def rates(t, y):
        new = 0.8 * (1 + e * math.cos(2 * math.pi * t / 6.5)) * y[0] * y[1]
        return 0.1 - new - 0.1 * y[0], new - 0.3 * y[1]

    return rates


def time_to_level(y):
    """For LOGISTIC, from a pulse to the next one, before which the state is y."""
    return (GAIN - 1) / (0.1 * y * GAIN)


def test_cycles_of_order_one_and_two_are_those_of_the_logistic_map():
    one = pv.orbit(logistic.with_values(a=2.5 * GAIN))
    assert (one.state["y"], one.period) == pytest.approx((0.6, time_to_level(0.6)), rel=1e-9)
    assert one.multipliers == pytest.approx((1, -0.5), abs=1e-7)
    assert one.mean["y"] == pytest.approx(1 / one.period, rel=1e-9)
    assert (one.minimum["x"], one.maximum["y"]) == pytest.approx((0, 0.6 * GAIN), abs=1e-9)
    r = 3.2
    two, pair = pv.orbit(logistic.with_values(a=r * GAIN)), np.roots([r * r, -r * (r + 1), r + 1])
    assert two.period == pytest.approx(time_to_level(pair).sum(), rel=1e-9)
    assert two.multipliers == pytest.approx((1, 4 + 2 * r - r * r), abs=1e-7)
    assert (np.diff(two.to_pandas().index) == 0).sum() == 2


def test_period_doublings_are_those_of_the_logistic_map():
    diagram = pv.bifurcate(logistic, "a", between=(2.8 * GAIN, 3.5 * GAIN))
    assert [point.kind for point in diagram.points] == ["period doubling"] * 2
    assert [point.value / GAIN for point in diagram.points] == pytest.approx([3, 1 + math.sqrt(6)], rel=1e-7)
    assert sorted(branch.multiple for branch in diagram.branches) == [1, 2, 4]


def test_chaos_has_the_exponent_of_the_map_over_the_time_between_pulses():
    y = [0.3]
    for _ in range(20_000):
        y.append(3.8 * y[-1] * (1 - y[-1]))
    exponent = np.log(np.abs(3.8 * (1 - 2 * np.array(y)))).sum() / time_to_level(np.array(y)).sum()
    found = pv.orbit(logistic.with_values(a=3.8 * GAIN))
    assert found.kind == "chaotic"
    assert found.lyapunov_exponent == pytest.approx(exponent, abs=4 * found.error)
    assert found.error < 0.1 * exponent


@pytest.mark.parametrize("delay", [0, 1])
def test_a_pulse_at_a_level_of_infection_matches_a_return_map(delay):
    def lap(S):
        t, y = flow(sir(), 0, [S[0], 0.1], delay) if delay else (0, np.array([S[0], 0.1]))
        return flow(sir(), t, y * [0.7, 0.6], 100, lambda t, y: y[1] - 0.1)

    found = pv.orbit(controlled.with_values(D=delay))
    S = np.array([found.state["S"]])
    period, end = lap(S)
    assert (found.period, S[0]) == pytest.approx((period, end[0]), rel=1e-9)
    assert found.multipliers == pytest.approx((1, jacobian(lambda S: lap(S)[1][:1], S)[0, 0]), abs=1e-6)


def test_a_gap_that_puts_firings_off_sets_the_period():
    def lap(y):
        return flow(sir(), 0, y * [0.7, 0.6], 6.8)[1]

    model = controlled.with_values(G=6.8)
    found, y = pv.orbit(model), np.array([0.5, 0.1])
    for _ in range(40):
        y = lap(y)
    assert found.period == pytest.approx(6.8, rel=1e-10)
    assert found.maximum["I"] == pytest.approx(y[1], rel=1e-7)
    assert np.sort_complex(found.multipliers[1:]) == pytest.approx(
        np.sort_complex(np.linalg.eigvals(jacobian(lap, y))), abs=1e-6
    )
    assert np.diff(pv.simulate(model, 200).pulses["control"])[-1] == pytest.approx(6.8)


def test_a_season_locks_the_pulses():
    def lap(y):
        t, y = flow(sir(0.2), 0, y, 6.5, lambda t, y: y[1] - 0.1)
        return flow(sir(0.2), t, y * [0.7, 0.6], 6.5)[1]

    found = pv.orbit(controlled.with_values(e=0.2))
    y = np.array(list(found.state.values()))
    assert found.period == 6.5
    assert lap(y) == pytest.approx(y, rel=1e-8)
    assert np.sort_complex(found.multipliers) == pytest.approx(
        np.sort_complex(np.linalg.eigvals(jacobian(lap, y))), abs=1e-6
    )


@pytest.mark.parametrize(("values", "warns"), [({"H": 0.6}, False), ({"L": 0.01}, True)])
def test_a_pulse_that_falls_silent_leaves_the_equilibrium(values, warns):
    found = pv.orbit(controlled.with_values(values))
    assert (found.kind, found.stable) == ("equilibrium", True)
    assert (found.state["S"], found.state["I"]) == pytest.approx((0.375, 0.625 / 3))
    assert any("holds all the time" in warning for warning in found.warnings) == warns


def test_timed_pulses_stages_and_a_conserved_total_agree_with_a_long_run():
    model = pv.parse(
        "state S = 800, I = 20, R = 180\ninfected I\n-> S: 0.1*(S + I + R)\nS -> I: 0.0008*S*I\n"
        "I -> R after gamma(shape=2, mean=5)\n"
        "R -> S: 0.05*R\nS, I, R ->: 0.1 per capita\npulse routine every 5.5:\n  S -> R: 0.3*S\n"
        "pulse response when I > 100:\n  S -> R: 0.3*S\n  I -> R: 0.4*I"
    )
    found = pv.orbit(model)
    run = pv.simulate(model, times=found.period * (60 + np.arange(12)), rtol=1e-10)
    assert [run[name][-1] for name in "SIR"] == pytest.approx([found.state[name] for name in "SIR"], rel=1e-6)
    assert sum(found.mean.values()) == pytest.approx(1000, rel=1e-9)


def test_a_jump_in_the_rates_enters_the_multiplier():
    """In the plane it is exp(integral of the divergence), times the ratio of the speeds across each level."""
    found = pv.orbit(pv.parse("state x = 1, v = 0\nx' = v\nv' = -x - 0.2*v + if(v > 0.1, 1, 0)"))
    x = found.state["x"]
    t, (top, _) = flow(lambda t, y: (y[1], 1 - y[0] - 0.2 * y[1]), 0, [x, 0.1 + 1e-14], 9, lambda t, y: 0.1 - y[1])
    t, (back, _) = flow(lambda t, y: (y[1], -y[0] - 0.2 * y[1]), t, [top, 0.1 - 1e-14], 9, lambda t, y: y[1] - 0.1)
    assert (found.period, x) == pytest.approx((t, back), rel=1e-9)
    jumps = (0.98 - x) / (-0.02 - x) * (-0.02 - top) / (0.98 - top)
    assert found.multipliers == pytest.approx((1, math.exp(-0.2 * t) * jumps), abs=1e-7)
    assert not found.warnings


def test_a_flag_that_pulses_set_is_no_coordinate():
    """A thermostat between 1 and 2: x rises as 3 - 2 exp(-t), and falls as 2 exp(-t)."""
    text = "state x = 1.5, m = 1\nx' = if(m == 1, 3, 0) - x\npulse a when x > 2: m = 0\npulse b when x < 1: m = 1"
    assert pv.orbit(pv.parse(text)).period == pytest.approx(2 * math.log(2), rel=1e-9)


def test_sliding_ends_at_a_pseudo_equilibrium():
    found = pv.orbit(switched)  # on the level, S' = 0.1 - 0.3 H - 0.1 S
    assert (found.state["S"], found.state["I"], *found.eigenvalues) == pytest.approx((0.46, 0.18, -0.1))
    assert any("slide" in warning for warning in found.warnings)
    assert pv.orbit(switched.with_values(H=0.22)).state["I"] == pytest.approx(0.625 / 3)  # after sliding for a while


def test_branches_of_a_switch_end_at_its_level():
    endemic = [b for b in pv.bifurcate(switched, "H", between=(0.1, 0.25)).branches if not b.infection_free]
    ends = sorted((branch.values.min(), branch.values.max()) for branch in endemic)
    np.testing.assert_allclose(ends, [(0.1, 0.125), (0.125, 0.625 / 3), (0.625 / 3, 0.25)], atol=1e-5)
    for branch in endemic:
        np.testing.assert_allclose(branch.state["I"], branch.values.clip(0.125, 0.625 / 3), rtol=1e-7)
    with pytest.raises(pv.InputError, match="two parameters"):
        pv.bifurcate(switched, "H", between=(0.1, 0.25), against=("f", 0.1, 0.5))


def closed_form(Sv, p):
    """The period of VACCINATED without infection, and R0."""
    period = math.log((31.25 - (1 - p) * Sv) / (31.25 - Sv)) / 0.08
    return period, 0.015 * (31.25 * period - p * Sv / 0.08) / (0.38 * period - math.log(0.9))


@pytest.mark.parametrize(("Sv", "p"), [(14, 0.4), (28, 1), (28, 1e-4)])
def test_the_threshold_is_exact_on_the_cycle_that_the_pulses_make(Sv, p):
    found, (period, R0) = pv.analyze(vaccinated.with_values(Sv=Sv, p=p)), closed_form(Sv, p)
    assert not found.estimate
    assert found.period == pytest.approx(period, rel=1e-8)
    assert abs(found.R0 - R0) <= found.R0_error < 1e-6 * R0


def test_the_threshold_is_where_the_endemic_cycles_branch_off():
    (point,) = pv.bifurcate(vaccinated, "Sv", between=(29.4, 29.8)).points
    assert point.kind == "transcritical"
    assert point.value == pytest.approx(brentq(lambda Sv: closed_form(Sv, 0.4)[1] - 1, 29, 30), rel=1e-8)


def test_a_search_over_coverage_passes_pulses_that_crowd_together():
    found = pv.critical(vaccinated.with_values(Sv=28), "p")
    roots = [brentq(lambda p: closed_form(28, p)[1] - 1, *ends) for ends in ((0.01, 0.1), (0.1, 0.5))]
    assert found.crossings == pytest.approx(roots, rel=1e-7)
    assert found.safe_ranges[0][0] == 0
    assert not found.estimate


def test_a_level_of_the_share_that_is_susceptible_counts_in_the_threshold():
    """The infected are in N, but the pulse does not wait for them. S rises to 0.4 as 1 - 0.8 exp(-0.1 t)."""
    found = pv.analyze(
        pv.parse(
            "state S = 0.3, I = 0.01, R = 0.69\ninfected I\nN = S + I + R\n-> S: 0.1*N\nS -> I: 3*S*I/N\n"
            "I -> R: 0.9*I\nS, I, R ->: 0.1 per capita\npulse v when S/N > 0.4:\n  S -> R: 0.5*S"
        )
    )
    period = 10 * math.log(0.8 / 0.6)
    assert (found.period, found.R0) == pytest.approx((period, 3 * (1 - 2 / period)), rel=1e-8)
    assert dict(found.infection_free) == pytest.approx({"S": 0.4, "R": 0.6})


@pytest.mark.parametrize(
    "text",
    [
        "state x = 0\nx' = 1 - 0.1*x(t - 1)\npulse reset when x > 1:\n  x = 0",
        "state x = 0.5\nx' = if(x(t - 1) > 1, 0, 2) - x",
    ],
)
def test_a_level_with_a_lag_is_refused(text):
    with pytest.raises((pv.InputError, pv.ComputationError)) as caught:
        pv.orbit(pv.parse(text))
    assert caught.value.code == "not-applicable"


def test_an_imported_case_is_refused_a_cycle_that_has_no_fixed_times():
    model = pv.parse(
        "state S = 300, I = 1\ninfected I\n-> S: 100\nS -> I: 0.003*S*I\nI ->: I\npulse v when S > 400:\n  S ->: 0.5*S"
    )
    with pytest.raises(pv.InputError) as caught:
        pv.extinction(model, 5, imported="I", runs=2)
    assert caught.value.code == "no-cycle"
