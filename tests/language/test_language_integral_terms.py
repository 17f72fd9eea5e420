"""New infections that hold an integral are listed as model text."""

import re

import pytest

import pulsevax as pv
from pulsevax.analysis.threshold.linear import linearise

SIR = "parameter h = 3, k = 0.7, beta = 2\nstate S = 1, I = 0.01\ninfected I\nS' = 0.1*(1 - S) - F\nI' = F - 0.6*I\n"


def listed(formula):
    return [term.removeprefix("I: ") for term in linearise(pv.parse(f"{SIR}F = {formula}")).new_infections]


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("beta*S*integral(6*s*(h - s)/h^3*I(t - s), s, 0, h)", "6*beta*S*integral(s*(h - s)*I(t - s), s, 0, h)/h^3"),
        ("beta*S*integral(I(u), u, t - h, t)", "beta*S*integral(I(t - s), s, 0, h)"),
        ("beta*S*integral((2 - k*s)*I(t - s), s, 0, h)", "beta*S*integral((2 - k*s)*I(t - s), s, 0, h)"),
        ("beta*S*integral(I(t - s)/(1 + s)^h, s, 0, inf)", "beta*S*integral(I(t - s)/(s + 1)^h, s, 0, inf)"),
        ("S*integral(s^(k - 1)*exp(-s)*I(t - s), s, 0, inf)", "S*integral(s^(k - 1)*exp(-s)*I(t - s), s, 0, inf)"),
        (
            "integral(beta*I(u)*exp(-integral(k*S(r), r, u, t)), u, t - h, t)",
            "beta*integral(I(t - s)*exp(-integral(k*S(t - r), r, 0, s)), s, 0, h)",
        ),
    ],
)
def test_the_authors_integral_is_shown(typed, shown):
    assert listed(typed) == [shown]


def test_the_terms_of_a_kernel_in_pieces_add_up_to_it():
    terms = listed("beta*S*integral(if(s < 1, s, k)*I(t - s), s, 0, h)")
    steady = " + ".join(re.sub(r"I\(t - [^I]*?(?=, s, 0,)", "1", term) for term in terms)
    model = pv.parse(f"parameter h = 3, k = 0.7, beta = 2, S = 1\nstate total = {steady}")
    assert model.states["total"] == pytest.approx(2 * (0.5 + 2 * 0.7))
