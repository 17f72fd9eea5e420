"""A system compiled to machine code, with what Python must know to call it."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pulsevax.engine import machine
from pulsevax.engine.error_control import TINY
from pulsevax.engine.fixed_values import FixedValues
from pulsevax.engine.history import COEFFICIENTS, DENSE_TERMS
from pulsevax.engine.interface import POINTERS, TIME_UNIT, Observable
from pulsevax.engine.loop import Integrator
from pulsevax.engine.stops import listed
from pulsevax.model.definition import At
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Expr, Kernel, walk
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

# The first call of a job does a few milliseconds' work, in steps of one state; later calls are sized by the clock.
# A step with kernel averages can cost any amount, so those start with the fewest.
FIRST_WORK, FEWEST_STEPS = 200_000, 16


class Program:
    """Machine code for one system, which any number of jobs and threads may share.

    No value of a parameter, lag or pulse time is part of it, so changing those compiles nothing. `advance` is the
    compiled loop; the other attributes describe the memory that it expects. The arguments are those of `Integrator`,
    and `thorough` asks for full optimisation.
    """

    def __init__(
        self,
        system: System,
        width: int,
        columns: int,
        observables: tuple[Observable, ...],
        few_rows: bool = False,
        implicit: bool = False,
        thorough: bool = False,
    ) -> None:
        integrator = Integrator(system, width, columns, observables, implicit, few_rows)
        self.implicit, self.shared_size = implicit, integrator.shared_size
        lanes = integrator.lanes
        self.system, self.width, self.columns, self.observables = system, width, columns, observables
        averages = any(isinstance(node, Kernel) for node in walk(system.expressions))
        self._thorough = thorough
        self.advance = machine.load(str(lanes.code), "advance", len(POINTERS), thorough)
        self.size, self.slots, self.tables = lanes.size, lanes.slots, lanes.tables
        self.margin = lanes.margin
        self._sizes = [lanes.input_sizes.get(expression, 1) for expression in lanes.inputs]
        firsts = lanes.inputs.values()
        self.input_slots = [slot + k for slot, size in zip(firsts, self._sizes, strict=True) for k in range(size)]
        self.stored, self.record_size = integrator.history.stored, integrator.history.record_size
        self.cursor_ends = [
            cursor.end.slot for cursor in integrator.history.cursors if isinstance(cursor.end.slot, int)
        ]
        self.first_budget = FEWEST_STEPS if averages else max(FEWEST_STEPS, FIRST_WORK // (width * lanes.states))
        self.first_budget = max(1, round(self.first_budget / integrator.method.cost))
        self._needs = tuple(lanes.inputs)
        self._constants = Formulas(self._needs)
        columns_at, self.listed = listed(integrator.triggers)
        pairs = zip(columns_at, integrator.triggers, strict=True)
        self._lists = [(column, Formulas(trigger.times)) for column, trigger in pairs if isinstance(trigger, At)]

    def inputs(self, values: Mapping[Expr, Any], points: int = 1, fixed: FixedValues | None = None) -> Floats:
        """One row for each run: the sorted times of listed pulses, then every constant that the code reads."""
        table = np.full((points, self.listed + len(self.input_slots)), np.inf)
        for first, formulas in self._lists:
            times = formulas(lambda p: fixed.values[p] if fixed and p not in values else values[p])
            for k, value in enumerate(times):
                table[:, first + k] = np.where(np.isnan(value), np.inf, value)
            table[:, first : first + len(times)].sort(axis=1)
        k = self.listed
        if fixed:
            constants = fixed.evaluate(self._needs, {TIME_UNIT: 1, **values})
        else:
            constants = self._constants(lambda p: values.get(p, 1) if p is TIME_UNIT else values[p])
        for size, value in zip(self._sizes, constants, strict=True):
            if size == 1:
                table[:, k] = value
            else:
                table[:, k : k + size] = np.transpose(value)
            k += size
        return table

    def rescale(self, work: Floats, ring: Floats, states: list[int], factor: float) -> None:
        """Multiply these states by `factor` everywhere in the memory of a job."""
        for name in ("y", "slope"):
            work[self.slots[name]][states] *= factor
        work[self.slots["floor"]][states] = TINY  # a tolerance scaled up with them would swamp a steady decline
        for k, state in enumerate(self.stored):
            if state in states:
                ring[:, :, COEFFICIENTS + DENSE_TERMS * k : COEFFICIENTS + DENSE_TERMS * (k + 1)] *= factor
        work[self.cursor_ends] = -np.inf  # the cursors hold copies of records, and must read them again

    @cached_property
    def stiff(self) -> "Program":
        """The same program with the implicit method, compiled on first use."""
        return Program(self.system, self.width, self.columns, self.observables, implicit=True, thorough=self._thorough)


@lru_cache(maxsize=32)
def compiled(
    system: System,
    width: int,
    columns: int,
    observables: tuple[Observable, ...] = (),
    few_rows: bool = False,
    thorough: bool = False,
) -> Program:
    """The program that runs `width` lanes and can write the first `columns` states as rows of output."""
    return Program(system, width, columns, observables, few_rows, thorough=thorough)
