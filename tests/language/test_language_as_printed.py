"""Notation as papers print it: pulses, rounded frequencies, and the kinds of equation that are refused."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pulsevax as pv
from pulsevax.model.model import compact_of

SIR = "parameter p = 0.4, nT = 9\nstate S = 1, I = 0.1, R = 0\nS' = -S*I\nI' = S*I - I\nR' = I\n"


def actions(text):
    return [(a.state, a.operator, a.value, a.places) for a in compact_of(pv.parse(text)).pulses[0].actions]


@pytest.mark.parametrize(
    ("printed", "plain"),
    [
        ("S(t+) = (1 - p)*S(t)", "S = (1 - p)*S"),
        ("S(t⁺) = (1 − p)·S(t⁻)", "S = (1 - p)*S"),
        ("S(t^+) = S(t^-) - p*S(t - 1)", "S = S - p*S(t - 1)"),
        ("S(t^{+}) = S(t-)/2", "S = S/2"),
        ("R(nT+) = R(nT) + p*S(nT-)*exp(nT)", "R = R + p*S*exp(nT)"),
        ("S((n + 1)*T+) = p*S((n + 1)*T)", "S = p*S"),
        ("ΔS = -p*S", "S += -p*S"),
        ("∆R(t) = p*S(t)", "R += p*S"),
    ],
)
@pytest.mark.parametrize("gap", [" ", "\n    "])
def test_a_printed_pulse_is_the_plain_one(printed, plain, gap):
    assert actions(f"{SIR}pulse v every 1:{gap}{printed}") == actions(f"{SIR}pulse v every 1: {plain}")


def test_printed_pulses_take_strata():
    head = "index age = 1..3\nstate S[age] = 1\npulse v at 1: "
    assert actions(head + "S[a](t+) = S[a](t-)/2") == actions(head + "S[a] = S[a]/2")
    assert actions(head + "ΔS[2] = 1") == actions(head + "S[2] += 1")


def test_a_declared_delta_keeps_its_meaning():
    assert actions("state S = 1, ΔS = 0\npulse v at 1: ΔS = S")[0][:2] == ("ΔS", "=")
    assert not pv.check(pv.parse("state S = 1\nΔS = 1 - S\nS' = ΔS")).warnings
    assert "indent it" in pv.check(pv.parse(SIR + "pulse v at 1:\n  ΔS = -p*S\nΔR = p*S")).warnings[0]


@pytest.mark.parametrize("line", ["S(t+) = S/2", "pulse v at 1: R(t+) = 1 - S(t+)"])
def test_a_value_after_a_pulse_stands_only_on_its_left(line):
    with pytest.raises(pv.InputError) as raised:
        pv.parse(SIR + line)
    assert raised.value.code == "bad-action"


def test_the_hint_for_a_level_works():
    with pytest.raises(pv.InputError, match="'>='"):
        pv.parse(SIR + "pulse v when R = 0.1: I = 0")
    assert pv.simulate(pv.parse(SIR + "pulse v when R >= 0.1: I = 0"), 5)["R"][-1] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("line", "kind"),
    [
        ("dS = (1 - S)*dt + p*S*dW", "stochastic"),
        ("dS(t) = [1 - S]dt − p*S dB(t)", "stochastic"),
        ("S' = 1 - S + p*S*dB1(t)/dt", "stochastic"),
        ("dS/dt = 1 - S + p*S*ξ(t)", "stochastic"),
        ("D^alpha S = 1 - S", "fractional"),
        ("D^0.9 S(t) = 1 - S", "fractional"),
        ("^C D_t^α S(t) = 1 - S", "fractional"),
        ("d^q S/dt^q = 1 - S", "fractional"),
        ("caputo(S, 0.9) = 1 - S", "fractional"),
        ("∂S/∂t + ∂S/∂a = -S", "partial"),
    ],
)
def test_other_kinds_of_equation_are_refused_by_name(line, kind):
    with pytest.raises(pv.InputError, match=f"{kind} differential equations") as raised:
        pv.parse(f"parameter p = 1\nstate S = 1\n{line}")
    assert (raised.value.code, raised.value.place.line) == ("unsupported-equation", 3)


@pytest.mark.parametrize("line", ["S' = dW*S + typo", "S' = dW*S*(1 - S) S", "S' = -dS*S"])
def test_a_rate_with_the_name_of_a_noise_is_no_noise(line):
    with pytest.raises(pv.InputError) as raised:
        pv.parse(f"parameter dW = 1\nstate S = 1\n{line}")
    assert raised.value.code in ("unknown-name", "missing-operator")


def seasonal(rate, more=""):
    return pv.parse(f"state I = 0.01\ninfected I\nI' = (2 + {rate})*(1 - I)*I - I\n{more}")


@pytest.mark.parametrize(
    ("rate", "more", "period"),
    [
        ("cos(0.523599*t) + 0.5*cos(2.094395*t)", "", 12),
        ("cos(w*t - 0.312345) + 0.51234*sin(v*(t - 1))", "parameter w = 0.0172024, v = 0.0516073", 365.25),
        ("cos(2*3.14159*t/4)", "pulse cull every 6: I = I*exp(-1e-9)", 12),
        ("cos(phase) + sin(2.103701*t)", "phase = 1.402468*t", 2 * math.pi / 0.7012338),
    ],
)
def test_rounded_frequencies_have_their_evident_period(rate, more, period):
    found = pv.analyze(seasonal(rate, more))
    assert found.period == pytest.approx(period, rel=1e-6 if period % 0.25 else 1e-13)
    assert pytest.approx(2, rel=1e-8) == found.R0
    assert not found.estimate
    assert "look rounded" in found.warnings[0]


@pytest.mark.parametrize(
    ("rate", "more"),
    [
        ("cos(t) + cos(1.414214*t)", ""),
        ("cos(0.523599*t)", ""),
        ("cos(0.523599000000*t) + cos(2.094395000000*t)", ""),
        ("cos(2*pi*t/365.24)", "pulse cull every 365.25: I = I/2"),
    ],
)
def test_other_frequencies_stay_as_typed(rate, more):
    assert not compact_of(seasonal(rate, more)).warnings


def test_frequencies_by_stratum():
    model = pv.parse(
        "index k = 1..2\nparameter w[k] = [0.523599, 2.094395]\nstate x = 1\nx' = sum(cos(w[k]*t) for k in k)"
    )
    np.testing.assert_allclose(list(model.parameters.values()), [math.pi / 6, 2 * math.pi / 3], rtol=1e-14)


@given(st.floats(0.5, 400), st.sets(st.integers(2, 8), min_size=1, max_size=4))
def test_any_printed_series_becomes_harmonic_within_its_rounding(period, harmonics):
    orders = np.array([1, *harmonics])
    typed = [f"{2 * math.pi * n / period:#.6g}" for n in orders]
    head = "parameter " + ", ".join(f"w{n} = {w}" for n, w in zip(orders, typed, strict=True))
    model = pv.parse(f"{head}\nstate x = 1\nx' = " + " + ".join(f"cos(w{n}*t)" for n in orders))
    found = np.array(list(model.parameters.values()))
    np.testing.assert_allclose(found / orders, found[0], rtol=1e-10)
    np.testing.assert_allclose(found, np.array(typed, float), rtol=5.001e-6)


TURNS = """parameter p = 0.5 in [0, 1], q = 0.5 in [0, 1], beta = 6
state S = 0.3, I = 0.1
infected I
S' = 1 - S - beta*S*I
I' = beta*S*I - 2*I
"""


def test_like_pulses_that_take_turns_are_one_schedule():
    one = pv.parse(TURNS + "pulse v every 1: S = (1 - p)*S")
    two = pv.parse(TURNS + "pulse odd every 2 from 1: S = (1 - p)*S\npulse even every 2: S = (1 - q)*S")
    for command, figure in ((pv.analyze, "R0"), (pv.orbit, "multipliers")):
        expected, found = command(one), command(two)
        assert found.period == expected.period == 1
        np.testing.assert_allclose(getattr(found, figure), getattr(expected, figure), rtol=1e-7)
    assert pv.analyze(two.with_values(q=0.4)).period == 2
    (point,) = pv.bifurcate(two.with_values(beta=3), "q", between=(0, 1)).points
    assert point.value == pytest.approx(pv.critical(two.with_values(beta=3), "q").value, rel=1e-6)
