"""Integrals that become states, against quadrature, closed forms and equations written by hand."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, simpson

import pulsevax as pv

WAVE = """parameter k = 0.7
state x = 2
history x = 2 + sin(t)
x' = cos(t)
tau = 2 + 0.5*cos(t)
d = k + 0.3*sin(t)
"""


def x(t):
    return 2 + math.sin(t)


def over_the_lag(integrand, t):
    return quad(integrand, t - 2 - 0.5 * math.cos(t), t, epsabs=1e-12)[0]


def test_classes_over_a_varying_lag_and_totals_agree_with_quadrature():
    text = """E = integral(exp(-integral(d(r), r, u, t))*x(u), u, t - tau(t), t)
A = 1 + integral(x*exp(-k*s)*x(t - s)^2, s, 0, tau)
C = integral(x(u), u, 0, t)
late = 2*integral(x(u), u, 1, t)
outcome all = C"""
    times = np.array([0, 0.5, 1.3, 7, 40])
    run = pv.simulate(pv.parse(WAVE + text), 40, times=times, rtol=1e-10)
    for k, t in enumerate(times):
        seasonal = over_the_lag(lambda u, t=t: x(u) * math.exp(0.7 * (u - t) + 0.3 * (math.cos(t) - math.cos(u))), t)
        steady = over_the_lag(lambda u, t=t: x(u) ** 2 * math.exp(0.7 * (u - t)), t)
        assert [run["E"][k], run["A"][k]] == pytest.approx([seasonal, 1 + x(t) * steady], rel=1e-7)
    total = 2 * times + 1 - np.cos(times)
    assert run["C"] == pytest.approx(total, rel=1e-8)
    assert run["late"] == pytest.approx(2 * np.maximum(total - 3 + math.cos(1), 0), rel=1e-8, abs=1e-9)


SEIR = """parameter beta = 2, mu = 0.1, omega = 2
state S = 0.8, I = 0.2
history I = 0.2*exp(t)
infected I
N = S + E + I
F = beta*S*I/N
E = integral(F(u)*exp(-mu*(t - u)), u, t - omega, t)
S' = mu*(1 - S) - F
I' = exp(-mu*omega)*F(t - omega) - 0.6*I
"""


def test_a_class_that_reads_itself_equals_its_integral_from_the_start():
    model = pv.parse(SEIR)
    start = model.states["E"]
    past = quad(lambda u: 0.32 * math.exp(1.1 * u) / (0.8 + start + 0.2 * math.exp(u)), -2, 0)[0]
    assert start == pytest.approx(past, rel=1e-9)
    times = np.linspace(4, 6, 41)
    run = pv.simulate(model, 6, times=times, rtol=1e-10)
    assert run["E"][-1] == pytest.approx(simpson(run["F"] * np.exp(0.1 * (times - 6)), x=times), rel=1e-6)


def test_r0_counts_an_infectious_class_that_is_not_listed():
    model = pv.parse(SEIR.replace("S*I/N", "S*(I + 0.5*E)/N"))
    wanted = 2 * (math.exp(-0.2) / 0.6 - 0.5 * math.expm1(-0.2) / 0.1)
    assert pytest.approx(wanted, rel=1e-7) == pv.analyze(model).R0


SEASONAL = """state S = 0.9, I = 0.01
tau = 1 + 0.4*cos(2*pi*t/12)
slope = -0.4*2*pi/12*sin(2*pi*t/12)
d = 0.2 + 0.1*sin(2*pi*t/12)
F = (0.3 + 0.1*sin(2*pi*t/12))*S*I
S' = 0.1*(1 - S) - F
I' = (1 - slope)*exp(-integral(d(r), r, t - tau, t))*F(t - tau) - I
"""


def test_a_seasonal_class_changes_neither_the_period_nor_the_threshold():
    listed = "infected E, I\nE = integral(exp(-integral(d(r), r, u, t))*F(u), u, t - tau(t), t)"
    found, without = (pv.analyze(pv.parse(SEASONAL + more)) for more in (listed, "infected I"))
    assert (found.period, found.estimate, found.warnings) == (pytest.approx(12), False, ())
    assert [found.R0, found.growth_rate] == pytest.approx([without.R0, without.growth_rate], rel=1e-7)


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("E = integral(x(u), u, t - tau, t)", "bad-integral"),
        ("E = integral(x(u)*exp(u - t), u, t - 1 - floor(t)/9, t)", "bad-integral"),
        ("E = integral(x(u)*exp(u - t), u, t - x, t)", "bad-integral"),
        ("E = integral(x(u)/(1 + t - u), u, t - tau, t)", "bad-integral"),
        ("E = integral(x(u), u, -1, t)", "bad-integral"),
        ("E = integral(E(u)*(t - u), u, t - 1, t)", "cycle"),
        ("state y = integral(x(u), u, 0, t)", "bad-integral"),
        ("E = integral(x(u)*exp(u - t), u, t - tau, t)\nscenario short: tau = 1", "bad-scenario"),
        ("outcome z = integral(d(u)*x(u), u, t - 1, t)\nscenario low: d = 0.1", "bad-scenario"),
        ("C = integral(x(u), u, 0, t)\npulse p at 1: C = 0", "wrong-kind"),
    ],
)
def test_what_has_no_equation_is_refused(line, code):
    with pytest.raises(pv.InputError) as error:
        pv.parse(WAVE + line)
    assert error.value.code == code
    assert error.value.place.line >= 7
