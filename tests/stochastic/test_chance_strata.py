"""Stochastic runs over many strata, and fade-out for each label of an index."""

import json
from dataclasses import replace

import numpy as np
import pytest
from chance_checks import UNLIKELY, assert_follows, assert_share, sample
from scipy import linalg, stats

import pulsevax as pv
from pulsevax.cli.app import run
from pulsevax.engine.stochastic.loop import Simulator
from pulsevax.model.model import flat_definition
from pulsevax.studies.stochastic.meaning import process_for

METHODS = pytest.mark.parametrize("method", ["exact", "leap"])
COUNTRY = """
index place = 1..{count}
parameter n = 100, K[p in place, q in place] = 1/(1 + 3*abs(p - q))^2
parameter row[p in place] = sum(K[p, q] for q in place)
state S[place] = 0.8*n, E[place] = 0, I[p in place] = if(p < 3, 0.05*n, 0), R[place] = 0.2*n
state doses[place] = 0, V[place] = 0, rounds = 0
infected E, I
N[p in place] = S[p] + E[p] + I[p] + R[p] + V[p]
force[p in place] = (1 + 0.5*cos(t + p))*sum(K[p, q]*I[q]/N[q] for q in place)/row[p]
S[p] -> E[p]: S[p]*(2*force[p] + 0.1*sum(force))
E -> I after gamma(shape=2, mean=0.5)
I -> R: 1 per capita
pulse campaign at 2:
    S[p] -> V[p]: 0.3*S[p]
    doses[p] += 0.3*S[p]
pulse alarm when sum(R) > 0.23*n*{count}: rounds += 1
"""
TOWNS = """
index age = young, old
index place = a, b, c, d
parameter beta[place] = [0.5, 2, 4, 2], first[place] = [3, 2, 1, 0]
state I[g in age, p in place] = if(g == young, first[p], 0), Z = 0
infected I, Z
-> I[young, p]: beta[p]*sum(I[age, p])
I[young, p] -> I[old, p]: 3*I[young, p]
I, Z ->: 1 per capita
"""


@pytest.mark.parametrize("leaping", [False, True])
def test_the_code_does_not_grow_with_the_strata(leaping):
    few, many = (
        str(Simulator(process_for(pv.parse(COUNTRY.format(count=n))), leaping).workspace.code) for n in (14, 42)
    )
    assert many.count("\n") == few.count("\n")


def test_sums_over_strata_run_as_the_model_written_out():
    """The flat model has no matrices, and works out each affected rate from its whole formula."""
    model = pv.parse(COUNTRY.format(count=4).replace("pulse alarm", "# "))
    loops, flat = (
        sample(m, [5], "exact", 1500) for m in (model, pv.Model(replace(flat_definition(model), compact=None)))
    )
    for name in ("R[1]", "R[4]", "E[3]"):
        assert stats.ttest_ind(loops[name][:, 0], flat[name][:, 0]).pvalue > UNLIKELY


@pytest.fixture(scope="module")
def country():
    return pv.parse(COUNTRY.format(count=14))


def test_leaps_over_strata_agree_with_exact_events(country):
    exact, leap = (sample(country.with_values(n=400), [3, 6], method, 400) for method in ("exact", "leap"))
    for name in ("R[1]", "R[14]", "E[7]", "I"):
        assert (stats.ttest_ind(exact[name], leap[name]).pvalue > UNLIKELY).all(), name
    assert (stats.levene(exact["R"], leap["R"]).pvalue > UNLIKELY).all()
    for runs in (exact, leap):
        assert (runs["doses[5]"] == runs["V[5]"]).all()
        assert (runs["N[9]"] == 400).all()


def test_crowds_over_strata_follow_the_deterministic_run(country):
    model, times = country.with_values(n=1e9), [1, 3, 6]
    runs, truth = sample(model, times, None, 2), pv.simulate(model, times=times)
    assert runs.method == "leap"
    for name in ("S[1]", "R[14]", "I[7]", "V[3]", "rounds"):
        assert runs[name].mean(axis=0) == pytest.approx(truth[name], rel=3e-3), name


def test_a_sum_that_empties_leaves_no_rate_behind():
    text = """
        index g = 1..20
        state X[g] = 3, Y = 0
        X ->: 1 per capita
        -> Y: if(sum(X[k]/(k + 0.1) for k in g) > 0, 0, 1)
    """
    # Y gains at rate 1 from the last of 60 deaths on, whose mean time is the harmonic number.
    gained = sample(text, [25], "exact")["Y"][:, 0]
    assert stats.ttest_1samp(gained, 25 - (1 / np.arange(1, 61)).sum()).pvalue > UNLIKELY


@pytest.mark.parametrize("n", [30, 3000, 300_000])
def test_a_linear_network_with_a_fast_state_and_a_cycle(n):
    """Each person follows a Markov chain alone, so every count is binomial."""
    text = """
        parameter n = 1
        state A = n, B = 0, C = 0, D = 0
        A -> B: 0.5*A
        B -> C: 300*B
        B -> D: 2*B
        C -> A: 0.3*C
        C -> D: 0.1*C
    """
    generator = np.array([[-0.5, 0.5, 0, 0], [0, -302, 300, 2], [0.3, 0, -0.4, 0.1], [0, 0, 0, 0]])
    runs = sample(pv.parse(text).with_values(n=n), [1, 8], "leap", 1000)
    for k, t in enumerate(runs.t):
        for name, share in zip("ABCD", linalg.expm(generator * t)[0], strict=True):
            assert_follows(runs[name][:, k], stats.binom(n, share))


