"""Running a system: `Run` for one set of values, and `Batch` for many. No other layer builds a job.

Both start at t = 0 and do nothing until `advance` or `finish` is called. A run that fails raises nothing: read its
`status`, or let `analysis.runs.require_success` explain it. LLVM is slow to load and many thresholds need no run, so
it loads when the first run is built, and not with this module.
"""

import threading
from collections.abc import Mapping
from operator import methodcaller
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pulsevax.engine.fixed_values import FixedValues
from pulsevax.engine.interface import REPORT, TIME_UNIT, Control, Observable, Status
from pulsevax.engine.job import STATUS, STEPS, TIME, WORTH_SWITCHING, Job
from pulsevax.engine.optimising import is_thorough
from pulsevax.model.expr import Expr
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

if TYPE_CHECKING:
    from pulsevax.engine.program import Program

NO_TIMES: Floats = np.empty(0)
FEW_ROWS = 64  # up to so many output times, ending a step on each costs less than the eighth-order method gains
# Steps still to come, times states. They take a tenth of the time to compile, but a program often makes several runs.
WORTH_SWITCHING_ALONE = 5e5
_compiling = threading.Lock()  # threads that want the same program wait for one of them to build it


def _program(
    system: System, width: int, columns: int, observables: tuple[Observable, ...], few_rows: bool
) -> "Program":
    from pulsevax.engine.program import compiled

    with _compiling:
        return compiled(system, width, columns, observables, few_rows, is_thorough())


def _without_bookkeeping(system: System, states: Floats) -> Floats:
    """The same array, along whose last axis the states that only keep the books of stays have been set to 0."""
    if system.bookkeeping:
        states[..., [i for i in system.places(system.bookkeeping) if i < states.shape[-1]]] = 0
    return states


class RepeatedValues(dict[Expr, float]):
    """The values of a run, which remember the inputs that a program has worked out from them. Never change them."""

    def __init__(self, values: Mapping[Expr, float]) -> None:
        super().__init__(values)
        self._inputs: WeakKeyDictionary[Program, Floats] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return RepeatedValues, (dict(self),)

    def inputs_of(self, program: "Program") -> Floats:
        if (inputs := self._inputs.get(program)) is None:
            inputs = self._inputs[program] = program.inputs(self)
        return inputs


class Run(Job):
    """One run of a system, which can be read between calls of `advance` as well as at its end.

    `values` holds a number for each parameter and initial state, as `run_values` gives them. The run writes a row at
    each of the rising `times`; one that falls on a pulse gets the state before the pulse. With `every_step` it also
    writes a row after each step and on both sides of each pulse. A row holds the first `columns` states, by default
    all. With none, the run is quicker, and keeps no record of its `firings`, its `trough` or negative states.
    """

    def __init__(
        self,
        system: System,
        values: Mapping[Expr, float],
        until: float,
        rtol: float,
        times: Floats = NO_TIMES,
        *,
        every_step: bool = False,
        columns: int | None = None,
        observables: tuple[Observable, ...] = (),
    ) -> None:
        self.system = system
        # A small system is not worth a second compilation, and its runs are too short to gain much.
        few_rows = system.stratified and len(times) <= FEW_ROWS
        program = _program(system, 1, len(system.labels) if columns is None else columns, observables, few_rows)
        values = values if isinstance(values, RepeatedValues) else RepeatedValues(values)
        super().__init__(program, values.inputs_of, until, rtol, times, every_step)
        self._control[Control.WORTH_SWITCHING] = max(WORTH_SWITCHING, WORTH_SWITCHING_ALONE / len(system.labels))

    @property
    def status(self) -> Status:
        """RUNNING until the run has ended, and then how it ended."""
        return Status(int(self.results[0, STATUS]) or Status.RUNNING)

    @property
    def failed(self) -> bool:
        return self.status not in (Status.RUNNING, Status.DONE)

    @property
    def t(self) -> float:
        """The time reached."""
        return float(self.cells("t")[0])

    @property
    def steps(self) -> int:
        """The steps tried so far, the rejected among them."""
        return int(self.cells("steps")[0])

    @property
    def state(self) -> Floats:
        """A copy of the states at the time reached, in the order of the system's labels."""
        return _without_bookkeeping(self.system, self.cells("y").copy())

    @property
    def rows(self) -> Floats:
        """A view of the rows written so far, in order of time. Each is the time and then the states."""
        rows = self.output[: int(self.cells("row")[0])]
        _without_bookkeeping(self.system, rows[:, 1:])
        return rows

    @property
    def observed(self) -> Floats:
        """The value of each observable, once the run is DONE."""
        return self.results[0, len(REPORT) :]

    @property
    def last_attempt(self) -> tuple[Floats, Floats, Floats]:
        """For explaining a failure: the rates at `state`, and the states and rates after the last step tried."""
        return self.cells("slope"), self.cells("trial"), self.cells("trial slope")

    @property
    def negative_states(self) -> dict[int, tuple[float, int | None]]:
        """For each state that has been negative: the first time, and the jump that made it so, if one did."""
        jumps = self.cells("negative by")
        return {i: (t, int(jumps[i]) if jumps[i] >= 0 else None) for i, t in self._first_times("negative at").items()}

    @property
    def underflowed_states(self) -> dict[int, float]:
        """For each state that has been set to 0 because it fell out of the range of doubles: the first time."""
        return self._first_times("underflow at")

    def _first_times(self, name: str) -> dict[int, float]:
        times = self.cells(name)
        return {i: float(times[i]) for i in np.isfinite(times).nonzero()[0].tolist()}

    @property
    def trough(self) -> tuple[float, float, float] | None:
        """When the infected first fell below one and came back unaided: the time, the depth and the time of return."""
        if "trough" not in self.program.slots:
            return None
        fell, lowest, returned = self.cells("trough").tolist()
        return (fell, lowest, returned) if returned < np.inf else None

    @property
    def unsure_from(self) -> float | None:
        """The first time at which bounds could not settle a condition, so that it was only sampled; or None."""
        return t if (t := float(self.cells("unsure")[0])) < np.inf else None

    @property
    def backwards_from(self) -> float | None:
        """The first time at which t - lag was seen to fall, for a lag that varies; or None."""
        if "backwards at" not in self.program.slots:
            return None
        return t if (t := float(self.cells("backwards at")[0])) < np.inf else None

    def may_end_at(self, time: float) -> None:
        """Say that the run may be dropped from this time on, so that no stiff method is compiled just for the rest."""
        self._control[Control.LIKELY_END] = time

    def rescale(self, states: list[int], factor: float, values: Mapping[Expr, float] | None = None) -> None:
        """Multiply these states and their stored history by `factor`. They must enter the equations linearly.

        If the run may still read their history before t = 0, give new `values` in which that is rescaled too.
        """
        self.program.rescale(self._work, self._ring, states, factor)
        if values is not None:
            self._inputs_of = RepeatedValues(values).inputs_of
            inputs = self._inputs_of(self.program)
            self._work[self.program.input_slots, 0] = inputs[0, self.program.listed :]


