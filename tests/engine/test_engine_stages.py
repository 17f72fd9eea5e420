"""Work that is taken out of the stages of a step, and the error control of strata, against closed forms."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import pulsevax as pv
from pulsevax.analysis.runs import begin
from pulsevax.analysis.simulate import _prepared


def test_more_waves_than_are_tabulated():
    waves = " + ".join(f"cos({k}*t/2 + phase)" for k in range(1, 9))
    run = pv.simulate(pv.parse(f"parameter phase = 0.3\nstate x = 1\nx' = x*({waves})"), times=[7], rtol=1e-11)
    exact = sum(2 / k * (math.sin(3.5 * k + 0.3) - math.sin(0.3)) for k in range(1, 9))
    assert run["x"][0] == pytest.approx(math.exp(exact), rel=1e-9)


def test_a_wave_never_leaves_its_range():
    model = pv.parse("state x = 1\nx' = sqrt(1 + cos(pi*t))^2 + sqrt(1 - cos(pi*t))^2\npulse p every 1: x = x + 1")
    assert pv.simulate(model, times=[20.5])["x"][0] == pytest.approx(62)


def test_ageing_death_and_recovery_as_one_coefficient():
    model = pv.parse(
        "index age = 0..13\nparameter g[a in age] = 1 + a/7, m = 0.1, r = 0.7\nstate I[a in age] = 1 + a, R[age] = 1\n"
        "I[a] -> R[a]: g[a]*I[a]\nI[a], R[a] -> I[a+1], R[a+1]: r per capita\nI, R ->: m per capita\n"
        "I[13] ->: 2 per capita"
    )
    g, ageing = np.diag(1 + np.arange(14) / 7), 0.7 * (np.eye(14, k=-1) - np.diag([1] * 13 + [0])) - 0.1 * np.eye(14)
    matrix = np.block([[ageing - g - np.diag([0] * 13 + [2]), 0 * g], [g, ageing]])
    found = np.ravel(list(pv.simulate(model, times=[3], rtol=1e-10).states.values()))
    assert found == pytest.approx(expm(3 * matrix) @ list(model.states.values()), rel=1e-9)


def logistic(places, fast):
    source = f"index place = 1..{places}\nparameter r[q in place] = if(q <= {fast}, 3, 0.01)\nstate x[place] = 1e-6\n"
    run = pv.simulate(pv.parse(source + "x[q]' = r[q]*x[q]*(1 - x[q])"), times=[5], rtol=1e-7)
    assert run["x[1]"][0] == pytest.approx(1 / (1 + 999999 * math.exp(-15)), rel=1e-6)
    return run.steps


def test_the_worst_stratum_sets_the_steps():
    assert logistic(50, 50) == logistic(501, 501) == logistic(501, 1)


def test_one_stratum_that_is_not_a_number_fails_the_run():
    model = pv.parse("index q = 1..41\nstate x[a in q] = if(a == 7, 1, 9), y[q] = 1\nx[a]' = -1\ny[a]' = sqrt(x[a])")
    with pytest.raises(pv.ComputationError, match=r"y\[7\]"):
        pv.simulate(model, times=[2])


@pytest.mark.parametrize("strata", [1, 30])
def test_the_first_trough_is_recorded(strata):
    source = f"index q = 1..{strata}\nstate S[q] = 1000, I[q] = exp(2)/{strata}\ninfected I\nI[q]' = -2*sin(t)*I[q]"
    system, values, *_ = _prepared(pv.parse(source))
    fell, lowest, returned = begin(system, values, 20, 1e-10).finish().trough  # the sum is exp(2 cos t)
    assert (fell, lowest, returned) == pytest.approx((math.pi / 2, math.exp(-2), 1.5 * math.pi), rel=0.01)


@pytest.mark.parametrize("rest", ["I = 5\nI' = -I\npulse seed at 4: I = 3", "I = 0.01\nI' = I"])
def test_an_import_or_a_small_start_is_no_trough(rest):
    assert not pv.simulate(pv.parse(f"state S = 1000, {rest}\ninfected I"), times=[8]).warnings
