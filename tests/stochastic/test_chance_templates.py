"""Flows that share one formula over their strata, against the same models written out stratum by stratum."""

from dataclasses import replace

import numpy as np
import pytest
from chance_checks import UNLIKELY, assert_follows, sample
from scipy import stats

import pulsevax as pv
from pulsevax.model.expr import walk
from pulsevax.model.model import flat_definition
from pulsevax.studies.stochastic.meaning import process_for

ROW = """
index place = 1..{count}
index age = young, old
parameter beta[p in place] = 1 + p/{count}, scale[age] = [1.3, 0.8]
state S[age, place] = 40, I[a in age, p in place] = if(p < 4, 5, 0), R[place] = 0, cases[place] = 0, old_cases = 0
infected I
J[p in place] = I[young, p] + I[old, p]
force[p in place] = beta[p]*(J[p] + if(p > 1, J[p-1], 0) + 0.01*sum(I))/(S[young, p] + S[old, p] + J[p] + R[p] + 1)
S[a, p] -> I[a, p]: scale[a]*force[p]*S[a, p]
-> cases[p]: scale[young]*force[p]*S[young, p]
I[a, p] -> R[p]: 0.7*I[a, p]
S[young, p] -> S[old, p]: 0.1*S[young, p]^1.2
R[p] ->: min(R[p], 3)*beta[p]
-> old_cases: 0.1
"""


def test_the_same_events_happen_as_in_the_model_written_out():
    model = pv.parse(ROW.format(count=15))
    flat = pv.Model(replace(flat_definition(model), compact=None))
    assert process_for(model).sums.templates.members
    ours, theirs = (sample(m, [1, 5], "exact", 5) for m in (model, flat))
    assert ours["cases"].any()
    assert ours.warnings == theirs.warnings
    for name in model.states:
        assert (ours[name] == theirs[name]).all(), name
    assert not pv.extinction(model, until=1, runs=5, seed=1).warnings


def test_formulas_do_not_multiply_with_the_strata():
    def operations(count):
        text = "\n".join(line for line in ROW.format(count=count).split("\n") if not line.startswith(("S[y", "R[p")))
        return sum(hasattr(node, "op") for node in walk(process_for(pv.parse(text)).hazards))

    assert operations(15) == operations(60)


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_each_stratum_has_its_own_season(method):
    model = """
    index place = 1..14
    state X[place] = 0, Y[place] = 300
    -> X[p]: 40*(1 + cos(p*t/3 + p))
    Y[p] ->: if(t > p/7, 0.5, 0)*Y[p]
    """
    runs = sample(model, [3], method, 400)
    for p in range(1, 15):
        assert_follows(runs[f"X[{p}]"][:, 0], stats.poisson(40 * (3 + 3 * (np.sin(2 * p) - np.sin(p)) / p)))
        assert stats.ttest_1samp(runs[f"Y[{p}]"][:, 0], 300 * np.exp(-0.5 * (3 - p / 7))).pvalue > UNLIKELY
