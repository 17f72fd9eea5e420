"""Series by age and place from one long table, matched to the model's strata by their labels."""

import numpy as np
import pandas as pd
import pytest

import pulsevax as pv
from pulsevax.model.model import compact_of
from pulsevax.studies.fit.data import Selection, read_data, series_wanted

MODEL = """time in weeks from 2024-01-01
index age = 0-4, 5-9, 10-14, 15+
index place = Kano, "Cross River"
parameter rho = 0.3, k[age] = [100, 200, 400, 800], size[place] = [1, 10]
state S[age, place] = 1e6, I[age, place] = 0
share[a, p] = I[a, p]/S[a, p]
S[a, p] -> I[a, p]: k[a]*size[p]
"""
BY_AGE = {"cases[a in age]": "rho*total(S[a, Kano] -> I[a, Kano])"}


def long(groups, heading="age", **others):
    rows = [(f"2024-W0{week}", label, count) for week in (1, 2, 3) for label, count in groups.items()]
    return pd.DataFrame(rows, columns=["week", heading, "cases"]).assign(**others)


def matched(table, observe=BY_AGE, model=MODEL):
    """For each series, the number of strata that it adds up, and its first value."""
    definition = compact_of(pv.parse(model))
    wanted = series_wanted(table, observe, Selection(), definition)
    data = read_data(table, dict.fromkeys(wanted, True), Selection(), definition, True)
    return [(wanted[column.name].count("total"), column.values[0]) for column in data.columns]


def test_wider_age_groups_in_each_place_are_fitted_and_forecast():
    groups = {"<5": 50, "5 to 14": 300, "15-49": 150, "50+": 250}
    scaled = {label: 10 * count for label, count in groups.items()}
    table = pd.concat([long(groups, state="KANO"), long(scaled, state="Cross River")]).sample(frac=1, random_state=1)
    observe = {"cases[a in age, p in place]": "rho*total(S[a, p] -> I[a, p])"}
    found = pv.fit(pv.parse(MODEL), table, observe, "rho", noise="poisson", starts=2, forecast=2)
    assert found.estimates["rho"].value == pytest.approx(0.5, rel=1e-5)
    assert list(found.forecast) == list(found.series)
    medians = np.array([ahead.median for ahead in found.forecast.values()]).T
    assert medians == pytest.approx(np.tile([50, 500, 300, 3000, 400, 4000], (2, 1)), abs=4)
    assert found.forecast['cases["5 to 14","Cross River"]'].end == ("2024-01-28", "2024-02-04")
    assert not found.warnings


@pytest.mark.parametrize(
    ("groups", "heading", "expected"),
    [
        ({"0-14": 1, "15+": 2}, "age", [(3, 1), (1, 2)]),
        ({"0-14": 1, "15+": 2, "Total": 3}, "stratum", [(3, 1), (1, 2)]),
        ({"<1": 1, "1-4": 2, "5+": 4}, "group", [(1, 3), (3, 4)]),
        ({"0-10": 1, "10-15": 2, "15+": 4}, "age group", [(2, 1), (1, 2), (1, 4)]),
        ({0: 1, 10: 2}, "age", [(2, 1), (2, 2)]),
        ({"0-59": 1, "60-179": 2, "180+": 4}, "age_months", [(1, 1), (2, 2), (1, 4)]),
        ({"0-4": 1, "5-9": 2, "10-14": 4, "0-14": 7, "15+": 8}, "age", [(1, 1), (1, 2), (1, 4), (1, 8)]),
    ],
)
def test_age_groups_are_matched_however_they_are_written(groups, heading, expected):
    assert matched(long(groups, heading)) == expected


def test_single_years_of_age_make_up_the_groups_of_a_table():
    model = "time in weeks from 2024-01-01\nindex age = 0..79\nstate x[age] = 0\n-> x[a]: 1"
    assert matched(long({"0-14": 1, "15+": 2}), {"cases[a in age]": "total(-> x[a])"}, model) == [(15, 1), (65, 2)]


def test_a_line_list_with_wider_groups():
    table = pd.DataFrame({"onset": ["2024-01-02"] * 3, "age": ["0-14", "15+", "0-14"]})
    assert matched(table, {"count(rows[a in age])": BY_AGE["cases[a in age]"]}) == [(3, 2), (1, 1)]


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        (["0-6", "7-14", "15+"], "'0-6' lies only partly within '5-9'"),
        (["1-4", "5-14", "15+"], "no rows for the ages under 1 y"),
        (["0-14", "15-49"], "no rows for the ages 50 y and over"),
        (["0-4", "0-14", "15+"], "count twice"),
        (["0-14"], "no row with the label '15\\+'"),
        (["child", "adult"], "no row with the label '0-4', which is in the model's index 'age'"),
    ],
)
def test_age_groups_that_do_not_fit_are_refused(groups, words):
    with pytest.raises(pv.InputError, match=words):
        matched(long(dict.fromkeys(groups, 1)))


@pytest.mark.parametrize("expression", ["I[a, Kano]/S[a, Kano]", "share[a, Kano]", "log(1 + I[a, Kano])"])
def test_shares_are_not_added_up(expression):
    with pytest.raises(pv.InputError, match="cannot be added up"):
        matched(long({"0-14": 1, "15+": 2}), {"cases[a in age]": expression})


def test_shares_of_one_whole_are_added_up():
    assert len(matched(long({"0-14": 1, "15+": 2}), {"cases[a in age]": "I[a, Kano]/sum(S)/2"})) == 2


@pytest.mark.parametrize(
    ("places", "observe", "words"),
    [
        (["Kano", "Cros River"], {"cases[p in place]": "I[0-4, p]"}, "'Cros River'"),
        (["Kano"], {"cases[p in place]": "I[0-4, p]"}, "add its rows"),
        (["Kano", "Cross River"], {"cases[p in place]": "total(S -> I)"}, "total(S[p] -> I[p])"),
        (["Kano", "Cross River"], {"cases": "total(S -> I)"}, '"cases[p in place]"'),
    ],
)
def test_places_that_do_not_match_get_a_hint(places, observe, words):
    with pytest.raises(pv.InputError) as caught:
        matched(long(dict.fromkeys(places, 1), "state"), observe)
    assert words in caught.value.hint


def test_a_stratum_without_a_row_for_a_week_is_remarked_on():
    table, wanted = long({"Kano": 1, "Jos": 2}, "state").drop(2), {"cases[Kano]": True, "cases[Jos]": True}
    (warning,) = read_data(table, wanted, Selection(), compact_of(pv.parse(MODEL)), True).warnings
    assert "lacks 1 of the rows of 'cases[Kano]'" in warning


def test_an_index_that_the_table_lacks_is_taken_whole():
    table, observe = long({"Kano": 450, "Cross River": 9000}, "state"), "rho*total(S[age, p] -> I[age, p])"
    found = pv.fit(pv.parse(MODEL), table, {"cases[p in place]": observe}, "size", starts=1, intervals=False)
    assert [estimate.value for estimate in found.estimates.values()] == pytest.approx([1, 20], rel=1e-4)
