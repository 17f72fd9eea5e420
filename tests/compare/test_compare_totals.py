"""Outcomes and scenarios against closed forms, and against models in which each scenario is written out by hand."""

import json
import pickle
from math import exp

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import gamma

import pulsevax as pv

FORCE = """time in years from 2020-01-01
parameter f = 0.1, p = 0.5 in [0, 1], fatality = 0.02, stop = 2
state S = 1000, I = 0, V = 0
boost = if(t < 9, 1, 2)
S -> I: f*boost*S
pulse sia every 1: S -> V: p*S
outcome cases = (S -> I), protected = (S -> V)
outcome deaths = fatality*cases
scenario none: sia off
scenario full: p = 1
scenario early: sia until stop
scenario late: sia from 2021-06-01
scenario once: sia from 2022-01-01 until 2022-01-01, p = p/2, S = 2*S
scenario rising: sia off, boost = boost*t
"""


@pytest.fixture(scope="module")
def model():
    return pv.parse(FORCE)


def cases(rounds, p=0.5, start=1000, f=0.1, since=0, until=4):
    """Under a constant force of infection, with rounds at whole times."""
    total = 0
    for year in range(until):
        start = start * (1 - p * (year in rounds))
        total += start * (1 - np.exp(-f)) * (year >= since)
        start = start * np.exp(-f)
    return total


def test_every_kind_of_change(model):
    result = pv.compare(model, 4)
    expected = {
        "none": cases([]),
        "full": cases([1], 1),
        "early": cases([1, 2]),
        "late": cases([2, 3]),
        "once": cases([2], 0.25, 2000),
        "rising": 1000 * (1 - exp(-0.8)),
        "base": cases([1, 2, 3]),
    }
    assert result.baseline == "none"
    for name, total in expected.items():
        assert result.totals[name]["cases"] == pytest.approx(total, rel=1e-7)
        assert result.averted[name]["deaths"] == pytest.approx(0.02 * (expected["none"] - total), rel=1e-6)
    assert result.totals["full"]["protected"] == pytest.approx(1000 * exp(-0.1))
    assert [list(result.campaigns[name]) for name in ("none", "early", "late")] == [[], [1, 2], [2, 3]]
    assert json.dumps(pickle.loads(pickle.dumps(result)).to_dict(), allow_nan=False)


def test_since_baseline_and_years(model):
    result = pv.compare(model, "2024-01-01", since="2022-01-01", baseline="base", by="year")
    table = result.to_pandas().set_index(["scenario", "outcome", "year"])
    assert list(table.total["base"]["cases"].index) == [2022, 2023]
    assert table.total["late", "cases", 2023] == pytest.approx(cases([2, 3], since=3))
    assert result.averted["none"]["cases"] == pytest.approx(cases([1, 2, 3], since=2) - cases([], since=2))
    assert table.total["base", "protected", 2022] == pytest.approx(250 * exp(-0.2))  # the round at `since` counts


def test_scenarios_meet_the_same_samples(model):
    f = np.append(np.linspace(0.05, 0.2, 41), 0.1)
    draws = {"f": f, "p": [0.5] * 41 + [2]}
    result = pv.compare(model, 4, draws=draws, by="year", workers=2)
    averted = (cases([], f=f) - cases([1], 1, f=f))[:-1]
    assert result.samples == 41  # the last is out of bounds in some scenarios, and so is left out of all
    assert result.averted["full"]["cases"] == pytest.approx(averted.mean(), rel=1e-7)
    assert result.intervals["averted"]["full"]["cases"] == pytest.approx(np.quantile(averted, [0.025, 0.975]), rel=1e-7)
    assert result.probability["full"]["cases"] == 1
    assert result.probability["none"]["cases"] == 0
    assert any("scenario 'full' gives p a value of its own" in warning for warning in result.warnings)
    assert "95%" in repr(result)
    assert len(result.plot().axes) == 4


STAYS = """index age = 0..{last}
parameter w[a in age] = a + 1
state E[age] = 100, G[age] = 10, I[age] = 0
E[a] -> I[a] after 1.5
G[a] -> I[a] after gamma(shape=2, mean=1)
E[a] ->: 0.2*E[a]
outcome fixed[a in age] = w[a]*t*(E[a] -> I[a])
outcome staged[a] = exp(-t)*(G[a] -> I[a])
outcome lost = (E ->)
scenario more: E[0] = 200
"""


@pytest.mark.parametrize("last", [1, 11], ids=["written out", "in loops"])
def test_weighted_ends_of_stays_by_age(last):
    result = pv.compare(pv.parse(STAYS.format(last=last)), 2, by="age")
    table = result.to_pandas().set_index(["scenario", "outcome", "age"]).total
    assert list(table["base"]["fixed"]) == pytest.approx([(a + 1) * 150 * exp(-0.3) for a in range(last + 1)])
    assert table["more", "fixed", "0"] == pytest.approx(300 * exp(-0.3))
    assert table["base", "staged", "1"] == pytest.approx(
        10 * quad(lambda t: exp(-t) * gamma.pdf(t, 2, scale=0.5), 0, 2)[0]
    )
    assert table["base", "lost", "all"] == pytest.approx(100 * (last + 1) * (1 - exp(-0.3)))


