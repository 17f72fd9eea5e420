"""The memory of a compiled program's runs, and the calls that move them on. `run.py` builds jobs for other layers."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from pulsevax.engine.cores import note_time, threads_for
from pulsevax.engine.interface import POINTERS, REPORT, Control, Status
from pulsevax.errors import ComputationError
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.cancellation import check_cancelled
from pulsevax.numerics.threads import in_threads

if TYPE_CHECKING:
    from pulsevax.engine.program import Program

CALL_SECONDS = 0.05  # the aim for one call of machine code; Ctrl-C and cancellation are heard between calls
BUDGET_GROWTH = 4.0  # the most by which one call may outlast the one before, as later steps can cost more
MOST_BUDGET = 1e9  # calls that end early, for want of room, must not let the budget grow without bound
MOST_BYTES = 2**31  # of stored history, and of output
FIRST_SPARE_ROWS, FIRST_RECORDS = 4096, 256  # room for steps in the output and in the history; each doubles when full
FIRST_NUMBERS, LEAST_ROOM = 2**17, 32  # a large system starts with less room in each: so many numbers, if enough
ROW_MARGIN = 8  # more rows than one step and its pulses can write
LIMIT_CHECKS = 10  # a limit on steps is checked so many times on the way, so a run overshoots it by a tenth at most
WORTH_SWITCHING = 10_000  # steps still to come, below which compiling the implicit method does not pay for many runs
STATUS, TIME, STEPS = map(REPORT.index, ("status", "t", "steps"))


class Job:
    """Runs of one program from t = 0 to `until`, one for each row of the inputs that `inputs_of` gives for it.

    The job owns every array that the machine code touches, so jobs of one program can work in different threads.
    Each run leaves a row in `results` when it ends (REPORT, then its observables), and writes a row of `output` (the
    time, then the states) at each of the rising `times`. With `every_step`, a single run also writes one after each
    step and on both sides of each pulse. A run that fails raises nothing, and leaves its status.

    Runs that prove stiff go on with the implicit method, which is another program. With `max_steps`, a run that needs
    more steps than that from either method ends as TOO_MANY_STEPS.
    """

    def __init__(
        self,
        program: "Program",
        inputs_of: Callable[["Program"], Floats],
        until: float,
        rtol: float,
        times: Floats,
        every_step: bool = False,
        max_steps: float | None = None,
    ) -> None:
        self.program = self._first_program = program
        self._inputs = inputs = inputs_of(program)
        self._inputs_of, self._max_steps = inputs_of, max_steps
        self._times = np.concatenate([times, [np.inf]])
        spare = _first_room(FIRST_SPARE_ROWS, 1 + program.columns) if every_step else 0
        self.output = _allocate((len(inputs) * len(times) + spare, 1 + program.columns), "output")
        self.results = np.zeros((len(inputs), len(REPORT) + len(program.observables)))
        self._work = _workspace(program)
        records = _first_room(FIRST_RECORDS, program.record_size) if program.stored else 1
        self._ring = np.zeros((program.width, records, program.record_size))
        self._control = control = np.zeros(len(Control))
        control[Control.UNTIL], control[Control.RTOL] = until, rtol
        control[Control.POINTS], control[Control.INPUTS] = inputs.shape
        control[Control.TIMES], control[Control.SPARE_ROWS] = len(times), spare
        control[Control.WORTH_SWITCHING], control[Control.LIKELY_END] = WORTH_SWITCHING, until
        self._budget = float(program.first_budget)
        self._addressed: list[NDArray[Any] | None] = [None] * len(POINTERS)
        self._addresses = [0] * len(POINTERS)
        # For a single run: the times at which each pulse on a condition has fired, by its place among the jumps.
        watched = [k for k in range(len(program.system.jumps)) if f"firings {k}" in program.slots]
        self.firings: dict[int, list[float]] = {k: [] for k in watched if len(inputs) == 1}

    def cells(self, name: str) -> Floats:
        """A view of the first lane's cells of this name."""
        return self._work[self.program.slots[name], 0]

    def stay_explicit_for(self, steps: float) -> None:
        """Compile no stiff method unless more than so many steps seem still to come, as suits a run made only once."""
        self._control[Control.WORTH_SWITCHING] = max(self._control[Control.WORTH_SWITCHING], steps)

    def advance(self, steps: float | None = None) -> bool:
        """Go on for a moment, or for at most so many steps, and return whether every run has ended.

        Raises `Cancelled` if the work has been cancelled, and the error `too-large` if the output or the history
        outgrows MOST_BYTES.
        """
        check_cancelled()
        control = self._control
        if control[Control.SPARE_ROWS] and self.cells("row")[0] + ROW_MARGIN > control[Control.SPARE_ROWS]:
            self._grow_output()
        control[Control.BUDGET], control[Control.CAPACITY] = steps or self._budget, self._ring.shape[1]
        arrays = (self._work, control, self._inputs, self.results, self._ring, self._times, self.output)
        began = time.perf_counter()
        for k, array in enumerate((*arrays, self.program.tables)):
            if array is not self._addressed[k]:  # asking for an address costs as much as many steps
                self._addressed[k], self._addresses[k] = array, array.ctypes.data
        self.program.advance(*self._addresses)
        for k, log in self.firings.items():
            count, last = self.cells(f"firings {k}")
            log += [float(last)] * (int(count) - len(log))
        if control[Control.FINISHED] and not self._change_method():
            return True
        if control[Control.RING_FULL]:
            self._grow_ring()
        elif not steps and not self.firings:
            self._budget = next_budget(self._budget, began)
        return False

    def finish(self) -> Self:
        """Advance until every run has ended. Under `sharing_cores`, several threads may do so."""
        program, runs = self.program, len(self.results)
        if self._control[Control.NEXT_POINT] or (threads := threads_for(program, runs, program.width)) == 1:
            return self.finish_alone()

        def finished(part: slice) -> tuple[slice, Job]:
            def inputs_of(own: "Program") -> Floats:
                return (self._inputs if own is program else self._inputs_of(own))[part].copy()

            until, rtol = self._control[Control.UNTIL], self._control[Control.RTOL]
            job = Job(program, inputs_of, until, rtol, self._times[:-1], max_steps=self._max_steps)
            for setting in (Control.ENDS_ON_ROWS, Control.WORTH_SWITCHING):
                job._control[setting] = self._control[setting]
            return part, job.finish_alone()

        with closing(in_threads(finished, [slice(k, None, threads) for k in range(threads)], threads)) as parts:
            for part, job in parts:
                self.results[part] = job.results
                self.output.reshape(runs, -1)[part] = job.output.reshape(len(job.results), -1)
        return self

    def finish_alone(self) -> Self:
        """As `finish`, on the calling thread."""
        limit, began = self._max_steps, time.thread_time()
        while not self.advance(limit and math.ceil(limit / LIMIT_CHECKS)):
            if limit:
                status, steps = (self._work[self.program.slots[name]] for name in ("status", "steps"))
                status[(status == Status.RUNNING) & (steps > limit)] = Status.TOO_MANY_STEPS
        note_time(self._first_program, len(self.results), time.thread_time() - began)
        return self

    def _change_method(self) -> bool:
        """Give the runs that ask for it to the other method, and return whether this job itself goes on."""
        if self._max_steps:  # also a run that ended between two checks, or its fate would depend on its neighbours
            self.results[self.results[:, STEPS] > self._max_steps, STATUS] = Status.TOO_MANY_STEPS
        if len(self.results) == 1 and self.results.item(0, STATUS) != Status.STIFF:  # far quicker than a search
            return False
        (stiff,) = (self.results[:, STATUS] == Status.STIFF.value).nonzero()
        if not len(stiff):
            return False
        program, control = self._first_program if self.program.implicit else self.program.stiff, self._control
        if program.width == len(self.results) == 1 and not self._max_steps:
            work, self._inputs = _workspace(program), self._inputs_of(program)
            work[: program.shared_size] = self._work[: program.shared_size]
            work[program.input_slots, 0] = self._inputs[0, program.listed :]
            self.program, self._work = program, work
            self.cells("status")[0], self.results[0, STATUS], control[Control.FINISHED] = Status.RUNNING.value, 0, 0
            self.cells("arrived")[0] = 1  # the methods may stop at different times
            self._budget = float(program.first_budget)
            return True
        # Lanes have been refilled since, so these runs start again, and so does the count of their steps.
        until, rtol, times = control[Control.UNTIL], control[Control.RTOL], self._times[:-1]
        again = Job(program, lambda p: self._inputs_of(p)[stiff], until, rtol, times, max_steps=self._max_steps)
        again.finish_alone()
        self.results[stiff] = again.results
        self.output.reshape(len(self.results), -1)[stiff] = again.output.reshape(len(stiff), -1)
        return False

    def _grow_ring(self) -> None:
        # Record k lives at k modulo the capacity, so two copies of the ring hold every record at its new place.
        lanes, capacity, size = self._ring.shape
        grown = _allocate((lanes, 2 * capacity, size), "stored past")
        grown[:, :capacity] = grown[:, capacity:] = self._ring
        self._ring = grown
        self._control[Control.RING_FULL] = 0

    def _grow_output(self) -> None:
        self._control[Control.SPARE_ROWS] *= 2
        grown = _allocate((int(self._control[Control.SPARE_ROWS]) + len(self._times), self.output.shape[1]), "output")
        grown[: len(self.output)] = self.output
        self.output = grown


