"""The imitation of kernels and stays by stages, and its correction, against runs of the true system."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.dynamics.reduced_system import ReducedSystem
from pulsevax.analysis.dynamics.shooting.correction import CorrectedRuns
from pulsevax.analysis.dynamics.shooting.period_map import PeriodMap

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
HOSTS = """\
parameter N = 1e7, mu = 0.03, D = 8/365, gamma = 365/7, beta = 780, p = 0.6
state S = 0.065*N, E = 3e-4*N, I = 3e-4*N
infected E, I
-> S: mu*N
I ->: gamma*I
S, E, I ->: mu per capita
pulse campaign every 1.5:
    S ->: p*S
"""
STAY = HOSTS + "S -> E: beta*S*I/N\nE -> I after {}\n"
AVERAGE = HOSTS + "S -> E: beta*S*delayed(I, {})/N\nE -> I: 200*E\n"


def period_map(text):
    return PeriodMap(ReducedSystem(pv.parse(text), "D"), "D", 0.01, 0.03)


@pytest.mark.parametrize(
    "text",
    [
        STAY.format("gamma(shape=2.5, mean=D)") + "E ->: 20*S/N per capita\n",
        STAY.format("uniform(D/2, 0.03)"),
        AVERAGE.format("lognormal(mean=D, sd=2/365)"),
        AVERAGE.format("weibull(shape=3, scale=D)"),
    ],
    ids=["gamma", "uniform", "lognormal", "weibull"],
)
def test_the_imitation_follows_the_true_system_as_the_delay_varies(text):
    runs, delays = period_map(text), np.array([0.015, 0.025])
    true, imitated = (runs.run(delays, None, [0.5, 1, 2], 1e-9, flag)[..., :3] for flag in (False, True))
    assert runs.has_imitation
    assert not np.array_equal(true, imitated)
    assert imitated == pytest.approx(true, rel=2e-4, abs=0)


def test_a_kernel_that_is_imitated_badly_is_explored_by_true_runs():
    runs, delays, times = period_map(AVERAGE.format("lognormal(mean=D, sd=D)")), np.array([0.02]), np.array([2.0, 3])
    assert not runs.is_faithful(0.02, None, 1e-6)
    assert np.array_equal(runs.explore(delays, None, times, 1e-6), runs.run(delays, None, times, 1e-6))


def test_a_pulse_within_a_stay_is_not_imitated():
    text = STAY.format("gamma(shape=2.5, mean=D)") + "pulse cull every 1.5:\n    E ->: 0.5*E\n"
    assert not period_map(text).has_imitation


@pytest.mark.parametrize(("defect", "true_runs"), [(1e-7, 2), (1e-2, 8), (np.nan, 8)])
def test_corrected_runs_keep_their_tolerance_however_poor_the_imitation(defect, true_runs):
    counts = []

    def run(rows, rtol, imitated):
        counts.append(0 if imitated else len(rows))
        return (np.sin(rows) + (defect if imitated else 0) * np.cos(3 * rows))[None]

    rows = np.array([0.3, 0.7]).repeat(3)[:, None] + np.tile([1e-5, -1e-5, 0], 2)[:, None]
    assert CorrectedRuns(run)(rows, 1e-10)[0] == pytest.approx(np.sin(rows), abs=1e-10, rel=0)
    assert sum(counts) == true_runs


def test_estimates_take_the_defect_of_the_nearest_true_run_and_make_none():
    def run(rows, rtol, imitated):
        assert imitated
        return np.sin(rows)[None]

    runs, rows, defects = CorrectedRuns(run), np.array([[0.3], [0.7]]), np.array([[[1e-8], [1e-4]]])
    assert runs.learn(rows, 1e-9, np.sin(rows) + defects) == pytest.approx(defects)
    assert runs.estimate(rows + 0.1, 1e-9) - np.sin(rows + 0.1) == pytest.approx(defects)
    assert [runs.is_slight(np.array([[row]])) for row in (0.301, 0.4, 0.701)] == [True, False, False]
