import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pulsevax as pv
from pulsevax.analysis.sensitivity import sensitivity
from pulsevax.errors import ComputationError, InputError
from pulsevax.numerics.differences import Reading, slope
from pulsevax.papers import shi2012, zhao2013, zhou2016

SIR = """parameter mu = 0.1, beta = 2, g = 0.9
state S = 1, I = 0.01
infected I
S' = mu*(1 - S) - force*S*I
I' = force*S*I - (g + mu)*I
"""
SEASONAL = f"""{SIR}parameter eps = 0.3, P = 1, T = 2, p = 0.4
force = beta*(1 + eps*cos(2*pi*t/P))
pulse campaign every T: S ->: p*S
"""


def assert_right(result, name, exact, tolerance=1e-7):
    assert abs(result.elasticity[name] - exact) <= min(tolerance, result.error[name] + 1e-10), name


def warned(result, name, words):
    return any(name in w.partition(":")[0].split(", ") and words in w for w in result.warnings)


@pytest.mark.parametrize(
    ("name", "paper"),
    [("zhao2013-pulse", zhao2013), ("shi2012-continuous", shi2012), ("shi2012-pulse", shi2012), ("zhou2016", zhou2016)],
)
def test_against_the_closed_forms_of_the_papers(name, paper):
    model = pv.load(name)
    result = sensitivity(model)
    assert list(result.elasticity) == list(model.parameters)
    assert not result.warnings
    for parameter, x in model.parameters.items():
        a, b, c, d = (
            paper.reproduction_number(model.with_values({parameter: x * (1 + k / 1000)})) for k in (-2, -1, 1, 2)
        )
        assert_right(result, parameter, (a - 8 * b + 8 * c - d) * 1000 / 12 / result.value)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("measure", "expected"), [("R0", 0), ("growth_rate", 1)])
def test_the_unit_of_time_does_not_matter(seed, measure, expected):
    random, model = np.random.default_rng(seed), pv.load("wei2008")
    model = model.with_values({name: x * random.uniform(0.7, 1.2) for name, x in model.parameters.items()})
    e = sensitivity(model, measure=measure).elasticity
    rates = sum(e[name] for name in ("A", "mu", "beta", "alpha", "r", "d"))
    assert rates - e["tau"] - e["T"] == pytest.approx(expected, abs=1e-7)
    assert measure != "R0" or e["beta"] == pytest.approx(1, abs=1e-7)


def test_the_units_do_not_matter_to_a_run():
    e = sensitivity(pv.load("wei2008"), measure="peak(R)", until=9.7).elasticity
    assert e["A"] + e["S"] + e["E"] + e["I"] + e["R"] - e["beta"] - e["a"] == pytest.approx(1, abs=1e-6)
    e = sensitivity(pv.load("wei2008"), measure="peak(I)", until=30.3).elasticity
    assert sum(e[n] for n in ("A", "mu", "beta", "alpha", "r", "d")) - e["tau"] - e["T"] == pytest.approx(0, abs=1e-6)


def test_the_derivative_by_a_lag():
    model = pv.parse("parameter tau = 1\nstate x = 0\nx' = 1 - x(t - tau)")
    result = sensitivity(model, measure="final(x)", until=1.5)
    assert result.derivative == pytest.approx({"tau": 0.5, "x": -0.375}, abs=1e-7)
    assert result.elasticity["x"] == 0
    # There the second derivative jumps, and the first does not.
    assert sensitivity(model, measure="final(x)", until=1).derivative["tau"] == pytest.approx(0, abs=1e-6)
    at_zero = sensitivity(model.with_values(tau=0), measure="final(x)", until=1.5)
    assert at_zero.derivative["tau"] == pytest.approx(1.5 * math.exp(-1.5), abs=1e-6)


def test_followers_move_along_and_have_rows():
    model = pv.parse(SIR + "parameter share = 0.5, hidden = share*beta\ntransmission beta\nforce = beta + hidden")
    result = sensitivity(model)
    for name, exact in {"beta": 1, "share": 1 / 3, "hidden": 1 / 3, "g": -0.9}.items():
        assert_right(result, name, exact)


