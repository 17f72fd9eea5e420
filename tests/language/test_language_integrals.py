"""Functions and integrals, against quadrature, closed forms and the same models written without them."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

import pulsevax as pv
from pulsevax.analysis.periodic.averages import KernelDensity
from pulsevax.language.printing import model_latex, model_text
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Delayed, Lagged, Named, State
from pulsevax.model.lowering import lower
from pulsevax.model.model import compact_of, values_of

WAVE = "parameter h = 3, k = 0.7\nstate x = 2, y = 0\nhistory x = 2 + sin(t)\nx' = cos(t)\n"


def x(t):
    return 2 + math.sin(t)


def truth(integrand, lo, hi):
    cuts = [lo, *(cut for cut in (0.7, 1, 2, 3, 10, 40) if lo < cut < hi), hi]
    return sum(quad(integrand, a, b, epsabs=1e-12, limit=500)[0] for a, b in pairwise(cuts))


def survival(t, s):
    return math.exp(-0.7 * s - 0.3 * (math.cos(t - s) - math.cos(t)))


INTEGRALS = {
    "integral((h - s)*x(t - s), s, 0, h)": (lambda t, s: (3 - s) * x(t - s), 0, 3),
    "integral(x(u)^2*exp(-k*(t - u)), u, t - h, t - 1)": (lambda t, s: x(t - s) ** 2 * math.exp(-0.7 * s), 1, 3),
    "integral(x(t + v)*x, v, -h, 0)": (lambda t, s: x(t - s) * x(t), 0, 3),
    "integral(sin(2*pi*s/h)*x(t - s), s, 0, h)": (lambda t, s: math.sin(2 * math.pi * s / 3) * x(t - s), 0, 3),
    "integral(x(t - s)/s^k, s, 0, h)": (lambda t, s: x(t - s) / s**0.7, 0, 3),
    "integral(exp(-s^2/h)*x(t - s), s, 0, inf)": (lambda t, s: math.exp(-s * s / 3) * x(t - s), 0, 40),
    "integral((1 + s)^2*exp(-k*s)*x(t - s), s, 1, inf)": (
        lambda t, s: (1 + s) ** 2 / math.exp(0.7 * s) * x(t - s),
        1,
        99,
    ),
    "integral(if(s < k, 1, min(s, 2))*x(t - s), s, 0, h)": (
        lambda t, s: (1 if s < 0.7 else min(s, 2)) * x(t - s),
        0,
        3,
    ),
    "integral((t + s)*x(t - s), s, 0, h)": (lambda t, s: (t + s) * x(t - s), 0, 3),
    "integral(exp(-k*(t - u))*x(u), u, 0, t)": (lambda t, s: math.exp(-0.7 * s) * x(t - s), 0, None),
    "integral(x(u)*exp(-integral(d(r), r, u, t)), u, t - h, t)": (lambda t, s: x(t - s) * survival(t, s), 0, 3),
    "integral(x(u)*exp(-integral(0.1 + 0.3*x(r), r, u, t)), u, t - h, t - 1)": (
        lambda t, s: x(t - s) * survival(t, s),
        1,
        3,
    ),
    "integral(s^9*exp(-4*s - integral(0.3*x(t - r), r, 0, s)), s, 0, inf)": (
        lambda t, s: s**9 * math.exp(-3.9 * s) * survival(t, s),
        0,
        40,
    ),
    "integral((1 < s < h)*x(t - s), s, 0, inf)": (lambda t, s: x(t - s), 1, 3),
    "integral(x(t - s)*exp(-integral(if(r < k, 0, r/(1 + r)), r, 0, s)), s, 0, inf)": (
        lambda t, s: x(t - s) * min(1, math.exp(0.7 - s) * (1 + s) / 1.7 if s > 0.7 else 1),
        0,
        60,
    ),
    "integral(x(t - s)*exp(-s*d), s, 0, h)": (lambda t, s: x(t - s) * math.exp(-s * (0.7 + 0.3 * math.sin(t))), 0, 3),
    "integral(exp(-s)*integral(x(t - s - r), r, 0, 1), s, 0, inf)": (
        lambda t, s: math.exp(-s) * (2 + math.cos(t - s - 1) - math.cos(t - s)),
        0,
        40,
    ),
}


def value_at(root, values, t):
    """An expression of the known x at some times, with each average summed over its kernel's own panels."""

    def leaf(node):
        if isinstance(node, Delayed):
            ages, weights = KernelDensity(node.kernel, values).quadrature(longest=1)
            return value_at(node.operand, values, t[..., None] - ages) @ weights
        if isinstance(node, State | Lagged):
            return 2 + np.sin(t - (value_at(node.lag, values, t) if isinstance(node, Lagged) else 0))
        return t if node is TIME else values[node]

    return Formulas([root])(leaf)[0]


