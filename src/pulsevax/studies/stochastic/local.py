"""Fade-out for each label of an index."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pulsevax.analysis.runs import frozen
from pulsevax.engine.stochastic.process import Process
from pulsevax.errors import InputError, suggest
from pulsevax.model.definition import Index, stem
from pulsevax.model.model import Model, compact_of
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.binomial import clopper_pearson
from pulsevax.studies.stochastic.results import LocalFadeOut


@dataclass(frozen=True)
class Breakdown:
    """The infected states of a process, sorted under the labels of an index."""

    index: Index
    states: tuple[tuple[int, ...], ...]  # for each label
    warnings: tuple[str, ...]

    def result(self, times: Floats, infected: Floats) -> LocalFadeOut:
        """From each run's first fade-outs and last counts of infected, with a row for each run."""
        faded = np.isfinite(times)
        lower, upper = clopper_pearson(faded.sum(axis=0) * 1.0, len(times))
        medians = [np.median(own[np.isfinite(own)]) if np.isfinite(own).any() else np.nan for own in times.T]
        return LocalFadeOut(
            index=self.index.name,
            labels=self.index.labels,
            probability=frozen(faded.mean(axis=0)),
            lower=frozen(lower),
            upper=frozen(upper),
            reached=frozen((faded | (infected > 0)).mean(axis=0)),
            absent=frozen((infected == 0).mean(axis=0)),
            fade_out=frozen(times.copy()),
            median_time=frozen(np.array(medians)),
        )


def breakdown(model: Model, process: Process, name: str) -> Breakdown:
    """Sort the infected by the index of this name. A state that has it twice goes by the first."""
    definition = compact_of(model)
    indices = {index.name: index for index in definition.indices}
    if not isinstance(name, str) or name not in indices:
        hint = suggest(str(name), indices) if indices else "declare one, as in 'index place = north, south'"
        raise InputError("unknown-name", f"the model has no index '{name}'", hint)
    index = indices[name]
    label_of: dict[str, str] = {}
    for block in (block for block in definition.stratified if block.kind == "state" and index in block.indices):
        labels = (own[block.indices.index(index)] for own in product(*(i.labels for i in block.indices)))
        label_of.update(zip(block.elements, labels, strict=True))
    states: dict[str | None, list[int]] = {label: [] for label in (*index.labels, None)}
    for i in process.infected:
        states[label_of.get(process.names[i])].append(i)
    others = list(dict.fromkeys(stem(process.names[i]) for i in states.pop(None)))
    if not any(states.values()):
        hint = f"give one of them that index, as in '{others[0]}[{name}]', or name another index"
        raise InputError("bad-option", f"no infected state is divided by {name}", hint)
    warning = f"the infected in {', '.join(others)} belong to no {name}, so they count only towards fade-out as a whole"
    return Breakdown(index, tuple(map(tuple, states.values())), (warning,) if others else ())
