"""Campaigns as they are run: a dose history, children who are missed again, and rounds spread over days."""

from functools import cache

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.language.compiler import parse
from pulsevax.model.campaigns import campaign_pulses
from pulsevax.model.doses import dose_gains
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, State
from pulsevax.model.model import compact_of, values_of

# Nothing happens between pulses, as beta is 0, so every figure can be worked out by hand.
HISTORY = """
time in days from 2020-01-01
index age = 0-4, 5+
index dose = 0..2
parameter beta = 0, take = 0.8, c = 0.6, hard = 0.1, zero = 3000
state S[a in age, 0] = zero, S[age, 1] = 1000, S[age, 2] = 0, I[age, dose] = 0
state R[age, 0] = 0, R[age, 1] = 5000 - zero, R[age, 2] = 4000
infected I
efficacy take
S[a, d] -> I[a, d]: beta*S[a, d]*sum(I)
I[a, d] -> R[a, d]: I[a, d]
pulse sia from {}:
    S[a, d] -> R[a, d+1]: take*coverage*S[a, d]
    S[a, d] -> S[a, d+1]: (1 - take)*coverage*S[a, d]
    S[a, 2] -> R[a, 2]: take*coverage*S[a, 2]
    I[a, d], R[a, d] -> I[a, d+1], R[a, d+1]: coverage per capita
"""
AT_ONCE = HISTORY.format('campaign(at=5, coverage=c, ages="0-4 Y", missed=hard)')
SPREAD = HISTORY.format('campaign(at=5, coverage=c, ages="0-4 Y", missed=hard, spread=10)')


parsed = cache(pv.parse)  # so that tests share a model's compiled code


def final(model, until=30, **options):
    return {name: values[-1] for name, values in pv.simulate(model, until, **options).states.items()}


def counts(model, name="beta", until=30):
    return pv.plan(model, {name: [model.parameters[name]]}, minimize="doses", subject_to="doses >= 0", until=until)


@pytest.mark.parametrize(
    ("values", "without", "with_dose"),
    [
        ({"hard": 0}, 0.6, 0.6),
        ({}, 2 / 3 * 2000 / 3000, 2 / 3),  # 6,000 doses at random among the 9,000 who can be reached
        ({"c": 0.95}, 2500 / 3000, 1),  # the hard to reach get only what is left
        ({"zero": 500}, 0, 6000 / 9500),  # fewer than a tenth have no dose, so the vaccinated come first
        ({"zero": 500, "c": 0.97}, 200 / 500, 1),
    ],
)
@pytest.mark.parametrize("text", [AT_ONCE, SPREAD], ids=["at once", "spread"])
def test_those_with_no_dose_come_last_and_nobody_gets_two_doses_in_one_round(text, values, without, with_dose):
    model = parsed(text).with_values(values)
    zero, end = model.parameters["zero"], final(model)
    assert end["S[0-4,0]"] == pytest.approx(zero * (1 - without))
    assert end["S[0-4,1]"] == pytest.approx(1000 * (1 - with_dose) + 0.2 * without * zero, abs=1e-7)
    assert end["S[0-4,2]"] == pytest.approx(0.2 * with_dose * 1000)
    assert end["R[0-4,1]"] == pytest.approx((5000 - zero) * (1 - with_dose) + 0.8 * without * zero, abs=1e-7)
    assert end["S[5+,0]"] == zero


def test_a_spread_round_is_one_campaign_and_its_doses_are_its_coverage():
    model = parsed(SPREAD)
    immunised = 0.8 * (2 / 3 * 2000 + 2 / 3 * 1000)
    assert counts(model).counts == pytest.approx(
        {"doses": 6000, "doses_to_immune": 4000, "immunised": immunised, "campaigns": 1}
    )
    assert counts(model, until=9.5).counts["doses"] == pytest.approx(3000)


def test_whole_people_follow_a_spread_round():
    runs = pv.simulate(parsed(SPREAD), 30, stochastic=True, runs=100, seed=1)
    assert np.mean(runs.states["S[0-4,0]"][:, -1]) == pytest.approx(3000 * 5 / 9, rel=0.01)
    assert np.mean(runs.states["S[0-4,1]"][:, -1]) == pytest.approx(1000 / 3 + 800 / 3, rel=0.02)


PLACES = """
time in years from 2020-01-01
index place = north, south
parameter beta = 1e-9, take = 0.5
state S[place] = 1000, I[place] = 0, R[place] = 3000, protected = 0
infected I
efficacy take
S[p] -> I[p]: beta*S[p]*I[p]
I[p] -> R[p]: 26*I[p]
pulse sia from table("rounds.csv"{}):
    S[p] -> R[p]: take*coverage*S[p]
    protected += sum(take*coverage[p]*S[p] for p in place)
"""
FILES = {
    "rounds.csv": b"""place,start date,end date,doses,coverage
north,2020-03-01,2020-03-04,2000,
south,2020-03-03,2020-03-12,1000,
south,2020-03-03,,,0.5
"""
}


