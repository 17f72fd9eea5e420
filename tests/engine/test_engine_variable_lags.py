"""Runs with lags that depend on time or on the states, against solutions in closed form."""

import math

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.runs import begin
from pulsevax.model.lowering import lower
from pulsevax.model.model import flat_definition, values_of
from pulsevax.model.system import run_values

PULSED = """parameter a = 0.4, w = 1, k = 0.2, q = 0
state y = 1
history y = 0.5
lag = 1 + a*sin(w*t) - q*t{more}
late = y(t - lag)
y' = -2*y + 1.5*late
pulse p every 1.25: y += 0.5*y
"""
IN_TIME, ON_STATE = (pv.parse(PULSED.format(more=more)) for more in ("", " - k*y"))


def pantograph(t):
    return sum(t**n / math.factorial(n) / 2 ** (n * (n - 1) / 2) for n in range(30))


@pytest.mark.parametrize(
    ("text", "end", "truth"),
    [
        # y'(s) = y(s) y(log y(s))/s from s = 1. The state sets when its kinks come back, at s = e and e^2.
        ("state y = 1\ny' = y*y(t - (t + 1 - log(y)))/(t + 1)", 9, (math.e / (3 - math.log(10))) ** math.e),
        # y'(s) = y(y(s)) from s = 2, where y jumps.
        ("state y = 1\nhistory y = 0.5\ny' = y(t - (t + 2 - y))", 3.5, 4 - 2 * math.log(2 * math.log(2) - 0.5)),
        # The pantograph equation, whose lag is zero at the start and has no bound.
        ("state y = 1\ny' = y(t - t/2)", 3, pantograph(3)),
        # y'(s) = 1 - y(exp(1 - 1/s)) has the solution log(s). Its lag vanishes on the way, at s = 1.
        (
            "state y = log(0.5)\nhistory y = log(t + 0.5)\ns = t + 0.5\ny' = 1 - y(t - (s - exp(1 - 1/s)))",
            9.5,
            math.log(10),
        ),
        # The argument floor(t) stands still on a jump, and reads the value after it.
        ("state y = 1\ny' = -y(t - (t - floor(t)))/4\npulse p every 1: y = 2*y", 4.5, 1.5**4 * 7 / 8),
        # The argument -1 + t/2 reaches a jump in the history at t = 1.
        ("state y = 0\nhistory y = if(t < -0.5, 3, 1)\ny' = y(t - (1 + t/2))", 2, 4),
    ],
)
def test_closed_forms(text, end, truth):
    run = pv.simulate(pv.parse(text), times=[end], rtol=1e-11)
    assert run["y"][0] == pytest.approx(truth, rel=1e-9)
    assert not any("backwards" in warning for warning in run.warnings)


def error_with_steps_of(model, h):
    times, definition = np.arange(1, 25) / 4 - 0.01, flat_definition(model)
    job = begin(lower(definition), run_values(definition, values_of(model)), times[-1], 0.1, times)
    while not job.advance(1):
        job.cells("step")[0], job.cells("discontinuity depth")[0] = h, 5
    return abs(job.output[:, 1] - pv.simulate(model, times=times, rtol=1e-14)["y"]).max()


@pytest.mark.parametrize("model", [IN_TIME, IN_TIME.with_values(w=4), ON_STATE], ids=["time", "backwards", "state"])
def test_fifth_order_with_a_moving_lag_and_pulses(model):
    steps = 1 / np.array([24, 32, 48, 64, 96, 128])
    errors = [error_with_steps_of(model, h) for h in steps]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(5, abs=0.4)


def test_a_lag_of_a_named_quantity_reads_its_own_lag_and_season_at_the_earlier_time():
    text = "state x = 0, y = 0\nhistory x = t\nx' = 1\ninner = t*x(t - (1 + t/2))\ny' = inner(t - (t + 1)/4)"
    # With s = (3 t - 1)/4 the rate is s (s/2 - 1), and dt = 4 ds/3.
    integral = np.diff([4 / 3 * (s**3 / 6 - s**2 / 2) for s in (-0.25, 2)])[0]
    assert pv.simulate(pv.parse(text), times=[3], rtol=1e-11)["y"][0] == pytest.approx(integral, rel=1e-9)


