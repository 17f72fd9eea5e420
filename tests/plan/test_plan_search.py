"""The devices that make a search quick must leave its answer as it is."""

import math

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.engine import cores
from pulsevax.model.expr import is_constant, walk
from pulsevax.numerics.halton import halton
from pulsevax.studies.plan.counts import DoseCounter
from pulsevax.studies.plan.goal import Goal
from pulsevax.studies.stand_in import StandIn

SIR = """parameter beta = 40, p = 0.5 in [0, 1], T = 2 in [0.5, 6], b = 0.1
state S = 0.5, I = 0.01, R = 0.49
infected I
P = S + I + R
-> S: b*P
S -> I: beta*S*I/P
I -> R: 9.9*I
S, I, R ->: 0.1 per capita
pulse campaign every T: S -> R: p*S
"""
AGES = """index a = 1..{n}
parameter p = 0.4, C[i in a, j in a] = 1/(1 + abs(i - j))
state S[a] = 5, I[a] = 0.1, R[a] = 4.9
infected I
-> S[i]: 1
S[i] -> I[i]: S[i]*sum(C[i, j]*I[j]/(S[j] + I[j] + R[j]) for j in a)
I -> R: 2 per capita
S, I, R ->: 0.1 per capita
pulse campaign every 2: S[i] -> R[i]: p*S[i]
"""


def exact_R0(p, T):
    kept = np.exp(-0.1 * T)
    return 4 * (1 - p * (1 - kept) / (0.1 * T * (1 - (1 - p) * kept)))


@pytest.mark.parametrize("sign_only", [False, True])
def test_the_stand_in_is_on_the_side_of_R0(sign_only):
    target, p = exact_R0(0.5, 2), 0.5 + np.array([-0.5, -0.1, -1e-4, -1e-7, 1e-7, 1e-4, 0.1, 0.5, 0.6])
    failures = []
    found = StandIn(pv.parse(SIR), target, 4, 1e-9)({"p": p}, sign_only, failures)
    assert (np.sign(found - target) == np.sign(0.5 - p))[:-1].all()
    assert found[:-1] == pytest.approx(exact_R0(p[:-1], 2), rel=1e-2)  # in an SIR model, growth is linear in R0
    assert math.isnan(found[-1])
    assert len(failures) == 1


@pytest.mark.parametrize(
    ("minimize", "constraints", "limit"),
    [
        ("p", ["R0 <= 0.9", "T >= 1"], 0.9),
        ("p", ["2 > R0"], 2),
        ("R0", ["R0 <= 0.9"], None),
        ("p", ["R0 == 0.9"], None),
        ("p", ["R0 <= 0.9", "R0 >= 0.5"], None),
        ("p", ["R0*T <= 0.9"], None),
        ("p", ["R0 <= p"], None),
    ],
)
def test_R0_has_a_stand_in_only_where_its_side_is_all_that_matters(minimize, constraints, limit):
    assert Goal(pv.parse(SIR), minimize, constraints).limit_on_R0 == limit


def test_the_plan_is_the_same_on_any_number_of_cores(monkeypatch):
    model, plans = pv.parse(SIR), []
    monkeypatch.setattr(cores, "LEAST_SHARE", 1e-9)
    for count in (1, 3):
        monkeypatch.setattr(cores, "usable_cores", lambda count=count: count)
        plans.append(pv.plan(model, ["p"], minimize="doses", subject_to="R0 <= 0.9", evaluations=64).to_dict())
    assert plans[0] == plans[1]
    assert exact_R0(plans[0]["values"]["p"], 2) == pytest.approx(0.9, abs=1e-6)


def test_lanes_count_the_doses_of_a_growing_population_at_its_first_size():
    counter, settings = DoseCounter(pv.parse(SIR).with_values(b=0.13), None), {"p": np.array([0.2, 0.7])}
    alone, together = (counter.at(settings, width, 1e-9) for width in (1, 4))
    assert together["doses"] == pytest.approx(settings["p"] / 2, rel=1e-6)
    assert together["immunised"] == pytest.approx(alone["immunised"], rel=1e-6)


def test_doses_are_counted_without_writing_strata_out():
    def nodes(n):
        model = pv.parse(AGES.format(n=n))
        counter = DoseCounter(model, None)
        assert counter.at({"p": np.array([0.4])}, 4, 1e-9)["doses"] == pytest.approx([0.4 * 10 * n / 2])
        assert "flat" not in vars(model._definition)
        return sum(not is_constant(node) for node in walk(counter._system.expressions, is_constant))

    assert nodes(10) == nodes(30)


def test_the_sample_has_a_point_in_every_cell():
    cube = halton(2**3 * 3**2, 2, np.random.default_rng(1))
    assert len(np.unique((cube * [8, 9]).astype(int), axis=0)) == 72
