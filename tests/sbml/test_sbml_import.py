"""Small models with known solutions, and files that must be refused."""

import math
import sys

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import TIME, Named
from pulsevax.model.model import flat_definition, values_of

SIR = {
    "compartments": {"town": 2},
    "species": {"S": ("town", 1.98), "I": ("town", 0.02), "R": ("town", 0)},
    "parameters": {"beta": 1.5, "gamma": 0.5},
    "reactions": {"infection": ({"S": -1, "I": 1}, "town*beta*S*I"), "recovery": ({"I": -1, "R": 1}, "gamma*I*town")},
}


def quantities(model):
    definition = flat_definition(model)
    names = [q.name for q in definition.quantities]
    return dict(
        zip(
            names, constants([definition.expand(Named(n)) for n in names], {TIME: 0.0, **values_of(model)}), strict=True
        )
    )


def refusal(path):
    with pytest.raises(pv.InputError) as caught:
        pv.load(path)
    assert str(path) in caught.value.message
    return caught.value


def test_transfers_become_flows_and_can_be_analyzed(sbml):
    model = pv.load(sbml(**SIR), infected="I")
    assert [(flow.source, flow.target) for flow in flat_definition(model).flows] == [("S", "I"), ("I", "R")]
    assert "S -> I: beta*S*I " in model.text
    assert pytest.approx(1.5 * 0.99 / 0.5) == pv.analyze(model).R0
    assert pv.parse(model.text).infected == ("I",)


def test_stoichiometry_conversion_factors_and_compartments(sbml):
    path = sbml(
        compartments={"c": 2, "d": 5},
        species={"A": ("c", 6), "B": ("d", 0)},
        parameters={"f": 0.5},
        reactions={"r": ({"A": -2, "B": 3}, "A")},
        edit=lambda model: model.getSpecies("B").setConversionFactor("f"),
    )
    run = pv.simulate(path, times=[1])
    assert run["A"][0] == pytest.approx(3 / math.e)
    assert run["B"][0] * 5 == pytest.approx(0.5 * 1.5 * 6 * (1 - 1 / math.e))


def test_a_growing_compartment_dilutes_its_species(sbml):
    path = sbml(compartments={"c": 1}, species={"A": ("c", 4)}, rates={"c": "1"}, reactions={"r": ({"A": -1}, "A")})
    assert pv.simulate(path, times=[3])["A_amount"][0] == pytest.approx(4 / (1 + 3))


FORMULAS = {
    "arcsin(x)": math.asin,
    "arccos(x)": math.acos,
    "arctan(1000*x)": lambda x: math.atan(1000 * x),
    "arccot(x)": lambda x: math.atan(1 / x),
    "arcsec(1/x)": math.acos,
    "arcsinh(1e9*x)": lambda x: math.asinh(1e9 * x),
    "arccoth(1/x)": math.atanh,
    "sech(x) + tan(x) + sinh(x)": lambda x: 1 / math.cosh(x) + math.tan(x) + math.sinh(x),
    "factorial(ceil(20*abs(x)))": lambda x: math.factorial(math.ceil(20 * abs(x))),
    "rem(10*x, -3) + quotient(10*x, 3)": lambda x: math.fmod(10 * x, 3) + math.trunc(10 * x / 3),
    "log(2, 2 + x) + root(3, 2 + x)": lambda x: math.log2(2 + x) + (2 + x) ** (1 / 3),
    "piecewise(1, xor(x > 0, x > 0.5, x > -0.5), 2)": lambda x: 2 - ((x > 0) + (x > 0.5) + (x > -0.5)) % 2,
    "piecewise(1, implies(x > 0, x > 0.5), 2, x < NaN, 3)": lambda x: 1 if x <= 0 or x > 0.5 else 3,
    "piecewise(" + "".join(f"{k}, x < {k / 100 - 1}, " for k in range(201)) + "0)": lambda x: math.floor(100 * x) + 101,
    "max(x, 0.1, -x)*avogadro": lambda x: max(abs(x), 0.1) * 6.02214179e23,
}


def test_mathml_agrees_with_the_math_module(sbml):
    assigned = {f"y{k}": formula for k, formula in enumerate(FORMULAS)}
    model = pv.load(sbml(parameters={"x": 0.5, **dict.fromkeys(assigned)}, assigned=assigned))
    for x in np.random.default_rng(1).uniform(-1, 1, 40).tolist():
        got = quantities(model.with_values(x=x))
        for name, truth in zip(assigned, FORMULAS.values(), strict=True):
            assert got[name] == pytest.approx(truth(x), rel=1e-12), assigned[name]


def test_rate_of_and_initial_assignments_of_states(sbml):
    path = sbml(
        parameters={"x": 3, "v": None, "start": None, "twice": None},
        rates={"x": "-2*x"},
        assigned={"v": "rateOf(x)", "twice": "2*x + time"},
        initial={"start": "v + twice + 1"},
    )
    model = pv.load(path)
    assert (model.parameters["start"], quantities(model)["v"]) == (1, -6)
    assert model.with_values(x_0=5).states["x"] == 5


def test_an_initial_assignment_in_time_is_the_history(sbml):
    path = sbml(parameters={"x": None}, initial={"x": "1 + time"}, rates={"x": "delay(x, 1)"})
    assert pv.simulate(path, times=[1])["x"][0] == pytest.approx(1.5)