@pytest.mark.parametrize("v", [0, 1e-13, 0.99999, 1])
def test_at_and_near_bounds(v):
    result = sensitivity(pv.parse(SIR + f"parameter v = {v} in [0, 1]\nforce = beta*exp(-v)"))
    assert_right(result, "v", -v)
    assert result.derivative["v"] == pytest.approx(-2 * math.exp(-v), rel=1e-6)


@pytest.mark.parametrize("size", [1e-3, 1, 1e9])
def test_a_parameter_at_zero_in_any_units(size):
    result = sensitivity(pv.parse(SIR + f"parameter a = 0\nforce = beta/(1 + a*{size}*S)"))
    assert result.elasticity["a"] == 0
    assert result.derivative["a"] == pytest.approx(-2 * size, rel=1e-5)


def test_a_parameter_that_cannot_move():
    result = sensitivity(
        pv.parse(SIR.replace("I' =", "I' = eta +") + "parameter eta = 0, c = 1 in [1, 1]\nforce = c*beta")
    )
    assert (result.elasticity["eta"], result.derivative["eta"], result.elasticity["c"]) == (0, None, None)
    assert warned(result, "eta", "no infection-free state")


def test_a_measure_of_zero_has_derivatives_only():
    result = sensitivity(pv.parse(SIR + "force = beta").with_values(beta=1), measure="growth_rate")
    assert set(result.elasticity.values()) == {None}
    assert result.derivative == pytest.approx({"mu": -1, "beta": 1, "g": -1}, abs=1e-7)
    result = sensitivity(pv.parse(SIR + "force = beta").with_values(I=0), measure="final(I)", until=3)
    assert result.derivative["I"] == pytest.approx(math.exp(3), rel=1e-6)


HALVING = "parameter T = 1, k = 0.3\nstate x = 1\nx' = -k*x\npulse halve every T: x = x/2"


@pytest.mark.parametrize(("measure", "words"), [("final(x)", "jumps"), ("total(x)", "kink")])
def test_a_pulse_at_the_end_of_the_run(measure, words):
    result = sensitivity(pv.parse(HALVING), measure=measure, until=3)
    assert result.elasticity["T"] is result.derivative["T"] is result.error["T"] is None
    assert warned(result, "T", words)
    assert_right(result, "x", 1)


def test_a_pulse_near_the_end_of_the_run():
    result = sensitivity(pv.parse(HALVING), measure="total(x)", until=1.00001)
    assert_right(result, "T", math.exp(-0.3) / 2 / result.value, 1e-5)


def test_equal_strains():
    model = pv.parse("parameter a = 2, b = 2, g = 1\nstate x = 0.1, y = 0.1\ninfected x, y\n"
                     "x' = a*x*(1 - x - y) - g*x\ny' = b*y*(1 - x - y) - g*y\ntransmission a, b")  # fmt: skip
    result = sensitivity(model)
    assert result.elasticity["a"] is result.elasticity["b"] is None
    assert warned(result, "a", "kink")
    assert_right(result, "g", -1)
    assert_right(sensitivity(model.with_values(b=1.9999)), "a", 1, 1e-6)


def test_coincident_pulses():
    more = "force = beta\nparameter s = 1\npulse a every 2 from s: S ->: S/2\npulse b every 2 from 1: -> S: 0.1"
    result = sensitivity(pv.parse(SIR + more))
    assert result.elasticity["s"] is None
    assert warned(result, "s", "jumps")


def test_a_period_locked_to_the_season():
    result = sensitivity(pv.parse(SEASONAL))
    assert result.elasticity["T"] is result.elasticity["P"] is None
    assert warned(result, "T", "locked")
    assert not result.estimate
    assert_right(result, "beta", 1)


def test_long_run_estimates_are_labelled_and_within_their_errors():
    model = pv.parse(SEASONAL.replace("mu = 0.1, ", "").replace(", p = 0.4", "\nmu = 0.1\np = 0.4")).with_values(
        T=2**0.5
    )
    result, plain = sensitivity(model), sensitivity(model.with_values(eps=0))
    assert result.estimate
    assert warned(plain, "eps", "estimate")
    for name in model.parameters:  # a season that never locks to the pulses averages out
        assert abs(result.elasticity[name] - plain.elasticity[name]) <= result.error[name] < 0.02


