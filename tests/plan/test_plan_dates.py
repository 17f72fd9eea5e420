"""Plans in dates: the next campaign under a limit on the effective R, or on an outcome over a span of time."""

import datetime
import json
import math

import pytest

import pulsevax as pv
from pulsevax.analysis.outlook.next_round import next_round
from pulsevax.cli.app import run
from pulsevax.present.views.outlook import advice

# Nobody is infected or ages, so R is (S[0-4] + S[5+])/1000, and rises by 0.1 every 100 days.
TEXT = """
time in days from 2025-01-01
index age = 0-4, 5+
parameter beta = 1e-3, births = 1, start = 2025-02-01, oldest = 5, reach = 0.5
state S[0-4] = 499.5, S[5+] = 300, I = 0, R[age] = 1000
infected I
-> S[0-4]: births
S[a] -> I: beta*S[a]*I
I -> R[0-4]: I
pulse sia from campaign(at=start, coverage=reach, age_from=0, age_under=oldest):
    S[a] -> R[a]: coverage*S[a]
"""
MODEL = pv.parse(TEXT)
LAST_DAY = datetime.date(2025, 1, 1) + datetime.timedelta(200)


def measured(measure, **options):
    return float(
        pv.Sweep(pv.sweep(MODEL, {"start": ["2025-04-11"]}, measure=measure, **options)).to_pandas()[measure].iloc[0]
    )


def test_the_latest_campaign_that_keeps_R_below_1_is_a_whole_day():
    best = pv.plan(
        MODEL,
        {"start": ("2025-01-02", "2026-01-01")},
        minimize="-start",
        subject_to="peak(Reff, until=2026-01-01) <= 1",
        evaluations=32,
    )
    assert best.feasible
    assert (best.dates, best.values) == ({"start": LAST_DAY}, {"start": 200})
    assert best.constraints[0].value == pytest.approx(0.9995)
    assert best.to_dict()["dates"] == {"start": "2025-07-20"}
    assert "The best plan has start = 2025-07-20" in str(best)


def test_a_plan_chooses_dates_and_ages_from_the_command_line(tmp_path, capsys):
    (path := tmp_path / "next.epi").write_text(TEXT)
    vary = ["--vary", "start=2025-02-01,2025-07-01,2025-10-01", "oldest=5,100"]
    goal = ["--minimize", "doses", "--subject-to", "peak(Reff, until=2026-10-01) <= 1"]
    assert run(["plan", str(path), *vary, *goal, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    # On day 181, half of 980.5 are protected, and 457 more are born by the end. The under-fives alone are too few.
    assert (found["dates"], found["values"]["oldest"]) == ({"start": "2025-07-01"}, 100)
    assert found["constraints"][0]["value"] == pytest.approx(0.9805)
    assert run(["simulate", str(path), "--set", "start=2025-07-01", "--until", "200", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["pulses"] == {"sia": [181]}


@pytest.mark.parametrize(
    ("measure", "expected"),
    [  # the round is on day 100, and leaves 299.75 of the under-fives
        ("peak(Reff)", 0.8995),
        ("peak(Reff, from=100)", 0.69975),
        ("mean(Reff, from=2025-04-11, until=150)", 0.62475),
        ("final(Reff)", 0.69975),
        ("peak(-S[0-4], from=120, until=150)", -319.75),
        ("mean(S[0-4], from=120, until=160)", 339.75),
        ("total(S -> R, from=100)", 299.75),
        ("total(S -> R, until=100)", 0),
    ],
)
def test_measures_over_a_span(measure, expected):
    assert measured(measure, until=200) == pytest.approx(expected)


def test_a_sweep_over_dates_shows_dates(tmp_path, capsys):
    (path := tmp_path / "next.epi").write_text(TEXT)
    assert (
        run(["sweep", str(path), "--vary", "start=2025-01-11:2025-01-31:3", "--measure", "peak(Reff, until=40)"]) == 0
    )
    assert ["2025-01-21", "0.8195"] in [line.split() for line in capsys.readouterr().out.splitlines()]


def test_a_peak_of_R_between_pulses_is_found():
    model = pv.parse("parameter b = 1\nstate S = 1, I = 0\ninfected I\nS' = cos(t)\nI' = b*S*I - I")
    found = pv.sweep(model, {"b": [1, 2]}, measure="peak(Reff)", until=5)
    assert found["peak(Reff)"].values == pytest.approx([2, 4], rel=1e-5)


@pytest.mark.parametrize(
    ("measure", "code"),
    [
        ("peak(Reff, from=300)", "bad-option"),
        ("peak(Reff, until=300)", "bad-option"),
        ("peak(I, since=3)", "bad-measure"),
        ("peak(I, from=start)", "bad-measure"),
        ("peak(I, from=5, until=4)", "bad-measure"),
        ("peak(2*Reff)", "bad-measure"),
    ],
)
def test_a_span_that_makes_no_sense_is_refused(measure, code):
    with pytest.raises(pv.InputError) as caught:
        measured(measure, until=200)
    assert caught.value.code == code


def test_the_next_round_is_due_when_R_passes_1():
    found = next_round(pv.outlook(MODEL, 1000))
    due = 31 + 1000 - 300 - 530.5 / 2
    assert found.time == pytest.approx(due)
    assert [option.ages for option in found.options] == ["under 5 years", "all ages"]
    assert [option.R_after for option in found.options] == pytest.approx([1 - 0.85 * 0.7, 0.15], rel=1e-4)
    assert [option.lapses - due for option in found.options] == pytest.approx([595, 850], rel=1e-4)
    assert advice(found).startswith(
        f"The next campaign is due by {datetime.date(2025, 1, 1) + datetime.timedelta(math.floor(due))}"
    )
    assert found.advised.ages == "all ages"
    assert next_round(pv.outlook(MODEL, 100)) is None
