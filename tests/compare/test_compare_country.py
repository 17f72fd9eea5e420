"""`compare` with strata, tables of rounds and doses, against models in which a scenario is written out by hand."""

import numpy as np
import pytest

import pulsevax as pv

COUNTRY = """time in years from 2020-01-01
index age = 0..4
index place = north, south
parameter efficacy = 0.9, beta = 40
parameter plan = "rounds.csv"
state S[age, place] = 300, I[age, place] = 1, R[age, place] = 699
infected I
S[a, p] -> I[a, p]: beta*S[a, p]*(sum(I[b, p] for b in age) + 0.1)/5000
I -> R: 20 per capita
R -> S: 0.1 per capita
pulse sia from table(plan):
    S[a, p] -> R[a, p]: efficacy*coverage*S[a, p]
"""
ROUNDS = "date,place,ages,coverage\n2021-01-01,north,0-1,0.5\n2021-01-01,south,0-4,0.8\n"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "rounds.csv").write_text(ROUNDS + "2023-06-01,north,0-4,0.9\n")
    (tmp_path / "fewer.csv").write_text(ROUNDS)
    (tmp_path / "plain.epi").write_text(COUNTRY)
    (tmp_path / "full.epi").write_text(
        COUNTRY
        + "outcome ill[a, p] = (S[a, p] -> I[a, p])\nscenario stop: sia until 2022-12-31\n"
        + 'scenario mild: beta = 1\nscenario fewer: plan = "fewer.csv"'
    )
    return tmp_path


def test_doses_by_year_and_place_and_agreement_with_outlook(folder):
    result = pv.compare(folder / "plain.epi", "2026-01-01", by=["year", "place"])
    table = result.to_pandas().set_index(["scenario", "outcome", "year", "place"]).total
    assert table["base", "doses", 2021, "north"] == pytest.approx(0.5 * 2000)
    assert table["base", "doses", 2021, "south"] == pytest.approx(0.8 * 5000)
    assert result.doses == pytest.approx({"no_campaigns": 0, "base": 9500})
    averted = pv.outlook(folder / "plain.epi", "2026-01-01").averted
    assert result.averted["base"]["cases"] == pytest.approx(averted, rel=1e-6)
    assert result.doses_per_averted == {
        "no_campaigns": {"cases": None},
        "base": {"cases": pytest.approx(9500 / averted)},
    }


def test_a_table_that_is_cut_short_is_like_a_shorter_one(folder):
    result = pv.compare(folder / "full.epi", "2026-01-01", by="place,age")
    ours = result.to_pandas().set_index("scenario")
    assert np.allclose(ours.total["stop"], ours.total["fewer"], rtol=1e-6)
    assert result.averted["base"]["ill"] > 0
    assert result.averted["mild"]["ill"] > 0
    assert result.doses_per_averted["mild"]["ill"] is None
    assert result.doses_per_averted["base"]["ill"] == pytest.approx(4500 / result.averted["base"]["ill"])
    with pytest.raises(pv.InputError):
        result.save(folder / "fewer.csv")
    assert list(ours.total["stop"])[10:] == pytest.approx([500, 500, 0, 0, 0, *[800] * 5])
    assert list(result.campaigns["stop"]) == [1]
