"""The model's value for every row of the data, with its derivatives, at many points at once."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pulsevax.engine.method import ORDER
from pulsevax.engine.run import Batch, batch_width
from pulsevax.errors import ComputationError
from pulsevax.model.expr import TIME, Expr, Kernel, State, walk
from pulsevax.model.model import Model, resolve, settings_of
from pulsevax.model.sensitivity_equations import MOMENT, MOMENT_SHARE
from pulsevax.model.system import System, run_values
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.fit.data import Column
from pulsevax.studies.fit.equations import FitEquations, OutputSystem
from pulsevax.studies.fit.observe import parts

WORTH_LANES = 2e7  # of work: about as long as vector code takes to compile
COSTLY = 4e4  # of work in one run: about a millisecond
MOST_NUMBERS = 2**22  # of output in one job
SLOPE_STEP = 1e-5  # of the usual time between rows


class _StepLimit(NamedTuple):
    """How many steps a run may take at a tolerance of 1e-6. A wild guess must not hold up the others."""

    first: float  # for the run that sets what is typical
    spare: float  # for the others, beyond the multiple of that
    factor: float  # times the steps of a typical run


# The cost of an integral over the history grows as the square of the steps.
PLAIN_LIMIT, AVERAGED_LIMIT = _StepLimit(2e6, 20_000, 30), _StepLimit(20_000, 300, 4)


class Predictor:
    """Runs the model at trial values of what is fitted, and gives its prediction for each row of the data.

    It keeps count of its work, by which it decides when vector code is worth compiling, and gives up on a run that
    takes far more steps than a typical one. `unsure` says whether a run of the latest call met a condition that bounds
    could not settle.
    """

    def __init__(self, model: Model, equations: FitEquations, columns: tuple[Column, ...]) -> None:
        self.equations, self._columns = equations, columns
        definition = equations.observed.definition
        self._settings = settings_of(model)
        self._rows = sum(len(column.times) for column in columns)
        until = max(float(column.times[-1]) for column in columns) or 1.0
        self.values = run_values(definition, resolve(definition, settings_of(model))) | {MOMENT: MOMENT_SHARE * until}
        # Each kind of reading is a weighted sum of a state at a few times.
        stencils: dict[tuple[int, str], list[tuple[Floats, Any]]] = {}
        for j, (column, formulas) in enumerate(zip(columns, equations.plain.formulas, strict=True)):
            t = column.times
            h = np.where(t > 0, np.minimum(SLOPE_STEP * until / len(t), t / 2), -SLOPE_STEP * until / len(t))
            kinds: dict[str, list[tuple[Floats, Any]]] = {
                "at": [(t, 1.0)],
                "over": [(t, 1.0), (column.begins, -1.0)],
                "slope": [(t, 1.5 / h), (t - h, -2 / h), (t - 2 * h, 0.5 / h)],
            }
            used = {parts(leaf)[0] for leaf in formulas.leaves if isinstance(leaf, State)}
            stencils.update(((j, kind), kinds[kind]) for kind in used)
        self.times = np.unique(np.concatenate([[until], *(t for terms in stencils.values() for t, _ in terms)]))
        self._stencils = {key: [(self.times.searchsorted(t), w) for t, w in terms] for key, terms in stencils.items()}
        self.averaged = any(isinstance(node, Kernel) for node in walk(equations.plain.system.expressions))
        self._work, self._typical = [0.0, 0.0], [0.0, 0.0]  # without and with derivatives
        self._calibrated, self.unsure = [False, False], False

    @property
    def work(self) -> float:
        """So far, in steps of one state. Seconds are never counted, so that the same seed gives the same fit."""
        return sum(self._work)

    @property
    def costly(self) -> bool:
        """Whether the runs so far, without derivatives, are too slow to make by the thousand."""
        return bool(self._cost(self._typical[False], self.equations.plain) > COSTLY)

    def _cost(self, steps: Any, outputs: OutputSystem) -> Any:
        """The work of runs of so many steps."""
        return steps * (len(outputs.system.labels) + self.averaged * steps)

    def recalibrate(self) -> None:
        """Take the next point for a typical one, by whose steps the limit on later runs is set."""
        self._calibrated = [False, False]

    def __call__(self, points: Floats, rtol: float, derivatives: bool) -> Floats:
        """The predictions, as an array over points, over the value and then its derivatives, and over rows.

        It is NaN where a run fails.
        """
        outputs = self.equations.sensitive if derivatives else self.equations.plain
        result = np.full((len(points), 1 + derivatives * points.shape[1], self._rows), np.nan)
        passes, self.unsure = self.equations.directions.passes if derivatives else 1, False
        size = max(1, MOST_NUMBERS // (passes * len(self.times) * (1 + outputs.columns)))
        for first, end in pairwise(
            sorted({0, *range(not self._calibrated[derivatives], len(points), size), len(points)})
        ):
            self._fill(result[first:end], points[first:end], outputs, rtol, derivatives)
        return result

    def _fill(self, result: Floats, points: Floats, outputs: OutputSystem, rtol: float, derivatives: bool) -> None:
        """Write the predictions at these points into `result`, by one batch of runs."""
        given = self.values | dict(zip(self.equations.leaves, points.T, strict=True))
        allowed, *followers = self.equations.inputs(given.__getitem__)
        moving = dict(zip(self.equations.moving, followers, strict=True))
        valid = np.isfinite(sum(followers)) & (allowed != 0)
        if not valid.all():
            moving = {node: value[valid] for node, value in moving.items()}
        if not (count := int(valid.sum())):
            return
        values, directions = self.values | moving, self.equations.directions
        if (definition := self.equations.observed.definition).endemic:  # no formula gives such a start
            trial = dict(zip(self.equations.estimated, points[valid].T, strict=True))
            values |= run_values(definition, resolve(definition, {**self._settings, **trial}))
        if derivatives:
            values, count = directions.inputs(values, count), count * directions.passes
        typical, limits = self._typical[derivatives], AVERAGED_LIMIT if self.averaged else PLAIN_LIMIT
        work = self._work[derivatives] + count * self._cost(typical, outputs)
        lanes = count > 3 and work > WORTH_LANES and not self.averaged  # integrals are taken lane by lane
        width = batch_width(len(outputs.system.labels)) if lanes else 1
        limit = limits.spare + limits.factor * typical if self._calibrated[derivatives] else limits.first
        finer = (1e-6 / rtol) ** (1 / ORDER)
        batch = Batch(
            outputs.system, values, count, self.times[-1], rtol, self.times,
            width=width, columns=outputs.columns, max_steps=limit * finer,
        )  # fmt: skip
        try:
            batch.finish()
        except ComputationError:  # one run needs too much memory
            for half in (slice(len(points) // 2), slice(len(points) // 2, None)) if len(points) > 1 else ():
                self._fill(result[half], points[half], outputs, rtol, derivatives)
            return
        done, steps = batch.done, batch.steps
        self._work[derivatives] += self._cost(steps, outputs).sum()
        if not self._calibrated[derivatives]:
            self._calibrated[derivatives], self._typical[derivatives] = True, max(typical, steps[0] * done[0] / finer)
        paths, self.unsure = batch.paths, self.unsure or bool(batch.unsure.any())
        found, first = np.empty((count, 1 + derivatives * len(directions.slots), self._rows)), 0
        for j, (column, formulas) in enumerate(zip(self._columns, outputs.formulas, strict=True)):
            rows = len(column.times)
            for k, value in enumerate(formulas(partial(self._leaf, j, paths, outputs.system, values))):
                found[:, k, first : first + rows] = np.broadcast_to(value, count * rows).reshape(count, rows)
            first += rows
        found[~done] = np.nan
        result[valid] = directions.gathered(found) if derivatives else found

    def _leaf(self, j: int, paths: Floats, system: System, values: Mapping[Expr, Any], leaf: Expr) -> Any:
        """The values of one leaf of column j's formulas, for each row of each run in turn, and by stratum."""
        times = self._columns[j].times
        if isinstance(leaf, State):
            kind, state = parts(leaf)
            own = paths[:, :, system.offset[state] :][:, :, : system.sizes[state]].transpose(2, 0, 1)
            found = np.reshape(
                sum(weight * own[:, :, rows] for rows, weight in self._stencils[j, kind]), (len(own), -1)
            )
            return found if len(own) > 1 else found[0]
        if leaf is TIME:
            return np.tile(times, len(paths))
        return np.repeat(values[leaf], len(times)) if np.ndim(values[leaf]) else values[leaf]
