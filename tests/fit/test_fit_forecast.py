"""Forecasts: against closed forms, on the table's own periods, and how often they hold what comes later."""

import csv
import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import pulsevax as pv
from pulsevax.cli.app import run
from pulsevax.model.dates import model_date
from pulsevax.model.model import compact_of
from pulsevax.studies.fit.data import Selection, read_data

STEADY = "time in days from 2023-01-01\nparameter k = 10, c = 1\nstate x = 0\n-> x: k"
NEW = {"y": "total(-> x)"}
SIR = "parameter beta = 0.35, rho = 0.5 in [0, 1]\nstate S = 99980, I = 20\nS -> I: beta*S*I/1e5\nI ->: 0.2*I"


def steady(values, observe=NEW, estimate="k", **options):
    table = pd.DataFrame({"t": np.arange(1, len(values) + 1), "y": values})
    return pv.fit(pv.parse(STEADY), table, observe, estimate, **{"starts": 2, "forecast": 3, **options})


def doubts(fit):
    return " ".join(warning for warning in fit.warnings if "forecast" in warning)


def test_poisson_counts_at_a_steady_rate_are_forecast_as_a_negative_binomial():
    """With a prior that is flat in the logarithm, the rate has a gamma posterior."""
    found = steady(values := [410, 380], noise="poisson")
    ahead, exact = found.forecast["y"], stats.nbinom(sum(values), 2 / 3)
    assert ahead.t.tolist() == [3, 4, 5]
    for ours, share in ((ahead.lower, 0.05), (ahead.median, 0.5), (ahead.upper, 0.95)):
        assert ours == pytest.approx(exact.ppf(share), abs=2.5)  # Poisson noise alone would be 7 short
    assert not doubts(found)


def test_a_level_with_normal_noise_has_the_prediction_interval_of_regression():
    t, y = np.arange(1, 7), np.array([101.3, 195.2, 304.9, 398.1, 507.7, 596.4])
    ahead = steady(y, {"y": "x"}, forecast=12).forecast["y"]
    slope = t @ y / (t @ t)
    error = np.sqrt(((y - slope * t) ** 2).sum() / 5 * (1 + ahead.t**2 / (t @ t)))
    assert (ahead.upper - ahead.lower) / 2 == pytest.approx(stats.t.ppf(0.95, 5) * error, rel=0.06)
    assert ahead.median == pytest.approx(slope * ahead.t, abs=1)


def test_the_doubt_about_the_dispersion_is_in_the_forecast():
    y = np.array([310, 95, 180, 420, 150, 240])
    ahead = steady(y, noise="negbin").forecast["y"]
    mean, scale = np.geomspace(40, 3000, 120)[:, None], 1 / (1 + y.mean())
    size = 1 / (scale * np.sinh(np.linspace(0.01, 9, 120)))
    weights = np.prod([stats.nbinom.pmf(count, size, size / (size + mean)) for count in y], axis=0)
    for ours, share in ((ahead.lower, 0.05), (ahead.upper, 0.95)):
        below = (weights * stats.nbinom.cdf(ours.mean(), size, size / (size + mean))).sum() / weights.sum()
        assert below == pytest.approx(share, abs=0.01)


def infections(betas, days):
    """In the SIR model, for each rate of transmission and between each two days."""

    def rates(_, y):
        S, I = y.reshape(2, -1)
        return np.append(-betas * S * I / 1e5, betas * S * I / 1e5 - 0.2 * I)

    path = solve_ivp(rates, (0, days[-1]), np.repeat([99980, 20], len(betas)), t_eval=days, rtol=1e-8).y
    return -np.diff(path[: len(betas)])


def outbreak(days, counts, ahead):
    table, observe = pd.DataFrame({"t": days[1 : len(counts) + 1], "y": counts}), {"y": "rho*total(S -> I)"}
    return pv.fit(pv.parse(SIR), table, observe, ["beta", "rho"], noise="negbin", starts=2, forecast=ahead)


