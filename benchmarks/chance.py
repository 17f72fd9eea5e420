"""Stochastic runs on one core: exact SIR against rebop and GillesPy2, 200 places against laser-measles, and growth.

Run: python benchmarks/chance.py [sir] [places] [growth] [--peers PYTHON]
PYTHON is an interpreter that has the peers, by default this one. laser-measles pins many versions, so give it an
environment of its own. GillesPy2 needs g++. All times are medians of CPU time, and compiling is given apart.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import hardware, verdict

import pulsevax as pv

SIR = """
parameter N = 1000, beta = 0.5, gamma = 0.25
state S = N - I, I = N/100, R = 0
S -> I: beta*S*I/N
I -> R: gamma*I
"""
SIR_TIMES = np.linspace(0, 200, 11)  # few, since GillesPy2 passes every row through a pipe as text
SIR_CASES = ((1_000, 2_000), (100_000, 100))  # people, runs

# The model of laser-measles' InfectionProcess and VitalDynamicsProcess, in days.
MEASLES = {"beta": 1.875, "exp_mu": 6, "inf_mu": 8, "seasonality": 0.15, "birth": 8e-5, "death": 2e-5, "routine": 0.5}
PLACES = """
index place = 1..{count}
parameter {rates}
parameter size[place] = {sizes}
{mixing}
state S[p in place] = floor(size[p]/15), E[p in place] = floor(size[p]*2e-4), I[p in place] = floor(size[p]*3e-4)
state R[p in place] = size[p] - S[p] - E[p] - I[p]
infected E, I
N[p in place] = S[p] + E[p] + I[p] + R[p]
S[p] -> E[p]: beta*(1 + seasonality*sin(2*pi*t/365))*S[p]*({contacts})/N[p]
E -> I: 1/exp_mu per capita
I -> R: 1/inf_mu per capita
-> S[p]: birth*(1 - routine)*N[p]
-> R[p]: birth*routine*N[p]
S, E, I, R ->: death per capita
"""
DAYS, AWAY = 730, 0.02  # the share of a case's contacts that are in other places
DAILY = np.arange(1.0, DAYS + 1)
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "POLARS_MAX_THREADS", "NUMBA_NUM_THREADS"), "1")


def cpu_time(work: Callable[[], object], repeats: int = 5) -> float:
    def once() -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    return statistics.median(once() for _ in range(repeats))


def ask_peer(python: str, peer: str, **task: object) -> tuple[float, np.ndarray] | None:
    """The peer's median time and its runs, or None if it cannot be run."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "task.npz"), **task)
        command = [python, str(Path(__file__).parent / "peers" / "stochastic.py"), peer, folder]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder, env=os.environ | ONE_THREAD)
        if done.returncode:
            print(f"  {peer} did not run: {done.stderr.strip().splitlines()[-1]}")
            return None
        with np.load(Path(folder, "answer.npz")) as answer:
            return float(np.median(answer["seconds"])), answer["results"]


def exact_sir(python: str, people: int, runs: int) -> None:
    model = pv.parse(SIR).with_values(N=people)

    def ours(runs: int = runs) -> np.ndarray:
        result = pv.simulate(model, times=SIR_TIMES, stochastic=True, runs=runs, seed=1, method="exact", workers=1)
        return result["R"][:, -1]

    def show(name: str, seconds: float, sizes: np.ndarray) -> None:
        pace = seconds / (2 * sizes - people / 100).sum() * 1e9
        print(f"  {name:<10} {seconds:7.3f} s   {pace:6.1f} ns an event   mean final size {sizes.mean():.1f}")

    print(f"exact SIR, {people:,} people, {runs:,} runs; the first run takes {cpu_time(lambda: ours(1), 1):.2f} s")
    show("pulsevax", seconds := cpu_time(ours), sizes := ours())
    for peer in ("rebop", "GillesPy2"):
        if answer := ask_peer(python, peer, people=people, runs=runs, times=SIR_TIMES, repeats=5, **model.parameters):
            show(peer, answer[0], theirs := answer[1][0])
            gap = abs(sizes.mean() - theirs.mean()) / np.sqrt((sizes.var() + theirs.var()) / runs)
            verdict("standard errors between the final sizes", gap, "<=", 4)
            verdict(f"times as fast as {peer}", answer[0] / seconds, ">=", 2)


def country(count: int, folder: str, dense: bool = True) -> tuple[str, np.ndarray]:
    """The text of a model of places of 20,000 to 2 million people, and its gravity matrix. If not `dense`, a row."""
    rng = np.random.default_rng(0)
    sizes, (x, y) = np.round(rng.lognormal(np.log(1.4e5), 0.9, count).clip(2e4, 2e6)), rng.random((2, count))
    rates = ", ".join(f"{name} = {value}" for name, value in MEASLES.items())
    common = {"count": count, "rates": rates, "sizes": sizes.tolist()}
    if not dense:
        beside = f"if(p > 1, I[p-1], 0) + if(p < {count}, I[p+1], 0) + sum(I)/{count}"
        return PLACES.format(mixing="", contacts=f"{1 - AWAY}*I[p] + {AWAY / 3}*({beside})", **common), np.empty(0)
    pull = sizes[:, None] / (np.hypot(x[:, None] - x, y[:, None] - y) + 0.02) ** 2 * (1 - np.eye(count))
    mixing = AWAY * pull / pull.sum(axis=0) + (1 - AWAY) * np.eye(count)
    np.savetxt(path := Path(folder, f"mixing{count}.csv"), mixing, delimiter=",", fmt="%.15e")
    table = f'parameter K[place, place] = table("{path}")'
    return PLACES.format(mixing=table, contacts="sum(K[p, q]*I[q] for q in place)", **common), mixing


