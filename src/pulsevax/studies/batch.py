"""Running a task at many points: in chunks, on threads or a cluster, and resuming where it stopped."""

import math
import numbers
import os
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from pulsevax.errors import InputError
from pulsevax.numerics.threads import in_threads, usable_cores
from pulsevax.studies.checkpoint import Checkpoint
from pulsevax.studies.evaluate import Outcomes
from pulsevax.studies.points import Points
from pulsevax.studies.progress import Progress
from pulsevax.studies.task import Task

Finished = Generator[tuple[int, Outcomes], None, None]  # each chunk's first point and outcomes, in any order


@dataclass(frozen=True)
class Resources:
    """Where the work of a study is done, and where it is saved on the way. None of this changes a result."""

    workers: int | None = None
    client: Any = None  # a Dask client, or a scheduler's address
    resume: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            whole(self.workers, "workers", 1, 4096)
            if self.client is not None:
                hint = "give only one of them: a cluster decides how many workers it has"
                raise InputError("bad-option", "both a number of workers and a cluster were given", hint)


def whole(value: Any, what: str, least: int, most: int) -> int:
    """A user's count as an integer, or an error that names `what` it is and the range allowed."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not least <= value <= most or value % 1:
        raise InputError("bad-value", f"{what} is {value!r:.60}", f"give a whole number from {least} to {most:,}")
    return int(value)


def chunk_size(total: int) -> int:
    """How many points to evaluate at a time.

    Long chunks keep lanes full and Python idle, and many chunks keep cores evenly busy. A size that grows as the square
    root of the total serves both, and even a small study gets a few chunks, each of which fills the widest lanes.
    """
    return min(8192, 1 << round(math.log2(16 * math.sqrt(total))), 16 * math.ceil(total / 64))


def run_all(task: Task, points: Points, resources: Resources) -> Outcomes:
    """The outcomes at all the points, the same to the last bit for any number of threads."""
    size = chunk_size(points.size)
    if not task.in_lanes(points.size):  # each point is slow, so short chunks cost nothing and share the work evenly
        size = max(1, min(size, points.size // 16))
    gathered, waiting = _Gathered(task, points.size), dict.fromkeys(range(0, points.size, size))
    with closing(Checkpoint(resources.resume, task, points, size)) as checkpoint:
        for start, outcomes in checkpoint.restored():
            gathered.add(start, outcomes)
            waiting.pop(start, None)
        left = sum(min(size, points.size - start) for start in waiting)
        if resources.client is None:
            finished = _on_threads(task, points, list(waiting), size, int(resources.workers or usable_cores()))
        else:
            from pulsevax.studies.cluster import on_cluster

            finished = on_cluster(task, points, list(waiting), size, resources.client)
        with closing(Progress(points.size, "points", points.size - left)) as progress, closing(finished):
            for start, outcomes in finished:
                checkpoint.add(start, outcomes)
                gathered.add(start, outcomes)
                progress.advance(len(outcomes.reason))
    return gathered.outcomes()


def _on_threads(task: Task, points: Points, starts: Sequence[int], size: int, workers: int) -> Finished:
    total, workers = points.size, min(workers, len(starts))
    if workers > 1 and task.has_thresholds and task.in_lanes(total):
        task(points.between(total // 2, total // 2 + 1), total)  # or each thread would compile for itself
    yield from in_threads(lambda start: (start, task(points.between(start, start + size), total)), starts, workers)


class _Gathered:
    """The outcomes of all chunks, each put in its place as it comes."""

    def __init__(self, task: Task, total: int) -> None:
        self._values = {measure.text: np.empty(total) for measure in task.measures}
        self._reason, self._solver = np.zeros(total, np.int32), np.zeros(total, np.int8)
        self._unsure = np.zeros(total, bool)
        self._paths = np.empty((total, 0 if task.times is None else len(task.times), task.columns))
        self._codes = {"": 0}

    def add(self, start: int, chunk: Outcomes) -> None:
        place = slice(start, start + len(chunk.reason))
        for text, values in self._values.items():
            values[place] = chunk.values[text]
        self._solver[place], self._unsure[place], self._paths[place] = chunk.solver, chunk.unsure, chunk.paths
        if len(chunk.reasons) > 1:
            codes = np.array([self._codes.setdefault(reason, len(self._codes)) for reason in chunk.reasons])
            self._reason[place] = codes[chunk.reason]

    def outcomes(self) -> Outcomes:
        """The outcomes at all the points. Reasons are numbered alphabetically, since chunks arrive in any order."""
        ranks = {reason: k for k, reason in enumerate(sorted(self._codes))}
        reason = np.array([ranks[text] for text in self._codes], np.int32)[self._reason]
        return Outcomes(self._values, reason, tuple(ranks), self._solver, self._unsure, self._paths)
