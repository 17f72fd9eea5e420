"""Thresholds and cycles with lags that depend on time or on the states."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.threshold.invasion import Invasion

# S settles on 2 + sin(t). Whatever the lag, I = exp(sin(t)) solves the linear equation when R = 1, so R0 is R.
KNOWN = """parameter R = 1.3, a = 0.4, mean = 1
state S = 1, I = 0.001
infected I
transmission R
lag = {lag}
wave = exp(-sin(t))
S' = cos(t) + 2 + sin(t) - S
I' = R*(2 + cos(t))*wave(t - lag)/wave*I(t - lag)*(1 - I) - 2*I
"""
SEASONAL = pv.parse(KNOWN.format(lag="mean + a*cos(t)"))
ON_HOSTS = pv.parse(KNOWN.format(lag="mean + a*(S - 2) + I"))
PULSED = """parameter beta = 1.6, a = 0.4, p = 0.3, mu = 0.1
state S = 0.8, I = 0.01
infected I
tau = {lag}
incidence = beta*(1 + 0.5*sin(2*pi*t/12))*S*I
S' = mu - mu*S - incidence
I' = exp(-mu*tau)*incidence(t - tau) - 0.5*I
pulse v every 4: S = (1 - p)*S
"""
WITH_PULSES = pv.parse(PULSED.format(lag="1 + a*cos(2*pi*t/12)"))


@pytest.mark.parametrize("model", [SEASONAL, ON_HOSTS], ids=["time", "hosts"])
@pytest.mark.parametrize("values", [{}, {"mean": 0.4}, {"mean": 12.5}, {"mean": 2, "a": 1.5}])
def test_collocation_is_exact_for_lags_that_vanish_span_periods_or_run_backwards(model, values):
    invasion = Invasion(model.with_values(values))
    assert invasion.exact
    assert invasion.R0_with_error()[0] == pytest.approx(1.3, rel=1e-9)


def test_the_growth_rate_is_zero_at_the_threshold():
    assert Invasion(SEASONAL.with_values(R=1)).growth_rate == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("model", [WITH_PULSES, pv.parse(PULSED.format(lag="1 + a*S + 3*I"))], ids=["time", "hosts"])
def test_runs_agree_with_collocation_across_pulses(model):
    collocated, run = Invasion(model, by_runs=False), Invasion(model, by_runs=True)
    assert (collocated.method, run.method) == ("collocation", "power iteration")
    assert pytest.approx(collocated.R0, rel=3e-7) == run.R0
    assert run.growth_rate == pytest.approx(collocated.growth_rate, rel=3e-7)


def test_survival_as_an_integral_over_a_seasonal_lag_keeps_the_period():
    text = PULSED.format(lag="1 + a*cos(2*pi*t/12)").replace("exp(-mu*tau)", "exp(-integral(mu, r, t - tau, t))")
    invasion = Invasion(pv.parse(text))
    assert invasion.exact
    assert pytest.approx(Invasion(WITH_PULSES).R0, rel=1e-9) == invasion.R0


def test_the_r_of_an_outlook_counts_each_infection_once():
    text = "state I = 1e-9\ninfected I\nI' = (1 + 0.5*sin(t))*3*I(t - 1 - 0.5*cos(t)) - 2*I"
    np.testing.assert_allclose(pv.outlook(pv.parse(text), until=5).R, 1.5, rtol=1e-6)


def test_hosts_whose_own_lag_depends_on_them():
    text = "state N = 1, I = 0.01\ninfected I\nN' = 2 - N(t - N/4)\nI' = 3*exp(-N/2)*I(t - N/2 - I) - I - I^2"
    invasion = Invasion(pv.parse(text))
    assert invasion.exact
    assert pytest.approx(3 / np.e, rel=1e-6) == invasion.R0


@pytest.mark.parametrize("model", [SEASONAL, ON_HOSTS], ids=["time", "hosts"])
def test_the_threshold_refuses_a_negative_lag_and_warns_of_one_that_runs_backwards(model):
    with pytest.raises(pv.InputError, match=r"at t = (2\.09439|3\.66519)") as caught:
        Invasion(model.with_values(mean=0.2))
    assert caught.value.code == "negative-lag"
    assert any("runs backwards" in warning for warning in pv.analyze(model.with_values(mean=2, a=1.5)).warnings)


def test_the_orbit_is_where_a_long_run_ends_and_its_multiplier_sets_the_pace():
    orbit = pv.orbit(WITH_PULSES)
    run = pv.simulate(WITH_PULSES, times=12 * np.arange(1, 41), rtol=1e-12)["I"]
    assert orbit.state["I"] == pytest.approx(run[-1], rel=1e-6)
    gaps = run[4:12] - run[-1]
    # Two modes are left by then, so the gaps obey a recurrence whose roots are their multipliers.
    weights = np.linalg.lstsq(np.column_stack([gaps[1:-1], gaps[:-2]]), gaps[2:])[0]
    assert abs(orbit.multipliers[0]) == pytest.approx(abs(np.roots([1, *-weights])).max(), rel=0.01)


@pytest.mark.parametrize("command", [pv.orbit, lambda model: pv.outlook(model, until=5)], ids=["orbit", "outlook"])
def test_other_analyses_refuse_a_lag_on_the_states(command):
    with pytest.raises(pv.InputError, match="a lag depends on I and S") as caught:
        command(ON_HOSTS)
    assert caught.value.code == "variable-lag"


def test_equal_strata_in_loops_have_the_multipliers_of_one():
    text = """index k = 1..{count}
state S[k] = 0.8, I[k] = 0.01
infected I
incidence[k] = 1.6*(1 + 0.5*sin(2*pi*t/12))*S[k]*sum(I)/{count}
S[k]' = 0.1*(1 - S[k]) - incidence[k]
I[k]' = incidence[k](t - (0.5 + 0.4*cos(2*pi*t/12))) - 0.5*I[k]
pulse v every 4: S[k] = 0.7*S[k]
"""
    shot, collocated = (pv.orbit(pv.parse(text.format(count=count))) for count in (14, 1))
    assert shot.multipliers[0] == pytest.approx(collocated.multipliers[0], abs=1e-4)
