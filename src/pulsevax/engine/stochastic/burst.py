"""Exact events in a small model, with the counts held in registers."""

import math
from functools import reduce
from itertools import accumulate

from pulsevax.engine.functions import STAGED, containing, series_at
from pulsevax.engine.powers import as_products
from pulsevax.engine.staged import Local, Mask, Real
from pulsevax.engine.stochastic.census import Census
from pulsevax.engine.stochastic.draws import BLOCK, RandomStream
from pulsevax.engine.stochastic.process import Process, proportional
from pulsevax.engine.stochastic.sums import constant_factor
from pulsevax.engine.stochastic.workspace import Workspace
from pulsevax.model.algebra import apply, mul
from pulsevax.model.arrays import Series, Take
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, Apply, Expr, State, fold, is_constant
from pulsevax.model.functions import JUMPS

FEW = 16  # channels; with so few, working out every rate without a branch is quicker than finding those affected
LONGEST_BURST = 64  # blocks of random numbers, after which the loop may return to Python


def can_burst(process: Process) -> bool:
    """Whether the process is small, and nothing but its events happens between scheduled pulses."""
    plain = not (process.stays or process.conditions or process.sums.reads_time(process.rates))
    return (
        plain
        and 0 < len(process.channels) <= FEW
        and len(process.names) <= FEW
        and not process.sums.needed(process.rates)
        and not any(isinstance(rate, Take) for rate in process.rates)
    )


def _with_one_factor(node: Expr, children: list[Expr]) -> Expr:
    """Gathers the constant factors and divisors of a product into one, since each event must wait for its rates."""
    rebuilt = as_products(node, children)
    if is_constant(rebuilt) or not (isinstance(rebuilt, Apply) and rebuilt.op in ("*", "/")):
        return rebuilt
    (a, left), (b, right) = ((term, ONE) if is_constant(term) else constant_factor(term) for term in rebuilt.args)
    return mul(apply(rebuilt.op, a, b), apply(rebuilt.op, left, right))


class Burst:
    """Writes `run(limit, outbreak)`, which makes events by the direct method, and returns their number.

    It stops short of anything that needs the general loop: the time `limit`, fade-out, so many cases, or a doubtful
    rate. It draws the numbers that that loop would, so a run does not depend on where its bursts end.
    """

    def __init__(self, workspace: Workspace, process: Process, draws: RandomStream, census: Census) -> None:
        self._workspace, self._code, self._process = workspace, workspace.code, process
        self._draws, self._census = draws, census
        self.run = workspace.routine(self._write_run, Real, Real)

    def _rates(self, counts: list[Real]) -> list[Real]:
        rates = self._process.rates
        jumps = containing(rates, lambda node: isinstance(node, Apply) and node.op in JUMPS)
        roots = fold(rates, as_products if jumps else _with_one_factor)  # a rounding must not move a jump
        varying = containing(roots, lambda node: isinstance(node, State))
        known: dict[Expr, Real] = dict(zip(map(State, self._process.names), counts, strict=False))
        return Formulas(roots, lambda node: node not in varying).over(
            {**STAGED, Series: series_at},
            self._code.real,
            lambda leaf: known[leaf] if leaf in known else self._workspace.constant(leaf),
        )

    def _write_run(self, limit: Real, outbreak: Real) -> Real:
        workspace, code, process, census = self._workspace, self._code, self._process, self._census
        x, infected = [Local(workspace.x[i]) for i in range(len(process.names))], set(process.infected)
        t, cases, draws = Local(workspace.t.get()), Local(census.cases.get()), self._draws
        blocks, place, first = Local(code.integer(0)), Local(draws.place[0]), draws.place[0]
        one = workspace.constant(ONE)  # read from memory, since LLVM chooses between literals by a branch
        floor = (census.infected.get() > 0).choose(0, -1)  # of the infected; with none, the first case ends the burst
        with code.loop() as loop:
            with code.when(place.get().equals(BLOCK)):
                loop.leave_if(blocks.get().equals(LONGEST_BURST))
                draws.place[0] = place.get()
                draws.ready_for_event()
                blocks.set(blocks.get() + 1)
                place.set(code.integer(0))
            counts = [count.get() for count in x]
            rates = self._rates(counts)
            running, remaining = list(accumulate(rates)), list(accumulate(reversed(rates)))[::-1]
            doubts: list[Mask] = []
            for channel, rate in zip(process.channels, rates, strict=True):
                doubts.append(rate < 0)
                if channel.flow.source and not proportional(channel.rate, channel.flow.source):
                    doubts.append((rate > 0) & counts[channel.source].equals(0))
            if infected:
                present = sum((counts[i] for i in process.infected[1:]), counts[process.infected[0]])
                doubts += [(present > 0).choose(-1, 0).equals(floor), cases.get() >= outbreak]
            time, share = t.get() + draws.waits[place.get()] / running[-1], draws.shares[place.get()]
            loop.leave_if(reduce(Mask.__or__, doubts) | ~(time < limit) | ~(running[-1] < math.inf))
            # The event is that of the first channel, amended at each running sum that is within the share of the
            # total. That is tested against the sum of the remaining rates, so as not to wait for the total.
            rest, before = 1 - share, [0] * (len(x) + 1)
            changes = [*counts, cases.get()]
            for j, c in enumerate(process.channels):
                passed = (share * remaining[j] >= rest * running[j - 1]).choose(one, 0) if j else code.real(1)
                effect = [(i == c.target) + (i == c.counter) - (i == c.source) for i in range(len(x))]
                effect.append(c.target in infected and c.source not in infected)
                for i, (new, old) in enumerate(zip(effect, before, strict=True)):
                    if new != old:
                        changes[i] += passed * (new - old)
                before = effect
            for local, value in zip([*x, cases, t], [*changes, time], strict=True):
                local.set(value)
            place.set(place.get() + 1)
        for i, count in enumerate(x):
            workspace.x[i] = count.get()
        draws.place[0] = place.get()
        workspace.t.set(t.get())
        census.cases.set(cases.get())
        return (blocks.get() * BLOCK + place.get() - first).real()
