"""The effective R where the infected are many, and in each place, against next-generation matrices built by hand."""

import numpy as np
import pytest
from scipy.optimize import brentq

import pulsevax as pv

AGES, PLACES = 6, 7
PLACES_BY_AGES = f"""index age = 0..{AGES - 1}
index place = 1..{PLACES}
parameter beta = 30, link = 0.02, sigma = 40, gamma = 50
parameter C[a in age, b in age] = 1/(1 + abs(a - b) + a)
state S[age, place] = 100, E[age, place] = 0, I[age, place] = 0, R[age, place] = 900
infected E, I
transmission beta
N[a, p] = S[a, p] + E[a, p] + I[a, p] + R[a, p]
force[a in age, p in place] = beta*p*sum(C[a, b]*if(N[b, p] > 0, I[b, p]/N[b, p], 0) for b in age)
S[a, p] -> E[a, p]: S[a, p]*((1 - link)*force[a, p] + link*sum(force[a, r] for r in place))
E -> I: sigma per capita
I -> R: gamma + t per capita
I[a, p] -> I[a+1, p]: 3*I[a, p]
R -> S: 0.1 per capita
pulse sia at 0.5:
    S[a, 7] -> R[a, 7]: S[a, 7]
"""


def by_hand(t, only=None):
    ages, p = np.arange(AGES), np.arange(1, PLACES + 1)
    share = np.where((p == 7) & (t > 0.5), 1 - np.exp(-0.1 * (t - 0.5)), 1 - 0.9 * np.exp(-0.1 * t))
    contacts = 1 / (1 + abs(ages[:, None] - ages) + ages[:, None])
    ageing = 3 * (np.diag(ages < AGES - 1) * 1.0 - np.eye(AGES, k=-1))
    within = max(np.linalg.eigvals(contacts @ np.linalg.inv((50 + t) * np.eye(AGES) + ageing)).real)
    between = share[:, None] * (0.98 * np.eye(PLACES) + 0.02) * 30 * p
    return within * (between[only, only] if only is not None else max(np.linalg.eigvals(between).real))


@pytest.fixture(scope="module")
def result():
    with pytest.MonkeyPatch.context() as patch:
        for name in ("EVEN_ROWS", "STEP_ROWS"):
            patch.setattr(f"pulsevax.analysis.outlook.follow.{name}", 10)
        return pv.outlook(pv.parse(PLACES_BY_AGES), 3, by="place")


def test_R_over_all_places_and_in_each(result):
    chosen = result.t != 0.5
    assert result.R[chosen] == pytest.approx([by_hand(t) for t in result.t[chosen]], rel=1e-7)
    for k, own in enumerate(result.R_by.values()):
        assert own[chosen] == pytest.approx([by_hand(t, k) for t in result.t[chosen]], rel=1e-7)


def test_where_protection_lapses_first(result):
    expected = {
        str(k + 1): brentq(lambda t, k=k: by_hand(t, k) - 1, 0.51, 3) for k in range(PLACES) if by_hand(3, k) > 1
    }
    assert {place: t for place, t in result.lapses.items() if t is not None} == pytest.approx(expected, rel=1e-6)
    assert list(result.lapses)[: len(expected)] == sorted(expected, key=expected.get)
    assert "first in 6" in repr(result)
    assert result.to_dict()["lapses"] == result.lapses
    assert list(result.to_pandas())[-1] == "R[7]"


def test_a_place_that_is_above_one_already_and_an_unknown_index():
    model = pv.parse("""index place = a, b, c
parameter beta[place] = [4, 1.5, 0.5]
state S[place] = 0.5, I[place] = 0
infected I
-> S[p]: 0.1
S[p] -> I[p]: beta[p]*S[p]*I[p]
I[p] -> after gamma(shape=2, mean=1)
""")
    assert pv.outlook(model, 5, after=3, by="place").lapses == {"a": 0, "b": pytest.approx(5 / 3), "c": None}
    with pytest.raises(pv.InputError, match="no index"):
        pv.outlook(model, 5, by="age")