def test_flows_and_outcomes_are_measures(model):
    data = pv.sweep(model, {"p": [0.2, 0.5]}, measure=["total(S -> I)", "deaths", "total(S -> V)"], until=4)
    assert data["total(S -> I)"].values == pytest.approx([cases([1, 2, 3], p) for p in (0.2, 0.5)])
    assert data["deaths"].values == pytest.approx(0.02 * data["total(S -> I)"].values)
    left = 1000 * exp(-0.4) / 8
    assert data["total(S -> V)"].values[1] == pytest.approx(1000 - left - cases([1, 2, 3]))


def test_outcomes_in_a_run_and_in_a_fit(model):
    run = pv.simulate(model, 4)
    assert run["deaths"][-1] == pytest.approx(0.02 * cases([1, 2, 3]))
    assert run["total(S -> V)"] == pytest.approx(run["V"])  # on both sides of each pulse
    yearly = {"t": [1, 2, 3, 4], "dead": np.diff([0.02 * cases([1, 2, 3], f=0.15, until=k) for k in range(5)])}
    assert _fitted(model, yearly, "deaths", "f") == pytest.approx(0.15, rel=1e-4)


def _fitted(model, counts, observed, name):
    result = pv.fit(model, pd.DataFrame(counts), {"dead": observed}, name, starts=1, intervals=False)
    return result.estimates[name].value


def test_a_fit_counts_the_ends_of_stays():
    model = pv.parse(
        "parameter m = 1\nstate E = 100, I = 0\nE -> I after gamma(shape=2, mean=m)\noutcome ill = (E -> I)/2"
    )
    counts = {"t": [1, 2, 3, 4], "dead": np.diff(50 * gamma.cdf(range(5), 2, scale=0.8))}
    assert _fitted(model, counts, "ill", "m") == pytest.approx(1.6, rel=1e-4)


def test_limits_on_a_pulse_that_waits_for_a_condition_and_feeds_a_stay():
    text = """state x = 0, V = 0, W = 0
x' = 1
pulse reset when x > 1 after 0.25:
    x = 0
    -> V: 1
V -> W after 0.5
outcome done = (V -> W)
scenario none: reset off
scenario early: reset until 2.4
"""
    totals = pv.compare(pv.parse(text), 4.5).totals
    assert {name: own["done"] for name, own in totals.items()} == pytest.approx({"none": 0, "early": 1, "base": 3})


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("scenario x: sai off", "unknown-name"),
        ("scenario x: sia = 0", "unknown-name"),
        ("scenario x: p off", "unknown-name"),
        ("scenario x: sia", "syntax"),
        ("scenario x: p = t", "bad-dependence"),
        ("scenario x: boost = S", "bad-scenario"),
        ("scenario x: sia off, sia until 2", "duplicate"),
        ("scenario x: sia until 2020-12", "bad-date"),
        ("scenario base: p = 1", "duplicate"),
        ("outcome S = (S -> I)", "duplicate"),
        ("outcome x = (I -> S)", "unknown-name"),
        ("outcome x = (S -> V)^2", "bad-outcome"),
        ("x = (S -> I)", "syntax"),
    ],
)
def test_mistakes_in_the_text(line, code):
    with pytest.raises(pv.InputError) as caught:
        pv.parse(FORCE + line)
    assert (caught.value.code, caught.value.place.source) == (code, line)


@pytest.mark.parametrize("options", [{"baseline": "non"}, {"by": "age"}, {"since": 5}, {"samples": 8}, {"by": 3}])
def test_mistakes_in_the_options(model, options):
    with pytest.raises(pv.InputError):
        pv.compare(model, 4, **options)


def test_a_warning_is_given_once_for_many_strata():
    model = pv.parse("index k = 1..5\nstate x[k] = 1\nx[k]' = -1\noutcome y = sum(x)\nscenario more: x = 3")
    (warning,) = pv.compare(model, 2).warnings
    assert warning.startswith("in 'base', x[1] turns negative")
    assert warning.endswith("4 more strata of x")


def test_outcomes_and_scenarios_are_shown(model):
    assert "outcome cases = (S -> I)" in repr(pv.show(model))
    assert "scenario late: sia from 2021-06-01" in repr(pv.show(model))


def test_the_new_words_are_not_reserved():
    model = pv.parse("parameter off = 1\nstate outcome = 1\nscenario = 2*off\noutcome -> : scenario*outcome")
    assert list(model.states) == ["outcome"]
