"""Stays without stages against the same stays in stages, where the infected or the hosts grow for ever."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.threshold.batch import thresholds

GROWING = """
parameter beta = 780, k = 2, b = 0.035, p = 0.6
infected E, I
transmission beta
state S = 0.3, E = 0.05, I = 0.05, R = 0.6
P = S + E + I + R
-> S: b*P
S -> E: beta*S*I/P
E -> I after gamma(shape=SHAPE, mean=8/365)
I -> R: 52*I
S, E, I, R ->: 0.01 per capita
pulse campaign every 3:
    S -> R: p*S
"""


def test_a_growing_population_has_the_same_thresholds_with_stages_and_without():
    staged, general = (pv.parse(GROWING.replace("SHAPE", shape)) for shape in ("2", "k"))
    settings, kinds = {"p": np.array([0.05, 0.6, 0.9])}, ["R0", "growth_rate"]
    expected = thresholds(staged, settings, kinds, 1).values
    for width in (1, 4):
        found = thresholds(general, settings, kinds, width).values
        for kind in kinds:
            assert found[kind] == pytest.approx(expected[kind], rel=1e-5)


def test_infected_that_outgrow_the_hosts_in_a_run_leave_them_undisturbed():
    text, rates = GROWING.replace("b*P", "0.01").replace("*I/P", "*I"), []
    for shape in ("2", "k"):
        model = pv.parse(text.replace("SHAPE", shape))
        rates.append(thresholds(model, {"beta": np.array([4e3, 6e3])}, ["growth_rate"], 4).values["growth_rate"])
    assert rates[1] == pytest.approx(rates[0], rel=1e-6)
