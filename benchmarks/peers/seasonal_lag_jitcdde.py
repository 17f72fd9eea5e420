"""A model whose incubation follows the season, in JiTCDDE."""

import contextlib
import math
import tempfile
import warnings

import numpy as np
from jitcdde import jitcdde, t, y
from symengine import cos, exp, sin

FREQUENCY, PERIOD = 2 * math.pi / 12, 4


def build() -> jitcdde:
    tau, slope = 1 + 0.4 * cos(FREQUENCY * t), -0.4 * FREQUENCY * sin(FREQUENCY * t)
    incidence = 1.6 * (1 + 0.5 * sin(FREQUENCY * t)) * y(0) * y(1)
    earlier = 1.6 * (1 + 0.5 * sin(FREQUENCY * (t - tau))) * y(0, t - tau) * y(1, t - tau)
    rates = [0.1 * (1 - y(0)) - incidence, (1 - slope) * exp(-0.1 * tau) * earlier - 0.5 * y(1)]
    solver = jitcdde(rates, max_delay=1.4, verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # setuptools reads any pyproject.toml here
        solver.compile_C(simplify=False)
    return solver


def run(solver: jitcdde, rtol: float, until: float, pulsed: bool) -> np.ndarray:
    solver.purge_past()
    solver.constant_past([0.8, 0.01])
    solver.set_integration_parameters(rtol=rtol, atol=0, first_step=0.01, min_step=1e-14)
    with warnings.catch_warnings(action="ignore"):
        solver.adjust_diff(1e-8)
        for time in range(PERIOD, math.ceil(until), PERIOD) if pulsed else ():
            solver.jump([-0.3 * solver.integrate(time)[0], 0], time, width=1e-9, forward=False)
        return solver.integrate(until)