def test_rounds_by_place_last_from_their_start_to_their_end_date():
    model = parse(PLACES.format(', spread="dates"'), files=FILES)
    assert final(model, "2020-03-03")["S[north]"] == pytest.approx(1000 - 250 / 2)
    end = final(model, 1)
    assert (end["S[north]"], end["S[south]"]) == pytest.approx((750, 1000 * 0.875 * 0.75))
    assert end["protected"] == pytest.approx(2000 - end["S[north]"] - end["S[south]"])
    plan = counts(model, until=1)
    assert plan.counts["doses"] == pytest.approx(5000)
    assert plan.counting == ("pulse 'sia' gives doses to the share of S + I + R that it reaches",)


def test_rounds_on_one_day_share_their_name_in_words_and_keep_their_keys():
    model = parse(PLACES.format(""), files=FILES)
    for result in (pv.simulate(model, 1), pv.outlook(model, 1)):
        assert "(2)" not in str(result)
        assert "sia (2)" in str(result.to_dict())
    definition = compact_of(model)
    known = {**values_of(model), TIME: 62 / 366, State("S"): np.full((2, 1), 1e3), State("R"): np.full((2, 1), 3e3)}
    gains = Formulas(list(dose_gains(model, definition.indices).values()))({**known, State("I"): np.zeros((2, 1))}.get)
    assert np.ravel(sum(gains)) == pytest.approx([0, 3000])


def test_a_column_named_like_the_dose_history_does_not_confine_rounds_that_miss_people():
    rounds = b"date,ages,coverage,dose\n2020-01-06,0-4 Y,0.6,Measles\n2021-01-06,0-4 Y,0.6,MR\n"
    model = parse(HISTORY.format('table("r.csv", missed=hard)'), files={"r.csv": rounds})
    assert final(model)["S[0-4,0]"] == pytest.approx(3000 * 5 / 9)


SIMPLE = """
parameter beta = 0, p = 0.5, ve = 0.8, efficacy_of_masks = 0.3
state S = 100, I = 0, R = 200, W = 400
infected I
S -> I: beta*S*I
I -> R: I
R -> W: 0*R
W -> S: beta*W
"""


@pytest.mark.parametrize(
    ("lines", "doses"),
    [
        ("efficacy ve\npulse a at 1: S -> R: ve*p*efficacy_of_masks*S", 0.15 * 700),
        ("efficacy take\ntake = ve^2\nreach = take*p\npulse a at 1: S -> R: reach*S", 0.5 * 700),
        ("pulse a at 1: S -> R: efficacy_of_masks*p*S", 0.5 * 700),  # without the statement, the name tells
        ("efficacy ve\npulse booster at 1: W -> R: ve*p*W", 0.5 * 400),
    ],
)
def test_a_dose_that_fails_or_only_boosts_is_a_dose(lines, doses):
    assert counts(pv.parse(SIMPLE + lines)).counts["doses"] == pytest.approx(doses)


def test_states_that_are_shares_count_doses_in_the_population_that_is_named():
    text = "parameter beta = 0, N = 1e6\nstate S = 0.1, I = 0, R = 0.9\ninfected I\nS -> I: beta*S*I\nI -> R: I\n"
    model = pv.parse(text + 'pulse a from campaign(at=1, doses=4e5, population="N"): S -> R: coverage*S')
    expected = {"doses": 4e5, "doses_to_immune": 3.6e5, "immunised": 4e4, "campaigns": 1}
    assert counts(model).counts == pytest.approx(expected)


@pytest.mark.parametrize(
    ("index", "share", "is_campaign"),
    [("k = a, b", "p", True), ("k = a, b", "1", False), ("age = a, b", "p", False), ("dose = a, b", "1", True)],
)
def test_a_dose_history_is_told_from_ageing_with_routine_doses(index, share, is_campaign):
    name = index.split()[0]
    model = pv.parse(f"""
index {index}
parameter p = 0.5, v = 0.9
state S[{name}] = 1, I = 0, R[{name}] = 0
infected I
S[x] -> I: S[x]*I
pulse move every 1:
    S[a] -> R[b]: v*{share}*S[a]
    S[a] -> S[b]: (1 - v)*{share}*S[a]
""")
    assert campaign_pulses(model) == [0] * is_campaign


@pytest.mark.parametrize(
    ("pulse", "code"),
    [
        ("campaign(at=1): S -> R: coverage*S", "bad-arguments"),
        ("campaign(at=1, coverage=2): S -> R: coverage*S", "bad-value"),
        ("campaign(at=1, coverage=p, age=3): S -> R: coverage*S", "bad-option"),
        ("campaign(at=1, coverage=p, missed=0.1): S -> R: coverage*S", "bad-option"),
        ("campaign(at=1, coverage=p, spread=0): S -> R: coverage*S", "bad-option"),
        ("campaign(at=1, coverage=p, spread=3): S = (1 - coverage)*S", "bad-action"),
        ("campaign(at=1, coverage=p, spread=3): S -> R: min(coverage*R, S)", "bad-action"),
    ],
)
def test_a_round_that_makes_no_sense_is_refused(pulse, code):
    with pytest.raises(pv.InputError) as caught:
        pv.parse(f"time in days\n{SIMPLE}pulse a from {pulse}")
    assert caught.value.code == code