def places(python: str, exact_runs: int = 12, runs: int = 40) -> None:
    with tempfile.TemporaryDirectory() as folder:
        text, mixing = country(200, folder)
        model = pv.parse(text)

    def ours(runs: int, method: str = "leap", seed: int = 1, times: np.ndarray = DAILY) -> pv.Ensemble:
        return pv.simulate(model, times=times, stochastic=True, runs=runs, seed=seed, method=method, workers=1)

    start = np.reshape(list(model.states.values()), (4, -1))
    print(f"200 places, {start.sum():.2g} people, {DAYS} days, each place's counts kept daily")
    print(f"  the first run takes {cpu_time(lambda: ours(1), 1):.2f} s")
    alone, seconds = cpu_time(lambda: ours(1)), cpu_time(lambda: ours(10)) / 10
    print(f"  pulsevax       {seconds * 1e3:6.1f} ms a run among 10, and {alone * 1e3:.1f} ms alone")
    print(
        f"                 {cpu_time(lambda: ours(10, times=DAILY[6::7]), 3) * 100:6.1f} ms if counts are kept weekly"
    )
    answer = ask_peer(python, "laser-measles", start=start, mixing=mixing, days=DAYS, repeats=runs, **MEASLES)
    if answer:
        print(f"  laser-measles  {answer[0] * 1e3:6.1f} ms a run")
        verdict("times as fast as laser-measles", answer[0] / seconds, ">=", 5)
    if answer and exact_runs:
        began, exact = time.process_time(), ours(exact_runs, "exact", 2)["I"]
        print(f"  exact events   {(time.process_time() - began) / exact_runs:6.1f} s a run")

        def error(infectious: np.ndarray) -> float:
            return float(np.sqrt(np.mean((infectious.mean(axis=0) / exact.mean(axis=0) - 1) ** 2)))

        leaps = ours(runs)["I"]
        chance = np.sqrt(np.mean(exact.var(axis=0, ddof=1) / exact.mean(axis=0) ** 2) * (1 / exact_runs + 1 / runs))
        print(
            f"  root mean square of the relative error in the mean number infectious, against {exact_runs} exact runs:"
        )
        print(f"    pulsevax {error(leaps):.2%}, laser-measles {error(answer[1]):.2%}; chance alone gives {chance:.2%}")
        verdict("our error over that of the daily binomial step", error(leaps) / error(answer[1]), "<=", 1)


def measure_size(count: int, dense: bool) -> None:
    """In a fresh process, print the time from text to a first short run, that of a whole run, and the megabytes."""

    def run(model: pv.Model, times: np.ndarray) -> None:
        pv.simulate(model, times=times, stochastic=True, runs=1, seed=1, method="leap", workers=1)

    def megabytes() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

    with tempfile.TemporaryDirectory() as folder:
        text, _ = country(count, folder, dense)
        run(pv.parse(SIR), DAILY[:1])  # imports and the start of LLVM are not compiling
        before, began = megabytes(), time.process_time()
        run(model := pv.parse(text), DAILY[:1])
        print(time.process_time() - began, cpu_time(lambda: run(model, DAILY[6::7]), 3), megabytes() - before)


def growth() -> None:
    for dense, counts in ((False, (20, 200, 2000)), (True, (20, 200))):
        print(f"places {'with a dense matrix' if dense else 'in a row'}: from text to code; a run; added memory")
        figures = []
        for count in counts:
            command = [sys.executable, "-c", f"import chance; chance.measure_size({count}, {dense})"]
            with tempfile.TemporaryDirectory() as cache:
                environment = os.environ | {"PULSEVAX_CACHE": cache}
                output = subprocess.check_output(command, cwd=Path(__file__).parent, env=environment, text=True)
            figures.append(np.array(output.split(), dtype=float))
            print("  {:5} places: {:5.2f} s; {:6.3f} s; {:4.0f} MB".format(count, *figures[-1]))
        for what, ratio in zip(("time to code", "time of a run", "memory"), figures[-1] / figures[-2], strict=True):
            verdict(f"{what}, {counts[-1]} places against {counts[-2]}", ratio, "<=", 12)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["sir", "places", "growth"])
    parser.add_argument("--peers", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--exact-runs", type=int, default=12, help="of the 200 places; each takes some seconds")
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as cache:
        os.environ["PULSEVAX_CACHE"] = cache
        if "growth" in options.parts:  # first, since a child's peak of memory starts from that of its parent
            growth()
        for case in SIR_CASES if "sir" in options.parts else ():
            exact_sir(options.peers, *case)
        if "places" in options.parts:
            places(options.peers, options.exact_runs)
