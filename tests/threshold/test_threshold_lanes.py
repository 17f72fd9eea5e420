"""Every kind of model goes through the lanes, and agrees there with `analyze` or with a closed form."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.threshold import batch
from pulsevax.analysis.threshold.diagnostics import threshold_warnings, uses_up_hosts
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.analysis.threshold.multiplier import leading_multiplier
from pulsevax.analysis.threshold.periods import common_periods
from pulsevax.analysis.threshold.problem import SOLVER_NAMES
from pulsevax.analysis.threshold.search import PowerIteration
from pulsevax.numerics.periods import MOST_CYCLES, common_period

HEAD = "parameter p = 0.4, T = 2, b = 6\ninfected I\ntransmission b\nstate S = 0.6, I = 0.001, R = 0.399\n"
BIRTHS, PULSE = "-> S: 0.1\nS, I, R ->: 0.1 per capita\nI -> R: 2*I\n", "pulse v every T:\n  S -> R: p*S\n"
INFECTION, SEASON = "S -> I: b*S*I\n", "S -> I: b*(1 + 0.4*cos(2*pi*t))*S*I\n"
PLACES = """
    index place = 1..14
    parameter p = 0.4, T = 2, b = 6
    state S[place] = 0.6, I[place] = 0.001
    infected I
    transmission b
    -> S[q]: 0.1 + 0.0002*q
    S[q] -> I[q]: b*S[q]*(I[q] + 0.0003*sum(I[r] for r in place))
    S ->: 0.1 per capita
    I ->: 2 per capita
    pulse v every T:
        S[q] ->: p*S[q]
