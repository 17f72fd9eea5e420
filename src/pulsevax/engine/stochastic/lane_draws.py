"""Binomial and Poisson draws for a whole strip at once, by inversion in vector registers."""

from functools import cached_property

from pulsevax.engine.functions import exp, polynomial
from pulsevax.engine.staged import Local, Real
from pulsevax.engine.stochastic.draws import RandomStream
from pulsevax.engine.stochastic.workspace import LANES, Routine, Workspace

INVERTED_BELOW = 100  # a mean; inversion takes a step for each person, so from about here rejection is quicker
STEPS, MOST_ROUNDS = 4, 64  # steps between tests for the end; no count of such a mean reaches their product
COUNTLESS = 2.0**200  # trials, with which a binomial draw is a Poisson one to within rounding
NEARLY_ALL = 1 - 1e-12  # the probabilities surely add up to this, despite their rounding


class LaneDraws:
    """Writes the code that draws one count, or an independent one in each of LANES lanes, as wide as its arguments.

    A single draw spends most of its time on an exponential and on branches that cannot be foreseen. Lanes share both.
    """

    def __init__(self, workspace: Workspace, draws: RandomStream) -> None:
        self._workspace, self._code, self._draws = workspace, workspace.code, draws

    def binomial(self, trials: Real, share: Real) -> Real:
        """A share outside [0, 1] counts as the nearer end, and one that is no number as 0."""
        return (self._draws.binomial if trials.width == 1 else self._binomials)(trials, share)

    def poisson(self, mean: Real) -> Real:
        if mean.width == 1:
            return self._draws.poisson(mean)
        return self._binomials(COUNTLESS, (mean * (1 / COUNTLESS)).min(0.5))

    @cached_property
    def _binomials(self) -> Routine:
        return self._workspace.routine(self._write_binomials, Real, Real, width=LANES)

    def _write_binomials(self, trials: Real, share: Real) -> Real:
        code, p = self._code, share.min(1 - share).max(0)
        count, many = Local(code.constant(Real, 0, LANES)), trials * p >= INVERTED_BELOW
        with code.when(trials * p > 0):
            n, u = many.choose(0, trials), NEARLY_ALL * self._draws.uniforms(LANES)
            with code.when(u > 1 - n * p):  # the probability of 0 is at least that
                count.set(self._inverted(n, p, u))
            with code.when(many), code.count(0, LANES) as lane, code.when(many.lane(lane)):
                with code.when(countless := trials.lane(lane).equals(COUNTLESS)):
                    count.set(count.get().with_lane(lane, self._draws.poisson(COUNTLESS * p.lane(lane))))
                with code.when(~countless):
                    count.set(count.get().with_lane(lane, self._draws.binomial(trials.lane(lane), p.lane(lane))))
        return (share > 0.5).choose(trials - count.get(), count.get())

    def _inverted(self, n: Real, p: Real, u: Real) -> Real:
        """The binomial count at the quantile u, for a p of at most a half."""
        code, scale = self._code, p / ((1 - p) * (2 - p))
        s, odds = scale * (1 - p), scale * (2 - p)
        log_of_rest = s * polynomial(s * s, [-2 / (2 * k + 1) for k in range(15)])  # log(1 - p), as -2 artanh(s)
        mass, left, count = Local(exp(n * log_of_rest)), Local(u), Local(code.constant(Real, 0, LANES))
        reciprocals, rounds = [1 / (k + 1) for k in range(STEPS * MOST_ROUNDS)], Local(code.integer(0))
        rising = (n + 1) * odds
        with code.loop() as loop:
            for step in range(STEPS):
                left.set(left.get() - mass.get())
                count.set(count.get() + (left.get() > 0).choose(1, 0))
                mass.set(mass.get() * (rising * code.entry(Real, reciprocals, rounds.get() * STEPS + step) - odds))
            rounds.set(rounds.get() + 1)
            loop.leave_if(~(left.get() > 0).any() | rounds.get().equals(MOST_ROUNDS))
        return count.get().min(n)
