import json
import math
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from symbolic_models import MODELS, sir

import pulsevax as pv
from pulsevax.analysis.symbolic import closed_form, derive, limits
from pulsevax.analysis.symbolic.rational import tidy
from pulsevax.analysis.threshold.invasion import Invasion
from pulsevax.language import expression
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import TIME, Param
from pulsevax.model.model import flat_definition, values_of
from pulsevax.papers import wei2008, zhang2014

BUILT_IN = ["shi2012-continuous", "shi2012-pulse", "zhao2013", "zhao2013-pulse", "zhou2016"]


@pytest.fixture(autouse=True)
def _no_deadline(monkeypatch):
    """Limits on size alone must decide, however slow the machine."""
    monkeypatch.setattr(derive, "SECONDS", math.inf)


def value(model, text, abbreviations=(), t=0.0):
    """The text, read by the model language."""
    definition, values = flat_definition(model), {**values_of(model), TIME: t}
    for name, formula in [*dict(abbreviations).items(), ("result", text)]:
        known = [node.name for node in values if isinstance(node, Param)]
        (values[Param(name)],) = constants([expression(definition, formula, name, known)], values)
    return values[Param("result")]


def elsewhere(model, seed):
    random = np.random.default_rng(seed)
    return model.with_values({name: (x or 0.05) * random.uniform(0.9, 1) for name, x in model.parameters.items()})


@pytest.mark.parametrize("name", [*MODELS, *BUILT_IN])
def test_formulas_hold_at_other_values_than_those_they_were_checked_at(name):
    text, printed = MODELS.get(name, (None, None))
    model = pv.parse(text) if text else pv.load(name)
    form = closed_form(model)
    assert form.reason is None
    assert form.R0_latex.count("{") == form.R0_latex.count("}")
    assert len(form.abbreviations_latex) == len(form.abbreviations)
    for other in (model, elsewhere(model, 0)):
        invasion = Invasion(other)
        assert value(other, form.R0, form.abbreviations) == pytest.approx(invasion.R0, rel=1e-8)
        assert printed is None or value(other, printed) == pytest.approx(invasion.R0, rel=1e-8)
        states = dict(zip(invasion.whole.equations.system.names, invasion.whole.end, strict=False))
        assert set(form.infection_free) == set(states) & set(model.states)
        for state, formula in form.infection_free.items():
            assert value(other, formula, form.abbreviations) == pytest.approx(states[state], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("closed SIR", "beta/gamma"),
        ("asymptomatic cases", "beta*(p/g1 + k*(1 - p)/g2)"),
        ("two strains", "max(b1/(mu + g1), b2/(mu + g2))"),
    ],
)
def test_formulas_read_as_in_a_book(name, formula):
    assert formula == closed_form(pv.parse(MODELS[name][0])).R0


@pytest.mark.parametrize(("name", "paper"), [("wei2008", wei2008), ("zhang2014", zhang2014)])
def test_a_lagged_infection_has_an_orbit_and_no_R0(name, paper):
    form, other = closed_form(pv.load(name)), elsewhere(pv.load(name), 1)
    assert form.R0 is None
    assert "delay" in form.reason
    assert form.period == "T"
    for formulas, t in ((form.infection_free, 0.0), (form.orbit, 0.6)):
        published = paper.infection_free(other, t)
        for state in set(formulas) & set(published):
            assert value(other, formulas[state], form.abbreviations, t) == pytest.approx(published[state])
    assert "S" in form.infection_free
    assert json.loads(json.dumps(form.to_dict()))["R0"] is None


def test_a_parameter_at_zero_stays_in_the_formula():
    assert "alpha" in closed_form(pv.load("shi2012-pulse")).R0
    assert "p*" in closed_form(pv.load("shi2012-pulse").with_values(p=0)).R0


def test_a_zero_that_the_formula_needs_is_stated():
    form = closed_form(pv.load("zhang2014").with_values(tau=0))
    assert form.R0
    assert any("tau to be 0" in warning for warning in form.warnings)
    form = closed_form(pv.parse(sir(more="parameter eta = 0\n-> I: eta")))
    assert any("eta to be 0" in warning for warning in form.warnings)


def test_a_removable_singularity_keeps_its_formula():
    assert closed_form(pv.load("zhao2013-pulse").with_values(a=0.2)).R0 == closed_form(pv.load("zhao2013-pulse")).R0
    form = closed_form(pv.load("zhou2016").with_values(d2=1))
    assert form.R0
    assert any("limit" in warning for warning in form.warnings)


@pytest.mark.parametrize(("start", "expected"), [(5, "K"), (0.5, "0")])
def test_the_equilibrium_is_the_one_that_is_reached(start, expected):
    text = f"""parameter K = 10, a = 1, beta = 0.1, g = 0.5
    state S = {start}, I = 1
    infected I
    S' = S*(S - a)*(1 - S/K) - beta*S*I
    I' = beta*S*I - g*I"""
    assert closed_form(pv.parse(text)).infection_free["S"] == expected


