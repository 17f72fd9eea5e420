import math
import pickle

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.measures import measured, measured_system, parse_measure
from pulsevax.engine.run import Batch
from pulsevax.errors import ComputationError, InputError
from pulsevax.language import expression
from pulsevax.language.printing import expression_text
from pulsevax.model.expr import Param, walk
from pulsevax.model.model import flat_definition, resolve
from pulsevax.model.system import run_values

MODEL = pv.parse("parameter k = 1, lag = 0.5\nstate x = 1, y = 0\nloss = k*x\nx' = -loss\ny' = loss - y")
E2 = math.exp(-2)


def test_an_expression_is_read_in_the_scope_of_the_model():
    text = "R0 <= 0.9 and loss(t - lag) + delayed(x, uniform(0, k)) > t"
    value = expression(flat_definition(MODEL), text, "--subject-to", ["R0"])
    assert expression_text(value) == text
    assert Param("R0") in walk([value])


@pytest.mark.parametrize(
    ("text", "code", "column"),
    [
        ("k*los", "unknown-name", 3),
        ("2 x", "missing-operator", 3),
        ("x(t/2)", "variable-lag", 3),
        ("x +", "unfinished", 3),
        ("(x", "unbalanced-bracket", 1),
        ("* x", "syntax", 1),
        ("x = 1", "syntax", 3),
        ("x\ny", "syntax", 1),
    ],
)
def test_a_faulty_expression_is_placed(text, code, column):
    with pytest.raises(InputError) as caught:
        expression(flat_definition(MODEL), text, "--minimize")
    assert (caught.value.code, caught.value.place.file, caught.value.place.column) == (code, "--minimize", column)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("final(x)", E2),
        ("total(loss)", 1 - E2),
        ("mean(x)", (1 - E2) / 2),
        ("peak(y)", 1 / math.e),
        ("peak(-x)", -E2),
        ("final(k)", 1),
        ("total(1)", 2),
        ("final(x(t - lag))", math.exp(-1.5)),
        ("total(loss(t - lag))", 1.5 - math.exp(-1.5)),
        ("final(delayed(x, exponential(mean=1)))", 3 * E2),
        ("final(delayed(x, uniform(0, 1)))", math.exp(-1) - E2),
        ("total(if(t > 1, x, 0))", math.exp(-1) - E2),
        ("peak(if(t < 0.5, y, 0))", 0.5 * math.exp(-0.5)),
        ("peak(if(t > 1.5, x, 0))", math.exp(-1.5)),
        ("peak(exp(-100*(t - 1.3)^2))", 1),
    ],
)
def test_outcomes(text, expected):
    assert measured(MODEL, parse_measure(MODEL, text), 2, 1e-10) == pytest.approx(expected, rel=1e-8)


def test_thresholds():
    model = pv.load("wei2008")
    assert measured(model, parse_measure(model, " R₀ ")) == pytest.approx(2.74317966)
    assert measured(model, parse_measure(model, "growth_rate")) == pytest.approx(0.34641124)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x", "final(x)"),
        ("x + y", "final(x + y)"),
        ("r0", "'R0'"),
        ("growth", "'growth_rate'"),
        ("peek(x)", "'peak'"),
        ("max(x)", "peak("),
        ("peak", "peak(x)"),
        ("total(x, y)", "one expression"),
        ("final(los)", "'loss'"),
        ("final(peak(x))", "another"),
        ("final(x(t - (lag - k)))", "lag"),
        ("", "empty"),
        (3, "text"),
    ],
)
def test_a_faulty_measure_says_what_to_write(text, words):
    with pytest.raises(InputError) as caught:
        parse_measure(MODEL, text)
    assert words in str(caught.value)


def test_failures_are_explained():
    with pytest.raises(InputError, match="until"):
        measured(MODEL, parse_measure(MODEL, "final(x)"))
    for text in ("final(log(x - 0.5))", "total(sqrt(x - 0.5))", "peak(sqrt(x - 0.5))"):
        with pytest.raises(ComputationError, match="in the measure"):
            measured(MODEL, parse_measure(MODEL, text), 2)
    exploding = pv.parse("state x = 1\nx' = x^2")
    with pytest.raises(ComputationError, match="x grows without bound"):
        measured(exploding, parse_measure(exploding, "total(x^3)"), 2)


def test_many_runs_are_read_at_once():
    definition, k = flat_definition(MODEL), np.array([0.5, 1, math.nan, 2, 3])
    measures = tuple(parse_measure(MODEL, text) for text in ("R0", "total(x)", "mean(x)", "final(x)"))
    fitted = measured_system(definition, measures)
    assert fitted is measured_system(definition, pickle.loads(pickle.dumps(measures)))
    assert len(fitted.system.names) == 3
    inputs = run_values(definition, resolve(definition, {"k": k}))
    batch = Batch(fitted.system, inputs, len(k), 2, 1e-10, width=4, columns=0, observables=fitted.observables)
    values = fitted.read(batch.finish().observed, 2)
    total = (1 - np.exp(-2 * k)) / k
    np.testing.assert_allclose([values[m] for m in measures[1:]], [total, total / 2, np.exp(-2 * k)], rtol=1e-8)
