"""Models that are solved by runs get the direction of the bifurcation, and the search below R0 = 1."""

import pytest
from scipy.optimize import brentq

import pulsevax as pv
from pulsevax.analysis.dynamics.outbreaks import examine
from pulsevax.analysis.threshold.invasion import Invasion

# A closed population, so that an infection which was put in from outside would shift the threshold.
TREATED = """
index g = 1..80
parameter b = 5, k = 1
state S[g] = 0.999, I[g] = 0.001
infected I
transmission b
S[g] -> I[g]: b*S[g]*sum(I[h] for h in g)/80
I[g] -> S[g]: I[g] + I[g]/(1 + k*I[g])
"""
LEAKY = """
index g = 1..{count}
parameter b = 30, leak = 0.1, gamma = 10, phi = 0.5, p = 0 in [0, 1], mu = 0.05
state S[g] = 1, V[g] = 0, I[g] = 1e-9
infected I
transmission b
force = b*sum(I)/{count}
-> S[g]: mu
S[g] -> I[g]: force*S[g]
V[g] -> I[g]: leak*force*V[g]
S -> V: phi per capita
I -> S: gamma per capita
S, V, I ->: mu per capita
"""
PULSE = "pulse campaign every 2:\n    S[g] -> V[g]: p*S[g]\n"


def direction(model, by_runs=True):
    invasion = Invasion(model, by_runs=by_runs)
    return examine(invasion, invasion.R0, 0, search=False).direction


@pytest.mark.parametrize(("k", "expected"), [(0, "forward"), (1.98, "forward"), (2.02, "backward"), (1e6, "backward")])
def test_saturating_treatment_turns_the_branch_at_the_known_value(k, expected):
    # At R0 = 1, b is 2, and I' = (k - b)*I^2 to second order.
    assert direction(pv.parse(TREATED).with_values(k=k)) == expected


def test_no_direction_is_given_where_the_quadratic_term_vanishes():
    assert direction(pv.parse(TREATED).with_values(k=2)) is None


@pytest.mark.parametrize(("factor", "expected"), [(0.3, "forward"), (0.97, "forward"), (1.03, "backward")])
def test_a_leaky_vaccine_turns_the_branch_at_the_known_value(factor, expected):
    # At equilibrium V = phi*(1 - I)/(mu + phi + leak*force), and b*(1 - I - (1 - leak)*V) = gamma + mu.
    mu, phi, leak = 0.05, 0.5, 0.1
    protected = (1 - leak) * phi / (mu + phi)
    gamma = (1 - protected) ** 2 * (mu + phi) / (leak * protected) - mu
    model = pv.parse(LEAKY.format(count=40)).with_values(gamma=factor * gamma)
    assert direction(model) == expected


@pytest.mark.parametrize(("gamma", "expected"), [(0.05, "forward"), (10, "backward")])
def test_with_pulses_runs_agree_with_collocation_on_one_stratum(gamma, expected):
    small, large = (pv.parse(LEAKY.format(count=n) + PULSE).with_values(phi=0, p=0.6, gamma=gamma) for n in (2, 40))
    assert direction(large) == direction(small, by_runs=False) == expected


@pytest.mark.parametrize(("side", "verdict"), [(-0.02, "dies out"), (0.02, "bistable")])
def test_the_verdict_on_many_strata_changes_at_the_fold(side, verdict):
    fold = brentq(lambda b: (19 * b - 20) ** 2 + 80 * b * (b - 2), 1.1, 2)  # the equilibria's discriminant
    found = pv.analyze(pv.parse(TREATED).with_values(k=20, b=fold + side))
    assert (found.method, found.direction, found.verdict) == ("power iteration", "backward", verdict)
    assert len(found.tried) == 1 or verdict == "dies out"


@pytest.mark.parametrize(("k", "expected"), [(1.5, "forward"), (2.5, "backward")])
def test_a_growing_population_has_the_direction_of_its_shares(k, expected):
    # The share obeys i' = b*i*(1 - i) - i - i/(1 + k*i), in which births make up a tenth of the second term.
    text = f"""
        parameter b = 5
        state S = 1e6, I = 10
        infected I
        transmission b
        -> S: 0.1*(S + I)
        S -> I: b*S*I/(S + I)
        I -> S: 0.9*I + I/(1 + {k}*I/(S + I))
    """
    assert pv.analyze(pv.parse(text.replace("        ", ""))).direction == expected


def test_hosts_with_a_fixed_stay_have_a_direction():
    text = """
parameter b = 5, k = 0
state S = 1, I = 1e-3, R = 0
infected I
transmission b
S -> I: b*S*I
I -> R: I + I/(1 + k*I)
R -> S after 3
pulse campaign every 2:
    S -> R: 0.2*S
"""
    for k, expected in ((0, "forward"), (200, "backward")):
        assert direction(pv.parse(text).with_values(k=k)) == expected


def test_a_control_gets_its_clearing_value_where_only_unlike_strata_make_the_branch_backward():
    # Recovery refills the few at high risk. With no pulse or second state, the strata are the only classes.
    text = """
index g = 1..14
parameter b = 1 in [0.5, 40]
parameter risk[a in g] = if(a < 2, 1, 0.1)
state S[g] = 1, I = 1e-6
infected I
transmission b
control b
S[a in g]' = 0.01*(1 - S[a]) - b*risk[a]*S[a]*I + if(a < 2, 10*I, 0)
I' = b*sum(risk[a]*S[a] for a in g)*I - 10.01*I
"""
    found = pv.critical(pv.parse(text), "b")
    assert found.clears < 0.9 * found.crossings[0] == pytest.approx(0.9 * 10.01 / 2.3)


def test_many_strata_with_pulses_get_the_advice_that_few_do():
    few, many = (
        pv.analyze(pv.parse(LEAKY.format(count=n) + PULSE + "control p").with_values(phi=0, p=0.6, b=40))
        for n in (2, 40)
    )
    assert (few.method, many.method) == ("collocation", "power iteration")
    assert (many.verdict, many.direction, many.warnings) == ("bistable", "backward", few.warnings)
    assert many.endemic["I[1]"] == pytest.approx(few.endemic["I[1]"], rel=1e-3)
