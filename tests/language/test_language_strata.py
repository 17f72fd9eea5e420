"""Stratified models, against NumPy and against the same models written out by hand."""

import pickle
import random

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.errors import InputError
from pulsevax.language import expression, parse
from pulsevax.model.arrays import ConstantArray, Pool, Product, Stack, Take
from pulsevax.model.evaluate import NUMPY
from pulsevax.model.expr import TIME, Apply, Lagged, Number, State, fold, walk
from pulsevax.model.model import compact_of, flat_definition, values_of


def evaluate(model, definition, root, t=0.0):
    """At the initial state, with arrays as NumPy has them. A state's past is its value times exp(-lag)."""
    values = values_of(model)

    def visit(node, inner):
        match node:
            case Number(value) | ConstantArray(value):
                return np.atleast_1d(value)
            case State(name):
                return np.array([values[State(element)] for element in definition.elements.get(name, [name])])
            case Stack():
                return np.concatenate(inner)
            case Take(_, places):
                return inner[0][list(places)] if len(inner[0]) > 1 else np.repeat(inner[0], len(places))
            case Pool(_, places, size):
                return np.bincount(places, np.broadcast_to(inner[0], len(places)), size)
            case Product(_, _, rows):
                return inner[0].reshape(rows, -1) @ inner[1]
            case Lagged():
                return inner[0] * np.exp(-inner[1])
            case Apply(op):
                return NUMPY[op](*inner)
        return np.array([t if node is TIME else values[node]])

    return fold([definition.expand(root)], visit)[0]


def rates(model):
    """The derivatives at t = 0, on which the compact and the flat form must agree."""
    found = [
        np.concatenate([np.broadcast_to(evaluate(model, d, rate), d.sizes[name]) for name, rate in d.rates.items()])
        for d in (compact_of(model), flat_definition(model))
    ]
    np.testing.assert_allclose(*found, rtol=1e-12, atol=1e-12)
    return dict(zip(model.states, found[0], strict=True))


SIZES = {"age": 4, "place": 3}
SHAPES = {"k": (), "u": ("age",), "w": ("place",), "C": ("age", "age"), "M": ("place", "age")}
STATES = {"X": ("age",), "Y": ("age", "place"), "Z": ()}


def random_term(rng, arrays, scope, depth):
    """Text, and a plain loop that works it out for given positions of the variables in `scope`."""
    kind = rng.choice(["read", "read", "index"] if depth == 0 else ["+", "*", "*", "*", "/", "sum", "sum", "if", "lag"])
    if kind in ("read", "lag"):
        name = rng.choice(list(STATES if kind == "lag" else arrays))
        picks = [
            rng.choice([*(3 * [v for v in scope if scope[v] == index]), rng.randrange(SIZES[index])])
            for index in (SHAPES | STATES)[name]
        ]
        text = name + (f"[{', '.join(map(str, picks))}]" if picks else "")

        def read(at):
            return arrays[name][tuple(at.get(pick, pick) for pick in picks)]

        if kind == "read":
            return text, read
        if rng.random() < 0.5:
            return f"{text}(t - k)", lambda at: read(at) * np.exp(-arrays["k"])
        return f"{text}(t - 2*u[a])", lambda at: read(at) * np.exp(-2 * arrays["u"][at["a"]])
    variable = rng.choice(list(scope))
    if kind == "index":
        return f"(1 + {variable})", lambda at: 1 + at[variable]
    if kind == "sum":
        new = {f"v{len(scope) + k}": rng.choice(list(SIZES)) for k in range(rng.choice([1, 1, 2]))}
        text, term = random_term(rng, arrays, scope | new, depth - 1)
        grid = list(np.ndindex(*(SIZES[index] for index in new.values())))
        clause = " ".join(f"for {name} in {index}" for name, index in new.items())
        return f"sum({text} {clause})", lambda at: sum(term(at | dict(zip(new, ks, strict=True))) for ks in grid)
    (left, f), (right, g) = (random_term(rng, arrays, scope, rng.randrange(depth)) for _ in range(2))
    if kind == "if":
        return f"if({variable} < 2, {left}, {right})", lambda at: f(at) if at[variable] < 2 else g(at)
    return f"({left} {kind} {right})", lambda at: NUMPY[kind](f(at), g(at))