def test_chaos_gives_no_numbers():
    model = pv.parse(
        "parameter r = 28\nstate x = 1, y = 1, z = 1\nx' = 10*(y - x)\ny' = x*(r - z) - y\nz' = x*y - 8*z/3"
    )
    assert set(sensitivity(model, measure="final(z)", until=80).elasticity.values()) == {None}


def test_plain_data_and_refusals():
    model = pv.load("zhao2013")
    result = sensitivity(model)
    assert json.loads(json.dumps(result.to_dict()))["elasticity"]["r"] == pytest.approx(-0.6)
    assert result.to_pandas().loc["r", ["value", "elasticity"]].tolist() == pytest.approx([0.3, -0.6])
    with pytest.raises(InputError, match="until"):
        sensitivity(model, measure="peak(I)")
    with pytest.raises(ComputationError, match="inf"):
        sensitivity(pv.parse(SIR + "force = beta\ntransmission beta").with_values(g=-1))


@pytest.mark.parametrize("pace", [0.4, 1.1, 11.2, 23.6])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_slight_kink_just_beside_the_point_is_within_the_error(pace, side):
    for distance, size in itertools.product([1e-5, 2e-5, 3e-5, 1e-4], [3e-7, 1e-6, 3e-6, 1e-5, 1e-4, 1e-2]):

        def f(x, corner=1 + side * distance, size=size):
            value = 2 + math.sin(pace * x) + size * max(x - corner, 0)
            return Reading(value, 2e-12, value)

        found = slope(f, 1.0, f(1.0), 1e-7)
        assert abs(found.value - pace * math.cos(pace) - size * (side < 0)) <= found.error < 1e-4 * max(pace, 2)


@given(
    st.floats(0.1, 30), st.floats(-9, -1), st.sampled_from([-1, 0, 1]), st.floats(-8, 0), st.booleans(), st.randoms()
)
def test_a_slope_is_within_its_error_or_absent(pace, distance, side, size, jump, random):
    corner, step = 1 + side * 10**distance, 10**size

    def f(x):
        value = 2 + math.sin(pace * x) + step * (x > corner) * (1 if jump else x - corner)
        return Reading(value + 1e-12 * random.uniform(-1, 1), 2e-12, value)

    found = slope(f, 1.0, f(1.0), 1e-7)
    if found.value is None:
        assert distance < -5 or side == 0
    else:
        exact = pace * math.cos(pace) + step * (side < 0 and not jump)
        assert abs(found.value - exact) <= found.error + (step if distance < -7 and not jump else 0)


def without(monkeypatch, method):
    def refuse(*_):
        raise AssertionError(method)

    monkeypatch.setattr(f"pulsevax.analysis.response.{method}", refuse)


@pytest.mark.parametrize("measure", ["final(x)", "total(x)", "mean(x)", "peak(x)"])
def test_outcomes_have_exact_derivatives(measure, monkeypatch):
    without(monkeypatch, "outcome.OutcomeResponse._by_differences")
    model = pv.parse("parameter a = 0.7, b = 3*a, c = 0.2\nstate y = 2*c, x = 0.01\ny' = -a*y\nx' = a*y - b*x")
    result = sensitivity(model, measure=measure, until=4)

    def exact(a=0, b=0, c=0, y=0, x=0):  # with complex changes, which give derivatives to rounding
        a = 0.7 + a
        b, y, x = 3 * a + b, 2 * (0.2 + c) + y, 0.01 + x
        slow = a * y / (b - a)
        t = np.log((slow - x) * b / (slow * a)) / (b - a) if measure == "peak(x)" else 4
        if measure in ("final(x)", "peak(x)"):
            return slow * np.exp(-a * t) + (x - slow) * np.exp(-b * t)
        return (slow * -np.expm1(-a * t) / a + (slow - x) * np.expm1(-b * t) / b) / (4 if measure == "mean(x)" else 1)

    for name, value in {**model.parameters, **model.states}.items():
        truth = exact(**{name: 1e-30j}).imag * 1e30 * value / exact()
        assert abs(result.elasticity[name] - truth) <= result.error[name] < 1e-8, name


