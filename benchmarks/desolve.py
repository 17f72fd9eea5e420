"""One run beside R's deSolve, with its model and its events compiled in C. It needs Rscript, deSolve and a C compiler.

Each of deSolve's methods gets the loosest tolerance that meets the error, and the quickest is the peer. It is called
directly, without the wrapper `ode`. The two sides are then timed in turn, in CPU time, and the medians compared.
"""

import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from harness import Timing, hardware, show, tolerances, verdict
from peers import zhang_scipy

import pulsevax as pv

PEERS = Path(__file__).parent / "peers"
ERROR, TARGET = 1e-6, 12
ROUNDS, ROUND_SECONDS = 9, 0.05  # R's clock ticks in milliseconds, so each reading covers many runs
AGES = """
index age = 0..15
parameter N = 5e7, beta = 780, amplitude = 0.15, sigma = 365/8, gamma = 365/7, ageing = 0.2, death = 0.02, p = 0.6
parameter share[a in age] = 1.1^(-a)/sum(1.1^(-b) for b in age)
parameter C[age, age] = table("{contacts}")
state S[a in age] = (0.3*exp(-a/6) + 0.005)*share[a]*N, E[a in age] = 2e-3*S[a], I[a in age] = 2e-3*S[a]
state R[a in age] = share[a]*N - S[a] - E[a] - I[a]
infected E, I
-> S[0]: (ageing + death)*share[0]*N
S[a] -> E[a]: beta*(1 + amplitude*cos(2*pi*t))*S[a]*sum(C[a, b]*I[b]/(share[b]*N) for b in age)
E -> I: sigma per capita
I -> R: gamma per capita
S[a], E[a], I[a], R[a] -> S[a+1], E[a+1], I[a+1], R[a+1]: ageing per capita
S[15], E[15], I[15], R[15] ->: ageing per capita
S, E, I, R ->: death per capita
pulse campaign every 3:
    S[a in 0..2] -> R[a]: p*S[a]
"""
# Makes so many runs at this rtol, and gives the CPU seconds for one and the final state.
Runner = Callable[[float, int], tuple[float, np.ndarray]]


@dataclass(frozen=True)
class Problem:
    """What desolve_server.R needs to run one of its models."""

    name: str
    until: float
    start: Sequence[float]
    parameters: Sequence[float]
    events: Sequence[float]