def wave_with(text):
    return pv.parse(f"{WAVE}d = k + 0.3*sin(t)\nz = {text}")


def expected(text, times):
    integrand, lo, hi = INTEGRALS[text]
    found = [truth(lambda s, t=t: integrand(t, s), lo, t if hi is None else hi) for t in times]
    return pytest.approx(found, rel=1e-7, abs=1e-7)


RUN = [text for text in INTEGRALS if "0.3*x" in text or "s^k" in text or "u, 0, t" in text or "s*d" in text]


@pytest.mark.parametrize("text", [text for text in INTEGRALS if text not in RUN])
def test_the_averages_for_an_integral_add_up_to_it(text):
    model, times = wave_with(text), np.array([0, 1.3, 7])
    assert value_at(compact_of(model).expand(Named("z")), values_of(model), times) == expected(text, times)


@pytest.mark.parametrize("text", RUN)
def test_a_run_agrees_with_quadrature(text):
    times = [0, 1.3, 7, 60]
    assert pv.simulate(wave_with(text), 60, times=times, rtol=1e-10)["z"] == expected(text, times)


ZHAO = """
parameter Λ = {Lambda}, μ = {mu}, β = {beta}, r = {r}, a = {a}
state S = 0.7, I = 0.3, R = 0
history S = 0.3
infected I
F(t) = a*exp(-a*t)
S'(t) = Λ - β*I(t)*integral(F(t - τ)*S(τ), τ, -inf, t) - μ*S(t)
I'(t) = β*I(t)*integral(F(t - τ)*S(τ), τ, -inf, t) - r*I(t) - μ*I(t)
R'(t) = r*I(t) - μ*R(t)
"""


@pytest.mark.parametrize(
    ("name", "pulse"), [("zhao2013", ""), ("zhao2013-pulse", "pulse v every 1:\n  S = 0.8*S\n  R = R + 0.2*S")]
)
def test_zhao_as_printed_is_the_built_in_chain(name, pulse):
    built_in = pv.load(name)
    typed = pv.parse(ZHAO.format(**built_in.parameters) + pulse)
    system = lower(compact_of(typed))
    assert len(system.labels) == 4
    assert "Delayed" not in repr(system.rates)
    assert pytest.approx(pv.analyze(built_in).R0, rel=1e-10) == pv.analyze(typed).R0
    assert pv.simulate(typed, until=30, times=[30])["I"] == pytest.approx(
        pv.simulate(built_in, until=30, times=[30])["I"], rel=1e-8
    )


SIR = "parameter h = 3, k = 0.7, beta = 2\nstate S = 1, I = 0.01\ninfected I\nS' = 0.1*(1 - S) - F\nI' = F - 0.6*I\n"


@pytest.mark.parametrize(
    ("kernel", "formula", "end"),
    [
        ("beta*(h - s)", lambda s: 2 * (3 - s), 3),
        ("beta*(exp(-k*s) - exp(-h*s))", lambda s: 2 * (math.exp(-0.7 * s) - math.exp(-3 * s)), math.inf),
        ("beta*(2 - s*k*1.2)", lambda s: 2 * (2 - 0.84 * s), 3),
        ("if(s < 1, beta, beta/4)", lambda s: 2 if s < 1 else 0.5, 3),
        ("beta/(1 + s)^h", lambda s: 2 / (1 + s) ** 3, math.inf),
        ("beta*s^(k - 1)*exp(-s)", lambda s: 2 * s**-0.3 * math.exp(-s), math.inf),
    ],
)
def test_r0_is_the_kernels_weight_and_growth_solves_its_transform(kernel, formula, end):
    declared = "transmission beta" * ("if" in kernel)
    found = pv.analyze(pv.parse(f"{SIR}f(s) = {kernel}\nF = S*integral(f(s)*I(t - s), s, 0, {end})\n{declared}"))
    assert pytest.approx(truth(formula, 0, end) / 0.6, rel=1e-7) == found.R0
    rate = found.growth_rate
    assert truth(lambda s: formula(s) * math.exp(-rate * s), 0, end) == pytest.approx(rate + 0.6, rel=1e-6)


def test_r0_with_survival_that_reads_the_hosts():
    found = pv.analyze(pv.parse(SIR + "F = integral(beta*I(u)*exp(-integral(k*S(r), r, u, t)), u, t - h, t)"))
    assert pytest.approx(2 * -math.expm1(-2.1) / 0.7 / 0.6, rel=1e-6) == found.R0


def test_a_class_keeps_its_relative_accuracy_long_after_the_peak():
    text = """state I = 1
infected E, I
I' = -I
E = integral(I(u)*exp(-0.1*(t - u)), u, t - 2, t)"""
    run = pv.simulate(pv.parse(text), until=200, times=[200])
    assert run["E"][0] == pytest.approx(math.exp(-200) * math.expm1(1.8) / 0.9, rel=1e-5, abs=0)