def test_only_the_value_at_a_kink_is_left_to_differences():
    model = pv.parse("parameter a = 1, b = 1, k = 0.3, j = 0.1\nstate x = 1\nx' = -k*max(a, b)*x - j*x")
    result = sensitivity(model, measure="final(x)", until=3)
    assert result.elasticity["a"] is result.elasticity["b"] is None
    assert warned(result, "a", "kink")
    assert_right(result, "k", -0.9, 1e-10)


def test_two_peaks_of_one_height_make_a_kink():
    model = pv.parse("parameter a = 1\nstate x = 0\nx' = if(t < 2*pi, a, 1)*sin(t)")
    assert warned(sensitivity(model, measure="peak(x)", until=11), "a", "kink")


AGES = """index a = 1..9
parameter mu = 0.1, beta = 3, g = 0.9, p = 0.4, T = 2, N = 9, size[i in a] = N/9, leave = g + mu
state S[i in a] = size[i], I[a] = 0.01, R[a] = 0.1
infected I
transmission beta
-> S[i]: mu*size[i]
S[i] -> I[i]: beta*S[i]*sum(I)/9
I -> R: leave per capita
S, R ->: mu per capita
pulse campaign every T: S[i] -> R[i]: p*S[i]
"""


def test_strata_in_loops_have_the_elasticities_of_one_stratum():
    one = pv.parse(AGES.replace("1..9", "1..1").replace("sum(I)/9", "sum(I)"))
    for measure in ("R0", "growth_rate", "total(sum(I))"):
        expected, found = (sensitivity(model, measure=measure, until=5) for model in (one, pv.parse(AGES)))
        for name in ("mu", "beta", "g", "p", "T", "N", "leave"):
            error = found.error[name] + expected.error[name]
            assert abs(found.elasticity[name] - expected.elasticity[name]) <= error < 1e-3, (measure, name)
        assert 9 * found.elasticity["size[4]"] == pytest.approx(expected.elasticity["N"], rel=1e-3)


CLOSED = """index a = 1..9
parameter beta = 3, g = 0.9, p = 0.4, first[a] = 0.5
state S[i in a] = first[i], I[a] = 0.01, R[a] = 0.1
infected I
transmission beta
S[i] -> I[i]: beta*S[i]*sum(I)/9
I -> S: g per capita
R -> S: 0.2 per capita
pulse campaign every 2: S[i] -> R[i]: p*S[i]
"""


@pytest.mark.parametrize(("more", "exact"), [("", 0.5 / 0.61 / 9), ("-> S[i]: 0.1\nS, I, R ->: 0.1 per capita", 0)])
def test_a_parameter_of_the_start_matters_only_if_the_hosts_remember_it(more, exact):
    result = sensitivity(pv.parse(CLOSED + more))
    assert abs(result.elasticity["first[4]"] - exact) <= result.error["first[4]"] < 1e-4


def test_a_condition_that_cannot_be_settled_is_reported():
    model = pv.parse("parameter k = 1\nstate x = 1, z = 0\nx' = -k*x\nz' = if(exp(x)^2 > exp(2*x) + 1e-12, 1, 2)")
    (doubt,) = (w.partition(" a condition ")[2] for w in pv.simulate(model, until=2).warnings if "too near" in w)
    table = {"t": [1.0, 2.0, 3.0], "z": [2.4, 4.1, 6.0]}
    results = (
        sensitivity(model, measure="final(z + x)", until=2),
        pv.plan(model, {"k": [1, 2]}, minimize="final(z + x)", until=2),
        pv.fit(model, pd.DataFrame(table), {"z": "z + x"}, "k", starts=1, intervals=False),
    )
    for result in results:
        assert any(doubt in warning for warning in result.warnings)