def next_budget(budget: float, began: float) -> float:
    """The work to allow the next call of machine code, given that allowed to the call that `began` at this time."""
    growth = min(BUDGET_GROWTH, CALL_SECONDS / (time.perf_counter() - began + 1e-9))
    return min(max(1.0, budget * growth), MOST_BUDGET)


def _first_room(most: int, length: int) -> int:
    """How many rows or records of this length to make room for at first. It is a power of two."""
    return min(most, max(LEAST_ROOM, FIRST_NUMBERS >> (length - 1).bit_length()))


def _workspace(program: "Program") -> Floats:
    """Zeroed cells for every lane, aligned to 64 bytes so that no vector straddles a cache line."""
    length, margin = program.size * program.width, program.margin * program.width
    padded = np.zeros(length + 2 * margin + 8)
    first = margin + -(padded.ctypes.data + 8 * margin) % 64 // 8
    return padded[first : first + length].reshape(program.size, program.width)


def _allocate(shape: tuple[int, ...], what: str) -> Floats:
    if 8 * math.prod(shape) > MOST_BYTES:
        hint = "ask for fewer times (--step), a shorter run or a looser tolerance (--rtol)"
        raise ComputationError("too-large", f"the {what} would take more than {MOST_BYTES >> 30} GB", hint)
    return np.empty(shape)
