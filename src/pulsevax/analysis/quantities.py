"""What a run can be asked for by name: states, named quantities, and totals over strata."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pulsevax.analysis.running_totals import is_total, running_total
from pulsevax.analysis.runs import begin, negative_lag, require_success
from pulsevax.engine.interface import SAME_TIME, Observable
from pulsevax.engine.run import Run
from pulsevax.errors import InputError, suggest
from pulsevax.model.algebra import total
from pulsevax.model.arrays import Take, picked, pooled, sizes_of
from pulsevax.model.definition import Definition, stem
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Delayed, Expr, Lagged, Named, State, is_constant, reads_past, state_names, walk
from pulsevax.model.lowering import choose_layout
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.model.system import run_values
from pulsevax.numerics.arrays import Floats

_AT_ONCE = 256  # rows: a product with a contact matrix holds the whole matrix for each
_JUST_AFTER = 10 * SAME_TIME  # relative: late enough to fall after a pulse


def _quantities(definition: Definition) -> list[str]:
    return [name for q in definition.quantities for name in definition.elements.get(q.name, (q.name,))]


def parts_of(model: Model, name: object) -> list[str]:
    """The states or named quantities whose sum a name stands for: itself, or all its strata."""
    known = [*model.states, *_quantities(compact_of(model))]
    wanted = name.replace(" ", "") if isinstance(name, str) else None
    if parts := [other for other in known if wanted in (other, stem(other))]:
        return parts
    if wanted and is_total(model, str(name).strip()):
        return [wanted]
    known += [outcome.name for outcome in compact_of(model).outcomes]
    near = [other for other in known if stem(other) == stem(str(name))] or dict.fromkeys(map(stem, known))
    raise InputError("unknown-name", f"the model has no state or named quantity '{name}'", suggest(str(name), near))


def chosen(model: Model, names: object) -> list[str]:
    """One name or several as a list, checked against the model alone, so that a slip is found before a long run."""
    given = [names] if isinstance(names, str) or not hasattr(names, "__iter__") else list(names)
    if not given:
        raise InputError("bad-option", "no state was chosen", suggest("", model.states))
    for name in given:
        parts_of(model, name)
    texts = (str(name).strip() for name in given)
    return list(dict.fromkeys(text if text.startswith("total(") else text.replace(" ", "") for text in texts))


@dataclass(frozen=True, eq=False)
class Rows:
    """The states at some moments. A stochastic run has no `rtol`, and cannot be repeated to read its history."""

    model: Model
    t: Floats
    states: Mapping[str, Floats]
    rtol: float | None = None
    both_sides: bool = False  # whether a time that occurs twice is before and after a pulse

    def read(self, name: str) -> Floats:
        """The values of a state, a named quantity or a total over strata, at each of the times."""
        parts = parts_of(self.model, name)
        if parts[0] in self.states:
            return np.asarray(sum(self.states[part] for part in parts))
        if is_total(self.model, name.strip()):
            return running_total(self.model, name.strip(), self._moments, self.rtol)
        definition, whole = compact_of(self.model), stem(parts[0])
        strata = definition.elements.get(whole)
        value = definition.expand(Named(whole if strata else parts[0]))
        place = {part: k for k, part in enumerate(strata or parts)}
        chosen = [place[part] for part in parts]
        if not any(map(reads_past, walk([value]))):
            return np.asarray(self._present(value, len(place))[chosen].sum(axis=0))
        if self.rtol is None:
            message = f"'{name}' reads the past, which a stochastic run does not keep"
            raise InputError("not-stochastic", message, "ask for it from a deterministic run")
        if not (definition := choose_layout(definition)).blocks:
            value = total(definition.expand_all([Named(part) for part in parts]))
        elif strata:
            value = pooled(picked(value, chosen, definition.sizes), [0] * len(chosen), 1)
        return np.asarray(np.zeros(len(self.t)) + _values_with_past(self, definition, value, self.rtol))

    @property
    def _moments(self) -> Floats:
        """The times, of which the second at a pulse is moved to just after it."""
        return np.asarray(self.t * (1 + _JUST_AFTER * (np.append(False, np.diff(self.t) == 0) & self.both_sides)))

    def _present(self, value: Expr, size: int) -> Floats:
        """The values of an expression that reads no history, with a row for each of its `size` strata."""
        formulas, elements, result = Formulas([value]), compact_of(self.model).elements, np.empty((size, len(self.t)))

        def leaf(node: Expr) -> Any:
            if not isinstance(node, State):
                return self.t[span] if node is TIME else values_of(self.model)[node]
            if node.name in elements:
                return np.array([self.states[element][span] for element in elements[node.name]])
            return self.states[node.name][span]

        at_once = _AT_ONCE if elements else len(self.t)
        for start in range(0, len(self.t), at_once):
            span = slice(start, start + at_once)
            result[:, span] = formulas(leaf)[0]
        return result


def _values_with_past(rows: Rows, definition: Definition, root: Expr, rtol: float) -> Any:
    """A single number that has lags or kernel averages in it, at the times of some rows.

    A run keeps only its rows, so earlier values come from running again, once for each lag.
    """
    from pulsevax.analysis.measures import Measure, measured_system

    t, values = rows.t, run_values(definition, values_of(rows.model))
    nudge = _JUST_AFTER * t * (np.append(False, np.diff(t) == 0) & rows.both_sides)
    system, (observable,), _ = measured_system(definition, (Measure("a named quantity", "final", root),))

    def earlier(lag: float | Expr) -> Floats:
        if isinstance(lag, Expr):
            lengths = Formulas([lag])(leaf)[0]
            if (wrong := ~(lengths >= -rtol * (t + np.abs(lengths).max()))).any():
                raise negative_lag(f"at t = {t[wrong][0]:.7g}")
            return np.asarray(t - lengths.clip(0) + nudge)
        return np.asarray(np.where(np.abs(t - lag) <= SAME_TIME * t, 0, t - lag) + nudge)

    @lru_cache(maxsize=2)
    def run_back(lag: float | Expr) -> Floats:
        """The system's states as rows, one lag before each time."""
        wanted, places = np.unique(earlier(lag).clip(0), return_inverse=True)
        job = begin(system, values, max(float(wanted[-1]), float(t.max()), 1e-100), rtol, wanted).finish()
        require_success(job)
        return job.rows[places, 1:].T

    def state(name: str, lag: float | Expr) -> Floats:
        """A row for each stratum."""
        variable = system.variables[system.position[name]]
        if lag == 0 and system.is_declared(name):
            return np.array([rows.states[label] for label in variable.elements or (name,)])
        found, then = run_back(lag)[system.places([name])], earlier(lag)
        if lag == 0:
            return found
        (before,) = Formulas([variable.history])(lambda node: then if node is TIME else values[node])
        return np.where(then < 0, before, found)

    def lagged(node: Lagged) -> Floats:
        (name,), (size,) = state_names(node.operand), sizes_of([node], system.sizes)
        if not is_constant(node.lag):
            return state(name, node.lag)
        lags = np.resize(Formulas([node.lag])(values.__getitem__)[0], size)
        places = np.resize(node.operand.places if isinstance(node.operand, Take) else range(size), size)
        result = np.empty((size, len(t)))
        for lag in np.unique(lags).tolist():
            result[lags == lag] = state(name, lag)[places[lags == lag] * (system.sizes[name] > 1)]
        return result

    def leaf(node: Expr) -> Any:
        if isinstance(node, State | Lagged):
            found = state(node.name, 0) if isinstance(node, State) else lagged(node)
            return found if len(found) > 1 else found[0]
        return t if node is TIME else values[node]

    if not any(isinstance(node, Delayed) for node in walk([observable.value])):
        return Formulas([observable.value])(leaf)[0]
    # Only the engine has the history that an average reads.
    ends, places = np.unique((t + nudge).clip(1e-100), return_inverse=True)
    job = Run(
        system, values, float(ends[-1]), rtol, ends, columns=1, observables=(Observable("rows", observable.value),)
    )
    require_success(job.finish())
    return job.rows[places, 1]
