"""An age-structured measles model with 85 ages: speed beside NumPy and SciPy, time to compile, and growth with size.

The contacts are a formula, so that the script needs no outside file; a measured matrix costs the same.
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from harness import hardware, median_time, show, tolerances, tuned, verdict
from scipy.integrate import solve_ivp

import pulsevax as pv

TEXT = """
index age = 0..{last}
parameter C[age, age] = table("{contacts}")
parameter beta = 40, sigma = 45, gamma = 52, mu = 0.01
parameter waning = 2, ageing = {ageing}, routine = 0.7, amplitude = {season}
parameter p = 0.8 in [0, 1], T = 4 in [0.5, 15]
state M[age] = 0, S[age] = 5e4, E[age] = 10, I[age] = 10, R[age] = 9.5e5
infected E, I
transmission beta
control p, T

N[a in age] = M[a] + S[a] + E[a] + I[a] + R[a]
-> M[0]: 1.2e6*ageing
M[a] -> S[a]: waning*(1 - routine)*M[a]
M[a] -> R[a]: waning*routine*M[a]
S[a] -> E[a]: beta*(1 + amplitude*cos(2*pi*t))*S[a]*sum(C[a, b]*I[b]/N[b] for b in age)
E[a] -> I[a]: sigma*E[a]
I[a] -> R[a]: gamma*I[a]
pulse campaign every T:
    S[a] -> R[a]: p*if(a < 10*ageing, 1, 0)*S[a]
