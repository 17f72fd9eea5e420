"""Pulses that all but lock to the hosts' season drift through every phase of it, however slowly."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.threshold.batch import thresholds
from pulsevax.analysis.threshold.invasion import Invasion

# With one infected state, R0 is b times the long-run mean of S, over gamma.
HEAD = "parameter b = 50, T = 1\nstate S = 0.5, I = 1e-6\ninfected I\ntransmission b\nI' = b*S*I - 20*I\n"
CAMPAIGN = "pulse campaign every T:\n    S ->: 0.7*S\n"
SEASONAL = HEAD + "S' = 0.8*(1 + 0.9*cos(2*pi*t)) - 0.8*S - b*S*I\n" + CAMPAIGN
BIRTH_PULSES = HEAD + "S' = -0.8*S - b*S*I\npulse births every 1:\n    -> S: 0.8\n" + CAMPAIGN
LAGGED = HEAD + "S' = 0.8*(1 + 0.9*cos(2*pi*t)) - 0.8*S - b*S*I + 1e-12*S(t - 0.3)\n" + CAMPAIGN
INTERVALS = 1.001, 2.003, 1.499


def unseasonal_R0(T):
    """The hosts are linear, so over all phases their mean is as if births were even."""
    decay = np.exp(-0.8 * T)
    after = 0.3 * (1 - decay) / (1 - 0.3 * decay)
    return 2.5 * (1 - (1 - after) * (1 - decay) / (0.8 * T))


@pytest.mark.parametrize(
    ("text", "most"), [(SEASONAL, 1e-4), (LAGGED, 1e-4), (BIRTH_PULSES, 1e-2)], ids=["season", "lag", "births"]
)
def test_the_error_of_R0_covers_the_mean_over_all_phases(text, most):
    model, truth = pv.parse(text), unseasonal_R0(np.array(INTERVALS))
    swept = thresholds(model, {"T": np.array(INTERVALS)}, ["R0"], 4)
    alone = np.array([Invasion(model.with_values(T=T)).R0_with_error() for T in INTERVALS]).T
    for values, errors in (alone, (swept.values["R0"], swept.errors["R0"])):
        assert (np.abs(values - truth) <= errors).all(), (values - truth, errors)
        assert (errors < most).all()


def test_hosts_that_read_their_past_meet_every_phase_of_a_season_in_transmission():
    text = HEAD.replace("b*S*I", "b*(1 + 0.8*cos(2*pi*t))*S*I") + "S' = 0.8 - 0.8*S + 1e-12*S(t - 0.3)\n" + CAMPAIGN
    intervals = np.array([1.001, 2**0.5])
    swept = thresholds(pv.parse(text), {"T": intervals}, ["R0"], 4)
    assert swept.values["R0"] == pytest.approx(unseasonal_R0(intervals), rel=1e-5)
    assert pytest.approx(unseasonal_R0(1.001), rel=1e-5) == Invasion(pv.parse(text).with_values(T=1.001)).R0


def test_phases_agree_with_a_common_period_of_a_hundred_cycles():
    text = """
parameter b = 200, T = 1.01
state S = 0.5, E = 0, I = 1e-5, R = 0
infected E, I
transmission b
-> S: 2*(1 + 0.9*cos(2*pi*t))*(S + R)
S, R ->: 1 + S + R per capita
S -> E: b*S*I
E -> I: 12*E
I ->: 60*I
pulse campaign every T:
    S -> R: 0.7*S
"""
    found = thresholds(pv.parse(text), {"T": np.array([1.01, 1.0100001])}, ["R0"], 4)
    assert found.methods[0] != found.methods[1]
    assert np.ptp(found.values["R0"]) < found.errors["R0"][1] < 1e-3
