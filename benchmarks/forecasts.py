"""Forecasts: how often 90% intervals hold the counts that come later. Give a number of replicates, or take 100."""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import verdict

import pulsevax as pv

SIR = """
parameter beta = 0.35, gamma = 0.2, rho = 0.5 in [0, 1]
state S = 99980, I = 20, C = 0
S -> I: beta*S*I/1e5
I ->: gamma*I
C' = rho*beta*S*I/1e5
"""
CAMPAIGNS = """
parameter beta = 1.2, gamma = 0.4, tau = 1.3, p = 0.3 in [0, 1]
state S = 9000, I = 50
S' = 0.05*(10000 - S) - beta*S*I/10000
I' = beta*S(t - tau)*I(t - tau)/10000 - gamma*I
pulse campaign every 7.1: S -= p*S
"""
AGES = """
index age = 0-4, 5-14, 15+
parameter beta[age] = [0.5, 0.45, 0.3], rho = 0.3 in [0, 1]
state S[age] = [20000, 30000, 50000], I[age] = 10, C[age] = 0
S[a] -> I[a]: beta[a]*S[a]*sum(I)/1e5
I[a] ->: 0.2*I[a]
-> C[a]: rho*beta[a]*S[a]*sum(I)/1e5
"""
NOISES = {
    "normal": lambda random, mean: random.normal(mean, 20),
    "poisson": lambda random, mean: random.poisson(mean),
    "negbin": lambda random, mean: random.negative_binomial(15, 15 / (15 + mean)),
}


class Case(NamedTuple):
    """Data are made from the model's own values. `truth` has the states that give each series: C adds up reports."""

    title: str
    text: str
    noise: str
    observe: dict[str, str]
    truth: dict[str, list[str]]
    estimate: list[str]
    step: float
    rows: int
    ahead: int


NEW = {"y": "rho*total(S -> I)"}
BY_AGE = {"y[a in age]": "rho*total(S[a] -> I[a])"}, {"0-14": ["C[0-4]", "C[5-14]"], "15+": ["C[15+]"]}
CASES = [
    Case("SIR, from its peak", SIR, "negbin", NEW, {"": ["C"]}, ["beta", "rho"], 4, 15, 10),
    Case("SIR, before its peak", SIR, "poisson", NEW, {"": ["C"]}, ["beta", "gamma", "rho"], 4, 11, 8),
    Case("A lag and pulses", CAMPAIGNS, "normal", {"y": "I"}, {"": ["I"]}, ["beta", "gamma", "tau", "p"], 1, 30, 10),
    Case("Three ages, reported as two", AGES, "negbin", *BY_AGE, ["beta[0-4]", "beta[15+]", "rho"], 3, 15, 8),
]


def measure(case, replicates):
    model, times = pv.parse(case.text), case.step * np.arange(case.rows + case.ahead + 1)
    run = pv.simulate(model, times=times, rtol=1e-10)
    means = np.array([sum(run[state] for state in states) for states in case.truth.values()])
    means = np.diff(means) if "total" in str(case.observe) else means[:, 1:]
    rows = {"t": np.tile(times[1 : case.rows + 1], len(means)), "age": np.repeat(list(case.truth), case.rows)}
    shares, warned = [], 0
    for seed in range(replicates):
        past, later = np.hsplit(NOISES[case.noise](np.random.default_rng(seed), means), [case.rows])
        table = pd.DataFrame({**rows, "y": past.ravel()})
        fit = pv.fit(model, table, case.observe, case.estimate, noise=case.noise, starts=4, forecast=case.ahead)
        pairs = zip(fit.forecast.values(), later, strict=True)
        shares.append(np.mean([(ahead.lower <= counts) & (counts <= ahead.upper) for ahead, counts in pairs]))
        warned += any("forecast" in warning for warning in fit.warnings)
    share, error = 100 * np.mean(shares), 100 * np.std(shares) / np.sqrt(replicates)
    print(f"{case.title}, {case.noise}: {share:.1f}% ± {error:.1f}; {warned} of {replicates} fits warned")
    verdict("its distance from 90%", abs(share - 90), "<=", 5)


if __name__ == "__main__":
    for case in CASES:
        measure(case, int(sys.argv[1]) if len(sys.argv) > 1 else 100)
