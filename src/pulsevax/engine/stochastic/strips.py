"""The order in which a leap visits states and channels, taking neighbouring strata side by side in vector registers."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

from pulsevax.engine.staged import Int
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.workspace import LANES, Strip, Workspace
from pulsevax.numerics.graphs import strong_components


def _downstream(process: Process) -> list[int]:
    """The states in the order in which people pass through them, as far as cycles allow.

    Those that are equally far downstream keep their own order, so that a pass over them reads memory in sequence.
    """
    onward = process.onward
    depth = dict.fromkeys(onward, 0)
    for component in reversed(strong_components(onward)):
        level = max(depth[i] for i in component)
        for target in (target for i in component for target in onward[i] if target in depth):
            depth[target] = max(depth[target], level + 1)
        depth.update(dict.fromkeys(component, level))
    return sorted(depth, key=depth.__getitem__)


def _waves(process: Process, order: list[int]) -> list[list[int]]:
    """This order, cut into stretches within which no state feeds a later one."""
    waves: list[list[int]] = [[]]
    fed: set[int] = set()
    for state in order:
        if state in fed:
            waves.append([])
            fed.clear()
        waves[-1].append(state)
        fed.update(process.onward[state])
    return waves


class _Groups:
    """Groups of numbers, cut into strips of LANES and single ones. `follows(n)` lets n share a strip with n - 1."""

    def __init__(self, workspace: Workspace, groups: Sequence[list[int]], follows: Callable[[int], bool]) -> None:
        self._code = workspace.code
        firsts: dict[int, list[list[int]]] = {LANES: [], 1: []}
        for group in groups:
            wide, single, run = [], [], list[int]()
            for number in group:
                if run and not (number == run[-1] + 1 and follows(number)):
                    single += run
                    run = []
                run.append(number)
                if len(run) == LANES:
                    wide.append(run[0])
                    run = []
            firsts[LANES].append(wide)
            firsts[1].append(single + run)
        self._tables = [
            (
                width,
                workspace.table(list(accumulate(map(len, lists), initial=0))),
                workspace.table([number for own in lists for number in own]),
            )
            for width, lists in firsts.items()
            if width == 1 or any(lists)
        ]

    def strips(self, first: Int | int, end: Int | int) -> Iterator[Strip]:
        """The strips of the groups from `first` up to `end`."""
        for width, edges, numbers in self._tables:
            with self._code.count(edges[first], edges[end]) as k:
                yield Strip(numbers[k], width)


class Strips:
    """Writes loops over states and channels. The body of `for i in strips.states(...)` is written once for each width.

    States come in `waves`, numbered from 1, each after those that feed it, except round a cycle. So the states of a
    wave can all be moved at once. Wave 0 is the outside. A state with a stay is always a strip by itself. The sources
    of a strip of channels are a strip of states or are all the outside, and so are their targets and their counters.
    """

    def __init__(self, workspace: Workspace, process: Process) -> None:
        self._code, self._count = workspace.code, len(process.names)
        outside, channels, order = len(process.names), process.channels, _downstream(process)
        waves, stays = [[], *_waves(process, order)], {stay.source for stay in process.stays}
        self.waves, rank = len(waves), {state: k for k, state in enumerate(order)}
        self.backward = [rank.get(c.target, outside) <= rank.get(c.source, -1) for c in channels]  # closes a cycle
        wave_of = {state: number for number, wave in enumerate(waves) for state in wave}
        exits: list[list[int]] = [[] for _ in waves]
        for j, channel in enumerate(channels):
            exits[wave_of.get(channel.source, 0)].append(j)
        ends = [(c.source, c.target, c.counter) for c in channels]

        def alongside(j: int) -> bool:
            return all(
                b == outside if a == outside else b == a + 1 < outside
                for a, b in zip(*ends[j - 1 : j + 1], strict=True)
            )

        self._states = _Groups(workspace, waves, lambda i: i not in stays and i - 1 not in stays)
        self._channels = _Groups(workspace, exits, alongside)

    def states(self, wave: Int) -> Iterator[Strip]:
        return self._states.strips(wave, wave + 1)

    def exits(self, wave: Int | int) -> Iterator[Strip]:
        """The channels out of the states of a wave."""
        return self._channels.strips(wave, wave + 1)

    def all_channels(self) -> Iterator[Strip]:
        return self._channels.strips(0, self.waves)

    def all_states(self) -> Iterator[Strip]:
        """In their own order, with or without stays."""
        if wide := self._count // LANES:
            with self._code.count(0, wide) as k:
                yield Strip(k * LANES, LANES)
        with self._code.count(wide * LANES, self._count) as i:
            yield Strip(i, 1)