@contextmanager
def r_process(folder: str) -> Iterator[subprocess.Popen[str]]:
    shutil.copy(PEERS / "desolve_models.c", folder)
    Path(folder, "Makevars.user").write_text("CFLAGS = -O3 -march=native\n")
    build = ["R", "CMD", "SHLIB", "-o", "models.so", "desolve_models.c"]
    flags = {"R_MAKEVARS_USER": f"{folder}/Makevars.user"}
    subprocess.run(build, check=True, capture_output=True, cwd=folder, env=os.environ | flags)
    command = ["Rscript", str(PEERS / "desolve_server.R"), f"{folder}/models.so"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield process


def theirs(
    process: subprocess.Popen[str], problem: Problem, method: str, rtol: float, repeats: int
) -> tuple[float, np.ndarray]:
    lists = (problem.start, problem.parameters, problem.events)
    lines = [f"{problem.name} {method} {rtol} {problem.until} {repeats}", *(" ".join(map(str, row)) for row in lists)]
    print(*lines, sep="\n", file=process.stdin, flush=True)
    seconds, *final = map(float, next(line for line in process.stdout if line.startswith("answer")).split()[1:])
    return seconds, np.array(final)


def ours(model: pv.Model, until: float, rtol: float, repeats: int) -> tuple[float, np.ndarray]:
    began = time.process_time()
    for _ in range(repeats):
        run = pv.simulate(model, times=[until], rtol=rtol)
    return (time.process_time() - began) / repeats, np.array([column[0] for column in run.states.values()])


def loosest(runner: Runner, truth: np.ndarray) -> Timing | None:
    """The first tolerance, from loose to tight, that meets the error, with a first reading of its time."""
    settings = tolerances(3)
    while settings:
        error = float(np.abs(runner(settings[0], 1)[1] / truth - 1).max())
        if error <= ERROR:
            return Timing(settings[0], error, max(runner(settings[0], 5)[0], 1e-4))
        settings = settings[1 if error < 100 * ERROR else 4 :]
    return None


def compare(runners: dict[str, Runner], truth: np.ndarray) -> None:
    """The first of the runners is ours."""
    tuned = {}
    for name, runner in runners.items():
        if timing := loosest(runner, truth):
            tuned[name] = timing
        else:
            print(f"  {name}: no tolerance meets the error")
    rounds = [
        [runners[name](first.setting, int(ROUND_SECONDS / first.seconds) + 1)[0] for name, first in tuned.items()]
        for _ in range(ROUNDS)
    ]
    medians = map(statistics.median, zip(*rounds, strict=True))
    mine, *peers = timings = [replace(t, seconds=s) for t, s in zip(tuned.values(), medians, strict=True)]
    for name, timing in zip(tuned, timings, strict=True):
        show(name, timing, mine)
    verdict("times faster than the best of deSolve", min(t.seconds for t in peers) / mine.seconds, ">=", TARGET)


def zhang(process: subprocess.Popen[str]) -> None:
    print(f"zhang2014 to t = 300.25, every state within a relative error of {ERROR:g}")
    model = pv.load("zhang2014")
    names = ("b", "beta", "alpha", "gamma", "delta", "gamma1", "p", "q", "tau", "theta", "mu", "T", "l")
    start, parameters = list(model.states.values()), [*(model.parameters[name] for name in names), model.states["I"]]
    runners: dict[str, Runner] = {"pulsevax": partial(ours, model, 300.25)}
    # The echoes of the pulses fall on multiples of 0.25. Only the multistep methods and Radau can read the past.
    for gap, label in ((0.75, ""), (0.25, ", stops at echoes")):
        problem = Problem("zhang", 300.25, start, parameters, np.arange(gap, 300.1, gap).tolist())
        for method in ("lsoda", "adams", "vode_adams", "radau"):
            runners[f"deSolve {method}{label}"] = partial(theirs, process, problem, method)
    compare(runners, zhang_scipy.run(start, 1e-13))


def ages(process: subprocess.Popen[str], folder: str) -> None:
    print(f"a seasonal SEIR with 16 ages and pulses, 30 years, every state within a relative error of {ERROR:g}")
    age = np.arange(16)
    contacts = (0.05 + 0.3 * np.exp(-np.abs(age[:, None] - age))) * 1.1**-age
    np.savetxt(Path(folder, "contacts.csv"), contacts, delimiter=",", fmt="%.17e")
    model = pv.parse(AGES.format(contacts=Path(folder, "contacts.csv")))
    value = model.parameters
    people = value["N"] * np.array([value[f"share[{a}]"] for a in age])
    parameters = [value[name] for name in ("amplitude", "sigma", "gamma", "ageing", "death")]
    parameters += [(value["ageing"] + value["death"]) * people[0], value["p"]]
    parameters += (value["beta"] * contacts / people).T.ravel().tolist()
    problem = Problem("ages", 30, list(model.states.values()), parameters, range(3, 30, 3))
    runners: dict[str, Runner] = {"pulsevax": partial(ours, model, 30)}
    for method in ("lsoda", "adams", "vode_adams", "ode45", "rk45ck", "rk78dp"):
        runners[f"deSolve {method}"] = partial(theirs, process, problem, method)
    compare(runners, theirs(process, problem, "lsoda", 1e-13, 1)[1])


if __name__ == "__main__":
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch, r_process(scratch) as server:
        zhang(server)
        ages(server, scratch)
