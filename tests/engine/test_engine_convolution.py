"""Sums of kernels over many steps, against adaptive quadrature of solutions that are known in closed form.

A quick oscillator that nothing reads keeps the steps short, so that every level of cells is used and the stored history
outgrows its first buffer.
"""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import pulsevax as pv
from pulsevax.engine.run import Batch
from pulsevax.model.expr import Param
from pulsevax.model.lowering import lower
from pulsevax.model.model import flat_definition, values_of
from pulsevax.model.system import run_values

BUSY = "state u = 2, v = 0\nu' = 10*v\nv' = 10*(1 - u)\n"
LAWS = {
    "gamma(shape=k, mean=1)": (lambda k: stats.gamma(k, scale=1 / k), [0.5, 1.7, 7.3, 40.5]),
    "weibull(shape=k, scale=1)": (stats.weibull_min, [0.8, 2, 5]),
    "lognormal(mean=1, sd=k)": (
        lambda k: stats.lognorm(math.sqrt(math.log1p(k * k)), scale=(1 + k * k) ** -0.5),
        [0.01, 0.25, 1],
    ),
    "uniform(k, 2)": (lambda k: stats.uniform(k, 2 - k), [0, 1.5]),
}


def integral(function, lo, hi, points):
    inside = sorted(point for point in points if lo < point < hi)
    return integrate.quad(function, lo, hi, points=inside, epsabs=0, epsrel=1e-11, limit=400)[0]


def landmarks(law):
    return list(law.ppf([0, 1e-9, 0.01, 0.5, 0.99, 1 - 1e-9, 1]))


@pytest.mark.parametrize("kernel", LAWS)
def test_an_average_across_a_pulse_and_the_history(kernel):
    model = pv.parse(
        f"parameter k = 1\nstate x = 1, z = 0\n{BUSY}x' = -x\nz' = delayed(x, {kernel})\npulse p at 2.25:\n    x += 3"
    )

    def area(t):
        return t if t < 0 else -math.expm1(-t) - 3 * math.expm1(-max(t - 2.25, 0))

    law_of, shapes = LAWS[kernel]
    for k in shapes:
        law, times = law_of(k), [0.7, 3, 9]
        # By parts, since a density may be infinite: the integral of the survival times the slope is taken off.
        expected = [
            area(t)
            - integral(
                lambda a, t=t, law=law: law.sf(a) * (math.exp(a - t) + 3 * math.exp(a + 2.25 - t) * (a < t - 2.25) - 1),
                0,
                t,
                [t - 2.25, *landmarks(law)],
            )
            for t in times
        ]
        found = pv.simulate(model.with_values(k=k), times=times, rtol=1e-11)["z"]
        np.testing.assert_allclose(found, expected, rtol=3e-9)


@pytest.mark.parametrize("kernel", LAWS)
def test_a_stay_with_cohorts_a_flow_and_losses(kernel):
    model = pv.parse(
        f"parameter k = 1\nstate X = 1, Y = 0\n{BUSY}-> X: exp(-t)\nX -> Y after {kernel}\nX ->: (0.3 + 0.1*t)*X\n"
        "pulse p at 2.25:\n    X ->: 0.5*X\n    -> X: 3"
    )

    def left(s, t):
        return math.exp(-0.3 * (t - s) - 0.05 * (t * t - s * s)) * (0.5 if s < 2.25 < t else 1)

    law_of, shapes = LAWS[kernel]
    for k in shapes:
        law, times = law_of(k), [0.7, 3, 9]
        expected = [
            law.sf(t) * left(0, t)
            + 3 * (t > 2.25) * law.sf(t - 2.25) * left(2.25, t)
            + integral(
                lambda a, t=t, law=law: law.sf(a) * math.exp(a - t) * left(t - a, t), 0, t, [t - 2.25, *landmarks(law)]
            )
            for t in times
        ]
        found = pv.simulate(model.with_values(k=k), times=times, rtol=1e-11)["X"]
        np.testing.assert_allclose(found, expected, rtol=3e-9)