def test_names_are_kept_where_they_can_be(sbml):
    keywords = ["state", "parameter", "in", "after", "per", "capita", "index", "period", "model", "at", "from", "sum"]
    keywords += ["table", "for", "history", "infected", "pulse", "when", "every", "until", "series", "fixed", "dt"]
    names = [*keywords, "t", "t_", "mod"]
    path = sbml(
        compartments={"c": 1},
        species=dict.fromkeys(names, ("c", 1)),
        reactions={f"r{k}": ({name: -1, names[k - 1]: 1}, name) for k, name in enumerate(names)},
        events=[("time > 1", dict.fromkeys(names, "2"))],
    )
    model = pv.load(path, infected=["mod", "in"])
    assert list(model.states) == [*keywords, "t_2", "t_", "mod_"]
    assert model.infected == ("mod_", "in")
    assert "# SBML's t is t_2 here." in model.text


def test_prose_stays_text(sbml):
    hostile = 'x" \u201d\nparameter a = 1\rparameter b = 1\u2028parameter c = 1\x85parameter d = 1 # "'
    path = sbml(**SIR, edit=lambda model: [e.setName("@") for e in (model, model.getSpecies(0), model.getReaction(0))])
    path.write_text(path.read_text().replace("@", "".join(f"&#{ord(c)};" for c in hostile)))
    model = pv.load(path)
    assert list(model.parameters) == ["town", "beta", "gamma"]
    assert "parameter d = 1" in flat_definition(model).states[0].description
    assert "parameter d = 1" in model.title


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_sbml_is_recognised_by_its_content(sbml, tmp_path, encoding):
    text = sbml(**SIR, edit=lambda model: model.setName("Café")).read_text(encoding="utf-8")
    (path := tmp_path / "model.epi").write_bytes(text.replace("UTF-8", encoding.removesuffix("-sig")).encode(encoding))
    assert pv.load(path).title == "Café"


def algebraic(model):
    model.createAlgebraicRule().setMath(model.getReaction(0).getKineticLaw().getMath())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"edit": algebraic}, "algebraic rule"),
        ({"edit": lambda model: model.getReaction(0).unsetKineticLaw()}, "without a kinetic law"),
        ({"parameters": {"beta": None, "gamma": 1}}, "parameter without a value"),
        ({"assigned": {"beta": "gamma", "gamma": "beta"}}, "depends on itself"),
        ({"initial": {"S": "INF"}}, "finite number"),
    ],
)
def test_refusals_name_the_feature(sbml, change, named):
    error = refusal(sbml(**SIR | change))
    assert error.code == "unsupported-sbml"
    assert named in error.message


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" level='
NESTED = "<apply><minus/>" * 5000 + "<ci> gamma </ci>" + "</apply>" * 5000


@pytest.mark.parametrize(
    ("edits", "code", "named"),
    [
        ({"level=": COMP}, "unsupported-sbml", "package 'comp'"),
        ({'level="3"': 'level="1"'}, "unsupported-sbml", "Level 1"),
        (
            {"version2": "version1", 'version="2"': 'version="1"', "reversible=": 'fast="true" reversible='},
            "unsupported-sbml",
            "fast",
        ),
        ({"<sbml": '<!DOCTYPE sbml [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><sbml'}, "unsupported-sbml", "DOCTYPE"),
        ({"<sbml": '<!DOCTYPE sbml [<!ENTITY a SYSTEM "other.txt">]><sbml'}, "unsupported-sbml", "DOCTYPE"),
        ({"<ci> gamma </ci>": NESTED}, "too-large", "nested"),
        ({"<ci> gamma </ci>": "<ci> gamma </ci>" * 50_000}, "too-large", "terms"),
        ({"<ci> gamma </ci>": "<ci> delta </ci>"}, "bad-sbml", "delta"),
        ({'id="gamma"': 'id="beta"'}, "bad-sbml", "twice"),
        ({' boundaryCondition="false"': ""}, "bad-sbml", "boundaryCondition"),
        ({"</sbml>": ""}, "bad-sbml", "XML"),
        ({"<sbml": "<html", "</sbml": "</html"}, "bad-sbml", "html"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faulty_and_hostile_files(sbml, edits, code, named):
    text = (path := sbml(**SIR)).read_text()
    for old, new in edits.items():
        text = text.replace(old, new)
    path.write_text(text)
    error = refusal(path)
    assert (error.code, named in error.message) == (code, True)


def test_functions_cannot_expand_without_end(sbml):
    doubling = "f(" * 60 + "x" + ")" * 60
    path = sbml(parameters={"x": 1}, functions={"f": "lambda(a, a + sin(a))"}, rates={"x": doubling})
    assert refusal(path).code == "too-large"
    path = sbml(parameters={"x": 1}, functions={"f": "lambda(a, f(a))"}, rates={"x": "f(x)"})
    assert "calls itself" in refusal(path).message


def test_a_missing_library_names_the_extra(sbml, monkeypatch):
    path = sbml(**SIR)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(pv.InputError, match=r"\.\[sbml\]"):
        pv.load(path)


def test_delays_that_vary_nest(sbml):
    # With x = t and s = (3 t - 1)/4, the rate of y is s (s/2 - 1).
    rates = {"x": "1", "y": "delay(time*delay(x, 1 + time/2), (x + 1)/4)"}
    model = pv.load(sbml(parameters={"x": 0, "y": 0}, rates=rates, initial={"x": "time"}))
    integral = np.diff([4 / 3 * (s**3 / 6 - s**2 / 2) for s in (-0.25, 2)])[0]
    assert pv.simulate(model, times=[3], rtol=1e-11)["y"][0] == pytest.approx(integral, rel=1e-9)