"""
KINDS = {
    "season": HEAD + BIRTHS + SEASON + PULSE,
    "seasonal births": HEAD + BIRTHS + SEASON + "S -> R: 0.05*(1 + sin(2*pi*t))*S\n" + PULSE,
    "weakly linked places": PLACES,
    "lag in the hosts": HEAD + BIRTHS + INFECTION + "R -> S: 0.05*R(t - 1.3)\n" + PULSE,
    "stay in the hosts": HEAD + BIRTHS + INFECTION + "R -> S after 4.5\n" + PULSE,
    "stay without stages": HEAD + BIRTHS.replace(": 2*I", " after gamma(shape=2.5, mean=0.5)") + INFECTION + PULSE,
    "growing": HEAD + BIRTHS.replace("S: 0.1", "S: 0.13*(S + I + R)") + "S -> I: b*S*I/(S + I + R)\n" + PULSE,
    "closed": HEAD + INFECTION + "I -> R: 2*I\nR -> S: 0.1*R\n" + PULSE,
    "calendar that ends": HEAD
    + "S' = S*(S - 0.3)*(1 - S)\nI' = b*(S + 0.1)*I - T*I\nR' = 0\npulse v at 9, 9.1:\n  S -= p*S",
    "silent condition": HEAD + BIRTHS + INFECTION + "pulse w when S > 1.5:\n  S -> R: 0.5*S\n" + PULSE,
}
POINTS = {"p": np.array([0.2, 0.7, 0.35]), "T": np.array([1.25, 2.0, 3.0])}


def in_lanes(model, points, monkeypatch, kinds=("R0", "growth_rate")):
    monkeypatch.setattr(batch, "Invasion", lambda *_: pytest.fail("a point was solved by itself"))
    return batch.thresholds(model, points, kinds, 2)


def each_of(model, points, **options):
    return [Invasion(model.with_values(p=p, T=T), **options) for p, T in zip(points["p"], points["T"], strict=True)]


@pytest.mark.parametrize("kind", KINDS)
def test_lanes_take_it_and_agree_with_one_point_at_a_time(kind, monkeypatch):
    model = pv.parse(KINDS[kind])
    found = in_lanes(model, POINTS, monkeypatch)
    assert {SOLVER_NAMES[k] for k in found.methods} == {"power iteration"}
    for k, one in enumerate(each_of(model, POINTS, by_runs=False)):
        R0, error = one.R0_with_error()
        assert abs(found.values["R0"][k] - R0) <= found.errors["R0"][k] + error < 3e-6 * R0
        assert found.values["growth_rate"][k] == pytest.approx(one.growth_rate, abs=1e-6)


def mean_susceptible(p, T, mu=0.1):
    return 1 - p * np.expm1(-mu * T) / (mu * T * ((1 - p) * np.exp(-mu * T) - 1))


@pytest.mark.parametrize("term", ["cos(2*pi*t)", "if(mod(t, 1) < 0.5, 1, -1)"])
def test_a_season_out_of_step_with_the_pulses_averages_out(term, monkeypatch):
    """With one infected class, R0 is the mean of the product of season and hosts, which is that of their means."""
    model = pv.parse(KINDS["season"].replace("cos(2*pi*t)", term))
    points = {"p": np.array([0.2, 0.7, 0.5]), "T": np.array([np.sqrt(2), 1.00004, np.pi])}
    found, truth = in_lanes(model, points, monkeypatch, ["R0"]), 6 / 2.1 * mean_susceptible(*points.values())
    assert {SOLVER_NAMES[k] for k in found.methods} == {"long-run average"}
    assert (np.abs(found.values["R0"] - truth) <= found.errors["R0"]).all()
    assert (found.errors["R0"] < 3e-4 * truth).all()
    for one, R0 in zip(each_of(model, points), truth, strict=True):
        assert abs(one.R0 - R0) <= one.quick_R0[1] < 3e-4 * R0


def test_a_long_common_period_is_exact_from_a_few_phases(monkeypatch):
    points = {"p": np.array([0.3]), "T": np.array([131 / 64])}
    found = in_lanes(pv.parse(KINDS["season"]), points, monkeypatch, ["R0"])
    assert SOLVER_NAMES[found.methods[0]] == "power iteration"
    assert found.values["R0"] == pytest.approx(6 / 2.1 * mean_susceptible(*points.values()), rel=2e-7)


def test_hosts_that_never_repeat_are_averaged_along_a_run(monkeypatch):
    model, points = pv.parse(KINDS["seasonal births"]), {"p": np.array([0.2, 0.6]), "T": np.sqrt([2.0, 7.0])}
    found = in_lanes(model, points, monkeypatch, ["R0"])
    for k, one in enumerate(each_of(model, points)):
        assert one.method == SOLVER_NAMES[found.methods[k]] == "long-run average"
        assert abs(found.values["R0"][k] - one.R0) <= found.errors["R0"][k] + one.quick_R0[1] < 1e-3 * one.R0


def test_a_condition_that_goes_on_firing_is_not_taken_for_silent():
    model = pv.parse(HEAD + BIRTHS + INFECTION + "pulse w when S > 0.8:\n  S -> R: p*S")
    found = batch.thresholds(model, {"p": np.array([0.5])}, ["R0"], 2)
    assert found.values["R0"] == pytest.approx(Invasion(model.with_values(p=0.5)).R0)


def test_neither_a_guess_nor_the_other_points_change_an_answer():
    model = pv.parse(PLACES)
    together = batch.thresholds(model, POINTS, ["R0"], 2).values["R0"]
    alone = batch.thresholds(model, {name: column[1:2] for name, column in POINTS.items()}, ["R0"], 2).values["R0"]
    assert alone[0] == together[1]
    guessed = batch.thresholds(model, POINTS, ["R0"], 2, guess=np.array([1e-3, np.nan, 50])).values["R0"]
    np.testing.assert_allclose(guessed, together, rtol=3e-7)


def test_common_periods_follow_the_rule_for_one_point():
    rng = np.random.default_rng(0)
    periods = rng.integers(1, 150, (300, 3)) / rng.integers(1, 13, (300, 3))
    expected = [common_period(tuple(row), MOST_CYCLES) or np.nan for row in periods]
    np.testing.assert_allclose(common_periods(periods), expected, rtol=1e-12)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("periods", [1, 4, 8])
def test_the_error_of_a_multiplier_covers_the_truth(seed, periods):
    rng = np.random.default_rng(seed)
    matrix = np.diag(rng.uniform(0.3, 1, 12)) + 10 ** rng.uniform(-4, -1) * rng.random((12, 12))
    sequence = np.array([np.linalg.matrix_power(matrix, k) @ np.ones(12) for k in range(periods + 1)])[None]
    found = leading_multiplier(sequence[:, :, None], sequence[:, 1:], 1e-15, np.zeros(1))
    assert abs(found.log[0] - np.log(np.linalg.eigvals(matrix).real.max())) <= found.error[0]


CHECKED = {
    "does not attract": "state S = 0, I = 0.1\nS' = S*(1 - S)\nI' = b*S*I - I",
    "is negative": "state S = 1, I = 0.1\nS' = 1 - S\nI' = b*S*I - I\npulse v every 4:\n  S -= 1.5",
    "emptied only by a lagged term": "state S = 0.1, I = 0.1\nS' = 0.1 - S\nI' = b*S*I - b*S(t - 1)*I(t - 1)",
    "stray excess": "state S = 0.1, E = 0, I = 0.1\ninfected E\nS' = 0.1 - S\nF = b*S*(I + E)\n"
    "E' = F - exp(-0.05)*F(t - 0.5) - 0.1*E\nI' = exp(-0.05)*F(t - 0.5) - 4*I",
    "heavy-tailed": "state S = 0.1, I = 0.1\nS' = 0.1 - S\nI' = b*S*delayed(I, lognormal(mean=1, sd=2)) - I",
}


@pytest.mark.parametrize("warning", CHECKED)
def test_runs_give_the_warnings_that_collocation_gives(warning):
    model = pv.parse("parameter b = 2\ninfected I\ntransmission b\n" + CHECKED[warning])
    for by_runs in (False, True):
        assert any(warning in text for text in threshold_warnings(Invasion(model, by_runs=by_runs))), by_runs


def test_runs_refuse_incidence_without_a_derivative():
    model = pv.parse("state S = 1, I = 0.1\ninfected I\nS' = 1 - S\nI' = S*sqrt(I) - I")
    with pytest.raises(pv.ComputationError) as caught:
        Invasion(model, by_runs=True)
    assert caught.value.code == "not-smooth"


def test_runs_report_all_the_uninfected_and_see_hosts_used_up():
    model = pv.parse(KINDS["season"])
    assert Invasion(model, by_runs=True).infection_free() == pytest.approx(Invasion(model).infection_free(), rel=1e-7)
    closed = pv.parse(HEAD + INFECTION + "I -> R: 2*I")
    assert [uses_up_hosts(Invasion(closed, by_runs=by_runs)) for by_runs in (False, True)] == [True, True]


def test_a_bracket_from_a_coarse_run_does_not_trap_the_search():
    """Growth is log(scale) + 0.7 and a little curved, but coarse runs are off by more than they say."""

    class Understated(PowerIteration):
        rtol = 1e-8

        def growth(self, chosen, scale, goal, rtol):
            x = np.log(scale) + 0.7
            return x + 0.3 * x**2 + rtol * np.linspace(-40, 40, 101)[chosen] * (rtol > 1e-8), np.full(len(x), rtol)

    found, _ = Understated().divisors(np.full(101, 3.0), 0.7)
    assert found == pytest.approx(np.full(101, np.exp(0.7)), rel=1e-6)
