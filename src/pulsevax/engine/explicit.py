"""The explicit Runge-Kutta pair of Dormand and Prince (1980), of order 5(4), with Shampine's (1986) quartic output."""

from collections.abc import Callable, Sequence

from pulsevax.engine.functions import rough_power
from pulsevax.engine.interface import Control
from pulsevax.engine.lanes import UNROLLED, Lanes
from pulsevax.engine.method import Method, RateFunction
from pulsevax.engine.staged import Int, Mask, Real

C = (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
A: tuple[tuple[float, ...], ...] = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# The weights of θ²(1 - θ)², which raises the cubic Hermite interpolant to order 4.
BULGE = (
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
)  # fmt: skip
# A step is stability-limited if h times the fastest rate of decay exceeds FAST_MODE, while the solution moves by less
# than SLOW_MOTION of what accuracy would allow. Waiting for the stability limit, 3.3, would miss tight tolerances,
# where the method's error on that mode binds first.
FAST_MODE, SLOW_MOTION = 0.05, 0.1


class Explicit(Method):
    """An explicit Runge-Kutta pair, given by its Butcher tableau: the nodes `times` and the rows `weights`.

    The last stage must be the new state, so that its slope is the first stage of the next step.
    """

    times: Sequence[float]
    weights: Sequence[Sequence[float]]

    def __init__(self, lanes: Lanes) -> None:
        super().__init__(lanes)
        self._k = [self.slope, *(lanes.cells(lanes.states) for _ in self.times[2:]), self.new_slope]

    def attempt(self, h: Real, rates: RateFunction) -> None:
        lanes = self._lanes
        write_stage = self._stage_in_a_loop if lanes.width == 1 and lanes.states > UNROLLED else self._stage
        for stage in range(1, len(self.times)):
            write_stage(h, self.weights[stage])
            rates(h, self.times[stage], self.new, self._k[stage])

    def _stage(self, h: Real, weights: Sequence[float]) -> None:
        """Set `new` to the state at which the stage with these weights is evaluated."""
        y, (*older, newest) = self._lanes.y, weights
        for i in self._lanes.each(wide=True):
            # The newest stage comes last and alone, so that the rest is summed while it is still being evaluated.
            known = y[i] + h * self._mix(older, i) if any(older) else y[i]
            self.new[i] = known + (h * newest) * self._k[len(older)][i]

    def _stage_in_a_loop(self, h: Real, weights: Sequence[float]) -> None:
        """The same for many states. Weights times h stay in registers, where constants would be loaded at each turn."""
        scaled = [(h * weight, k) for weight, k in zip(weights, self._k, strict=False) if weight]
        for i in self._lanes.each(wide=True, registers=4):
            first, *rest = (weight * k[i] for weight, k in scaled)
            self.new[i] = self._lanes.y[i] + sum(rest, first)

    def stability_limited(self, size: Callable[[Int | int], Real]) -> Mask:
        """The last two stages are at one time, so their difference shows how fast the rates change with the state."""
        lanes, apart = self._lanes, [b - a for a, b in zip((*self.weights[-2], 0), self.weights[-1], strict=True)]
        rates, states, moved = lanes.local(0), lanes.local(0), lanes.local(0)
        for i in lanes.each(sorted({*range(lanes.states)} - {*lanes.tallies})):
            scale = 1 / size(i)
            rise, run = (self._k[-1][i] - self._k[-2][i]) * scale, self._mix(apart, i) * scale
            rates.set(rates.get() + rise * rise)
            states.set(states.get() + run * run)
            moved.set(abs((self.new[i] - lanes.y[i]) * scale).max(moved.get()))
        allowed = rough_power(lanes.shared(Control.RTOL), 1 / self.order)
        return (rates.get() > FAST_MODE**2 * states.get()) & (moved.get() < SLOW_MOTION * allowed)


class DormandPrince(Explicit):
    """The default method: order 5, with an embedded estimate of order 4 and dense output at no further cost."""

    times, weights = C, A

    def error(self, h: Real, i: Int | int) -> Real:
        return h * self._mix(ERROR, i)

    def dense(self, h: Real, i: Int | int) -> list[Real]:
        y = self._lanes.y[i]
        change, first, last, bulge = self.new[i] - y, h * self.slope[i], h * self.new_slope[i], h * self._mix(BULGE, i)
        cubic = first + last - 2 * change
        return [y, first, change - first - cubic + bulge, cubic - 2 * bulge, bulge]
