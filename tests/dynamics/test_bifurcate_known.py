"""Every bifurcation in a range, and no other, against published values and closed forms."""

import math

import numpy as np
import pytest
from dynamics_models import (
    BAUTIN,
    CLOSED_SIRS,
    COUNTRY,
    DELAYED_LOGISTIC,
    FLIP_BUBBLE,
    HYSTERESIS,
    LAG,
    LOGISTIC,
    LOTKA,
    PREDATOR,
    SEASONAL,
    STRAINS,
    TREATED,
    TREATED_PULSED,
    hutchinson,
    model,
    rotation,
)  # fmt: skip
from scipy.integrate import solve_ivp

import pulsevax as pv
from pulsevax.papers import shi2012

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CROSS, FLIP = "transcritical", "period doubling"
CASCADE = [(FLIP, r) for r in (3, 1 + math.sqrt(6), 3.5440903596, 3.5644072661)]
# Where 20*b*I^2 + (20 - 19*b)*I + 2.5 - b has a double root.
FOLD = (480 + math.sqrt(480**2 - 441 * 400)) / 441
CASES = {
    "zhao pulsed": ("zhao2013-pulse", {}, "delta", (0, 1), [(CROSS, 0.3525738016)]),
    "shi": ("shi2012-continuous", {}, "p", (0, 1), [(CROSS, 0.3)]),
    "wei": ("wei2008", {}, "T", (0.5, 4), [(CROSS, 0.77163028)]),
    "a pulse moves": ("zhang2014", {"theta": 0.9}, "l", (0.2, 0.4), [(CROSS, 0.32654023)]),
    "lag": (LAG, {}, "k", (1.5, 9), [("hopf", math.pi / 2), ("hopf", 5 * math.pi / 2)]),
    "kernel": (hutchinson("uniform(0.5, 1.5)"), {}, "k", (0, 1.8), [("hopf", math.pi**2 / 8 * math.sqrt(2))]),
    "fold of cycles": (BAUTIN, {}, "m", (-0.5, 0.5), [("fold", -0.25), ("hopf", 0)]),
    "narrow bubble": (rotation("1e-4 - (m - 0.43)^2 - q"), {}, "m", (-1, 1.5), [("hopf", 0.42), ("hopf", 0.44)]),
    "flip bubble": (FLIP_BUBBLE, {}, "a", (-1, 1), [(FLIP, -math.sqrt(0.2)), (FLIP, math.sqrt(0.2))]),
    "cascade": (LOGISTIC, {}, "r", (0.5, 4), [(CROSS, 1), *CASCADE]),
    "torus": (DELAYED_LOGISTIC, {}, "r", (1.5, 2.1), [("torus", 2)]),
    "hysteresis": (HYSTERESIS, {}, "m", (-1, 1), [("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5)]),
    "exclusion": (STRAINS, {}, "b1", (0, 5), [(CROSS, 1), (CROSS, 3)]),
    "coexistence": (STRAINS, {"c": 3}, "b1", (0, 12), [(CROSS, 1), (CROSS, math.sqrt(3)), (CROSS, 6)]),
    "head counts": (COUNTRY, {}, "b", (0, 2), [(CROSS, 1 / 7 + 1 / 25550)]),
    "isolated": (TREATED, {"I": 1e-3}, "b", (1, 2.4), [("fold", FOLD)]),
}


def points(result):
    return [(point.kind, point.value) for point in result.points]


def near(expected):
    return [(kind, pytest.approx(value, abs=1e-7)) for kind, value in expected]


@pytest.mark.parametrize("case", CASES)
def test_points(case):
    source, values, name, between, expected = CASES[case]
    result = pv.bifurcate(model(source, **values), name, between=between)
    assert points(result) == near(expected)
    assert not any("could not" in warning for warning in result.warnings)
    for point in result.points:
        assert result.branches[point.branch].values[point.index] == point.value


def test_the_points_of_zhao2013():
    result = pv.bifurcate("zhao2013", "Lambda", between=(1, 4))
    assert points(result) == near([(CROSS, 1.25), ("hopf", 3.125)])
    assert result.points[1].frequency == pytest.approx(math.sqrt(0.05), abs=1e-8)
    assert any("S turns negative" in warning for warning in result.warnings)


def test_the_flip_of_zhou2016():
    assert near([(FLIP, 7.6475028039)])[0] in points(pv.bifurcate(model("zhou2016", beta=0.05), "a", between=(6, 7.9)))


@pytest.mark.parametrize("alpha", [0, 0.02])
def test_the_branch_of_shi2012(alpha):
    subject = model("shi2012-pulse", alpha=alpha)
    tau, slope = shi2012.endemic_branch(subject)
    result = pv.bifurcate(subject, "tau", between=(0.9 * tau, 1.1 * tau))
    assert points(result) == near([(CROSS, tau if alpha else 2.1459925273)])
    (endemic,) = (branch for branch in result.branches if not branch.infection_free)
    assert endemic.stable.all()
    assert endemic.state["I"][2] / (endemic.values[2] - tau) == pytest.approx(slope, rel=1e-3)


def test_the_cascade_of_seasonal_measles():
    result = pv.bifurcate(model(SEASONAL), "b1", between=(0, 0.27))
    flips, births = [], [None]  # each doubled branch starts where the one before it loses its stability
    for point in result.points:
        branch = result.branches[point.branch]
        if point.kind == FLIP and (branch.values[0] == births[-1] if flips else branch.multiple == 1):
            flips.append(point)
            births.append(point.value)
    assert [result.branches[point.branch].multiple for point in flips] == [1, 2, 4, 8]

    def flow(t, y, b1):
        S, E, I = np.exp(y)
        F = 1800 * (1 + b1 * math.cos(2 * math.pi * t)) * S * I
        return [(0.02 - F) / S - 0.02, F / E - 35.86, 35.84 * E / I - 100.02]

    for point in flips[:2]:
        branch = result.branches[point.branch]
        start = np.log([row[point.index] for row in branch.state.values()])
        ends = [
            solve_ivp(
                flow, (0, branch.multiple), start + 1e-30j * step, "DOP853", args=(point.value,), rtol=1e-10, atol=1e-10
            ).y[:, -1]
            for step in np.eye(3)
        ]
        assert np.linalg.eigvals(np.imag(ends) * 1e30).real.min() == pytest.approx(-1, abs=1e-5)


def test_a_backward_branch_with_pulses_turns_at_its_fold():
    result = pv.bifurcate(model(TREATED_PULSED), "b", between=(1, 3))
    (_, fold), crossing = points(result)
    assert [crossing] == near([(CROSS, 2.5 - math.log(0.9))])
    below, above = (pv.simulate(model(TREATED_PULSED, b=fold + gap), times=[3e4])["I"][0] for gap in (-1e-6, 1e-6))
    assert below < 1e-9 < 0.1 < above


def test_a_period_far_below_the_lag_gives_only_the_threshold():
    subject = model(
        "parameter T = 2\nstate S = 0.3, I = 0.02\ninfected I\nS' = 0.1*(1 - S) - 30*S*I(t - 1)\n"
        "I' = 30*S*I(t - 1) - 5*I\npulse v every T:\n  S ->: 0.3*S"
    )
    result = pv.bifurcate(subject, "T", between=(0.1, 1.5))
    assert points(result) == near([(CROSS, pv.critical(subject, "T", between=(0.1, 1.5)).value)])
    assert not result.warnings


def test_a_conserved_total_gives_each_branch_once():
    result = pv.bifurcate(model(CLOSED_SIRS), "b", between=(0, 1))
    assert [branch.infection_free for branch in result.branches] == [True, False]
    for branch in result.branches:
        assert sum(branch.state.values()) == pytest.approx(1000)


def test_a_branch_that_is_unstable_throughout_is_found():
    result = pv.bifurcate(model(PREDATOR), "K", between=(4, 6))
    assert any(b.kind == "equilibrium" and np.allclose(b.state["x"], 1) and not b.stable.any() for b in result.branches)


def test_what_cannot_be_followed_is_refused():
    with pytest.raises(pv.ComputationError, match="family"):
        pv.bifurcate(model(LOTKA), "a", between=(0.5, 2))
    with pytest.raises(pv.InputError) as caught:
        pv.bifurcate(model(LOTKA), "a")
    assert caught.value.code == "no-range"
