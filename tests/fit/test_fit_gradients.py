"""The sensitivity equations against differences of plain runs."""

import numpy as np
import pandas as pd
import pytest

import pulsevax as pv
from pulsevax.model.expr import is_constant, walk
from pulsevax.studies.fit.data import Selection
from pulsevax.studies.fit.fitter import likelihood_of

TIMES = np.linspace(0.37, 9.1, 13)


def predictor(text, observe, names, times=TIMES):
    model, table = pv.parse(text), pd.DataFrame({"t": times} | dict.fromkeys(observe, 1.0))
    likelihood, _ = likelihood_of(model, table, observe, names, "normal", Selection())
    return likelihood, np.array([[{**model.parameters, **model.states}[name] for name in names]])


def compare(text, observe, names):
    likelihood, x = predictor(text, observe, names)
    assert not likelihood.obstacle
    exact = likelihood.predictor(x, 1e-10, derivatives=True)[0, 1:]
    steps = 1e-5 * np.eye(len(names))
    ahead, behind = (likelihood.predictor(x + step, 1e-12, derivatives=False)[:, 0] for step in (steps, -steps))
    assert np.abs(exact).max(axis=1).min() > 1e-4
    np.testing.assert_allclose(exact, (ahead - behind) / 2e-5, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_random_models_with_lags_and_pulses(seed):
    random = np.random.default_rng(seed)
    a, b, c, tau, T, first = random.uniform(0.4, 1.4, 6) * [1, 1, 0.5, 1, 2, 1]
    reading = random.choice(["x(t - tau)*y", "x(t - tau)/(1 + y(t - 2*tau)^2)", "tanh(x(t - tau)) + y(t - 0.77)/3"])
    history = random.choice(["", "history x = 0.2", "history x = a*exp(t/2)"])
    forcing = random.choice(["1", "(1 + sin(t/T)/2)", "if(t > first + 1, 0.5, 1)"])
    schedule = random.choice(["every T", "every T from first until 7", "at first, first + T, 6"])
    action = random.choice(["x -> y: c*x", "x = c*x*y + t/10", "x += c"])
    text = f"""
parameter a = {a}, b = {b}, c = {c}, tau = {tau}, T = {T}, first = {first}, d = b/2
state x = 1, y = x*a/2
{history}
gain = b*{forcing}*({reading})
x' = a*(1 - x) - x*y*d + first/10
y' = gain - y
pulse shock {schedule}: {action}
"""
    compare(text, {"u": "c*x + y^2", "v": "d*total(gain)"}, ["a", "b", "c", "tau", "T", "first", "x"])


def test_the_derivative_by_a_lag_hears_the_jump_at_zero():
    text = "parameter tau = 1\nstate x = 0\nx' = 1 - x(t - tau)"
    likelihood, x = predictor(text, {"x": "x"}, ["tau"], [0.5, 1.5])
    np.testing.assert_allclose(likelihood.predictor(x, 1e-10, True)[0, 1], [0, 0.5], atol=1e-8)


def test_two_pulses_that_move_together_count_once():
    text = """parameter T = 1.13
state x = 1
x' = 1 - x^2/3
pulse often every T: x = x/2
pulse seldom every 2*T: x += 1
"""
    compare(text, {"x": "x"}, ["T"])


def test_chains_kernels_and_lagged_observations():
    text = """parameter a = 0.8, m = 1.2, tau = 0.9
state x = 1, y = 0.1
x' = 1 - a*x*delayed(y, gamma(shape=2, mean=m))
y' = a*delayed(x, uniform(0.5, 1)) - y
"""
    compare(text, {"u": "y"}, ["a", "m"])
    compare(text.replace("delayed(x, uniform(0.5, 1))", "x"), {"u": "total(y(t - tau))"}, ["a", "tau"])


def test_a_fixed_stay():
    text = """parameter beta = 0.9, D = 2.3
state S = 0.9, I = 0.1, R = 0
S -> I: beta*S*I
I -> R after fixed(D)
"""
    compare(text, {"u": "I", "v": "total(I -> R)"}, ["beta", "I", "D"])


@pytest.mark.parametrize(
    "rest",
    [
        "x' = 1 - 2*delayed(x, uniform(0.1, a))",
        "x' = if(x > a, 0.1, 1)",
        "x' = 1\npulse reset when x > 3: x = a",
    ],
)
def test_other_models_are_fitted_by_differences_and_say_so(rest):
    model = pv.parse(f"parameter a = 1.25\nstate x = 0\n{rest}")
    table = pd.DataFrame({"t": TIMES, "x": pv.simulate(model.with_values(a=1.3), times=TIMES)["x"]})
    found = pv.fit(model, table, {"x": "x"}, "a", starts=1, intervals=False)
    assert found.estimates["a"].value == pytest.approx(1.3, rel=1e-5)
    assert found.gradients.startswith("differences")


STRATA = """index a = 1..{n}
parameter beta[i in a] = 1 + i/{n}, g = 0.6, p = 0.3, T = 1.7, mix = 0.4, seed = 0.01
parameter C[i in a, j in a] = exp(-mix*abs(i - j))/4
state S[a] = 1, E[a] = 0, I[i in a] = seed*i/{n}, R[a] = 0
infected E, I
onset[i in a] = beta[i]*S[i]*sum(C[i, j]*I[j] for j in a)
S[i] -> E[i]: onset[i]
{latent}
I -> R: g per capita
S[i] -> S[i+1]: 0.1 per capita
pulse campaign every T: S[i in 1..3] -> R[i]: p*S[i]
"""
SEEN = {
    "ill": "g*sum(I)",
    "one": "I[2]/(S[2] + R[2])",
    "all": "total(E -> I)",
    "doses": "total(S -> R) + total(S[2] -> R[2])",
    "second": "total(E[2] -> I[2])",
} | {f"new{k}": f"total(onset[{k}]) + 2*total(S[{k}] -> E[{k}])" for k in (1, 4, 7)}
LATENT = ["E -> I: 2 per capita", "E -> I after gamma(shape=2, mean=g)"]


@pytest.mark.parametrize("latent", LATENT)
def test_strata_in_loops_agree_with_strata_written_out_and_with_differences(latent, monkeypatch):
    text, names = STRATA.format(n=7, latent=latent), ["beta[1]", "beta[5]", "g", "p", "T", "mix", "seed"]
    looped, x = predictor(text, SEEN, names)
    assert looped.predictor.equations.sensitive.system.stratified
    assert looped.predictor.equations.directions.passes > 1
    compare(text, SEEN, names)
    monkeypatch.setattr("pulsevax.model.lowering.FEWEST_IN_LOOPS", 1000)
    flat, _ = predictor(text + "\n", SEEN, names)
    assert not flat.predictor.equations.plain.system.stratified
    np.testing.assert_allclose(
        looped.predictor(x, 1e-10, False), flat.predictor(x, 1e-10, False), rtol=1e-7, atol=1e-10
    )


def test_the_equations_of_a_fit_do_not_grow_with_the_strata():
    def nodes(n):
        seen = {f"new{k}": f"total(onset[{k}]) + total(E[{k}] -> I[{k}])" for k in range(1, n + 1)}
        names = [f"beta[{k}]" for k in range(1, n + 1)]
        system = predictor(STRATA.format(n=n, latent=LATENT[0]), seen, names)[0].predictor.equations.sensitive.system
        return sum(not is_constant(node) for node in walk(system.expressions, is_constant))

    assert nodes(8) == nodes(16)


def test_lags_that_differ_by_stratum_in_loops(monkeypatch):
    monkeypatch.setattr("pulsevax.model.lowering.FEWEST_IN_LOOPS", 0)
    text = """index k = 1..2
parameter tau = 0.7, b = 0.8, wait[j in k] = tau*(1 + j/4)
state x[j in k] = j/2
history x[j] = b*exp(t/j)
all = sum(x)/2
x[j]' = 1 - b*all(t - wait[j])*x[j] - x[j](t - wait[j])/2"""
    compare(text, {"u": "all"}, ["tau", "b"])