"""
UNTIL = 20
# Places meet through their mean force of infection, so no dense matrix grows with them. They differ in their start.
PLACES = """
index age = 0..15
index place = 1..{places}
parameter C[a in age, b in age] = 0.03 + 0.2*exp(-abs(a - b)), beta = 780, sigma = 45, gamma = 52, N = 1e6
state S[age, place] = 0.07*N, E[age, place] = 100, R[age, place] = 0.93*N
state I[a in age, q in place] = 100*(1 + q/{places})
infected E, I
force[a in age, q in place] = beta*(1 + 0.15*cos(2*pi*t))*sum(C[a, b]*{infection} for b in age)/N
S[a, q] -> E[a, q]: S[a, q]*(0.99*force[a, q] + 0.01*sum(force[a, r] for r in place)/{places})
E -> I: sigma per capita
I -> R: gamma per capita
-> S[0, q]: 0.2*N
S[a, q], E[a, q], I[a, q], R[a, q] -> S[a+1, q], E[a+1, q], I[a+1, q], R[a+1, q]: 0.2 per capita
S[15, q], E[15, q], I[15, q], R[15, q] ->: 0.2 per capita
pulse campaign every 1.5:
    S[a in 0..2, q] -> R[a, q]: 0.6*S[a, q]
{more}
"""
KINDS = {
    "plain": ("I[b, q]", ""),
    "stiff": ("V[b, q]", "state V[a in age, q in place] = I[a, q]\ninfected V\nV[a, q]' = 1e8*(I[a, q] - V[a, q])"),
    "with a lag": ("I[b, q](t - 0.02)", ""),
}


def contacts(ages: int) -> np.ndarray:
    years = np.arange(ages) * 85 / ages
    return (0.1 + np.exp(-np.abs(years[:, None] - years) / 5)) * 85 / ages


def text(ages: int, folder: str, season: float = 0.2) -> str:
    path = Path(folder, f"contacts{ages}.csv")
    if not path.exists():
        np.savetxt(path, contacts(ages), delimiter=",", fmt="%.15e")
    lines = [
        f"{X}[a] -> {X}[a+1]: ageing*{X}[a]\n{X}[a] ->: (mu + if(a == {ages - 1}, ageing, 0))*{X}[a]" for X in "MSEIR"
    ]
    return TEXT.format(last=ages - 1, contacts=path, ageing=min(ages / 85, 1), season=season) + "\n".join(lines)


def with_numpy(method: str, rtol: float) -> np.ndarray:
    matrix, moves = contacts(85), np.diag([-2.0, 0, -45, -52, 0]) - 1.01 * np.eye(5)
    moves[[1, 4, 3, 4], [0, 0, 2, 3]] = 0.6, 1.4, 45, 52

    def rates(t: float, flat: np.ndarray) -> np.ndarray:
        x = flat.reshape(5, 85)
        change = moves @ x
        change[:, 1:] += x[:, :-1]
        caught = (40 * (1 + 0.2 * np.cos(2 * np.pi * t))) * x[1] * (matrix @ (x[3] / x.sum(axis=0)))
        change[1] -= caught
        change[2] += caught
        change[0, 0] += 1.2e6
        return change.ravel()

    x = np.outer([0, 5e4, 10, 10, 9.5e5], np.ones(85))
    atol = np.repeat([rtol, rtol, 1e-300, 1e-300, rtol], 85)
    for start in range(0, UNTIL, 4):
        x[[1, 4], :10] += np.outer([-0.8, 0.8], x[1, :10]) * (start > 0)
        x = solve_ivp(rates, (start, start + 4), x.ravel(), method, rtol=rtol, atol=atol).y[:, -1].reshape(5, 85).copy()
    return x


def speed() -> None:
    print(f"85 ages, 425 states, {UNTIL} years; all susceptible and infectious within a relative 1e-6")
    model = pv.parse(text(85, FOLDER))
    truth = with_numpy("DOP853", 1e-12)

    def ours(rtol: float) -> np.ndarray:
        return np.array(list(pv.simulate(model, times=[UNTIL], rtol=rtol).states.values())).reshape(5, 85)

    def error(x: np.ndarray) -> float:
        return float(np.abs(x[[1, 3]] / truth[[1, 3]] - 1).max())

    mine = tuned(ours, tolerances(3), error, 1e-6)
    show("pulsevax", mine, mine)
    peers = {m: tuned(lambda r, m=m: with_numpy(m, r), tolerances(5), error, 1e-6) for m in ("RK45", "DOP853", "LSODA")}
    for method, timing in peers.items():
        show(f"NumPy and {method}", timing, mine)
    verdict("times faster than the best of SciPy", min(t.seconds for t in peers.values()) / mine.seconds, ">=", 10)


def in_a_process(task: str, ages: int) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, __file__, task, str(ages), FOLDER]
        output = subprocess.check_output(command, env=os.environ | {"PULSEVAX_CACHE": cache}, text=True)
    return [float(word) for word in output.split()]


def child(task: str, ages: int, folder: str) -> None:
    source = text(ages, folder, season=0.2 * (task != "analyze without a season"))
    pv.simulate(pv.parse("state x = 1\nx' = -x"), 1)  # imports and the start of LLVM are not compiling
    began = time.perf_counter()
    model = pv.parse(source)
    if task == "compile":
        pv.simulate(model, times=[1e-3])
        print(time.perf_counter() - began, median_time(lambda: pv.simulate(model, times=[UNTIL], rtol=1e-6), 0.3, 2))
    else:
        pv.analyze(model)
        print(
            time.perf_counter() - began, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3
        )


def sizes() -> None:
    print("from text to machine code, with an empty cache; and a run of 20 years at rtol 1e-6")
    compiling = {}
    for ages in (8, 85, 300, 1000):
        compiling[ages], running = np.median(
            [in_a_process("compile", ages) for _ in range(3 if ages < 100 else 1)], axis=0
        )
        print(f"  {ages:4} ages, {5 * ages:4} states: {compiling[ages]:.2f} s, then {running * 1e3:.1f} ms")
    verdict("time to compile, 85 ages against 8", compiling[85] / compiling[8], "<=", 2)
    for task in ("analyze without a season", "analyze"):
        seconds, megabytes = in_a_process(task, 85)
        print(f"  {task}, 85 ages, two controls: {seconds:.1f} s")
        verdict("megabytes", megabytes, "<=", 1000)


def prepared(source: str, rtol: float) -> tuple[Callable[[], object], float]:
    """A run of two years whose code has been compiled, and the megabytes that it takes."""
    began = time.process_time()
    model = pv.parse(source)
    work = partial(pv.simulate, model, times=[2], rtol=rtol)
    run, first = work(), time.process_time() - began
    truth = pv.simulate(model, times=[2], rtol=rtol / 100)
    error = max(abs(run[name][0] / truth[name][0] - 1) for name in model.states)
    tracemalloc.start()  # NumPy reports to it, and the compiled loop allocates nothing
    work()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(
        f"  {len(model.states):5} states: {megabytes:.2f} MB, {run.steps} steps, error {error:.1e}; "
        f"from text to the first answer {first:.2f} s"
    )
    return work, megabytes


def scaling() -> None:
    for kind, (infection, more) in KINDS.items():
        print(f"10 and 100 places with 16 ages each, {kind}; CPU time, at rtol 1e-6")
        few, many = (prepared(PLACES.format(places=n, infection=infection, more=more), 1e-6) for n in (10, 100))
        # In turn, so that a change in the machine's load falls on both alike.
        pairs = [[timeit.timeit(work, timer=time.process_time, number=1) for work, _ in (few, many)] for _ in range(9)]
        small, large = np.median(pairs, axis=0)
        print(f"  a run takes {small * 1e3:.1f} and {large * 1e3:.1f} ms")
        verdict("growth in time", large / small, "<=", 12)
        verdict("growth in memory", many[1] / few[1], "<=", 12)


if __name__ == "__main__" and sys.argv[1:]:
    child(sys.argv[1], int(sys.argv[2]), sys.argv[3])
elif __name__ == "__main__":
    print(hardware())
    with tempfile.TemporaryDirectory() as FOLDER:
        speed()
        sizes()
    scaling()
