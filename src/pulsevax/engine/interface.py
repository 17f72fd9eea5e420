"""What Python and the compiled integration loop agree on. Importing it does not load LLVM."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

from pulsevax.model.expr import Expr, Param

# The arrays that the loop is called with. All hold doubles, but for the last, which holds 32-bit integers.
POINTERS = ("work", "control", "inputs", "results", "ring", "times", "rows", "tables")
REPORT = ("status", "t", "steps", "unsure")  # what each run leaves in its row of results, before its observables
TIME_UNIT = Param("the unit of output times")  # 1 unless a run's values give another; it scales the end too
SAME_TIME = 1e-13  # times that differ by less than this share are one: a few hundred roundings


class Control(IntEnum):
    """The places of the numbers that all lanes share."""

    UNTIL = 0
    RTOL = 1
    POINTS = 2  # runs to do
    NEXT_POINT = 3  # the first run that no lane has taken yet
    BUDGET = 4  # steps before returning to Python
    CAPACITY = 5  # records in each lane's ring buffer of history, a power of two
    RING_FULL = 6  # set by the loop, which returns so that Python can enlarge the ring
    TIMES = 7  # the number of output times; their list ends with an extra infinity
    SPARE_ROWS = 8  # room for rows at steps and pulses; 0 if those are not wanted
    FINISHED = 9  # set by the loop once every run has ended
    INPUTS = 10  # the length of one run's row of inputs
    WORTH_SWITCHING = 11  # the fewest explicit steps still to come for which the implicit method is worth compiling
    LIKELY_END = 12  # UNTIL, unless the caller may stop reading the run before that
    ENDS_ON_ROWS = 13  # whether a run with lags ends a step on each output time


class Status(IntEnum):
    """What a lane is doing, and from DONE on, how a run has ended."""

    EMPTY = 0  # the lane is ready for another run
    RUNNING = 1
    IDLE = 2  # no run is left for the lane
    DONE = 3
    STEP_TOO_SMALL = 4  # as at a blow-up, a singularity or a rate that is not a number
    TOO_MANY_STEPS = 5
    ENDLESS = 6  # a pulse on a condition keeps firing
    STIFF = 7  # the run is being handed to the implicit method, or back from it; no finished job reports this
    NEGATIVE_LAG = 8  # a lag that varies has turned negative, or has no value


@dataclass(frozen=True)
class Observable:
    """A number that the loop works out during a run: an expression's value at the end, or its greatest value.

    One of the kind `rows` takes the place of the only state in each row of a single run, whose times must be above 0.
    """

    kind: Literal["final", "peak", "rows"]
    value: Expr