def test_intervals_of_90_percent_hold_85_to_95_percent_of_later_counts():
    """benchmarks/forecasts.py has more models and replicates."""
    days, inside = np.arange(0, 101), []
    (mean,) = 0.5 * infections(np.array([0.35]), days)
    for seed in range(8):
        past, counts = np.split(np.random.default_rng(seed).negative_binomial(15, 15 / (15 + mean)), [70])
        ahead = outbreak(days, past, 30).forecast["y"]
        inside.append((ahead.lower <= counts) & (counts <= ahead.upper))
    assert 0.85 <= np.mean(inside) <= 0.95


def test_the_forecast_reaches_the_ends_of_a_bent_valley():
    """At the peak, a slower outbreak with more reported fits too. The truth is the posterior on a grid."""
    days, random = np.arange(0, 81, 4), np.random.default_rng(24)
    y = random.negative_binomial(15, 15 / (15 + 0.5 * infections(np.array([0.35]), days)[0]))[:15]
    mean = infections(np.linspace(0.32, 0.38, 50), days)[:, None, None] * np.linspace(0.25, 1, 40)[:, None, None]
    size = (1 + y.mean()) / np.sinh(np.linspace(2, 8, 16))[:, None]
    chance = size / (size + mean)
    weights = stats.nbinom.pmf(y, size, chance[..., :15]).prod(axis=-1)
    below = stats.nbinom.cdf(outbreak(days, y, 5).forecast["y"].upper[-1], size[:, 0], chance[..., -1])
    assert (weights * below).sum() / weights.sum() == pytest.approx(0.95, abs=0.012)


def test_a_forecast_repeats_and_leaves_the_fit_as_it_was():
    first, again, plain = (steady([9, 14, 8, 11], noise="poisson", forecast=n).to_dict() for n in (3, 3, None))
    assert first == again
    assert plain == {**first, "forecast": None}


def test_counts_are_not_forecast_below_zero():
    assert steady([0, 3, 0, 1, 0]).forecast["y"].lower.tolist() == [0, 0, 0]
    assert (steady([-0.5, 3, 0, 1, 0]).forecast["y"].lower < 0).all()


def test_a_campaign_that_lies_ahead_is_in_the_forecast():
    model = pv.parse("parameter k = 1\nstate x = 1e6\nx ->: k*x/100\npulse campaign at 4.5: x -= 0.9*x")
    table = pd.DataFrame({"t": [1, 2, 3], "y": np.round(1e6 * np.exp(-np.arange(1, 4) / 100))})
    ahead = pv.fit(model, table, {"y": "x"}, "k", noise="poisson", starts=2, forecast=2).forecast["y"]
    assert ahead.median == pytest.approx([1e6 * np.exp(-0.04), 1e5 * np.exp(-0.05)], rel=1e-3)
    assert ahead.start is None


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        ([9, 14, 8, 11], {"estimate": ["k", "c"]}, "the data do not fix c"),
        ([100, 900, 50, 700, 20], {"noise": "poisson"}, "do not scatter about the model"),
        (10 * np.arange(1, 21) + np.arange(1, 21) ** 2 / 50 * (-1) ** np.arange(20), {"observe": {"y": "x"}}, "grows"),
    ],
)
def test_a_forecast_says_when_it_cannot_be_trusted(values, options, words):
    assert words in doubts(steady(values, **options))


def test_a_model_that_blows_up_ahead_keeps_its_fit():
    t = np.arange(1, 6)
    table = pd.DataFrame({"t": t, "y": 1 / (1 - t / 10) + 0.01 * (-1) ** t})
    found = pv.fit(pv.parse("parameter k = 0.1\nstate x = 1\nx' = k*x^2"), table, {"y": "x"}, "k", starts=2, forecast=9)
    assert found.to_dict()["forecast"]["y"]["upper"] == [None] * 9
    assert "shorten it" in doubts(found)
    assert "none" in repr(found)


def later(heading, cells, forecast, total=True, **options):
    model = compact_of(pv.parse(STEADY))
    table = pd.DataFrame({heading: cells.split(), "y": 1})
    ((begins, times),) = read_data(table, {"y": total}, Selection(forecast=forecast, **options), model, True).later
    return " ".join(str(model_date(t, model.calendar))[2:] for t in [*begins[:total], *times])