@pytest.mark.parametrize("seed", range(60))
def test_random_expressions_match_plain_loops(seed):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    arrays = {n: numbers.uniform(0.5, 2, [SIZES[i] for i in shape]) for n, shape in (SHAPES | STATES).items()}
    lines = ["index age = 0..3", "index place = 0..2"]
    for name, shape in (SHAPES | STATES).items():
        subscript = f"[{', '.join(shape)}]" if shape else ""
        lines.append(f"{'state' if name in STATES else 'parameter'} {name}{subscript} = {arrays[name].tolist()}")
    text, term = random_term(rng, arrays, {"a": "age", "r": "place"}, 4)
    # The second term is the shape that becomes a matrix product, with a factor of each kind.
    mixing, g = random_term(rng, arrays, {"a": "age", "b": "age"}, 1)
    lines += [f"q[a in age, r in place] = {text}", f"Y[a, r]' = q[a, r] + sum(C[a, b]*{mixing}*X[b]/u[a] for b in age)"]
    found = rates(parse("\n".join(lines)))
    for a, r in np.ndindex(4, 3):
        mixed = sum(arrays["C"][a, b] * g({"a": a, "b": b}) * arrays["X"][b] for b in range(4)) / arrays["u"][a]
        assert found[f"Y[{a},{r}]"] == pytest.approx(term({"a": a, "r": r}) + mixed, rel=1e-12)


AGES = "index age = 0-4, 5-14, 15+\nparameter w[age] = [5, 10, 50]\nstate S[age] = [1, 2, 4], R[age] = 8, D = 0\n"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("S[a] -> S[a+1]: S[a]/w[a]", [-0.2, 0, 0.2, 0, 0, 0, 0]),
        ("S[a-1] -> S[a]: S[a-1]/w[a-1]", [-0.2, 0, 0.2, 0, 0, 0, 0]),
        ("S[a], R[a] -> S[a+1], R[a+1]: 1/w[a] per capita", [-0.2, 0, 0.2, -1.6, 0.8, 0.8, 0]),
        ("S, R -> D: 2 per capita", [-2, -4, -8, -16, -16, -16, 62]),
        ("S, R ->: w[a] per capita", [-5, -20, -200, -40, -80, -400, 0]),
        ("S -> R: w per capita", [-5, -20, -200, 5, 20, 200, 0]),
        ("S[a] -> D: 1", [-1, -1, -1, 0, 0, 0, 3]),
        ("D -> S[a]: a", [0, 5, 15, 0, 0, 0, -20]),
        ("-> S[0-4]: sum(S + R)", [31, 0, 0, 0, 0, 0, 0]),
        ("S[a in 0..14] -> R[a]: S[a]", [-1, -2, 0, 1, 2, 0, 0]),
        ("S[a in 15+, 0-4] -> R[5-14]: S[a]", [-1, 0, -4, 0, 5, 0, 0]),
        ("S[p] -> S[q]: w[q]*S[p]", [-60 + 30, -110 + 50, -60 + 150, 0, 0, 0, 0]),
        ("S[a]' = if(a > 0, S[a-1], 0) + (a < 15)*S[a+1]", [2, 5, 2, 0, 0, 0, 0]),
        ("S[0-4]' = 7\ndS[a in 5-14..15+]/dt = S[a-1]", [7, 1, 2, 0, 0, 0, 0]),
        ("S'[a] = (a == 5-14) + S[a]/sum(S)", [1 / 7, 9 / 7, 4 / 7, 0, 0, 0, 0]),
        ("x[0-4] = 3\nx[a in 5-14, 15+] = S[a]\nS[age]' = x[age]", [3, 2, 4, 0, 0, 0, 0]),
        ("D' = sum(S[b] for b in 0-4, 15+) + sum(2 for b in age) + sum(S[5..14]*w[5..14])", [0] * 6 + [31]),
    ],
)
def test_flows_and_equations(text, expected):
    assert list(rates(parse(AGES + text)).values()) == pytest.approx(expected)


def test_values_follow_each_other_element_by_element():
    model = parse(
        """index g = child, teen, adult
        index dose = 0..2
        parameter k = 2, share[g] = [1, 1, k] in [0, 9]
        parameter power[d in dose] = if(d == 0, 1, k*power[d-1])
        parameter p[child] = 0.1, p[a in teen, adult] = if(a == teen, 0.2, 0.3)
        size[a] = 100*share[a]/sum(share)
        state S[a] = size[a] - I[a], I[a in g] = (a > child)
        history I[adult] = t
        infected I
        control p[child], share"""
    )
    assert [model.parameters[f"power[{d}]"] for d in range(3)] == [1, 2, 4]
    assert [model.parameters[f"p[{g}]"] for g in ("child", "teen", "adult")] == [0.1, 0.2, 0.3]
    assert list(model.states.values()) == [25, 24, 49, 0, 1, 1]
    assert list(model.with_values({"k": 8, "I": 3, "I[adult]": 0}).states.values()) == [7, 7, 80, 3, 3, 0]
    assert model.infected == ("I[child]", "I[teen]", "I[adult]")
    assert model.controls == ("p[child]", "share[child]", "share[teen]", "share[adult]")
    assert [state.history for state in compact_of(model).states[3:]] == [None, None, TIME]
    assert pickle.loads(pickle.dumps(model)).states == model.states
    with pytest.raises(InputError, match=r"share\[adult\]"):
        model.with_values(k=10)


