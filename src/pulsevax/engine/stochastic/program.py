"""A compiled process, and the memory of the runs that it is working on."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pulsevax.engine import machine
from pulsevax.engine.job import MOST_BYTES, next_budget
from pulsevax.engine.stochastic.loop import REPORT, Simulator
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.workspace import LANES, POINTERS, StochasticStatus
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import Expr
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.cancellation import check_cancelled

THOROUGH_BELOW = 250_000  # characters of code; beyond that, optimising takes seconds and gains little
FIRST_CLOCKS, LEAST_CAPACITY = (
    2**17,
    2**8,
)  # in all the heaps, and in each; a run that fills one starts again with four times as many
FIRST_BUDGET = 20_000.0  # events in the first call, about a millisecond's worth; later calls are sized by the clock
HUGE_PAGE = 2**18  # doubles


def _aligned_zeros(count: int) -> Floats:
    """An array that begins at a whole strip in memory, since a vector that straddles two cache lines is slow.

    A long one fills whole huge pages, which NumPy asks Linux for from 4 MB on. Random reads then find them sooner.
    """
    unit = HUGE_PAGE if count > HUGE_PAGE // 4 else LANES
    spare = np.empty(count + 2 * unit)
    aligned = spare[-(spare.ctypes.data // spare.itemsize) % unit :][:count]
    aligned.fill(0)
    return aligned


class StochasticProgram:
    """Machine code for one process, exact or leaping, which any number of jobs may share. It holds no values."""

    def __init__(self, process: Process, leaping: bool) -> None:
        workspace = Simulator(process, leaping).workspace
        self.process, self.leaping = process, leaping
        self.size, self.slots, self.needs = workspace.size, workspace.slots, workspace.inputs
        self.tables, self.table_size = workspace.tables, workspace.table_size
        text = str(workspace.code)
        self.advance = machine.load(text, "advance", len(POINTERS), thorough=len(text) < THOROUGH_BELOW)


@lru_cache(maxsize=32)
def compiled_process(process: Process, leaping: bool) -> StochasticProgram:
    return StochasticProgram(process, leaping)


@dataclass(frozen=True, eq=False)
class Trial:
    """What to run: from the counts `start` at `first_time` until `until`, with these values of the parameters."""

    values: Mapping[Expr, float]
    start: Floats
    until: float
    times: Floats  # rising; a row of output for each
    agenda: Floats  # (items, 2): the time and the number of each pulse, in order
    first_time: float = 0
    stops_early: bool = False  # at fade-out
    outbreak: float = math.inf  # the number of cases at which a run stops
    labels: Sequence[Sequence[int]] = ()  # for each label whose own fade-out is wanted, its infected states

    @property
    def report_size(self) -> int:
        """The numbers in a run's row of results."""
        return len(REPORT) + 2 * len(self.labels)


class ProgramInputs:
    """What a program reads and never changes, at some values of the parameters."""

    def __init__(self, program: StochasticProgram, values: Mapping[Expr, float]) -> None:
        self.program, self.values = program, values
        values = program.process.sums.parameters(values)
        self.constants = np.array([*constants(program.needs, values), 0.0])
        self.tables = _aligned_zeros(program.table_size + 1).view(np.int64)
        for first, make in program.tables:
            numbers = make(values)
            self.tables[first : first + len(numbers)] = numbers.view(np.int64)


_latest_inputs: list[ProgramInputs] = []


def inputs_for(program: StochasticProgram, values: Mapping[Expr, float]) -> ProgramInputs:
    """The inputs at these values, which must never change. The latest are kept, for repeated runs of one model."""
    for inputs in _latest_inputs[:]:
        if inputs.program is program and inputs.values is values:
            return inputs
    _latest_inputs[:] = [inputs := ProgramInputs(program, values)]
    return inputs


class PreparedTrial:
    """A program with a trial's numbers worked out, for any number of jobs to share."""

    def __init__(self, inputs: ProgramInputs, trial: Trial, seed: int, most_events: float) -> None:
        self.program, self.trial = program, _ = inputs.program, trial
        self.inputs, self.tables = inputs.constants, inputs.tables
        self.times, self.agenda = np.append(trial.times, np.inf), np.append(trial.agenda, [np.inf, 0])
        self.work = work = np.zeros(program.size)
        work.view(np.uint64)[program.slots["key"]] = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        given: dict[str, Any] = {"start": trial.start, "until": trial.until, "times": len(trial.times)}
        given |= {"first time": trial.first_time, "stops early": trial.stops_early, "outbreak": trial.outbreak}
        given["most events"] = most_events
        given["label count"] = len(trial.labels)
        for name, value in given.items():
            work[program.slots[name]] = value
        for label, states in enumerate(trial.labels, 1):
            work[program.slots["labels"]][list(states)] = label


class StochasticJob:
    """Runs that use consecutive random streams from `stream` on, one for each row of `rows` and `results`."""

    def __init__(self, setup: PreparedTrial, stream: int, rows: Floats, results: Floats) -> None:
        self.setup, self._rows, self._results = setup, rows, results
        assert results.shape[1] == setup.trial.report_size
        self._work = _aligned_zeros(len(setup.work))
        self._work[:] = setup.work
        self.cells("stream")[0], self.cells("runs")[0] = stream, len(results)

    def cells(self, name: str) -> Floats:
        """A view of the cells of this name."""
        return self._work[self.setup.program.slots[name]]

    def finish(self) -> StochasticStatus:
        """Do the runs. Returns IDLE once all have ended, or else the failure at which they stopped."""
        setup, stays = self.setup, len(self.setup.program.process.stays)
        capacity, budget = max(FIRST_CLOCKS // max(stays, 1), LEAST_CAPACITY), FIRST_BUDGET
        heaps = np.empty(stays * capacity + 1)
        while True:
            check_cancelled()
            self.cells("budget")[0] = budget
            if stays:
                self.cells("capacity")[0] = capacity
            arrays = (
                self._work,
                setup.inputs,
                setup.tables,
                setup.times,
                setup.agenda,
                self._rows,
                self._results,
                heaps,
            )
            began = time.perf_counter()
            setup.program.advance(*(array.ctypes.data for array in arrays))
            budget = next_budget(budget, began)
            status = StochasticStatus(int(self.cells("status")[0]))
            if status == StochasticStatus.HEAP_FULL and 8 * 4 * stays * capacity <= MOST_BYTES:
                capacity, budget = 4 * capacity, 1000.0
                heaps = np.empty(stays * capacity + 1)
                self.cells("status")[0] = StochasticStatus.IDLE  # the run starts again, and its stream with it
            elif status != StochasticStatus.RUNNING:
                return status