@pytest.mark.parametrize(
    ("heading", "cells", "forecast", "options", "edges"),
    [
        ("week", "2023-W49 2023-W51", 2, {}, "23-12-25 24-01-01 24-01-08"),
        ("month", "2023-11 2023-12", 3, {}, "24-01-01 24-02-01 24-03-01 24-04-01"),
        ("month", "2023-11 2023-12", "2024-02", {}, "24-01-01 24-02-01 24-03-01"),
        ("month", "2023-11 2023-12", datetime.date(2024, 2, 1), {}, "24-01-01 24-02-01 24-03-01"),
        ("month", "2023-10 2023-11 2023-12", 1, {"window": ("2023-10", "2023-11")}, "23-12-01 24-01-01"),
        ("quarter", "2023Q3", "2", {}, "23-10-01 24-01-01 24-04-01"),
        ("week_ending", "2023-03-04 2023-03-11", "2023-03-25", {}, "23-03-12 23-03-19 23-03-26"),
        ("date", "2023-03-04 2023-03-11", "2023-03-25", {}, "23-03-11 23-03-18 23-03-25"),
        ("date", "2023-03-04 2023-03-07", 2, {"dated": "start"}, "23-03-10 23-03-13 23-03-16"),
        ("date", "2023-11-30 2023-12-31", 3, {"total": False}, "24-01-31 24-02-29 24-03-31"),
        ("date", "2023-01-15 2023-02-15", 2, {"total": False}, "23-03-15 23-04-15"),
        ("date", "2023-03-04 2023-03-05", "2023-03-07", {"total": False}, "23-03-06 23-03-07"),
        ("month", "2023-01 2023-07", 2, {"total": False}, "24-01-01 24-07-01"),
        ("year", "2023.5 2024.0 2024.5", 1, {"total": False}, "25-01-01"),
        ("t", "7 14 28 35", "2023-02-13", {}, "23-02-05 23-02-12 23-02-19"),
    ],
)
def test_a_forecast_keeps_to_the_periods_of_the_table(heading, cells, forecast, options, edges):
    assert later(heading, cells, forecast, **options) == edges


@pytest.mark.parametrize(
    ("forecast", "code"),
    [(bad, "bad-value") for bad in (0, -1, 2.5, True, "soon", [3], 10**9, "2023-12-31", "9000-01-01", "01/02/2025")]
    + [(2025, "ambiguous")],
)
def test_a_bad_horizon_is_refused(forecast, code):
    with pytest.raises(pv.InputError) as caught:
        later("month", "2023-11 2023-12", forecast)
    assert caught.value.code == code


def test_a_forecast_needs_intervals():
    with pytest.raises(pv.InputError, match="needs the uncertainty"):
        steady([9, 14, 8], intervals=False)


def test_the_forecast_is_printed_saved_and_drawn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.epi").write_text(STEADY)
    (tmp_path / "d.csv").write_text("month,y\n2023-11,3000\n2023-12,3100\n")
    command = ["fit", "m.epi", "d.csv", "--observe", "y=total(-> x)", "--estimate", "k", "--noise", "poisson"]
    assert run([*command, "--forecast", "2", "--out", "o.csv", "--json"]) == 0
    ahead = json.loads(capsys.readouterr().out)["forecast"]["y"]
    assert ahead["median"] == pytest.approx([3100, 2900], abs=6)
    assert (ahead["start"], ahead["end"]) == (["2024-01-01", "2024-02-01"], ["2024-01-31", "2024-02-29"])
    *_, last = csv.DictReader((tmp_path / "o.csv").read_text().splitlines())
    assert (last["observed"], float(last["upper"]), last["end"]) == ("", ahead["upper"][1], "2024-02-29")
    found = pickle.loads(pickle.dumps(pv.fit("m.epi", "d.csv", NEW, "k", noise="poisson", forecast=2)))
    assert "2024-02-01 to 2024-02-29" in repr(found)
    (line,) = (line for line in found.plot().axes[0].lines if line.get_label() == "forecast")
    assert line.get_ydata().tolist() == ahead["median"]