SIR = """index age = {labels}
parameter C[age, age] = {contacts}, beta = 0.4, gamma[age] = {gamma}, mu = 0.1, p = {p}
state S[age] = 0.99, I[age] = 0.01, R[age] = 0
infected I
N[a in age] = S[a] + I[a] + R[a]
-> S[a]: mu
S[a] -> I[a]: beta*S[a]*sum(C[a, b]*I[b]/N[b] for b in age)
I[a] -> R[a]: gamma[a]*I[a]
S, I, R ->: mu per capita
"""
CAMPAIGN = "pulse campaign every 2:\n    S[a] -> R[a]: p*S[a]\n"
PLAIN = """state S = 0.99, I = 0.01, R = 0
infected I
S' = 0.1 - 2.4*S*I/(S + I + R) - 0.1*S
I' = 2.4*S*I/(S + I + R) - 0.6*I
R' = 0.5*I - 0.1*R
pulse campaign every 2: S -> R: 0.3*S
"""


@pytest.mark.parametrize("labels", ["only", "x1, x2, x3"])
def test_identical_strata_give_the_unstratified_answer(labels):
    count = labels.count(",") + 1
    model, plain = parse(SIR.format(labels=labels, contacts=6 / count, gamma=0.5, p=0.3) + CAMPAIGN), parse(PLAIN)
    runs = [pv.simulate(m, until=9, times=[3, 9], rtol=1e-10) for m in (model, plain)]
    for label in labels.split(", "):
        np.testing.assert_allclose(runs[0][f"I[{label}]"], runs[1]["I"], rtol=1e-7)
    assert pytest.approx(pv.analyze(plain).R0, rel=1e-7) == pv.analyze(model).R0


def test_R0_is_the_spectral_radius_of_the_next_generation_matrix():
    rng = np.random.default_rng(1)
    contacts, gamma = rng.uniform(0, 3, (4, 4)), rng.uniform(0.3, 1, 4)
    model = parse(SIR.format(labels="0..3", contacts=contacts.tolist(), gamma=gamma.tolist(), p=0))
    radius = max(abs(np.linalg.eigvals(0.4 * contacts / (gamma + 0.1))))
    assert pytest.approx(radius, rel=1e-8) == pv.analyze(model).R0


def test_the_equations_do_not_grow_with_the_strata():
    def nodes(top):
        text = SIR.format(labels=f"0..{top}", contacts=1, gamma=1, p=0)
        definition = compact_of(parse(text + "S[a], I[a] -> S[a+1], I[a+1]: 1 per capita"))
        roots = definition.expand_all(list(definition.rates.values()))
        return [type(node) for node in walk(roots, lambda node: isinstance(node, Stack))]

    assert nodes(7) == nodes(40)
    assert Product in nodes(7)


@pytest.mark.parametrize(("text", "value"), [("sum(S)", 7), ("S[5-14]/w[0-4]", 0.4), ("sum(N[a]*a for a in age)", 230)])
def test_free_standing_expressions(text, value):
    model = parse(AGES + "N[a] = S[a] + R[a]")
    for definition in (compact_of(model), flat_definition(model)):
        assert evaluate(model, definition, expression(definition, text, "measure")).tolist() == [value]
    flat = expression(flat_definition(model), text, "measure")
    assert not any(isinstance(node, Take | Pool | Stack | ConstantArray) for node in walk([flat]))


def test_a_sum_over_an_index_that_no_name_has():
    assert rates(parse("index n = 1..4\nparameter k = 2\nstate S = 1\nS' = sum(k^j*S for j in n)")) == {"S": 30}


def test_stays_cover_the_strata():
    text = AGES + "S[a] -> R[a] after gamma(shape=2, mean=w[a])\nR -> D after 3"
    stays = compact_of(parse(text)).stays
    assert [(stay.source, stay.sources, stay.targets) for stay in stays] == [
        *(("S", (k,), (k,)) for k in range(3)),
        ("R", None, None),
    ]
    assert [stay.duration.args[1].name for stay in stays[:3]] == ["w[0-4]", "w[5-14]", "w[15+]"]


def test_a_pulse_can_age_everyone_at_once():
    model = parse(
        AGES + "pulse birthday at 1:\n  S[a+1] = S[a]\n  S[0-4] = 9\n  R[a in 0-4], R[15+] -> D: 0.5 per capita"
    )
    run = pv.simulate(model, until=2, times=[2])
    assert [run[name][0] for name in model.states] == [9, 1, 2, 4, 8, 4, 8]