def test_a_fast_state_in_a_total_needs_no_short_leaps():
    text = """
        state A = 1e7, B = 0, C = 0
        A -> B: 0.1*A*(A + B + C)/1e7
        B -> C: 1e9*B
    """
    assert_follows(sample(text, [10], "leap", 1000)["A"][:, 0], stats.binom(10**7, np.exp(-1)))


def test_leaps_keep_the_variance_that_feedback_makes():
    """Births, deaths and immigration settle to a negative binomial count, with five times the Poisson variance."""
    counts = sample("state I = 2000\n-> I: 400 + 0.8*I\nI ->: I", [25], "leap", 6000)["I"][:, 0]
    assert_follows(counts, stats.nbinom(500, 0.2))


@METHODS
def test_each_place_fades_out_as_its_own_branching_process(method):
    runs, beta, first = 3000, np.array([0.5, 2, 4]), np.array([3, 2, 1])
    result = pv.extinction(pv.parse(TOWNS), 1.5, runs=runs, seed=1, by="place", method=method, workers=1)
    by = result.by
    assert (by.index, by.labels) == ("place", ("a", "b", "c", "d"))
    for t in (0.5, 1.5):
        growth = np.exp((beta - 1) * t)
        for k, truth in enumerate(truths := ((growth - 1) / (beta * growth - 1)) ** first):  # Kendall's formula
            assert_share((by.fade_out[:, k] <= t).mean(), truth, runs)
    assert_share(result.probability, truths.prod(), runs)
    assert np.array_equal(result.fade_out, by.fade_out[:, :3].max(axis=1))
    assert by.absent.tolist() == [*by.probability[:3], 1]
    assert (by.reached.tolist(), by.probability[3]) == ([1, 1, 1, 0], 0)
    assert any("Z belong to no place" in warning for warning in result.warnings)


@METHODS
def test_infection_returns_to_a_place_from_outside(method):
    text = "index q = a, b\nparameter m[q] = [0.5, 2]\nstate I[q] = 1\ninfected I\n-> I[q]: m[q]\nI[q] ->: I[q]"
    by = pv.extinction(pv.parse(text), 30, runs=2000, seed=1, by="q", method=method).by
    assert by.probability[0] == 1
    for share, mean in zip(by.absent, (0.5, 2), strict=True):
        assert_share(share, np.exp(-mean), 2000)


def test_an_imported_case_by_place():
    text = """
        index place = a, b
        state S[place] = 1e6, I[place] = 0
        infected I
        S[p] -> I[p]: 0.2e-6*S[p]*I[p]
        I[a] -> I[b]: 1*I[a]
        I ->: 3 per capita
    """
    by = pv.extinction(pv.parse(text), 50, runs=4000, seed=1, imported="I[a]", by="place").by
    never = (4.2 - np.sqrt(4.2**2 - 4 * 0.2 * 3)) / 0.4  # q = (3 + 0.2 q²)/4.2, that no descendant travels
    assert_share(by.reached[1], 1 - never, 4000)
    assert by.probability.tolist() == by.reached.tolist()


@pytest.mark.parametrize(("by", "code"), [("plaec", "unknown-name"), (3, "unknown-name"), ("risk", "bad-option")])
def test_by_needs_an_index_of_the_infected(by, code):
    with pytest.raises(pv.InputError) as caught:
        pv.extinction(pv.parse(TOWNS + "index risk = low, high\nstate Q[risk] = 1\nQ ->: 1 per capita"), 1, by=by)
    assert caught.value.code == code


def test_by_on_the_command_line(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.epi").write_text(TOWNS)
    command = ["extinction", "m.epi", "--until", "1", "--runs", "50", "--seed", "3", "--by"]
    assert run([*command, "place", "--out", "o.csv", "--plot", "p.svg", "--json"]) == 0
    by = json.loads(capsys.readouterr().out)["by"]
    assert (by["labels"], by["median_time"][3]) == (["a", "b", "c", "d"], None)
    header, first, *rest = (tmp_path / "o.csv").read_text().splitlines()
    assert (header, len(rest)) == ("place,probability,lower,upper,reached,absent,median_time", 3)
    assert first.startswith(f"a,{by['probability'][0]},")
    assert run([*command, "age"]) == 0
    assert {"young", "old"} <= {line.split()[0] for line in capsys.readouterr().out.splitlines() if line.strip()}


def test_the_default_method_goes_by_cost():
    text = "parameter n = 1\nstate X = n\n-> X: n\nX ->: X"
    assert [sample(pv.parse(text).with_values(n=n), [10], None, 20).method for n in (100, 1e7)] == ["exact", "leap"]


def test_a_bad_rate_over_strata_is_named_in_the_authors_terms():
    text = "index g = 1..20\nstate X[g] = 3\n-> X[g]: 70 - 1.1*sum(X)"
    with pytest.raises(pv.InputError, match=r"X\[1\] = ") as caught:
        sample(text, [5], "exact", 1)
    assert "sum 0" not in caught.value.hint


def test_slow_rates_survive_the_rounding_of_a_far_faster_one():
    """The fast rate is 1e17 times the others, which are lost in any sum with it. They fill three levels of sums."""
    text = """
    index place = 1..70
    parameter rate[p in place] = p/70
    state A[place] = 2, B[place] = 0, C[place] = 0
    A[p] -> B[p]: rate[p]*A[p]
    B -> C: 1e17 per capita
    """
    runs = 400
    result = pv.simulate(pv.parse(text), times=[1], stochastic=True, runs=runs, seed=1, method="exact")
    left = np.array([result[f"A[{p}]"].mean() for p in range(1, 71)])
    staying = np.exp(-np.arange(1, 71) / 70)
    assert np.abs((left - 2 * staying) / np.sqrt(2 * staying * (1 - staying) / runs)).max() < 4
    assert not result["B"].any()