@pytest.mark.parametrize(
    ("kernel", "k", "t"),
    [("gamma(shape=k, mean=1)", 2.5, 60), ("weibull(shape=k, scale=1)", 2, 17), ("lognormal(mean=1, sd=k)", 0.25, 60)],
)
def test_the_far_tail_of_a_cohort_keeps_its_digits(kernel, k, t):
    model = pv.parse(f"parameter k = {k}\nstate X = 1, Y = 0\ninfected X\n{BUSY}X -> Y after {kernel}")
    expected = LAWS[kernel][0](k).sf(t)
    assert expected < 1e-50
    assert pv.simulate(model, times=[t], rtol=1e-8)["X"][0] == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("ages", [3, 14])
def test_two_stays_go_on_through_ageing_with_unequal_deaths(ages):
    model = pv.parse(
        f"index age = 0..{ages - 1}\nstate X[a in age] = if(a == 0, 1, 0), Y[age] = 0\n{BUSY}-> Y[0]: 1\n"
        "X -> after gamma(shape=2.5, mean=1)\nY -> after gamma(shape=2.5, mean=1)\n"
        "X[a], Y[a] -> X[a+1], Y[a+1]: 3 per capita\nX[a], Y[a] ->: 0.2*a per capita"
    )
    moves = np.diag(np.full(ages - 1, 3.0), -1)
    matrix, law = moves - np.diag(moves.sum(axis=0) + 0.2 * np.arange(ages)), stats.gamma(2.5, scale=0.4)

    def survivors(age):
        return law.sf(age) * linalg.expm(matrix * age)[:, 0]

    run = pv.simulate(model, times=[4], rtol=1e-10)
    flowed = integrate.quad_vec(survivors, 0, 4, epsabs=0, epsrel=1e-11)[0]
    for name, expected in (("X", survivors(4)), ("Y", flowed)):
        np.testing.assert_allclose([float(run[f"{name}[{a}]"][0]) for a in range(ages)], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("operand", "function"),
    [
        (
            "x*(2 + cos(30*t))*if(mod(t, 1) < 0.3, 1, 2)",
            lambda t: math.exp(-max(t, 0)) * (2 + math.cos(30 * t)) * (1 if t % 1 < 0.3 else 2),
        ),
        (
            "x*(1 + 1000*exp(-((t - 1.3)/0.001)^2))",
            lambda t: math.exp(-max(t, 0)) * (1 + 1000 * math.exp(-(((t - 1.3) / 0.001) ** 2))),
        ),
        ("x(t - 0.8)^2", lambda t: math.exp(-2 * max(t - 0.8, 0))),
    ],
)
@pytest.mark.parametrize("busy", ["", BUSY])
def test_an_operand_with_formulas_in_time_or_a_lag(operand, function, busy):
    model = pv.parse(f"state x = 1, z = 0\n{busy}x' = -x\nz' = delayed({operand}, weibull(shape=2, scale=1))")
    law, points = stats.weibull_min(2), [*np.arange(-7, 4), *np.arange(-7, 4) + 0.3, 0.8, 1.29, 1.31]
    expected = integral(lambda s: function(s) * (law.cdf(4 - s) - law.cdf(-s)), -7, 4, points)
    assert pv.simulate(model, times=[4], rtol=1e-10)["z"][0] == pytest.approx(expected, rel=1e-8)


def test_each_lane_has_tables_of_its_own_and_renews_them_for_its_next_run():
    model = pv.parse(
        f"parameter k = 1\nstate X = 1, x = 0, z = 0\n{BUSY}X -> after gamma(shape=k, mean=1)\n"
        "x' = 1\nz' = delayed(x, gamma(shape=k, mean=1))"
    )
    definition, k = flat_definition(model), np.array([0.5, 30, 2.5, 1, 7.3, 1.7, 4])
    values = run_values(definition, values_of(model)) | {Param("k"): k}
    found = Batch(lower(definition), values, len(k), 3, 1e-10, np.array([3.0]), width=4).finish().paths[:, 0]
    below = [stats.gamma(k + power, scale=1 / k).cdf(3) for power in range(3)]
    np.testing.assert_allclose(found[:, 0], stats.gamma(k, scale=1 / k).sf(3), rtol=1e-8)
    np.testing.assert_allclose(found[:, 2], (9 * below[0] - 6 * below[1] + (1 + 1 / k) * below[2]) / 2, rtol=1e-8)
