"""Strata compiled as loops, against the same models written out stratum by stratum."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.runs import run
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.engine.loop import Integrator
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import compact_of, values_of
from pulsevax.model.system import run_values

AGES = """
index age = 0..{last}
index group = near, far
parameter beta = 3, p = 0.5 in [0, 1], season = 0.3
parameter C[a in age, b in age] = 1/(1 + abs(a - b))
parameter reach[group] = [1, 0.2]
state S[age, group] = 0.5, I[age, group] = 0.01, R[age] = 0, doses = 0
infected I
{transmission}
N[a in age] = sum(S[a, g] + I[a, g] for g in group) + R[a]
force[a in age] = beta*(1 + season*cos(2*pi*t))*sum(C[a, b]*sum(I[b, g] for g in group)/N[b] for b in age)
-> S[0, g]: 0.4
S[a, g] -> I[a, g]: force[a]*S[a, g]
I[a, g] -> R[a]: 4*I[a, g]
S[a, g] -> S[a+1, g]: 0.5*S[a, g]
I[a, g] -> I[a+1, g]: 0.5*I[a, g]
R[a] -> R[a+1]: 0.5*R[a]
S, I, R -> : 0.3 per capita
pulse campaign every 2:
    S[a, g] -> R[a]: p*reach[g]*if(a < 3, 1, 0)*S[a, g]
    doses += p*sum(S)
"""


def ages(count, transmission="transmission beta", more=""):
    return pv.parse(AGES.format(last=count - 1, transmission=transmission) + more)


@pytest.mark.parametrize(
    ("count", "more"),
    [
        (5, ""),
        (9, "pulse cull when sum(I) > 0.2:\n  I[a, g] = I[a, g]/2\n  S[a, far] = 0.9*S[a, far]"),
        (19, "pulse move at 1.5:\n  R[2] -> S[4, near]: R[2]/2"),
    ],
)
def test_loops_agree_with_the_model_written_out(count, more):
    model, times = ages(count, more=more), np.linspace(0, 5, 8)
    compact = compact_of(model)
    assert lower(choose_layout(compact)).stratified
    written = run(lower(compact.flat), run_values(compact, values_of(model)), times, 1e-10)
    found = pv.simulate(model, times=times, rtol=1e-10)
    np.testing.assert_allclose(np.array(list(found.states.values())).T, written, rtol=1e-7, atol=1e-12)


def test_the_code_does_not_grow_with_the_strata():
    def lines(count):
        system = lower(compact_of(ages(count)))
        return str(Integrator(system, 1, len(system.labels), ()).lanes.code).count("\n")

    assert lines(96) < 1.05 * lines(32)


def test_loops_in_lanes_agree_with_single_runs():
    model, shares = ages(6), np.linspace(0, 1, 104)
    found = pv.sweep(model, {"p": shares}, measure=["total(sum(I))", "final(I[2,far])"], until=5, rtol=1e-9)
    for k in (0, 50, 103):
        single = pv.simulate(model.with_values(p=shares[k]), 5, step=0.002, rtol=1e-10)
        infected = sum(row for name, row in single.states.items() if name.startswith("I["))
        assert found["final(I[2,far])"][k] == pytest.approx(single["I[2,far]"][-1], rel=1e-7)
        assert found["total(sum(I))"][k] == pytest.approx(np.trapezoid(infected, single.t), rel=1e-5)


@pytest.mark.parametrize("transmission", ["transmission beta", ""])
def test_the_threshold_from_runs_is_that_from_collocation(transmission):
    quick = Invasion(ages(5, transmission))
    general = Invasion(ages(5, transmission), by_runs=False)
    assert (quick.exact, quick.attractor, bool(general.attractor)) == (True, None, True)
    R0, error = quick.R0_with_error()
    assert abs(R0 - general.R0) < error < 1e-5
    assert quick.growth_rate == pytest.approx(general.growth_rate, abs=1e-7)
    assert quick.infection_free()["S[1,far]"] == pytest.approx(general.infection_free()["S[1,far]"], rel=1e-7)


def test_an_estimate_from_loops_is_near_that_of_a_locked_period():
    text = AGES.format(last=4, transmission="transmission beta").replace("2*pi*t", "5*t")
    drifting = Invasion(pv.parse(text).with_values(season=1e-6))
    assert not drifting.exact
    R0, error = drifting.R0_with_error()
    assert abs(R0 - Invasion(ages(5).with_values(season=0)).R0) < error < 1e-4


def test_a_series_is_read_exactly_between_and_beyond_its_times(tmp_path):
    (tmp_path / "f.csv").write_text("time,value\n1,2\n2,6\n4,0\n5,1\n")
    (tmp_path / "m.epi").write_text('parameter k = 1\nstate x = 0\nx\' = k*series("f.csv", column="value")')
    model = pv.load(tmp_path / "m.epi")
    assert pv.simulate(model, times=[7])["x"][0] == pytest.approx(2 + 4 + 6 + 0.5 + 2, abs=1e-12)
    scales = np.linspace(1, 2, 101)
    np.testing.assert_allclose(pv.sweep(model, {"k": scales}, measure="final(x)", until=7)["final(x)"], 14.5 * scales)
