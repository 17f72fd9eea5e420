"""One run of a model whose incubation follows the season, and the time that its threshold takes."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import hardware, process_time, show, tolerances, tuned, verdict
from peers import seasonal_lag_jitcdde

import pulsevax as pv

TEXT = """state S = 0.8, I = 0.01
infected I
tau = 1 + 0.4*cos(2*pi*t/12)
slope = -0.4*2*pi/12*sin(2*pi*t/12)
incidence = 1.6*(1 + 0.5*sin(2*pi*t/12))*S*I
S' = 0.1*(1 - S) - incidence
I' = (1 - slope)*exp(-0.1*tau)*incidence(t - tau) - 0.5*I
"""
PULSE = "pulse campaign every 4: S = 0.7*S\n"
UNTIL = 602.0
AGREEMENT = 1e-7  # between the two solvers at their tightest, which makes either fit to be the truth


def one_run(pulsed: bool) -> None:
    print(f"a seasonal lag {'with' if pulsed else 'without'} pulses to t = {UNTIL:g}, within a relative error of 1e-6")
    model, solver = pv.parse(TEXT + PULSE * pulsed), seasonal_lag_jitcdde.build()

    def ours(rtol: float) -> np.ndarray:
        return np.array([column[0] for column in pv.simulate(model, times=[UNTIL], rtol=rtol).states.values()])

    def theirs(rtol: float) -> np.ndarray:
        return seasonal_lag_jitcdde.run(solver, rtol, UNTIL, pulsed)

    def error(final: np.ndarray) -> float:
        return float(np.abs(final / truth - 1).max())

    truth = ours(1e-13)
    verdict("difference between the solvers at their tightest", error(theirs(1e-11)), "<=", AGREEMENT)
    mine, peer = tuned(ours, tolerances(), error, 1e-6), tuned(theirs, tolerances(4), error, 1e-6)
    show("pulsevax", mine, mine)
    show("JiTCDDE, compiled", peer, mine)
    verdict("times faster than JiTCDDE", peer.seconds / mine.seconds, ">=", 10)


def threshold() -> None:
    print("analyze with pulses, as a whole process with an empty cache (median of 5)")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "seasonal.epi")).write_text(TEXT + PULSE)
        command = [sys.executable, "-m", "pulsevax", "analyze", str(path)]
        seconds = [process_time(command, PULSEVAX_CACHE=f"{folder}/cache{k}") for k in range(5)]
    verdict("seconds", float(np.median(seconds)), "<=", 3)


if __name__ == "__main__":
    print(hardware())
    one_run(pulsed=False)
    one_run(pulsed=True)
    threshold()