def test_a_named_quantity_with_a_variable_lag_can_be_read_from_a_run():
    run = pv.simulate(ON_STATE, times=[0.2, 3, 4], rtol=1e-11)
    earlier = pv.simulate(ON_STATE, times=(run.t - run["lag"])[1:], rtol=1e-11)["y"]
    np.testing.assert_allclose(run["late"], [0.5, *earlier], rtol=1e-8)


@pytest.mark.parametrize("model", [IN_TIME, ON_STATE])
def test_a_lag_that_turns_negative_is_an_error_with_the_time(model):
    with pytest.raises(pv.InputError, match="at t = 4,") as caught:
        pv.simulate(model.with_values(a=0, k=0, q=0.25), 10)
    assert caught.value.code == "negative-lag"


def test_an_argument_that_runs_backwards_is_warned_of():
    assert not pv.simulate(IN_TIME, 10).warnings
    # 1 - 1.6 cos(4 t) is negative from the start; with the opposite sign, from t = 0.5615 on.
    (warning,) = pv.simulate(IN_TIME.with_values(a=-0.4, w=4), 5).warnings
    assert float(warning.split("by t = ")[1].split(":")[0]) == pytest.approx(0.59, abs=0.03)


def test_lanes_agree_with_single_runs_and_fail_one_by_one():
    slopes = np.linspace(-0.1, 0.3, 80)
    found = pv.sweep(ON_STATE, {"q": slopes}, measure="final(y)", until=6, rtol=1e-10)["final(y)"]
    for k in (0, 17, 30):
        alone = pv.simulate(ON_STATE.with_values(q=slopes[k]), times=[6], rtol=1e-12)["y"][0]
        assert found[k] == pytest.approx(alone, rel=1e-8)
    assert np.isnan(found[slopes > 0.15]).all()


@pytest.mark.parametrize("lag", ["1 + 0.4*sin(t) + 0.2*y[1]", "(1 + 0.4*sin(t) + 0.2*y[a])*unit[a]"])
def test_equal_strata_follow_the_plain_model(lag):
    count = 3 if "unit" in lag else 30
    text = f"""index a = 1..{count}
parameter unit[a] = 1
state y[a] = 1
history y[a] = 0.5
y[a]' = -2*y[a] + 1.5*y[a](t - ({lag}))
pulse p every 1.25: y[a] += 0.5*y[a]
"""
    truth = pv.simulate(ON_STATE.with_values(k=-0.2), times=[6], rtol=1e-11)["y"]
    np.testing.assert_allclose(pv.simulate(pv.parse(text), times=[6], rtol=1e-11)["y[2]"], truth, rtol=1e-8)


def test_a_fast_state_that_moves_its_own_lag_leaves_the_steps_long():
    model = pv.parse("state x = 1, y = 1\nx' = -1e5*(x - y(t - 0.5 - 0.3*x^2))\ny' = -y + cos(t) + 0.5*x")
    run = pv.simulate(model, times=[10], rtol=1e-7)
    earlier = pv.simulate(model, times=9.5 - 0.3 * run["x"] ** 2, rtol=1e-7)
    assert run.steps < 2000
    assert run["x"] == pytest.approx(earlier["y"], abs=3e-5)


def test_derivatives_by_a_value_in_the_lag_and_by_one_outside_it():
    def final(**values):
        return pv.simulate(IN_TIME.with_values(values), times=[6], rtol=1e-13)["y"][0]

    found = pv.sensitivity(IN_TIME, measure="final(y)", until=6).to_dict()["derivative"]
    for name, value in (("a", 0.4), ("y", 1)):
        slope = (final(**{name: value + 1e-5}) - final(**{name: value - 1e-5})) / 2e-5
        assert found[name] == pytest.approx(slope, rel=1e-5)


def test_a_variable_lag_inside_an_average_that_is_no_chain_is_refused():
    with pytest.raises(pv.InputError, match="inside this average") as caught:
        pv.simulate(pv.parse("state y = 1\ny' = -delayed(y(t - t/2), uniform(1, 2))"), 1)
    assert caught.value.code == "variable-lag"
