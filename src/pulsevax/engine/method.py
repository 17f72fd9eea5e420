"""What the integration loop needs from a stepping method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from pulsevax.engine.lanes import Cells, Lanes
from pulsevax.engine.staged import Int, Mask, Real

# Writes a call of the model's equations, given h, the fraction of the step, the state, and where to put the rates.
RateFunction = Callable[[Real, float, Cells, Cells], None]
DenseOutput = Callable[
    [Int | int], Sequence[Real]
]  # from a state's index to its polynomial, as `Method.dense` gives it
ORDER = 5  # of the methods that have dense output


class Method(ABC):
    """A one-step method with an error estimate, which writes its own part of the integration loop.

    Its methods are called while the loop is being written. They emit code for all lanes at once, and what they return
    are staged values. The loop chooses the step length, accepts or rejects the step, and alone changes the time, the
    state `lanes.y` and the slope. A method may assume that `slope` holds the rates at the start of the step, and that
    no pulse or known switch falls inside it.

    A subclass sets `order`, the power of h by which its error estimate shrinks, and may raise `noise`, the relative
    rounding in that estimate, below which the error control asks nothing of it. Its `cost` is about how long a step
    takes, in steps of the default method.
    """

    order = ORDER
    noise = 1e-15
    cost = 1.0
    _k: list[Cells]  # the stages

    def __init__(self, lanes: Lanes) -> None:
        self._lanes = lanes
        self.slope = lanes.slope  # at t; one step's last evaluation is the next one's first
        self.new, self.new_slope = lanes.cells(lanes.states, "trial"), lanes.cells(lanes.states, "trial slope")

    def _mix(self, weights: Sequence[float], i: Int | int) -> Real:
        """The weighted sum of the stages for state i."""
        pairs = zip(weights, self._k, strict=False)
        first, *rest = [k[i] if weight == 1 else weight * k[i] for weight, k in pairs if weight]
        return sum(rest, first)

    @abstractmethod
    def attempt(self, h: Real, rates: RateFunction) -> None:
        """Try a step of length `h` from the present time and state, each lane with its own length.

        Leaves the state at the end of the step in `new`, and the rates there in `new_slope`. `rates` may be called at
        any fraction of the step from 0 to 1. The step may be rejected or repeated, so nothing but the method's own
        cells may change, and nothing may be carried from one attempt to the next. There is no failure as such: a step
        that cannot be taken shows as an error that is large or NaN.
        """

    @abstractmethod
    def error(self, h: Real, i: Int | int) -> Real:
        """The estimated local error of state i in the last attempt, whose length was `h`.

        It is in the state's own units, and of either sign. It must be NaN or infinite if the rates at the end of the
        step are, so that a step which lands where the model is undefined is rejected.
        """

    @abstractmethod
    def dense(self, h: Real, i: Int | int) -> Sequence[Real]:
        """State i within the last attempt, as a polynomial in the fraction of the step.

        Returns DENSE_TERMS coefficients, the constant first. The polynomial is `lanes.y[i]` at 0 and `new[i]` at 1, up
        to rounding. It is valid until the step is accepted. Rows of output, lags, peaks and conditions all read it; the
        loop chooses a method without one only where none of them needs it.
        """

    def stability_limited(self, size: Callable[[Int | int], Real]) -> Mask | None:
        """The lanes in which stability rather than accuracy limited the last attempt, which is the sign of stiffness.

        `size` gives the positive scale against which a state's changes count.
        A method that stability never limits returns None.
        """
        return None
