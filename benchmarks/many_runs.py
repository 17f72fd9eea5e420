"""Sweeps beside other solvers, each on one core and tuned to the same achieved error.

Slow peers run on a seeded sample of the grid, and are compared by time for each point.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import Timing, hardware, median_time, show, tolerances, tuned, verdict
from peers import shi

import pulsevax as pv

ROBERTSON = """
state x = 1, y = 0, z = 0
x' = -0.04*x + 1e4*y*z
y' = 0.04*x - 1e4*y*z - 3e7*y^2
z' = 3e7*y^2
pulse back every 100:
    z -> x: z/2
"""
SHI = {"p": np.linspace(0.05, 0.95, 100), "tau": np.linspace(0.5, 5, 100)}


def flat(axes: dict[str, np.ndarray]) -> list[np.ndarray]:
    return [column.ravel() for column in np.meshgrid(*axes.values(), indexing="ij")]


def swept(name: str, axes: dict[str, np.ndarray], measure: str, workers: int = 1, **options: float) -> np.ndarray:
    return pv.sweep(name, axes, measure=[measure], workers=workers, **options)[measure].values.ravel()


def first_use(work) -> object:
    began = time.perf_counter()
    result = work()
    print(f"  (first use, compiling included: {time.perf_counter() - began:.2f} s)")
    return result


def each(timing: Timing, points: int) -> Timing:
    return replace(timing, seconds=timing.seconds / points)


def pulsed_grid() -> None:
    print("shi2012-pulse, 100 x 100, final(I) at t = 230, every point within 1e-6; time for each point")
    p, tau = flat(SHI)
    truth, few = shi.heyoka_batch(16, 1e-15)(p, tau), np.random.default_rng(0).choice(p.size, 40, replace=False)
    first_use(lambda: swept("shi2012-pulse", SHI, "final(I)", until=230, rtol=1e-3))

    def error(finals: np.ndarray) -> float:
        return float(np.abs(finals - (truth if len(finals) == len(truth) else truth[few])).max())

    mine = each(
        tuned(lambda r: swept("shi2012-pulse", SHI, "final(I)", until=230, rtol=r), tolerances(5), error, 1e-6), p.size
    )
    show("pulsevax", mine, mine)
    loosest = next(tol for tol in tolerances(6) if error(shi.heyoka_batch(16, tol)(p, tau)) <= 1e-6)
    batches = []
    for width in (16, 32, 64, 128, 256):
        run = first_use(lambda w=width: shi.heyoka_batch(w, loosest))
        batches.append(each(tuned(lambda _, run=run: run(p, tau), [loosest], error, 1e-6), p.size))
        show(f"heyoka, batches of {width}", batches[-1], mine)
    odeint = each(tuned(lambda r: shi.odeint_loop(p[few], tau[few], r), tolerances(7), error, 1e-6, 2), len(few))
    show("SciPy odeint loop", odeint, mine)
    runner = first_use(shi.roadrunner_loop)
    road = each(tuned(lambda r: runner(p[few], tau[few], r), tolerances(8), error, 1e-6), len(few))
    show("libRoadRunner", road, mine)
    mapped = shi.diffrax_vmap(500)
    first_use(lambda: mapped(p[:500], tau[:500], 1e-3))
    jax = each(tuned(lambda r: mapped(p, tau, r), tolerances(7)[::2], error, 1e-6, 1), p.size)
    show("diffrax under vmap", jax, mine)
    verdict("times faster than heyoka at its best", min(b.seconds for b in batches) / mine.seconds, ">=", 4)
    verdict("times faster than odeint", odeint.seconds / mine.seconds, ">=", 1000)
    verdict("times faster than the better of the other two", min(road.seconds, jax.seconds) / mine.seconds, ">=", 1)


def lagged_grid() -> None:
    import symengine
    from peers import zhang_jitcdde

    print("zhang2014, 64 x 64, all five states at t = 300.25, each within a relative 1e-6; time for each point")
    axes = {"theta": np.linspace(0.05, 0.95, 64), "tau": np.linspace(0.5, 5, 64)}
    theta, tau = flat(axes)
    few = np.random.default_rng(0).choice(theta.size, 40, replace=False)
    # Asked for I alone, we would leave out E and R, which the peer integrates.
    measures = [f"final({name})" for name in "SVEIR"]

    def ours(rtol: float, until: float = 300.25) -> np.ndarray:
        found = pv.sweep("zhang2014", axes, measure=measures, workers=1, until=until, rtol=rtol)
        return np.column_stack([found[measure].values.ravel() for measure in measures])

    first_use(lambda: ours(1e-3, until=1))
    truth = ours(1e-10)

    def error(finals: np.ndarray) -> float:
        return float(np.abs(finals / (truth if len(finals) == len(truth) else truth[few]) - 1).max())

    mine = tuned(ours, tolerances(6), error, 1e-6)
    lag = symengine.Symbol("tau")
    solver = first_use(lambda: zhang_jitcdde.build(lag, 5, (lag,)))

    def run(rtol: float) -> np.ndarray:
        return np.array([zhang_jitcdde.run(solver, rtol, theta=theta[k], control=(tau[k],)) for k in few])

    mine, peer = each(mine, theta.size), each(tuned(run, tolerances(7), error, 1e-6, 2), len(few))
    show("pulsevax", mine, mine)
    show("JiTCDDE", peer, mine)
    verdict("times faster than JiTCDDE", peer.seconds / mine.seconds, ">=", 100)


def threshold_grid() -> None:
    from peers import wei_jitcdde

    print("wei2008, 100 x 100: our R0 within 1e-6, against the peer's growth rate within 1e-6; time for each point")
    axes = {"theta": np.linspace(0.05, 0.95, 100), "T": np.linspace(0.5, 5, 100)}
    theta, T = flat(axes)
    few = np.random.default_rng(0).choice(theta.size, 40, replace=False)
    exact = [
        pv.analyze(pv.parse(pv.load("wei2008").text.replace("control", "#")).with_values(theta=theta[k], T=T[k]))
        for k in few
    ]
    truth = first_use(lambda: swept("wei2008", axes, "R0", rtol=1e-9))
    assert np.abs(truth[few] - [one.R0 for one in exact]).max() < 1e-7  # by collocation, which shares no numerics
    timing = tuned(
        lambda r: swept("wei2008", axes, "R0", rtol=r), tolerances(6), lambda R0: np.abs(R0 - truth).max(), 1e-6
    )
    mine = each(timing, theta.size)
    solver, rates = first_use(wei_jitcdde.build), np.array([one.growth_rate for one in exact])

    def run(rtol: float) -> np.ndarray:
        return np.array([wei_jitcdde.growth_rate(solver, theta[k], T[k], rtol) for k in few])

    peer = each(tuned(run, tolerances(5), lambda found: np.abs(found - rates).max(), 1e-6), len(few))
    show("pulsevax", mine, mine)
    show("JiTCDDE", peer, mine)
    verdict("times faster than JiTCDDE", peer.seconds / mine.seconds, ">=", 100)


def stiff() -> None:
    from scipy.integrate import odeint, solve_ivp

    print("Robertson's problem with a pulse every 100, to t = 1050, every state within a relative 1e-6")

    def rates(_: float, u: np.ndarray) -> tuple[float, ...]:
        x, y, z = u.tolist()
        return -0.04 * x + 1e4 * y * z, 0.04 * x - 1e4 * y * z - 3e7 * y * y, 3e7 * y * y

    def jacobian(_: float, u: np.ndarray) -> list[list[float]]:
        _, y, z = u.tolist()
        return [[-0.04, 1e4 * z, 1e4 * y], [0.04, -1e4 * z - 6e7 * y, -1e4 * y], [0, 6e7 * y, 0]]

    def scipy_run(rtol: float, method: str = "odeint") -> np.ndarray:
        u, atol = np.array([1.0, 0, 0]), rtol * np.array([0.1, 1e-6, 0.1])
        for start in range(0, 1050, 100):
            u, span = u + np.array([1, 0, -1]) * u[2] / 2, (start, min(start + 100, 1050))
            if method == "odeint":
                u = odeint(rates, u, span, Dfun=jacobian, tfirst=True, rtol=rtol, atol=atol, mxstep=10**6)[-1]
            else:
                u = solve_ivp(rates, span, u, method, jac=jacobian, rtol=rtol, atol=atol).y[:, -1]
        return u

    model, truth = pv.parse(ROBERTSON), scipy_run(1e-12, "Radau")

    def run(rtol: float) -> np.ndarray:
        return np.array([row[0] for row in pv.simulate(model, times=[1050], rtol=rtol).states.values()])

    def error(final: np.ndarray) -> float:
        return float(np.abs(final / truth - 1).max())

    first_use(lambda: run(1e-4))
    mine = tuned(run, tolerances(), error, 1e-6)
    peers = {"odeint": tuned(scipy_run, tolerances(4), error, 1e-6)}
    peers["solve_ivp"] = tuned(lambda rtol: scipy_run(rtol, "LSODA"), tolerances(4), error, 1e-6)
    show("pulsevax", mine, mine)
    for name, timing in peers.items():
        show(f"LSODA through {name}", timing, mine)
    verdict("times faster than LSODA at its best", min(t.seconds for t in peers.values()) / mine.seconds, ">=", 10)


def grid_of(count: int) -> dict[str, np.ndarray]:
    return {"p": np.linspace(0.05, 0.95, count), "tau": np.linspace(0.5, 5, count)}


def scaling() -> None:
    print("shi2012-pulse at rtol 1e-7: cores, and a million points")
    os.sched_setaffinity(0, ALL_CORES)
    one, two = (
        median_time(lambda n=workers: swept("shi2012-pulse", grid_of(316), "final(I)", n, until=230, rtol=1e-7), 6)
        for workers in (1, 2)
    )
    verdict("two cores against one", one / two, ">=", 1.8)
    seconds, megabytes = map(float, subprocess.check_output([sys.executable, __file__, "million"], text=True).split())
    print(f"  99,856 points: {two:.2f} s; a million: {seconds:.2f} s, in a process of {megabytes:.0f} MB")
    verdict("megabytes", megabytes, "<=", 500)
    verdict("growth in time for each point", seconds / 1e6 / (two / 316**2), "<=", 1.1)


def million() -> None:
    swept("shi2012-pulse", grid_of(20), "final(I)", until=230)
    seconds = median_time(lambda: swept("shi2012-pulse", grid_of(1000), "final(I)", 2, until=230, rtol=1e-7), 0, 2)
    status = Path("/proc/self/status").read_text()  # unlike getrusage, this peak is not inherited from the parent
    print(seconds, int(status.split("VmHWM:")[1].split()[0]) / 1e3)


ALL_CORES = os.sched_getaffinity(0)
PARTS = {part.__name__: part for part in (pulsed_grid, lagged_grid, threshold_grid, stiff, scaling)}

if __name__ == "__main__" and sys.argv[1:] == ["million"]:
    million()
elif __name__ == "__main__":
    print(hardware())
    with tempfile.TemporaryDirectory() as os.environ["PULSEVAX_CACHE"]:
        for part in sys.argv[1:] or PARTS:
            os.sched_setaffinity(0, {min(ALL_CORES)})
            PARTS[part]()
