"""Fitting: speed beside SciPy's least_squares over solve_ivp, and how often the intervals cover the truth."""

import os
import tempfile
import time
from bisect import bisect_left
from itertools import pairwise

import numpy as np
import pandas as pd
from harness import hardware, median_time, verdict
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import pulsevax as pv

SAME = 1e-3  # the relative distance within which an optimum is the same
REPLICATES = 200

SCHOOL = """
parameter beta = 1, gamma = 0.3
state S = 762, I = 1
S -> I: beta*S*I/763
I ->: gamma*I
"""
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])  # BMJ, 4 March 1978
DAYS = np.arange(1.0, 15)

CAMPAIGNS = """
parameter beta = 1, gamma = 0.5, tau = 1.6, p = 0.2 in [0, 1]
state S = 9000, I = 50
S' = 0.05*(10000 - S) - beta*S*I/10000
I' = beta*S(t - tau)*I(t - tau)/10000 - gamma*I
pulse campaign every 7.1: S -= p*S
"""
TRUTH = {"beta": 1.2, "gamma": 0.4, "tau": 1.3, "p": 0.3}
TIMES = np.arange(1.0, 61)


def school_by_scipy(x, method, rtol):
    beta, gamma = x

    def rates(_, y):
        onset = beta * y[0] * y[1] / 763
        return -onset, onset - gamma * y[1]

    return solve_ivp(rates, (0, 14), [762, 1], method, DAYS, rtol=rtol, atol=rtol).y[1]


def campaigns_by_scipy(x, method, rtol):
    """The method of steps, with a stop at each pulse and at its first two echoes."""
    beta, gamma, tau, p = x
    pulses = 7.1 * np.arange(1, 9)
    echoes = np.add.outer([0, *pulses], tau * np.arange(3))
    edges = np.unique([*echoes[echoes < 60], 60])
    ends, pieces, y = [], [], np.array([9000.0, 50.0])

    def past(t):
        return pieces[min(bisect_left(ends, t), len(ends) - 1)](t) if t > 0 else (9000.0, 50.0)

    for first, last in pairwise(edges):
        for a, b in pairwise(np.linspace(first, last, int(np.ceil((last - first) / tau - 1e-9)) + 1)):

            def rates(t, y, a=a, b=b):
                S, I = past(min(max(t, a + 1e-10), b - 1e-10) - tau)
                return 0.05 * (1e4 - y[0]) - beta * y[0] * y[1] / 1e4, beta * S * I / 1e4 - gamma * y[1]

            run = solve_ivp(rates, (a, b), y, method, dense_output=True, rtol=rtol, atol=rtol, first_step=b - a)
            ends.append(b)
            pieces.append(run.sol)
            y = run.y[:, -1]
        y = y * [1 - p, 1] if last in pulses else y
    return np.array([past(t)[1] for t in TIMES])


def race(title, text, times, data, by_scipy, methods, target=None):
    model, table = pv.parse(text), pd.DataFrame({"t": times, "y": data})
    names, start = list(model.parameters), list(model.parameters.values())

    def ours(**options):
        return np.array([e.value for e in pv.fit(model, table, {"y": "I"}, names, **options).estimates.values()])

    def theirs(method, rtol):
        def residuals(x):
            return by_scipy(x, method, rtol) - data

        # Its default step is too short to see past the error of an adaptive solver.
        options = {"x_scale": "jac", "diff_step": 1e-5, "ftol": 1e-6, "max_nfev": 15}
        return least_squares(residuals, start, bounds=(0.1, 5), **options).x

    began = time.perf_counter()
    optimum = ours(starts=1, intervals=False)
    first = time.perf_counter() - began
    alone, default = median_time(lambda: ours(starts=1, intervals=False)), median_time(ours, least=2)
    print(title)
    print(f"  pulsevax, one start, no intervals  {alone * 1e3:9.2f} ms, and {first - alone:.2f} s once to compile")
    print(f"  pulsevax, default                  {default * 1e3:9.2f} ms: 32 starts, intervals and samples")
    seconds = []
    for method in methods:
        for rtol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
            if (gap := np.abs(theirs(method, rtol) / optimum - 1).max()) <= SAME:
                seconds.append(median_time(lambda m=method, r=rtol: theirs(m, r), 0.3, 1))
                print(f"  SciPy, {method:<6} at rtol {rtol:<12g} {seconds[-1] * 1e3:9.2f} ms, optimum within {gap:.0e}")
                break
    print(f"  {min(seconds) / alone:.3g} times as fast as the best setting of SciPy")
    if target:
        verdict("that ratio", min(seconds) / alone, ">=", target)


def coverage(model, mean):
    print(f"95% intervals that cover the truth, of {REPLICATES} replicates with normal noise (4 starts each)")
    covered, values = dict.fromkeys(TRUTH, 0), []
    for seed in range(REPLICATES):
        table = pd.DataFrame({"t": TIMES, "y": np.random.default_rng(seed).normal(mean, 20)})
        estimates = pv.fit(model, table, {"y": "I"}, list(TRUTH), starts=4, seed=seed).estimates
        values.append([e.value for e in estimates.values()])
        for name, e in estimates.items():
            covered[name] += None not in (e.lower, e.upper) and e.lower <= TRUTH[name] <= e.upper
    for (name, truth), average in zip(TRUTH.items(), np.mean(values, axis=0), strict=True):
        share = 100 * covered[name] / REPLICATES
        print(f"  {'met   ' if 90 <= share <= 99 else 'MISSED'} {name}: {share:g}% (target 90 to 99)", end="")
        print(f"; mean estimate {average:.4f}, truth {truth}")


def main():
    print(hardware())
    model = pv.parse(CAMPAIGNS)
    mean = pv.simulate(model.with_values(TRUTH), times=TIMES, rtol=1e-10)["I"]
    pv.fit(
        pv.parse("parameter a = 1\nstate x = 1\nx' = -a*x"), pd.DataFrame({"t": DAYS, "x": 1 / DAYS}), {"x": "x"}, "a"
    )
    noisy = np.random.default_rng(0).normal(mean, 20)
    race("A lag and pulses: 4 unknowns, 60 rows", CAMPAIGNS, TIMES, noisy, campaigns_by_scipy, ("RK45", "DOP853"), 50)
    race("The school: 2 unknowns, 14 rows", SCHOOL, DAYS, IN_BED, school_by_scipy, ("RK45", "DOP853", "LSODA"))
    coverage(model, mean)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PULSEVAX_CACHE"] = cache
        main()
