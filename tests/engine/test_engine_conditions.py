"""Pulses that fire when a condition turns true."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pulsevax as pv

SAWTOOTH = "parameter k = 1\nstate x = 1, n = 0\nx' = k*x\npulse cut when x > 2:\n  x = 1\n  n += 1"
REACTIVE = """
parameter beta = 2, limit = 0.085
state S = 0.9, I = 0.001
infected I
S' = 0.06*(1 - S) - beta*S*I
I' = beta*S*I - 0.55*I
pulse response when I > limit:
    S -= 0.3*S
"""


def test_firings_are_located_exactly_and_both_sides_are_kept():
    run = pv.simulate(pv.parse(SAWTOOTH), 10, rtol=1e-11)
    np.testing.assert_allclose(run.pulses["cut"], np.log(2) * np.arange(1, 15), rtol=1e-9)
    np.testing.assert_allclose(run["x"][run.t == run.pulses["cut"][3]], [2, 1], rtol=1e-12)
    assert run["n"][-1] == 14


def test_a_pulse_that_leaves_its_condition_true_fires_once_for_each_crossing():
    def rates(_, u):
        return [0.06 * (1 - u[0]) - 2 * u[0] * u[1], 2 * u[0] * u[1] - 0.55 * u[1]]

    def crossing(_, u):
        return u[1] - 0.085

    crossing.terminal, crossing.direction = True, 1
    t, u, fired = 0, [0.9, 0.001], []
    while (piece := solve_ivp(rates, (t, 150), u, "DOP853", events=crossing, rtol=1e-12, atol=1e-20)).status:
        t, u = piece.t[-1], [0.7 * piece.y[0, -1], 0.085 * (1 + 1e-13)]
        fired.append(t)
        if rates(0, u)[1] < 0:
            u[1] = 0.085 * (1 - 1e-13)
    run = pv.simulate(pv.parse(REACTIVE), times=[150], rtol=1e-11)
    assert len(fired) > 1
    np.testing.assert_allclose(run.pulses["response"], fired, rtol=1e-7)
    assert run["I"][0] == pytest.approx(piece.y[1, -1], rel=1e-6)


def test_true_from_the_start_is_not_turning_true():
    run = pv.simulate(pv.parse("state x = 1, n = 0\nx' = -sin(t)\npulse p when x > 0.5:\n  n += 1"), 7)
    np.testing.assert_allclose(run.pulses["p"], [5 * np.pi / 3], rtol=1e-7)


def test_a_timed_pulse_can_turn_it_true():
    text = "state x = 0, n = 0\nx' = -x\npulse watch when x > 1:\n  n += 1\npulse kick every 2:\n  x += 3"
    np.testing.assert_allclose(pv.simulate(pv.parse(text), 7).pulses["watch"], [2, 4, 6])


def test_a_lagged_condition_and_the_echo_of_the_firing():
    text = "state x = 0, y = 0, z = 0\nx' = 1\nz' = y(t - 0.5)\npulse p when x(t - 1) > 0.7:\n  y += 1"
    run = pv.simulate(pv.parse(text), times=[4])
    assert (run.pulses["p"][0], run["z"][0]) == pytest.approx((1.7, 1.8), abs=1e-11)


def test_endless_firing_is_stopped():
    text = "state x = 1, v = 0\nx' = v\nv' = -10\npulse bounce when x < 0:\n  x = 0\n  v = -0.5*v"
    with pytest.raises(pv.ComputationError) as caught:
        pv.simulate(pv.parse(text.replace("-0.5*v", "0")), 10)
    assert caught.value.code == "endless-firing"


def test_lanes_fire_each_at_their_own_times():
    rates = np.linspace(0.3, 3, 130)
    found = pv.sweep(pv.parse(SAWTOOTH), {"k": rates}, measure=["final(n)", "peak(x)"], until=10)
    np.testing.assert_array_equal(found["final(n)"], np.floor(10 * rates / np.log(2)))
    np.testing.assert_allclose(found["peak(x)"], 2, rtol=1e-12)


def test_analyses_say_where_they_do_not_apply():
    model = pv.parse(REACTIVE)
    found = pv.analyze(model)
    assert pytest.approx(2 / 0.55) == found.R0
    assert any("response" in warning for warning in found.warnings)
    with pytest.raises(pv.InputError) as caught:
        pv.orbit(pv.parse("state x = 0\nx' = 1 - 0.1*x(t - 1)\npulse reset when x > 1:\n  x = 0"))
    assert caught.value.code == "not-applicable"


def test_vaccinating_whenever_the_susceptible_reach_a_level_gives_an_exact_threshold():
    text = "state S = 0.3, I = 0.01\ninfected I\nS' = 0.1 - 3*S*I\nI' = 3*S*I - I\npulse v when S > 0.4:\n  S = 0.2"
    found = pv.analyze(pv.parse(text))
    assert not found.estimate
    assert found.period == pytest.approx(2)
    assert pytest.approx(0.9, abs=max(found.R0_error, 1e-6)) == found.R0
