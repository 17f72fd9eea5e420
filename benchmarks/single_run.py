"""One run of a model with lags and pulses, the start-up of `analyze`, and how cost grows with the horizon."""

import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from harness import hardware, median_time, process_time, show, tolerances, tuned, verdict
from peers import zhang_jitcdde, zhang_scipy

import pulsevax as pv

HERE = Path(__file__).parent
MODEL = pv.load("zhang2014")


def ours(rtol: float, until: float = 300.25) -> np.ndarray:
    return np.array([column[0] for column in pv.simulate(MODEL, times=[until], rtol=rtol).states.values()])


def one_run() -> None:
    print("zhang2014 to t = 300.25, every state within a relative error of 1e-6")
    start = list(MODEL.states.values())
    truth = zhang_scipy.run(start, 1e-13)

    def error(final: np.ndarray) -> float:
        return float(np.abs(final / truth - 1).max())

    solver = zhang_jitcdde.build()
    mine = tuned(ours, tolerances(), error, 1e-6)
    peer = tuned(lambda rtol: zhang_jitcdde.run(solver, rtol), tolerances(4), error, 1e-6)
    show("pulsevax", mine, mine)
    show("JiTCDDE, compiled", peer, mine)
    for method in ("RK45", "DOP853"):
        steps = tuned(lambda rtol, m=method: zhang_scipy.run(start, rtol, m), tolerances()[::4], error, 1e-6)
        show(f"SciPy method of steps, {method}", steps, mine)
    verdict("times faster than JiTCDDE", peer.seconds / mine.seconds, ">=", 20)


def start_up() -> None:
    print("whole processes, from an installed copy with an empty cache (median of 9, taken in turn)")
    with tempfile.TemporaryDirectory() as folder:
        install = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, str(HERE.parent)]
        subprocess.run(install, check=True, capture_output=True)
        command = [sys.executable, "-m", "pulsevax", "analyze", "zhang2014"]
        script = [sys.executable, str(HERE / "peers" / "zhang_jitcdde.py")]
        pairs = [
            (process_time(command, PYTHONPATH=folder, PULSEVAX_CACHE=f"{folder}/cache{k}"), process_time(script))
            for k in range(9)
        ]
    mine, peer = np.median(pairs, axis=0)
    print(f"  pulsevax analyze zhang2014: {mine:.3f} s; JiTCDDE compiling and running it once: {peer:.3f} s")
    verdict("share of JiTCDDE's time", mine / peer, "<=", 0.5)


def horizon() -> None:
    print("ten times the horizon, one output time")
    seconds, peaks = [], []
    for until in (3000.25, 30000.25):
        seconds.append(median_time(lambda end=until: ours(1e-6, end), seconds=2))
        tracemalloc.start()  # NumPy reports to it, and the compiled loop allocates nothing
        run = pv.simulate(MODEL, times=[until], rtol=1e-6)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        print(f"  to {run.t[-1]:g}: {seconds[-1] * 1e3:.2f} ms, peak memory {peaks[-1] / 1e3:.1f} kB")
    verdict("growth in time", seconds[1] / seconds[0], "<=", 11)
    verdict("growth in memory", round(peaks[1] / peaks[0], 1), "<=", 1)


if __name__ == "__main__":
    print(hardware())
    one_run()
    start_up()
    horizon()
