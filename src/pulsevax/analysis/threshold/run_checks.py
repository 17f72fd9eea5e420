"""For a threshold that was found from runs, the checks that collocation reads off its matrices."""

from functools import lru_cache

import numpy as np

from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import LATE
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.probing import lasting_changes, probe
from pulsevax.errors import ComputationError
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Kernel, walk
from pulsevax.model.kernels import heavy_tail
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

HELD_AT_ZERO = (
    "an infected class is emptied only by a lagged term, so the growth rate is 0: the infection dies out "
    "only if that class starts with exactly those who entered it before t = 0, and any excess stays"
)
SET_BY_EXCESS = (
    "an infected class is emptied by a lagged term, and the growth rate is that at which a stray "
    "excess in it fades; a real outbreak may decline faster, and R0 is not affected"
)
SET_BY_TAIL = "with so heavy-tailed a kernel the decline is slower than any exponential: its rate is only a guide"


def not_smooth() -> ComputationError:
    """The error for infected states whose linearised equations have a coefficient that is not finite."""
    message = "the infected states' equations have no finite derivative at the infection-free state"
    hint = "R0 needs incidence to be proportional to a small infection: look for I^q with q < 1, or 0/0"
    return ComputationError("not-smooth", message, hint)


def require_smooth(system: System, hosts: System, values: Values, start: Floats) -> None:
    """Raise `not_smooth` unless the linearised infected have finite rates where the hosts are at this `start`."""
    state = np.ones(len(system.labels))
    state[system.places(hosts.names)] = start
    _, formulas = lasting_changes(system, frozenset(system.names).difference(hosts.names))
    if not all(np.isfinite(change).all() for change in probe(formulas, system, {**values, SCALE: 1.0}, state, LATE)):
        raise not_smooth()


def has_heavy_tail(system: System, values: Values) -> bool:
    """Whether the infected pass through a kernel or a stay whose tail falls more slowly than any exponential."""
    return any(map(np.any, Formulas(list(map(heavy_tail, _infected_kernels(system))))(values.__getitem__)))


@lru_cache(maxsize=64)
def _infected_kernels(system: System) -> list[Kernel]:
    rates = [variable.rate for variable in system.variables if variable.infected]
    return [node for node in walk(rates) if isinstance(node, Kernel)]
