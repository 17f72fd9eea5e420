"""Leaps that take strata side by side, against closed forms."""

import numpy as np
import pytest
from chance_checks import UNLIKELY, assert_follows, sample
from scipy import linalg, stats
from test_chance_draws import runnable

from pulsevax.engine.stochastic.draws import RandomStream
from pulsevax.engine.stochastic.lane_draws import LaneDraws
from pulsevax.engine.stochastic.workspace import LANES, Workspace

ROUNDS = 50_000


@pytest.fixture(scope="module")
def draw():
    """Binomial draws from a pair (n, p) for each lane, and Poisson draws with the means n."""
    workspace = Workspace(0)
    draws = RandomStream(workspace)
    lanes = LaneDraws(workspace, draws)

    def write(inputs, results):
        draws.start(workspace.code.real(0))
        n, p = inputs.vector(0, LANES), inputs.vector(LANES, LANES)
        with workspace.code.count(0, ROUNDS) as i:
            results[2 * LANES * i] = lanes.binomial(n, p)
            results[2 * LANES * i + LANES] = lanes.poisson(n)

    call = runnable(workspace, write)
    return lambda pairs: call(np.transpose(pairs).ravel(), 2 * LANES * ROUNDS).reshape(-1, 2, LANES).transpose(1, 2, 0)


def test_each_lane_has_its_own_distribution(draw):
    pairs = [(1, 0.3), (7, 0.9), (199, 0.5), (200, 0.5), (99, 0.11), (400, 0.8), (10**9, 3e-9), (10**9, 0.7)]
    binomial, poisson = draw(pairs)
    for (n, p), successes, arrivals in zip(pairs, binomial, poisson, strict=True):
        assert_follows(successes, stats.binom(n, p))
        assert_follows(arrivals, stats.poisson(n))
    assert np.abs(np.corrcoef([*binomial, *poisson]) - np.eye(2 * LANES)).max() < 4.5 / ROUNDS**0.5


def test_certain_outcomes_beside_a_rare_one(draw):
    binomial, _ = draw([(50, 0), (50, 1), (50, 1.2), (50, -1), (0, 0.4), (0, np.inf), (0, np.nan), (1000, 1e-5)])
    assert (binomial[:-1].T == [0, 50, 50, 0, 0, 0, 0]).all()
    assert_follows(binomial[-1], stats.binom(1000, 1e-5))


def test_strata_in_strips_and_alone_follow_the_poisson_law():
    """People who arrive at random and move independently have Poisson counts. Fast and slow strata share strips."""
    model = """
    index place = 1..11
    state A[place] = 0, B[place] = 0, C[place] = 0, moves[place] = 0
    -> A[p]: 3*2^p
    A[p] -> B[p]: 0.1*p^2*A[p]
    -> moves[p]: 0.1*p^2*A[p]
    B -> C: 0.7 per capita
    C -> A: 0.4 per capita
    B ->: 0.3 per capita
    """
    runs = sample(model, [4], "leap", 1000)
    for p in range(1, 12):
        k, rates = 0.1 * p**2, np.zeros((5, 5))
        rates[:4] = [[-k, 0, 0.4, 0, 3 * 2**p], [k, -1, 0, 0, 0], [0, 0.7, -0.4, 0, 0], [k, 0, 0, 0, 0]]
        *means, moves, _ = linalg.expm(4 * rates)[:, -1]
        for name, mean in zip("ABC", means, strict=True):
            counts = runs[f"{name}[{p}]"][:, 0]
            assert abs(counts.mean() - mean) < 4 * (mean / 1000) ** 0.5 + 0.003 * mean, (name, p)
            assert counts.var() == pytest.approx(mean, rel=0.2), (name, p)
        assert runs[f"moves[{p}]"].mean() == pytest.approx(moves, rel=0.003, abs=5 * (moves / 1000) ** 0.5)


def test_a_dense_matrix_beside_small_states():
    """The infected are few in some places and many in others, and their means solve a linear equation."""
    model = """
    index place = 1..19
    parameter K[p in place, q in place] = 0.8/(1 + abs(p - q) + (p > q))^4
    state I[p in place] = if(p < 13, 500, 1)
    infected I
    -> I[p]: sum(K[p, q]*I[q] for q in place)
    I ->: 1 per capita
    """
    p, q = np.ogrid[1:20, 1:20]
    means = linalg.expm(3 * (0.8 / (1 + abs(p - q) + (p > q)) ** 4 - np.eye(19))) @ np.where(p < 13, 500, 1)
    runs = sample(model, [3], "leap", 1000)
    for k, mean in enumerate(means.ravel(), 1):
        assert stats.ttest_1samp(runs[f"I[{k}]"][:, 0], mean).pvalue > UNLIKELY, k


def test_long_immunity_ends_as_briskly_as_it_began():
    """Those who leave a fixed stay repeat the times at which they entered it, though it lasts many times as long."""
    model = "state I = 100000, R = 0, S = 0\ninfected I\nI -> R: 0.1*I\nR -> S after 200"
    late = np.array([6, 13, 21, 30])
    runs = sample(model, [198, *(200 + late)], "leap", 50)
    assert not runs["S"][:, 0].any()
    assert runs["R"][:, 1:].mean(axis=0) == pytest.approx(1e5 * np.exp(-0.1 * late), rel=0.01)


def test_states_that_hover_between_small_and_large_gain_nobody():
    """Each place is a critical birth and death process, which often passes from leaps to exact events and back."""
    model = "index place = 1..56\nstate I[place] = 11\ninfected I\n-> I[p]: I[p]\nI ->: 1 per capita"
    counts = np.array(list(sample(model, [6], "leap", 4000).states.values()))
    assert counts.mean() == pytest.approx(11, rel=0.01)
    assert (counts == 0).mean() == pytest.approx((6 / 7) ** 11, rel=0.03)
