"""Every command on every kind of model, in real units. Each answer is checked by a different command or method.

The disease is like pertussis, in years. Ages that mix evenly and are vaccinated alike must change no answer, so each
stratified model has a twin without strata.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pulsevax as pv

AGES = 8  # enough states for the strata to be compiled as loops
TEXT = """
parameter N = 2e6, mu = 0.04, latent = 10/365, gamma = 365/21
parameter beta = 110 in [20, 400], p = 0.3 in [0, 1], T = 2 in [0.5, 4]
infected E, I
transmission beta
control p
{states}
sick = {sick}
everyone = {everyone}
S -> E: beta*{force} per capita
{onset}
I -> R: gamma per capita
S, E, I, R ->: mu per capita
pulse campaign {when}:
    S -> R: p per capita
"""
PLAIN = {
    "states": "state S = 0.15*N, E = 1e-3*N, I = 2e-3*N, R = N - S - E - I\n-> S: mu*N",
    "sick": "I",
    "everyone": "S + E + I + R",
    "force": "sick/N",
    "onset": "E -> I: 1/latent per capita",
    "when": "every T",
}
BY_AGE = {
    "states": f"""index age = 1..{AGES}
state S[age] = 0.15*N/{AGES}, E[age] = 1e-3*N/{AGES}, I[age] = 2e-3*N/{AGES}, R[age] = 0.847*N/{AGES}
-> S[1]: mu*N
S[a], E[a], I[a], R[a] -> S[a+1], E[a+1], I[a+1], R[a+1]: 0.2 per capita""",
    "sick": "sum(I)",
    "everyone": "sum(S) + sum(E) + sum(I) + sum(R)",
}
KINDS = {
    "plain": {},
    "season": {"force": "(1 + 0.1*cos(2*pi*t))*sick/N"},
    "lag": {"force": "sick(t - 5/365)/N"},
    "lognormal delay": {"force": "delayed(sick, lognormal(mean=6/365, sd=2/365))/N"},
    "stages": {"onset": "E -> I after gamma(shape=3, mean=latent)"},
    "fixed stay": {"onset": "E -> I after latent"},
    "gamma stay": {"onset": "E -> I after gamma(shape=1.7, mean=latent)"},
}


def on(*names):
    """Run a test on these models. The costly commands take a few each, among which every kind has its turn."""
    models = [(name.removesuffix(" by age"), name.endswith(" by age")) for name in names]
    return pytest.mark.parametrize(("kind", "ages"), models, ids=names)


every_model = on(
    "plain", "lognormal delay", "gamma stay", "season by age", "lag by age", "stages by age", "fixed stay by age"
)


@cache
def model_of(kind, ages):
    return pv.parse(TEXT.format(**PLAIN | KINDS[kind] | (BY_AGE if ages else {})))


@cache
def analysis_of(kind, ages):
    return pv.analyze(model_of(kind, ages))


def R0_at(kind, **values):
    """From the twin without strata, one point at a time, which is by collocation."""
    return float(pv.sweep(model_of(kind, False), {name: [x] for name, x in values.items()})["R0"].item())


@on("plain", "lognormal delay", "gamma stay", "season by age", "lag by age", "stages by age")
def test_analyze_finds_the_coverage_that_makes_R0_one(kind, ages):
    analysis = analysis_of(kind, ages)
    assert (analysis.verdict, analysis.estimate) == ("persists", False)
    assert pytest.approx(R0_at(kind, p=0.3), rel=1e-6) == analysis.R0
    assert R0_at(kind, p=analysis.critical["p"]) == pytest.approx(1, rel=1e-5)


@every_model
def test_a_run_keeps_everyone_and_declines_at_the_growth_rate(kind, ages):
    model = model_of(kind, ages).with_values(p=0.6)
    run = pv.simulate(model, times=[40, 42])
    assert run["everyone"] == pytest.approx(2e6, rel=1e-9)
    growth = pv.sweep(model_of(kind, False), {"p": [0.6]}, measure="growth_rate")["growth_rate"].item()
    assert np.diff(np.log(run["sick"]))[0] / 2 == pytest.approx(growth, rel=1e-5)


@every_model
def test_a_sweep_agrees_with_single_points(kind, ages):
    p, T = np.linspace(0.1, 0.9, 9), np.linspace(0.5, 3.5, 13)
    R0 = pv.sweep(model_of(kind, ages), {"p": p, "T": T}, workers=1)["R0"].values
    assert (np.diff(R0, axis=0) < 0).all()
    for i, j in [(0, 3), (8, 6)]:
        assert R0[i, j] == pytest.approx(R0_at(kind, p=p[i], T=T[j]), rel=1e-6)


@on("season", "gamma stay", "lag by age", "stages by age")
def test_elasticities(kind, ages):
    elasticity = pv.sensitivity(model_of(kind, ages)).elasticity
    assert elasticity["beta"] == pytest.approx(1, abs=1e-5)
    by_difference = np.log(R0_at(kind, p=0.3 * 1.01) / R0_at(kind, p=0.3 / 1.01)) / (2 * np.log(1.01))
    assert elasticity["p"] == pytest.approx(by_difference, rel=1e-4)


@on("season", "lognormal delay", "stages by age")
def test_a_plan_uses_just_enough_coverage(kind, ages):
    plan = pv.plan(model_of(kind, ages), minimize="doses", subject_to="R0 <= 0.9")
    assert plan.feasible
    assert R0_at(kind, p=plan.values["p"]) == pytest.approx(0.9, rel=1e-3)


@every_model
def test_a_fit_recovers_the_values_that_made_the_data(kind, ages):
    t = np.arange(1, 25) / 8 - 0.01
    data = pd.DataFrame({"t": t, "y": pv.simulate(model_of(kind, False), times=t)["sick"]})
    start = model_of(kind, ages).with_values(beta=104, p=0.27)
    fit = pv.fit(start, data, {"y": "sick"}, ["beta", "p"], starts=1, intervals=False)
    assert [fit.model.parameters[name] for name in ("beta", "p")] == pytest.approx([110, 0.3], rel=1e-4)


@on("season", "gamma stay", "lag by age", "fixed stay by age")
def test_an_orbit_is_where_a_long_run_ends(kind, ages):
    orbit = pv.orbit(model_of(kind, ages).with_values(p=0.05))
    assert (orbit.stable, orbit.period) == (True, pytest.approx(2))
    if ages:  # the recovered of each age but the last are lost to ageing and death alone
        sizes = np.abs(orbit.multipliers)
        assert np.isclose(sizes, np.exp(-2 * (0.2 + 0.04)), rtol=1e-6).sum() >= AGES - 1
    late = pv.simulate(model_of(kind, False).with_values(p=0.05), times=[400])["sick"][0]
    assert sum(x for name, x in orbit.state.items() if name.startswith("I")) == pytest.approx(late, rel=1e-5)


@on("plain", "lognormal delay", "season by age", "lag by age")
def test_the_branches_cross_at_the_critical_coverage(kind, ages):
    critical = analysis_of(kind, ages).critical["p"]
    found = pv.bifurcate(model_of(kind, ages), "p", between=(0.99 * critical, 1.05 * critical))
    crossings = [point.value for point in found.points if point.kind == "transcritical"]
    assert crossings == pytest.approx([critical], rel=1e-6)


@on("season", "lag by age", "fixed stay by age")
def test_the_outlook_starts_from_the_share_that_is_susceptible(kind, ages):
    outlook, twin = (pv.outlook(model_of(kind, stratified), 3) for stratified in (ages, False))
    # Under 0.2% of the exposed die before their onset.
    assert outlook.R[0] == pytest.approx(0.15 * 110 / (365 / 21 + 0.04), rel=2e-3)
    assert outlook.cases[-1] == pytest.approx(twin.cases[-1], rel=1e-6)
    assert outlook.cases[-1] < outlook.cases_without[-1]


@on("season", "gamma stay", "stages by age", "fixed stay by age")
def test_stochastic_runs_of_millions_follow_the_equations(kind, ages):
    model = model_of(kind, ages)
    runs = pv.simulate(model, times=[0.5], stochastic=True, runs=40, seed=1, workers=1)
    sick = np.ravel(runs["sick"])
    assert abs(sick.mean() - pv.simulate(model, times=[0.5])["sick"][0]) < 4 * sick.std() / np.sqrt(len(sick))