def test_kernels_by_stratum_inside_and_outside_a_sum():
    text = """index g = one, two
parameter k[g] = [0.5, 2], h[g] = [1, 3], C[g, g] = [[1, 2], [3, 4]]
state x[g] = [1, 2]
x[a]' = -0.1*x[a]
f[a](s) = 1/(1 + k[a]*s)
inside[a in g] = integral(sum(C[a, b]*f[b](s)*x[b](t - s) for b in g), s, 0, h[a])
outside[a in g] = sum(C[a, b]*integral(f[b](t - u)*x[b](u), u, t - h[a], t) for b in g)"""
    run = pv.simulate(pv.parse(text), until=5, times=[5])
    wanted = truth(lambda s: (3 / (1 + s / 2) + 8 / (1 + 2 * s)) * math.exp(-0.1 * (5 - s)), 0, 3)
    assert [run["inside[two]"][0], run["outside[two]"][0]] == pytest.approx([wanted] * 2, rel=1e-6)


def test_functions_capture_no_names_and_reserve_none():
    text = """parameter s = 5, inf = 2, c = integral(g(s, 1), s, 0, inf), e = mean(3)
g(x, y) = s*x - y
mean(w) = integral(w*s, s, 0, 1)
state x = integral(mean(s), s, 0, 2)"""
    model = pv.parse(text)
    assert [model.parameters["c"], model.parameters["e"], model.states["x"]] == pytest.approx([8, 1.5, 1])
    assert pv.parse("state x = 1\nintegral = 2*x\nx' = -integral(t - 1)").states == {"x": 1}


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("y' = integral(x(t - s), s, 0, inf)", "divergent-integral"),
        ("y' = integral(x(t - s)/s, s, 0, h)", "divergent-integral"),
        ("y' = integral(x(t - s)/(1 + s), s, 0, inf)", "divergent-integral"),
        ("y' = integral(x(t - s)/(s - 1)^2, s, 0, h)", "divergent-integral"),
        ("y' = integral(x(t - s)*sqrt(1 - s), s, 0, h)", "divergent-integral"),
        ("y' = integral(x(t + s), s, 0, h)", "negative-lag"),
        ("y' = integral(x(u), u, t - 1, t + 1)", "negative-lag"),
        ("y' = integral(exp(t - u)*x(u), u, t, inf)", "negative-lag"),
        ("y' = integral(x(u), u, t, t - 1)", "bad-integral"),
        ("y' = integral(x(s)*x(t - s), s, 0, t)", "bad-integral"),
        ("y' = integral(x(t - s)/(1 + s*x), s, 0, h)", "bad-integral"),
        ("y' = integral(x, 2, 0, 1)", "bad-arguments"),
        ("f(s) = f(s)\ny' = f(1)", "cycle"),
        ("f(s) = s\ny' = f(1, 2)", "bad-arguments"),
        ("x(s) = s", "duplicate"),
    ],
)
def test_mistakes_have_a_code_and_a_place(line, code):
    with pytest.raises(pv.InputError) as error:
        pv.parse(WAVE + line)
    assert error.value.code == code
    assert error.value.place.line >= 5


def test_values_that_are_set_later_are_checked():
    model = pv.parse(WAVE + "y' = integral(x(t - s)*exp(-k*s), s, 0, inf) + integral(x(t - s)/s^k, s, h - 3, 4)")
    for values, code in ({"k": 0}, "divergent-integral"), ({"k": 1}, "divergent-integral"), ({"h": 2}, "negative-lag"):
        with pytest.raises(pv.InputError) as error:
            model.with_values(values)
        assert error.value.code == code


def test_a_sweep_varies_the_kernel_down_to_an_empty_range():
    model = pv.parse(SIR + "F = beta*S*integral(exp(-k*s)*I(t - s), s, 0, h)")
    lengths = np.array([0, 0.5, 4])
    found = pv.sweep(model, {"h": lengths}, measure="R0")
    assert np.ravel(found["R0"]) == pytest.approx(2 * -np.expm1(-0.7 * lengths) / 0.7 / 0.6, rel=1e-6)


def test_they_print_as_they_were_typed():
    model = pv.parse(WAVE + "f(s) = exp(-k*s)\ny' = integral(f(t - u)*x(u), u, -inf, t)")
    assert "f(s) = exp(-k*s)" in model_text(model)
    assert "y' = integral(f(t - u)*x(u), u, -inf, t)" in model_text(model)
    assert r"\int_{-\infty}^{t} f(t - u)\,x(u)\,du" in model_latex(model)
