"""Working out parameters and initial states, each after those that it uses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pulsevax.errors import InputError, Place
from pulsevax.model.definition import Definition
from pulsevax.model.evaluate import NUMPY
from pulsevax.model.expr import Apply, Expr, Number, Param, State

_LONGEST_SHOWN = 12  # names of a circular definition; a message shortens a longer one


class Declarations:
    """One program for all the declared values, so that a total which every stratum uses is found once."""

    def __init__(self, definition: Definition) -> None:
        nodes = [*(Param(p.name) for p in definition.parameters), *(State(s.name) for s in definition.states)]
        formulas = [*(p.value for p in definition.parameters), *(s.initial for s in definition.states)]
        meanings: dict[Expr, Expr] = dict(zip(nodes, definition.expand_all(formulas), strict=True))
        order = _ordered(meanings, definition)
        slots = {node: k for k, node in enumerate(order)}
        self._numbers = [node.value if isinstance(node, Number) else None for node in order]
        self._steps = [
            (slots[node], node, [slots[used] for used in node.children or [meanings[node]]])
            for node in order
            if not isinstance(node, Number)
        ]

    def __call__(self, settings: Mapping[str, Any], changes: Mapping[str, Any] | None = None) -> dict[Expr, Any]:
        """Every parameter and initial state. A setting, which may be an array, takes the place of a formula.

        Each of the `changes` is added to its value, which still follows its formula, and passes on to what follows it.
        """
        slots: list[Any] = list(self._numbers)
        values: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):
            for k, node, used in self._steps:
                if isinstance(node, Apply):
                    slots[k] = (node.op if callable(node.op) else NUMPY[node.op])(*[slots[j] for j in used])
                elif isinstance(node, Param | State):
                    value = settings.get(node.name, slots[used[0]])
                    slots[k] = values[node] = value + changes.get(node.name, 0) if changes else value
        return values


def _ordered(meanings: Mapping[Expr, Expr], definition: Definition) -> list[Expr]:
    """Every node after those that it uses. A value that depends on itself raises an InputError."""
    done: dict[Expr, None] = {}
    path: dict[Expr, None] = {}
    stack = [(node, False) for node in reversed(list(meanings))]
    while stack:
        node, ready = stack.pop()
        if ready:
            done[node] = path.pop(node)
        elif node in path:
            loop = list(path)[list(path).index(node) :]
            places = {p.name: p.place for p in definition.parameters} | {s.name: s.place for s in definition.states}
            raise loop_error([step.name for step in loop if isinstance(step, Param | State)], places)
        elif node not in done:
            path[node] = None
            stack += [
                (node, True),
                *((used, False) for used in ([meanings[node]] if node in meanings else node.children)),
            ]
    return list(done)


def loop_error(names: Sequence[str], places: Mapping[str, Place]) -> InputError:
    """The error for names that depend on one another in a circle, placed at the first of them in the file."""
    first = min(range(len(names)), key=lambda i: (places[names[i]].line, places[names[i]].column))
    loop = [*names[first:], *names[: first + 1]]
    shown = loop if len(loop) <= _LONGEST_SHOWN else [*loop[:8], "...", *loop[-2:]]
    hint = "write one of them without the next; a value that builds on its own past is a state, with an equation"
    return InputError("cycle", f"'{loop[0]}' depends on itself: {' -> '.join(shown)}", hint, places[loop[0]])