class Batch(Job):
    """`count` runs of a system, `width` at a time in the lanes of vector registers. Read it after `finish`.

    Each of the `values` is a number, or an array with one for each run. No run's result depends on the others.
    `width` is 1 or `batch_width`. Each run gives its `observables`, and its first `columns` states (by default all) at
    the rising `times`. Those times and `until` are multiples of `time_unit`, which may differ from run to run.
    `few_rows` lets steps end on the times, which frees the choice of method. A run that needs more than `max_steps`
    is given up. Whatever `values` lacks is taken from those that are `fixed`.

    A lone run in one lane that `records` keeps to the explicit method, and gives its `step_ends`. Runs that `replay`
    end a step on each of the times, so with a loose tolerance they all take the steps that they are given. That needs a
    system with lags, or else `few_rows` and rates that are smooth in the states.
    """

    def __init__(
        self,
        system: System,
        values: Mapping[Expr, Any],
        count: int,
        until: float,
        rtol: float,
        times: Floats = NO_TIMES,
        *,
        width: int = 1,
        columns: int | None = None,
        observables: tuple[Observable, ...] = (),
        time_unit: Floats | float = 1.0,
        few_rows: bool = False,
        max_steps: float | None = None,
        fixed: FixedValues | None = None,
        records: bool = False,
        replay: bool = False,
    ) -> None:
        program = _program(system, width, len(system.labels) if columns is None else columns, observables, few_rows)
        inputs_of = methodcaller("inputs", {TIME_UNIT: time_unit, **values}, count, fixed)
        super().__init__(program, inputs_of, until, rtol, times, records, max_steps)
        self._control[Control.ENDS_ON_ROWS] = replay
        if records:
            self._control[Control.WORTH_SWITCHING] = np.inf

    @property
    def step_ends(self) -> Floats:
        """For a run that `records`: the rising times at which its steps ended, with the output times among them."""
        return np.unique(self.output[: int(self.cells("row")[0]), 0])

    @property
    def status(self) -> Floats:
        """How each run ended, as the value of a `Status`."""
        return self.results[:, STATUS]

    @property
    def done(self) -> NDArray[np.bool_]:
        """Which runs reached their end."""
        return np.equal(self.status, Status.DONE.value)

    @property
    def t(self) -> Floats:
        """The time that each run reached."""
        return self.results[:, TIME]

    @property
    def steps(self) -> Floats:
        """The steps that each run tried, the rejected among them."""
        return self.results[:, STEPS]

    @property
    def unsure(self) -> NDArray[np.bool_]:
        """Which runs met a condition that bounds could not settle."""
        return np.isfinite(self.results[:, REPORT.index("unsure")])

    @property
    def observed(self) -> Floats:
        """An array over runs and observables. It is NaN for a run that failed."""
        return np.where(self.done[:, None], self.results[:, len(REPORT) :], np.nan)

    @property
    def paths(self) -> Floats:
        """An array over runs, times and states. It is NaN for a run that failed."""
        rows = self.output.reshape(len(self.results), len(self._times) - 1, self.output.shape[1])
        rows[~self.done] = np.nan
        return _without_bookkeeping(self.program.system, rows[:, :, 1:])


def batch_width(states: int) -> int:
    """The best number of lanes for a large batch on this machine. This loads LLVM, to ask it about the processor.

    Two registers' worth of lanes hide each other's latency, which more than about 40 states do by themselves. AVX2 has
    only 16 registers, and there the second set loses as much in spills as it gains.
    """
    from pulsevax.engine.machine import register_width

    register = register_width()
    return register * (2 if states <= 40 and register != 4 else 1)
