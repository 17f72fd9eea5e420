"""Exact stochastic SIR on one core, against GillesPy2's C++ solver. Compile times are given apart.

Run: python benchmarks/chance.py (GillesPy2 needs g++).
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import hardware, median_time, verdict

import pulsevax as pv

BETA, GAMMA, UNTIL = 0.5, 0.25, 200
TIMES = np.linspace(0, UNTIL, 11)  # few, since the peer passes every row through a pipe as text
CASES = ((1_000, 2_000), (100_000, 100))  # people, runs
MODEL = f"""
parameter N = 1000
state S = N - I, I = N/100, R = 0
S -> I: {BETA}*S*I/N
I -> R: {GAMMA}*I
"""


def peer_solver(people: int):
    import gillespy2

    model = gillespy2.Model(name="SIR")
    starts = {"S": people - people // 100, "I": people // 100, "R": 0}
    model.add_species([gillespy2.Species(name=name, initial_value=n, mode="discrete") for name, n in starts.items()])
    contact = gillespy2.Parameter(name="contact", expression=BETA / people)
    recovery = gillespy2.Parameter(name="recovery", expression=GAMMA)
    model.add_parameter([contact, recovery])
    infect = gillespy2.Reaction(name="infect", reactants={"S": 1, "I": 1}, products={"I": 2}, rate=contact)
    model.add_reaction(
        [infect, gillespy2.Reaction(name="recover", reactants={"I": 1}, products={"R": 1}, rate=recovery)]
    )
    model.timespan(TIMES)
    return gillespy2.SSACSolver(model=model)


def compare(people: int, runs: int) -> None:
    model = pv.parse(MODEL).with_values(N=people)

    def ours(runs: int = runs) -> np.ndarray:
        return pv.simulate(model, times=TIMES, stochastic=True, runs=runs, seed=1, method="exact", workers=1)["R"][
            :, -1
        ]

    def theirs(runs: int = runs) -> np.ndarray:
        return np.array([run["R"][-1] for run in solver.run(number_of_trajectories=runs, seed=1)])

    began = time.perf_counter()
    ours(1)
    between = time.perf_counter()
    solver = peer_solver(people)
    theirs(1)
    print(f"{people:,} people, {runs:,} runs")
    print(f"  with compiling: pulsevax {between - began:.2f} s, GillesPy2 {time.perf_counter() - between:.1f} s")
    sizes, seconds = {}, {}
    for name, solve in (("pulsevax", ours), ("GillesPy2", theirs)):
        sizes[name], seconds[name] = solve(), median_time(solve)
        pace = seconds[name] / (2 * sizes[name] - people / 100).sum() * 1e9
        print(
            f"  {name:<10} {seconds[name]:7.3f} s   {pace:6.1f} ns an event   mean final size {sizes[name].mean():.1f}"
        )
    gap = abs(sizes["pulsevax"].mean() - sizes["GillesPy2"].mean()) / np.sqrt(
        sum(x.var() for x in sizes.values()) / runs
    )
    verdict("standard errors between the final sizes", gap, "<=", 4)
    verdict("times as fast as GillesPy2", seconds["GillesPy2"] / seconds["pulsevax"], ">=", 2)


if __name__ == "__main__":
    print(hardware())
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # where the peer finds SCons
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PULSEVAX_CACHE"] = cache
        for case in CASES:
            compare(*case)
