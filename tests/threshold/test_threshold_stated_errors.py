"""The errors that the power iteration states cover its distance from collocation, on models that strain it."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.threshold.batch import thresholds
from pulsevax.analysis.threshold.invasion import Invasion

MODELS = {
    "waning after a fixed stay": """
parameter b = 90, T = 1
state S = 1, I = 1e-4, V = 0
infected I
-> S: 0.02
S -> I: b*(1 + 0.2*cos(2*pi*t))*S*I
I ->: 30*I
V -> S after 6.1
S, V ->: 0.02 per capita
pulse campaign every T:
    S -> V: 0.7*S
""",
    "a latent stage of centuries": """
parameter b = 20, T = 5
state S = 1, F = 0, L = 0, I = 1e-4
infected F, L, I
S' = 0.02*(1 - S)
F' = b*S*I - 1.1*F
L' = F - 0.021*L
I' = 0.08*F + 0.001*L - 3*I
pulse campaign every T:
    S ->: 0.5*S
""",
    "a fast strain and a slow one, all but level": """
parameter b = 500, T = 4
state S = 1, E = 0, I = 1e-4, J = 1e-4
infected E, I, J
S' = 0.03*(1 - S)
E' = b*(1 + 0.3*cos(2*pi*t))*S*I - 40*E
I' = 40*E - 50*I
J' = 0.0395*b*S*J - 2*J
pulse campaign every T:
    S ->: 0.6*S
""",
}


@pytest.mark.parametrize("name", MODELS)
def test_stated_errors_cover_the_true_ones(name):
    model = pv.parse(MODELS[name] + "transmission b")
    exact, runs = Invasion(model, by_runs=False), Invasion(model, by_runs=True)
    lanes = thresholds(model, {"b": np.array([1, 1.1]) * model.parameters["b"]}, ["R0", "growth_rate"], 4)
    for kind, truth, alone in (
        ("R0", exact.R0_with_error()[0], runs.R0_with_error()),
        ("growth_rate", exact.growth_rate, runs.growth_rate_with_error),
    ):
        for value, error in (alone, (lanes.values[kind][0], lanes.errors[kind][0])):
            assert abs(value - truth) <= error < 1e-5
