"""The example of Nigeria's states, on the real files."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import pulsevax as pv

EXAMPLE = Path(__file__).parents[2] / "examples" / "nigeria" / "nigeria.epi"
CALENDAR = "imputed_sia_calendar_by_state.csv"


def example(data_folder, folder, states=None):
    """The example beside its files. Its states are those that the files have."""
    for path in (data_folder / "nigeria_states").glob("*.csv"):
        table = pd.read_csv(path, index_col=0)
        (table if states is None else table[table.state.isin(states)]).to_csv(folder / path.name)
    return pv.load(shutil.copy(EXAMPLE, folder))


def test_every_dose_of_the_calendar_is_given_where_there_are_children_enough(data_folder, tmp_path):
    model = example(data_folder, tmp_path)
    calendar = pd.read_csv(tmp_path / CALENDAR)
    assert len(model.states) == 37 * 8 * 3
    # The first rounds reached children up to 15 years old, who were more than the doses in every state.
    found = pv.compare(model, "2006-06-01")
    assert found.doses["base"] == pytest.approx(calendar.doses[calendar.start_date < "2006"].sum(), rel=1e-6)
    assert found.averted["base"]["cases"] > 0


def test_protection_lapses_first_where_routine_doses_are_few_and_chance_agrees(data_folder, tmp_path):
    model = example(data_folder, tmp_path, ["lagos", "sokoto"])
    assert next(iter(pv.outlook(model, "2011-01-01", by="place").lapses)) == "sokoto"
    times = ["2005-12-01", "2006-01-01"]  # round Sokoto's first campaign
    expected = pv.simulate(model, times=times)["S[sokoto,2-4]"]
    runs = pv.simulate(model, times=times, stochastic=True, runs=2, seed=1)
    assert expected[1] < 0.6 * expected[0]
    assert runs["S[sokoto,2-4]"].mean(axis=0) == pytest.approx(expected, rel=0.1)
