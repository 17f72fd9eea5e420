"""Solutions that cross no level, which collocation can find although it knows nothing of levels."""

from collections.abc import Iterator

import numpy as np

from pulsevax.analysis.levels.flow import LevelFlow
from pulsevax.analysis.levels.system import SLIDING, jumping_switches, obstacle_in, switches_in
from pulsevax.analysis.periodic.newton import Solution
from pulsevax.analysis.runs import Values
from pulsevax.errors import InputError
from pulsevax.language.printing import expression_text
from pulsevax.model.algebra import without_delays
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import TIME, Expr, State, reads_past
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

SAMPLES = 2000  # of a cycle; they miss its extremes by about a millionth of its swing
Regime = tuple[float, ...]  # a side for each level in the rates


def regime_of(flow: LevelFlow, sides: tuple[float, ...]) -> Regime:
    """Those of the sides that the rates read."""
    return tuple(sides[k] for k in flow.levels.in_rates)


def sides_on(flow: LevelFlow, solution: Solution, regime: Regime) -> Floats:
    """The side of each level, as a row over one period of a solution of the rates in this regime."""
    cycle, levels = solution.cycle, flow.levels
    times, z = cycle.path(SAMPLES) if cycle.mesh.period else (np.zeros(1), cycle.z[:, :1])
    times, states = flow.origin + times, solution.form.decode(z)
    given = dict(zip(levels.in_rates, regime, strict=True))
    sides = tuple(given.get(k, side) for k, side in enumerate(flow.sides_at(flow.origin, states[:, 0])))
    both = flow.evaluate(levels.levels, times, states, sides)
    heights = np.array([a - b + 0 * times for a, b in zip(both[::2], both[1::2], strict=True)])
    found = np.where(np.where(levels.strict[:, None], heights > 0, heights >= 0), 1.0, -1.0)
    for k in (k for k in levels.in_rates if sides[k] == SLIDING or not heights[k].any()):
        up, down = flow.evaluate(levels.departures(k), times, states, sides)
        left = np.where(up > 0, 1, -1) if sides[k] == SLIDING else found[k]
        found[k] = np.where((np.minimum(up, down) < 0) & (np.maximum(up, down) <= 0), SLIDING, left)
    return found


def levels_met(flow: LevelFlow, solution: Solution, regime: Regime) -> list[int]:
    """The levels that such a solution crosses, or of which it is on the wrong side. With none, it solves the model."""
    sides, given = sides_on(flow, solution, regime), dict(zip(flow.levels.in_rates, regime, strict=True))
    return [k for k, row in enumerate(sides) if (row != given.get(k, row[0])).any()]


def quiet_warnings(flow: LevelFlow, solution: Solution, regime: Regime, where: str) -> Iterator[str]:
    """Yield what a reader may not expect of a solution that meets no level. `where` names it."""
    sides = tuple(sides_on(flow, solution, regime)[:, 0].tolist())
    for (k, _), holds in zip(flow.levels.waiting, flow.holding(sides)[::2], strict=True):
        if holds:
            yield (
                f"the condition of pulse '{flow.system.jumps[k].name}' holds all the time on {where}, so the pulse "
                "does not fire there: it fires only as its condition turns true"
            )
    if SLIDING in sides:
        yield (
            f"on {where} the states slide along the level of "
            f"'{expression_text(flow.levels.comparisons[sides.index(SLIDING)])}': the rates on both sides push them "
            "back to it, and are mixed so as to hold them there"
        )


def require_no_crossing(solution: Solution) -> None:
    """Raise an InputError if a rate jumps along a cycle that no return map can take. Its multipliers would be wrong."""
    system, values, cycle = solution.form.system, solution.context.values, solution.cycle
    if not (cycle.mesh.period and switches_in(system) and (obstacle := obstacle_in(system))):
        return
    # Over a whole cycle a lagged state takes the same values as the state itself.
    present: dict[Expr, float | Floats] = {**values, TIME: cycle.mesh.phases}
    present.update(zip(map(State, system.names), solution.states, strict=True))
    for switch in sorted(jumping_switches(system, [values]), key=expression_text):
        read = [node for node in Formulas([switch]).leaves if node not in values]
        mixes_times = len(read) > 1 and any(map(reads_past, read))
        if mixes_times or np.ptp(Formulas(without_delays([switch]))(present.__getitem__)[0]):
            raise _refusal(switch, obstacle)


def require_no_jumps(system: System, values: Values) -> None:
    """The same for a run that has neither settled nor repeated, whose Lyapunov exponent would be wrong."""
    if switches_in(system) and (obstacle := obstacle_in(system)) and (jumps := jumping_switches(system, [values])):
        raise _refusal(min(jumps, key=expression_text), obstacle)


def _refusal(switch: Expr, obstacle: str) -> InputError:
    message = f"the rates jump at '{expression_text(switch)}', and orbits across that are not found {obstacle}"
    return InputError("not-applicable", message, "smooth the switch with tanh, or use simulate or sweep")
