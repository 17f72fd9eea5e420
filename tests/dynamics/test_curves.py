"""Curves of bifurcations in two parameters, against closed forms."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.dynamics.results import region_samples_of


@pytest.fixture
def few_lines(monkeypatch):
    """For a curve that crosses the model's own line, the others only take time."""
    monkeypatch.setattr("pulsevax.analysis.dynamics.curves.LINES", ())


def curves(text, name, between, against):
    result = pv.bifurcate(pv.parse(text), name, between=between, against=against)
    return result, {(curve.kind, curve.multiple): curve.points.T for curve in reversed(result.curves)}


def test_a_fold_ends_on_the_threshold_where_the_bifurcation_turns_backward(tmp_path, few_lines):
    text = "parameter b = 2, r = 1\nstate I = 0.5\ninfected I\nI' = b*I*(1 - I) - I - r*I/(1 + 4*I)"
    result, found = curves(text, "b", (0.5, 4), ("r", 0, 2))
    b, r = found["transcritical", 1]
    np.testing.assert_allclose(b, 1 + r, rtol=1e-7)
    assert sorted(r[[0, -1]]) == [0, 2]
    b, r = found["fold", 1]  # where (b - 1 - b I)(1 + 4 I) = r has a double root
    np.testing.assert_allclose((3 * b - 4) ** 2 + 16 * b * (b - 1 - r), 0, atol=1e-5)
    assert r.max() == 2
    assert r.min() == pytest.approx(1 / 3, abs=0.02)
    assert (len(result.curves), result.warnings) == (2, ())
    for sample in region_samples_of(result):
        b, r = sample.values
        bistable = b < 1 + r and 3 * b > 4 and (3 * b - 4) ** 2 + 16 * b * (b - 1 - r) > 0
        assert len(sample.stable) == 1 + bistable
    legend = [text.get_text() for text in result.plot(tmp_path / "regions.png").legends[0].texts]
    assert "endemic equilibrium or infection-free equilibrium" in legend
    assert list(result.to_pandas()) == ["curve", "kind", "multiple", "value(b)", "value(r)"]
    assert result.to_dict()["curves"][0]["points"][0] == result.curves[0].points[0].tolist()


def test_a_curve_that_the_model_s_own_line_misses():
    text = "parameter a = 0, b = 0\nstate I = 0.5\ninfected I\nI' = (a + b)*I*(1 - I) - 1.7*I"
    result, found = curves(text, "a", (0, 1), ("b", 0, 1))
    np.testing.assert_allclose(found["transcritical", 1].sum(axis=0), 1.7, rtol=1e-7)
    assert (len(result.points), len(result.curves)) == (0, 1)


def test_a_closed_hopf_curve(few_lines):
    text = """parameter p = 0, q = 0
state x = 0.1, y = 0
x' = (1 - p^2 - q^2 - x^2 - y^2)*x - y
y' = (1 - p^2 - q^2 - x^2 - y^2)*y + x"""
    result, found = curves(text, "p", (-1.5, 1.5), ("q", -1.3, 1.3))
    p, q = found["hopf", 1]
    np.testing.assert_allclose(np.hypot(p, q), 1, rtol=1e-7)
    assert abs(np.ptp(np.unwrap(np.arctan2(q, p)))) == pytest.approx(2 * np.pi)
    assert (len(result.curves), result.warnings) == (1, ())


def test_the_threshold_of_pulsed_sir_in_coverage_and_interval(few_lines):
    text = """parameter p = 0.5 in [0, 1], T = 1
state S = 0.3, I = 0.1
infected I
S' = 1 - S - 4*S*I
I' = 4*S*I - 2*I
pulse v every T: S = (1 - p)*S"""
    result, found = curves(text, "p", None, ("T", 0.5, 3))
    p, T = found["transcritical", 1]
    mean = 1 - p * np.expm1(T) / (T * (np.expm1(T) + p))  # Shulgin, Stone and Agur 1998
    np.testing.assert_allclose(2 * mean, 1, rtol=1e-6)
    assert T.min() == 0.5
    assert p.max() == pytest.approx(1, abs=1e-3)
    assert (len(result.curves), result.warnings) == (1, ())


def test_period_doubling_of_a_birth_pulse(few_lines):
    text = "parameter r = 2, d = 0.2\nstate x = 1\nx' = -d*x\npulse births every 1: x = x*exp(r - x)"
    r, d = curves(text, "r", (1.5, 2.45), ("d", 0, 0.3))[1]["period doubling", 1]
    np.testing.assert_allclose(r - d, 2, rtol=1e-6)  # the Ricker map
    assert sorted(d[[0, -1]]) == [0, 0.3]


def test_a_torus_curve(few_lines):
    text = """parameter r = 0.5, d = 0.2
state x = 0.5, y = 0.4
x' = -d*x
y' = -d*y
pulse step every 1:
    x = x*exp(r - y)
    y = x"""
    r, d = curves(text, "r", (0.6, 1.5), ("d", 0.1, 0.3))[1]["torus", 1]
    np.testing.assert_allclose(r - d, 1, rtol=1e-6)  # the Ricker map with a delay of one step
    assert sorted(d[[0, -1]]) == [0.1, 0.3]


@pytest.mark.parametrize(
    ("against", "code"),
    [(("a", 0, 1), "bad-value"), ("b", "bad-value"), (("c", 0, 1), "unknown-name"), (("b", 0, 2), "out-of-bounds")],
)
def test_a_second_parameter_is_checked(against, code):
    with pytest.raises(pv.InputError) as raised:
        curves("parameter a = 1, b = 1 in [0, 1]\nstate x = 1\nx' = a - b*x", "a", (0, 1), against)
    assert raised.value.code == code
