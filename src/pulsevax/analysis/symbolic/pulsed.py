"""Models that are linear between pulses while there is no infection.

The periodic state is a fixed point of the map over one period. With one unlagged infected state, I' = (F - V)*I, and
R0 is the integral of F over a period divided by that of V, to which each pulse adds what it removes.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import sympy as sp

from pulsevax.analysis.schedule import is_endless
from pulsevax.analysis.symbolic import signals
from pulsevax.analysis.symbolic.elimination import conservation_laws, solve
from pulsevax.analysis.symbolic.integrals import NO_INTEGRAL, antiderivative
from pulsevax.analysis.symbolic.limits import NoClosedForm
from pulsevax.analysis.symbolic.problem import SymbolicProblem, SymbolicSolution
from pulsevax.analysis.symbolic.rational import (
    Sym,
    derivative,
    shortest,
    solve_linear,
    tidy,
)
from pulsevax.analysis.symbolic.signals import ONE, ZERO
from pulsevax.language.printing import expression_text
from pulsevax.model.algebra import differentiate, div, gradients, mul, substitute, without_delays
from pulsevax.model.definition import Every
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import TIME, Apply, Expr, Number, State, is_constant, reads_past, state_names, walk
from pulsevax.model.model import flat_definition
from pulsevax.model.system import Jump, System
from pulsevax.numerics.periods import SAME_PHASE, common_period

MOST_EVENTS = 4  # in a period
MOST_HOSTS = 8  # uninfected states; with more, the formulas would be too long to read
TOO_MANY = f"more than {MOST_EVENTS} pulses fire in a period, which is too many for a formula"


class TimedPulse(NamedTuple):
    """One firing of a pulse, at the time `phase` within the period."""

    phase: Sym
    jump: Jump


def pulses_in_period(problem: SymbolicProblem, jumps: list[Jump]) -> tuple[Sym, list[TimedPulse]]:
    """The period, and the pulses within one in the order in which they fire at the present values."""
    table = problem.table
    timed = [(j, j.trigger) for j in jumps if isinstance(j.trigger, Every) and is_endless(j.trigger)]
    periods = [trigger.period for _, trigger in timed]
    if not periods:
        return ONE, []
    lengths = constants(periods, table.values)
    if not (common := common_period(tuple(lengths), MOST_EVENTS)):
        raise NoClosedForm(TOO_MANY)
    longest = periods[lengths.index(max(lengths))]
    whole = table.translate([longest])[0] * round(common / max(lengths))
    events: list[tuple[int, int, TimedPulse]] = []
    for order, ((jump, trigger), length) in enumerate(zip(timed, lengths, strict=False)):
        count = round(common / length)
        period, start = table.translate([trigger.period, trigger.start])
        if tidy(period * count - whole) != 0:
            ratio = Fraction(length / max(lengths)).limit_denominator(1000)
            same = expression_text(div(mul(ratio.numerator, longest), ratio.denominator))
            table.notes.append(f"the formulas hold while {expression_text(trigger.period)} = {same}")
        if count + len(events) > MOST_EVENTS:
            raise NoClosedForm(TOO_MANY)
        first = start - period * math.floor(table.value(start) / length + SAME_PHASE)
        for phase in (tidy(first + whole * sp.Rational(k, count)) for k in range(count)):
            events.append((round(table.value(phase) / common / SAME_PHASE / 100), order, TimedPulse(phase, jump)))
    ordered = [event for _, _, event in sorted(events, key=lambda entry: entry[:2])]
    if any(not tidy(event.phase / whole).is_Number for event in ordered):
        names = ", ".join(f"'{event.jump.name}'" for event in ordered)
        table.notes.append(f"the formulas hold while each pulse stays within the same period, in the order {names}")
    return whole, ordered


class SymbolicOrbit:
    """The uninfected states over one period, as formulas in their values just before it starts.

    The pulses cut the period into `spans`, and `starts` and `ends` hold the states at the two ends of each. `flow`
    solves the equations between pulses, and `maps` are the pulses. Hosts that are not linear between pulses raise
    `NoClosedForm`.
    """

    def __init__(self, problem: SymbolicProblem, hosts: System) -> None:
        if problem.cycles > 1:
            raise NoClosedForm(f"the infection-free state repeats only every {problem.cycles} periods")
        if len(hosts.names) > MOST_HOSTS:
            raise NoClosedForm(f"{len(hosts.names)} uninfected states with pulses are too many for a formula")
        if any(reads_past(node) or node is TIME for node in walk(problem.simplified(hosts.expressions))):
            raise NoClosedForm(
                "without infection the model still has a lag or a term in t, so its orbit has no formula"
            )
        self._problem, self._hosts = problem, hosts
        self.states = states = [problem.symbols[name] for name in hosts.names]
        self.rates = dict(zip(states, self._translate(hosts.rates), strict=True))
        self.matrix = {
            i: {j: a for j in states if (a := tidy(derivative(rate, j))) != 0} for i, rate in self.rates.items()
        }
        if any(a.has(*states) for row in self.matrix.values() for a in row.values()):
            raise NoClosedForm("even without infection the model is not linear between pulses")
        self.inflow = {i: tidy(rate).xreplace(dict.fromkeys(states, ZERO)) for i, rate in self.rates.items()}
        self.flow = signals.flow(self.matrix, self.inflow)
        self.period, self.events = pulses_in_period(problem, self._jumps())
        self.maps = [self._map(event.jump) for event in self.events]
        self._changes = [self.rates, *({i: value - i for i, value in jump.items()} for jump in self.maps)]
        phases = [ZERO, *(event.phase for event in self.events), self.period]
        self.spans = [tidy(b - a) for a, b in pairwise(phases)]
        self.starts: list[dict[Sym, Sym]] = []  # of each span
        self.ends: list[dict[Sym, Sym]] = []
        now = {i: i for i in states}
        for span, jump in zip(self.spans, [*self.maps, {}], strict=True):
            self.starts.append(now)
            now = {i: signals.at(self.flow[i], span).xreplace(now) for i in states} if span != 0 else now
            self.ends.append(now)
            now = now | {i: value.xreplace(now) for i, value in jump.items()}

    def _jumps(self) -> list[Jump]:
        """Every pulse that acts on the hosts or on the infected, in file order."""
        merged: dict[str, Jump] = {}
        for jump in (*self._problem.linear.system.jumps, *self._hosts.jumps):
            merged[jump.name] = replace(jump, values={**merged.get(jump.name, jump).values, **jump.values})
        return [merged[pulse.name] for pulse in flat_definition(self._problem.model).pulses if pulse.name in merged]

    def _translate(self, roots: list[Expr]) -> list[Sym]:
        return self._problem.table.translate(self._problem.simplified(roots))

    def _map(self, jump: Jump) -> dict[Sym, Sym]:
        """Return each host state that the pulse changes, with its value afterwards."""
        names = [name for name in jump.values if name in self._hosts.position]
        values = self._translate([jump.values[name] for name in names])
        return {self._problem.symbols[name]: tidy(value) for name, value in zip(names, values, strict=True)}

    def periodic_state(self) -> SymbolicSolution:
        """Return the fixed point of the map over one period, with the orbit in t if all pulses fire at 0."""
        problem = self._problem
        # An average that no other state reads is of no interest in itself, and has the longest formula.
        wanted = self._hosts.upstream(name for name in self._hosts.names if name in problem.model.states)
        unknowns = [problem.symbols[name] for name in self._hosts.names if name in wanted]
        totals = problem.totals(self._hosts.only(wanted), self._changes)
        equations = [*totals, *(self.ends[-1][i] - i for i in unknowns)]
        found = SymbolicSolution(state=solve(problem.table, equations, unknowns)).related(equations)
        found.period = self.period if any(self.maps) else None
        if any(self.maps) and all(span == 0 for span in self.spans[:-1]):
            with suppress(NoClosedForm):
                found.orbit = {i: self._in_time(i, found.state) for i in unknowns}
        return found

    def _in_time(self, i: Sym, state: Mapping[Sym, Sym]) -> Sym:
        """Return state `i` as a function of the time since the pulses."""
        terms = {key: c.xreplace(self.starts[-1]) for key, c in self.flow[i].items()}
        forms = {key: shortest(c, tidy(c), tidy(c.xreplace(state))) for key, c in terms.items()}
        return signals.at(forms, self._problem.time)

    def reproduction_number(self, state: Mapping[Sym, Sym]) -> Sym:
        """Return R0 for the one infected state, given the formulas for the periodic `state`."""
        problem = self._problem
        system = problem.linear.system
        (name,) = system.infected
        (slope,) = differentiate([system.rates[system.position[name]]], {State(name): Number(1)})
        (slope,) = problem.simplified([slope])
        if is_constant(*(weight for weights in gradients([slope]) for weight in weights.values())):
            delayed = [node.children[0] for node in walk([slope]) if reads_past(node)]
            if all(isinstance(operand, State) for operand in delayed):
                (slope,) = without_delays([slope])  # a delay does not change a state's mean over a period
        (rate,) = self._translate([self._without_seasons(slope)])
        if rate.has(problem.time):
            raise NoClosedForm(NO_INTEGRAL)
        new, other = problem.split(self._with_steady_sums(rate, state))
        gained, lost = self._integral(new, state), self._integral(-other, state)
        for event, before in zip(self.events, self.ends, strict=False):
            if name in event.jump.values:
                (kept,) = self._translate(differentiate([event.jump.values[name]], {State(name): Number(1)}))
                if kept.has(problem.scale):
                    raise NoClosedForm("a pulse makes new infections, so R0 is the root of an equation with no formula")
                lost -= sp.log(shortest(kept, tidy(kept)).xreplace(before or state))
        if any(symbol not in state for symbol in (gained + lost).free_symbols.intersection(self.states)):
            raise NoClosedForm(NO_INTEGRAL)
        return problem.at_disease_free_state(gained / lost, state, rearrange=False)

    def _without_seasons(self, slope: Expr) -> Expr:
        """Return the growth rate without its sines. One that enters linearly, with constant hosts, averages to zero."""
        waves = [n for n in walk([slope]) if isinstance(n, Apply) and n.op in ("sin", "cos") and not is_constant(n)]
        if not waves or any(self.maps):
            return slope
        seeds: dict[Expr, Expr] = {wave: State(f"wave {k}") for k, wave in enumerate(waves)}
        (plain,) = substitute([slope], seeds)
        slopes = [differentiate([plain], {seed: Number(1)})[0] for seed in seeds.values()]
        paces = differentiate([wave.args[0] for wave in waves], {TIME: Number(1)})
        curved = (n for n in walk([plain]) if isinstance(n, Apply) and n.op not in ("+", "-", "*", "/", "neg"))
        bent = state_names(*slopes, *curved) & state_names(*seeds.values())
        if bent or not is_constant(*paces):
            raise NoClosedForm(NO_INTEGRAL)
        return substitute([slope], dict.fromkeys(waves, Number(0)))[0]

    def _with_steady_sums(self, rate: Sym, state: Mapping[Sym, Sym]) -> Sym:
        """`rate` with each sum that is constant along the orbit, such as the population, replaced by its value."""
        if not any(self.maps):
            return rate.xreplace(state)
        steady = {part: tidy(part.xreplace(state)) for part in rate.atoms(sp.Add, sp.Symbol) if self._is_steady(part)}
        return rate.xreplace(steady)

    def _is_steady(self, x: Sym) -> bool:
        """Whether no pulse changes `x` and it obeys an equation x' = a - b*x of its own."""
        weights = {i: derivative(x, i) for i in self.states if x.has(i)}
        if not weights or any(w.has(*self.states) for w in weights.values()):
            return False
        if any(tidy(x.xreplace(jump) - x) != 0 for jump in self.maps):
            return False
        change = sp.Add(*(w * self.rates[i] for i, w in weights.items()))
        first = next(iter(weights))
        other = change - derivative(change, first) / weights[first] * x
        return all(tidy(derivative(other, i)) == 0 for i in self.states)

    def _integral(self, rate: Sym, state: Mapping[Sym, Sym]) -> Sym:
        """Return the integral of `rate` over one period of the orbit."""
        weights = {i: tidy(derivative(rate, i)) for i in self.states if rate.has(i)}
        if not any(weight.has(*self.states) for weight in weights.values()):
            with suppress(ZeroDivisionError):
                base, taken = self._balance(weights, state)
                base = tidy(base + tidy(rate).xreplace(dict.fromkeys(self.states, ZERO))) * self.period
                # Papers write the value without pulses, times the share of it that the pulses leave.
                return base * (1 + self._problem.at_disease_free_state(taken / base, state)) if base != 0 else taken
        area = antiderivative(rate, self.flow, self._problem.time)
        pieces = ((span, start) for span, start in zip(self.spans, self.starts, strict=True) if span != 0)
        return sp.Add(*(area.xreplace({self._problem.time: span}).xreplace(start) for span, start in pieces))

    def _balance(self, weights: Mapping[Sym, Sym], state: Mapping[Sym, Sym]) -> tuple[Sym, Sym]:
        """A weighted sum of the states: its level without pulses, and what the pulses add to its integral.

        Over a period, what the equations add to each state is what the pulses take from it.
        """
        symbols = self._problem.symbols
        read = self._hosts.upstream(name for name in self._hosts.names if symbols[name] in weights)
        rows = {symbols[name]: self.matrix[symbols[name]] for name in self._hosts.names if name in read}
        levels, taken = {i: -self.inflow[i] for i in rows}, {i: self._taken(i) for i in rows}
        for law in conservation_laws(self._changes, list(rows)):  # each makes one row redundant, and takes its place
            spare = min((i for i in rows if law.has(i)), key=lambda i: i in rows[i])
            rows[spare] = {i: derivative(law, i) for i in rows}
            levels[spare], taken[spare] = tidy(law.xreplace(state)), ZERO
        solutions = (solve_linear(rows, side) for side in (levels, taken))
        level, change = (sp.Add(*(weight * x[i] for i, weight in weights.items())) for x in solutions)
        return level, change

    def _taken(self, i: Sym) -> Sym:
        """Return how much the pulses of one period take from state `i`."""
        pulses = zip(self.maps, self.ends, strict=False)
        return sp.Add(*(tidy(i - jump[i]).xreplace(before) for jump, before in pulses if i in jump))


def require_one_state(system: System) -> None:
    """Raise `NoClosedForm` unless exactly one infected state takes part in transmission, with no delay."""
    named = [name for name in system.infected if system.is_declared(name)]
    moving = [e for name, e in zip(system.owners, system.expressions, strict=True) if name in system.infected]
    if len(named) > 1:
        what = f"{len(named)} infected states take part in transmission"
    elif len(system.infected) > 1 or any(reads_past(n) and state_names(n) & set(named) for n in walk(moving)):
        what = "the infection has a delay"
    else:
        return
    raise NoClosedForm(f"{what}, and with pulses or seasons R0 is then an operator's eigenvalue, which has no formula")
