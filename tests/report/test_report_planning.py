"""The pages of a model with a calendar of campaigns, imported cases or growing hosts."""

import math
import re

import pytest

import pulsevax as pv
from pulsevax.analysis.imports import without_imports
from pulsevax.present.explorer.jobs import JOBS, Request
from pulsevax.present.report import protection, wording
from pulsevax.present.report.flows import arrows

# Hardly anyone is infected, so R = 2*S, and after the campaign S = 1 - 0.8*exp(-0.2*(t - 1)).
CALENDAR = """time in years from 2020-01-01
parameter p = 0.8, start = 2021-01-01
state S = 1, I = 0, R = 0
infected I
S -> I: 2*S*(I + 1e-12)
I -> R: I
R -> S: 0.2*R
pulse sia at start:
    S -> R: p*S
outcome cases = (S -> I)
scenario half: p = 0.4
"""
LAPSE_DATE = "2023-05-08"  # t = 1 + 5*log(1.6)


def test_a_calendar_opens_with_its_outlook(tmp_path):
    (tmp_path / "m.epi").write_text(CALENDAR)
    report = pv.report(tmp_path / "m.epi", until="2025-01-01")
    assert (report.headline, dict(report.missing)) == (f"Protection lapses on {LAPSE_DATE}.", {})
    order = re.findall(r'<section id="(\w+)"', report.html)
    assert order[:4] == ["verdict", "scenarios", "protection", "diagram"]
    words = re.sub(r"<style>.*</style>|<[^>]*>", "", report.html, flags=re.DOTALL)
    assert "R0" not in words.partition("Values")[0]
    assert "time units" not in words
    assert "the campaigns avert" in words.partition("Scenarios")[0]
    assert "&lt;time" not in report.html
    assert "\\" not in words
    assert "start2021-01-01" in words
    assert str(tmp_path) not in report.html


def test_the_explorer_answers_for_a_calendar_in_dates():
    def ask(job):
        return JOBS[job](Request(None, "m", {"text": CALENDAR, "values": {}, "until": "2025-01-01"}))

    assert (ask("outline")["calendar"], ask("outline")["until_date"]) == (True, "2032-01-01")
    quick = ask("quick")
    assert (quick["threshold"], quick["dates"]) == ({}, {"start": "2021-01-01"})
    assert (quick["run"]["pulses"], quick["run"]["t"][-1]) == (["2021-01-01T00:00:00"], "2025-01-01T00:00:00")
    assert LAPSE_DATE in ask("verdict")["advice"]
    # Without campaigns S stays at 1, so I = 2e-12*(exp(t) - 1), and the cases up to t are 2e-12*(2*exp(t) - 2 - t).
    rates = ask("scenarios")["rates"]["cases"]
    assert list(rates) == ["half", "no campaigns", "base"]
    assert rates["no campaigns"][2] == pytest.approx(2e-12 * (2 * math.exp(3) - 2 * math.exp(2) - 1), rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("pulse", "leads"),
    [("every 3", False), ("every 1/12", True), ("every 3 until 9", True)],
)
def test_regular_campaigns_keep_the_long_run_verdict(pulse, leads):
    model = pv.parse(f"{CALENDAR}pulse more {pulse}:\n    S -> R: 0.1*S")
    assert bool(protection.leading_calendar(model)) == leads


HOSTS = "state S = 0.9, I = 0.1, W = 0\ninfected I\nI -> S: 2*I\n"


@pytest.mark.parametrize(
    "infection",
    [
        "S -> I: 3*S*(I + 0.01)/(S + I)",
        "S -> I: 3*S*I + 0.01*S",
        "S -> I: 3*S*I\npulse visit every 1:\n    S -> I: 0.01*S",
    ],
)
def test_imports_are_left_out_of_R0(infection):
    assert pytest.approx(1.5) == pv.analyze(without_imports(pv.parse(HOSTS + infection))).R0


def test_imports_in_equations_leave_the_susceptible_alone():
    model = pv.parse("state S = 1, I = 0\ninfected I\nS' = -3*S*(I + 0.1) + 1 - S\nI' = 3*(I + 0.1)*S - 2*I")
    found = pv.analyze(without_imports(model)).R0
    assert found == pytest.approx(1.5)


@pytest.mark.parametrize("infection", ["S -> W: 3*S*I\nW -> I: W", "S -> I: S*I + 3*S*W\nW' = I - W"])
def test_a_carrier_that_is_not_declared_is_no_import(infection):
    assert without_imports(pv.parse(HOSTS + infection)) is None


def test_imports_that_do_not_spread():
    body = {"text": HOSTS + "S -> I: S*(I + 0.01)", "values": {}}
    verdict = JOBS["verdict"](Request(None, "m", body))
    assert (verdict["headline"], verdict["R0"]) == (wording.CONTAINED, "0.5")


def test_growing_hosts_that_outrun_the_infection():
    # The number infected has the threshold 1.2/1, and their share 1.2/(1 + 0.5).
    model = pv.parse(
        "state S = 1, I = 0.01\ninfected I\n-> S: 0.5*(S + I)\nS -> I: 1.2*S*I/(S + I)\nI -> S: I\ntime in weeks"
    )
    meaning = " ".join(wording.finding(pv.analyze(model)).meaning)
    assert "every 3.5 weeks" in meaning
    assert "the threshold for that share is 0.8." in meaning


def test_arrows_are_the_authors_statements(tmp_path):
    (tmp_path / "sia.csv").write_text("date,coverage\n2021-01-01,0.5\n2021-01-01,0.4\n")
    (tmp_path / "m.epi").write_text(
        "time in years from 2020-01-01\nindex age = 0, 1+\nstate S[age] = 1, R[age] = 0, V[age] = 0\n"
        "S[a] -> R[a]: 2*S[a]\nS[a] -> R[a]: 3 per capita\nS[a] -> S[a+1]: S[a]\n"
        'pulse sia from table("sia.csv"):\n    S[a] = (1 - coverage)*S[a]\n    V[a] += coverage*S[a]\n'
    )
    assert [arrow[:4] for arrow in arrows(pv.load(tmp_path / "m.epi"))] == [
        ("S", "R", "2*S[a]", ""),
        ("S", "R", "3 per capita", ""),
        ("S", "S", "S[a]", ""),
        ("S", "V", "coverage*S[a]", "sia"),
    ]