def test_abbreviations_avoid_the_names_of_the_model():
    model = pv.parse(MODELS["pulsed SIR with culling"][0] + "\nparameter k1 = 7, S_star = 3")
    form = closed_form(model)
    assert not set(form.abbreviations) & set(model.parameters)
    assert value(model, form.R0, form.abbreviations) == pytest.approx(Invasion(model).R0)


def patches(count):
    lines = []
    for i in range(count):
        lines += [f"parameter b{i} = {1 + i}, g{i} = 2, A{i} = 1\nstate S{i} = 1, I{i} = 1\ninfected I{i}"]
        lines += [f"-> S{i}: A{i}\nS{i} ->: g{i}*S{i}\nI{i} ->: g{i}*I{i}\nS{i} -> I{i}: b{i}*S{i}*I{i}"]
        for j in sorted(set(range(count)) - {i}):
            lines += [f"parameter m{i}_{j} = {1 / (2 + i + 2 * j)}"]
            lines += [f"S{i} -> S{j}: m{i}_{j}*S{i}\nI{i} -> I{j}: m{i}_{j}*I{i}"]
    return pv.parse("\n".join(lines))


def test_two_patches_with_travel():
    form, other = closed_form(patches(2)), elsewhere(patches(2), 3)
    assert value(other, form.R0, form.abbreviations) == pytest.approx(Invasion(other).R0)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: pv.load("measles"), "2 infected states"),
        (lambda: pv.load("zhou2016").with_values(a=7.8, beta=0.05), "every 2 periods"),
        (lambda: pv.parse(sir()).with_values(mu=0), "unbounded"),
        (lambda: pv.parse(sir(more="-> S: exp(-S/9)")), "no solution"),
        (lambda: pv.parse(sir(more="-> S: 1 + sin(t)")), "changes with t"),
        (lambda: pv.parse(sir("beta*(1 + sin(t))^2*S*I")), "no integral"),
        (lambda: pv.parse(sir(more="S ->: S^2\npulse v every 1: S -> R: S/2")), "not linear"),
        (lambda: pv.parse(sir(more="pulse v every 1: S -> R: S/2\npulse w every sqrt(2): S -> R: S/2")), "long runs"),
        (lambda: patches(5), "too long"),
    ],
)
def test_no_formula_comes_with_a_reason(model, words):
    form = closed_form(model())
    assert (form.R0, form.R0_latex) == (None, None)
    assert words in form.reason


def test_a_formula_that_disagrees_is_withheld(monkeypatch):
    monkeypatch.setattr(derive.constant, "reproduction_number", lambda *_: sp.Integer(7))
    form = closed_form(pv.parse(sir()))
    assert form.R0 is None
    assert "agrees" in form.reason


def test_running_out_of_time_is_a_reason(monkeypatch):
    monkeypatch.setattr(derive, "SECONDS", -1)
    assert "too long" in closed_form(pv.load("zhao2013")).reason


def test_the_deadline_reaches_into_sympy():
    x = sp.symbols("x:6")
    with pytest.raises(limits.OutOfTime), limits.deadline(-1), limits.interruptible():
        sp.factor(sp.expand(sum(x) ** 4 - 1))
    assert sys.getprofile() is None


def test_sympy_loads_on_use():
    code = "import sys, pulsevax.analysis.symbolic; sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


_SYMBOLS = sp.symbols("a:d", positive=True)
_LEAVES = st.sampled_from([*_SYMBOLS, sp.exp(-_SYMBOLS[0]), sp.sqrt(_SYMBOLS[1]), sp.Integer(1), sp.Rational(2, 3)])
_JOINS = st.sampled_from([lambda x, y: x + y, lambda x, y: x - y, lambda x, y: x * y, lambda x, y: x / (1 + y**2)])


@given(st.recursive(_LEAVES, lambda x: st.builds(lambda join, a, b: join(a, b), _JOINS, x, x), max_leaves=7))
def test_tidying_keeps_the_value(x):
    point = dict(zip(_SYMBOLS, (0.3, 1.7, 0.9, math.pi), strict=True))
    assert float(tidy(x).subs(point)) == pytest.approx(float(x.subs(point)), abs=1e-9)


def test_a_model_that_is_solved_by_runs_keeps_the_formula_of_its_hosts():
    model = pv.parse("""
parameter b = 3, mu = 0.02, p = 0.5, T = 2
state S = 1, E = 0, I = 1e-3
infected E, I
-> S: mu
S -> E: b*S*I
E -> I after gamma(shape=28, mean=0.1)
I -> after gamma(shape=28, mean=0.1)
S ->: mu*S
pulse campaign every T:
    S ->: p*S
""")
    assert Invasion(model).method == "power iteration"
    assert derive.derive(model).infection_free["S"] == "(1 - exp(-mu*T))/(1 - (1 - p)*exp(-mu*T))"
