"""Whether a model's equations let an infection help itself, as it must if it is to persist with R0 below 1.

Looking for such an infection takes continuation and trial runs. This test takes a few evaluations of the rates, and
spares the usual model that search: one in which the infection can only use up a single class of susceptibles.
"""

from typing import Any, Literal

import numpy as np

from pulsevax.model.algebra import without_delays
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Expr, State, Time, reads_past
from pulsevax.model.lowering import as_written, choose_layout
from pulsevax.model.model import Model, compact_of, values_of
from pulsevax.model.system import run_values
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.graphs import reachable

Feedback = Literal["direct", "through the hosts"]
LEVELS = 200  # of infection, spread geometrically from a trace to the whole population
FAINTEST_SHARE = 1e-9  # of the population, or of one host if that is less
EMPTY_CLASS = 0.1  # of the largest state: the size given to a class that starts empty, so that its terms show
DEPLETED = 0.01  # the hosts are also tried at this share, where incidence hides no other term
TIMES = 0.137, 1e4 + 0.618  # early and late, and at unlike phases of any round period
ROUNDING = 1e-9  # relative; a smaller change in a rate has no sign


def positive_feedback(model: Model) -> Feedback | None:
    """Return how an infection could help itself, or None if the equations show no way.

    The feedback is direct if some infected state's gain per infected rises with the level of infection, as when
    treatment saturates. It is through the hosts if the infection adds to a class that favours it, or takes from one
    that hinders it. So it is too if the infection can change the mix of several classes that favour it: by returning
    hosts to one, as with a leaky vaccine and no lasting immunity, or through a total that divides the incidence.
    Each stratum is a class.
    """
    rates = _Rates(model)
    if any(rates.rise_with_infection(share, t) for share in (1, DEPLETED) for t in TIMES):
        return "direct"
    return "through the hosts" if any(map(rates.favoured_by_hosts, TIMES)) else None


class _Rates:
    """A model's rates and pulses at trial states, in which all strata are alike and the past is as the present."""

    def __init__(self, model: Model) -> None:
        definition = compact_of(model)
        self._system = system = as_written(choose_layout(definition))
        self._values, self._formulas = run_values(definition, values_of(model)), Formulas(system.expressions)
        starts = {
            v.name: float(np.mean([abs(model.states.get(label, 0)) for label in v.elements or (v.name,)]))
            for v in system.variables
        }
        largest = max(starts.values()) or 1.0
        self._hosts = {name: x or EMPTY_CLASS * largest for name, x in starts.items() if name not in system.infected}
        self._population = largest
        self._most = max([1.0, largest, *map(abs, model.parameters.values())])  # the hosts may be only the N in N - I

    def _at(self, hosts: dict[str, Any], infected: Floats, t: float) -> list[tuple[str, Floats]]:
        """Return each expression with the state that it moves, as rows over strata with a column for each point."""

        def leaf(node: Expr) -> Any:
            if reads_past(node):
                return Formulas(without_delays([node]))(leaf)[0]
            if isinstance(node, State):
                return hosts.get(node.name, infected)
            return t if isinstance(node, Time) else self._values[node]

        rows = (np.atleast_2d(value + 0 * infected) for value in self._formulas(leaf))
        return list(zip(self._system.owners, rows, strict=True))

    def rise_with_infection(self, share: float, t: float) -> bool:
        """Return whether, with the hosts held at this share of their size, a gain per infected ever rises."""
        levels = np.geomspace(FAINTEST_SHARE * min(1, self._population), self._most, LEVELS)
        found = self._at({name: share * x for name, x in self._hosts.items()}, levels, t)
        return any(_rises(rows / levels) for name, rows in found if name not in self._hosts)

    def favoured_by_hosts(self, t: float) -> bool:
        """Return whether the infection can change the hosts in its own favour, going by the signs of its effects."""
        some = np.full(2, DEPLETED * self._population)
        responses = self._at(self._hosts, some * [1, 2], t)
        favourable: set[str] = set()
        feeds: dict[str, set[str]] = {}
        diluted = False
        for host, size in self._hosts.items():
            found = self._at(self._hosts | {host: size * np.array([1.0, 2.0])}, some, t)
            feeds[host] = self._rising(found)
            gains = [rows for name, rows in found if name not in self._hosts]
            helps, hinders = any(map(_rises, gains)), any(_rises(-rows) for rows in gains)
            if (helps or hinders) and any(_rises(rows if helps else -rows) for name, rows in responses if name == host):
                return True
            favourable |= {host} if helps else set()
            diluted |= hinders
        # Without the hosts, what the infected give back to them is not hidden by what they take.
        refilled = self._rising(
            self._at({name: FAINTEST_SHARE * x for name, x in self._hosts.items()}, some * [1, 2], t)
        )
        returns = not favourable.isdisjoint(reachable(refilled, feeds.__getitem__))
        return (returns or diluted) and len(self._system.places(favourable)) > 1

    def _rising(self, found: list[tuple[str, Floats]]) -> set[str]:
        return {name for name, rows in found if name in self._hosts and _rises(rows)}


def _rises(rows: Floats) -> bool:
    with np.errstate(invalid="ignore"):
        return bool((np.diff(rows) > ROUNDING * (np.abs(rows[:, 1:]) + np.abs(rows[:, :1]))).any())
