"""What a column of data measures: an expression, which may hold totals over each reporting interval."""

import re
from dataclasses import replace
from functools import lru_cache, partial
from typing import Literal, NamedTuple, cast

from pulsevax.errors import InputError, suggest
from pulsevax.language.standalone import resolved, typed
from pulsevax.language.syntax import Node, fault, postorder
from pulsevax.model.algebra import add, sub, substitute, total
from pulsevax.model.arrays import Stack, Take, sizes_of, stacked
from pulsevax.model.counters import Counter, change_in_pulse, definition_with_counters, ends_of, sum_over
from pulsevax.model.definition import Definition, Flow, Requirement, Stay
from pulsevax.model.expr import ONE, ZERO, Expr, Param, State, is_constant, reads_past, walk
from pulsevax.model.lowering import choose_layout
from pulsevax.model.outcomes import Ends, change_with, flowing, matches, moves_in, pulsed_flows
from pulsevax.model.packing import packed
from pulsevax.studies.fit.arrows import ends_meant

# A state's value at a row's time, its change over the row's reporting interval, or its rate of change at that time.
ReadingKind = Literal["at", "over", "slope"]
_COUNTERS = "all counters"  # the one array that holds them, where strata are loops
_END = r"[^\W\d]\w*(?:\[[^\]]*\])?"
_ARROW = re.compile(rf"({_END})?\s*(?:->|→)\s*({_END})?")


def reading(kind: ReadingKind, state: str) -> State:
    """The leaf that stands, in an observed expression, for one way of reading a state from a run."""
    return State(f"{kind}:{state}")


def parts(leaf: State) -> tuple[ReadingKind, str]:
    """The kind and the state of a `reading`."""
    kind, _, state = leaf.name.partition(":")
    return cast(ReadingKind, kind), state


class Observed(NamedTuple):
    """The observed expressions, in the order of their columns, and the model that has to be run to find them."""

    definition: Definition  # in the layout that is run, with a counter for each total
    values: tuple[Expr, ...]  # of readings, parameters and t
    incidence: tuple[bool, ...]  # whether each needs its rows' intervals


@lru_cache(maxsize=32)
def observed(definition: Definition, texts: tuple[tuple[str, str], ...]) -> Observed:
    """Read what each column measures. `texts` pairs each column's name with its expression, as the user typed it."""
    counting, values = _ObservationReader(choose_layout(definition)).read_all(texts)
    if counting.blocks and choose_layout(counting) is not counting:  # what is observed cannot be found in loops
        counting, values = _ObservationReader(definition.flat).read_all(texts)
    kinds = [{parts(node)[0] for node in walk([value]) if isinstance(node, State)} for value in values]
    return Observed(counting, values, tuple("over" in found for found in kinds))


class _ObservationReader:
    """Reads observed expressions one after another, and collects the counters that their totals need."""

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self._names: dict[tuple[Expr, tuple[Expr, ...]], str] = {}  # by rate, and gain at each pulse
        self._requirements: list[Requirement] = []

    def read_all(self, texts: tuple[tuple[str, str], ...]) -> tuple[Definition, tuple[Expr, ...]]:
        """The definition with the counters and requirements of these expressions, and the expressions themselves."""
        definition, values = self._definition, [self._read(column, text) for column, text in texts]
        counters = [Counter(name, rate, dict(enumerate(gains))) for (rate, gains), name in self._names.items()]
        if definition.blocks and len(counters) > 1:  # a column for each stratum must not lengthen the code
            places: dict[Expr, Expr] = {
                reading(kind, counter.name): Take(reading(kind, _COUNTERS), (k,))
                for k, counter in enumerate(counters)
                for kind in ("over", "slope")
            }
            values, counters = substitute(values, places), [self._as_array(counters)]
        definition = definition_with_counters(definition, counters)
        return replace(definition, requirements=(*definition.requirements, *self._requirements)), tuple(values)

    def _as_array(self, counters: list[Counter]) -> Counter:
        def array(numbers: list[Expr]) -> Expr:
            return packed(self._definition.expand_all(numbers), self._definition.sizes)

        pulses = range(len(self._definition.pulses))
        gains = {k: array([counter.gains.get(k, ZERO) for counter in counters]) for k in pulses}
        return Counter(_COUNTERS, array([counter.rate for counter in counters]), gains, len(counters))

    def _read(self, column: str, text: str) -> Expr:
        """The expression in terms of readings, parameters and t."""
        totals: dict[str, Expr] = {}

        def flow(match: re.Match[str]) -> str:
            totals[name := f"flow_{len(totals)}_"] = self._between(match[1], match[2])
            return name

        root = typed(_ARROW.sub(flow, text), f"the expression for {column}")
        new: dict[int, Node] = {}
        calls = [node for node in postorder(root) if node.kind == "call" and node.token.text == "total"]
        within = {id(inner) for call in calls for inner in postorder(call)}
        outcomes = {outcome.name for outcome in self._definition.outcomes}
        for node in postorder(root):
            new[id(node)] = here = node._replace(args=tuple(new[id(arg)] for arg in node.args))
            if node.kind == "call" and node.token.text == "total":
                new[id(node)] = self._total(here, totals)
            elif node.kind == "name" and node.token.text in outcomes and id(node) not in within:
                new[id(node)] = self._total(here._replace(args=(here,)), totals)
        value = self._resolve(new[id(root)], totals)
        leaves: dict[Expr, Expr] = {Param(name): amount for name, amount in totals.items()}
        for leaf in walk([value], reads_past):
            if isinstance(leaf, State):
                leaves[leaf] = reading("at", leaf.name)
            elif reads_past(leaf):  # the engine writes out states only, so the past is read as a counter's slope
                if any(inner in leaves for inner in walk([leaf]) if isinstance(inner, Param)):
                    raise fault("bad-observation", root, "a total cannot be delayed", "write total(delayed(...))")
                (size,) = sizes_of([leaf], self._definition.sizes)
                slopes = [reading("slope", self._counter(sum_over(leaf, [k], size))) for k in range(size)]
                leaves[leaf] = Stack(tuple(slopes)) if size > 1 else slopes[0]
        return substitute([value], leaves, reads_past)[0]

    def _total(self, call: Node, totals: dict[str, Expr]) -> Node:
        """A name to stand in the place of a call of `total`. What it stands for is entered in `totals`."""
        if len(call.args) != 1 or call.args[0].kind == "keyword":
            hint = "write total(onset) for a named rate, or total(S -> I) for a flow"
            raise fault("bad-observation", call, "'total' takes one expression", hint)
        (inner,) = call.args
        if inner.kind == "name" and inner.token.text in totals and inner.token.text.startswith("flow"):
            return inner
        if any(node.kind == "name" and node.token.text in totals for node in postorder(inner)):
            hint = "put factors outside, as in rho*total(S -> I)"
            raise fault("bad-observation", call, "a total holds another, or a flow among other terms", hint)
        totals[name := f"total {len(totals)}"] = self._accrued(self._resolve(inner, {}, counting=True), call)
        return call._replace(kind="name", token=call.token._replace(text=name, strata=()), args=())

    def _accrued(self, value: Expr, where: Node) -> Expr:
        """The total of a rate over an interval, with those whom pulses and stays move if it is an outcome's."""
        definition, moves = self._definition, moves_in(value)
        gains = tuple(
            change_with(
                value, {node: definition.expand(flowing(definition, own, ends)) for node, ends in moves.items()}
            )
            for own in (pulsed_flows(definition) if moves else ())
        )
        (rate,) = substitute([value], dict.fromkeys(moves, ZERO))
        counted = reading("over", self._counter(rate, gains)) if {rate, *gains} != {ZERO} else ZERO
        ended = {node: stacked([self._ended(pair) for pair in ends]) for node, ends in moves.items()}
        if not is_constant(change_with(value, {node: ONE for node, amount in ended.items() if amount is not ZERO})):
            message = "a fit can count those whose stay ends only with constant weights"
            raise fault("bad-observation", where, message, "put the weight outside, as in cfr*total(E -> I)")
        return add(counted, change_with(value, ended))

    def _resolve(self, node: Node, totals: dict[str, Expr], counting: bool = False) -> Expr:
        value, requirements = resolved(self._definition, node, totals, counting)
        self._requirements += requirements
        return self._definition.expand(value)

    def _counter(self, rate: Expr, gains: tuple[Expr, ...] = ()) -> str:
        """The name of the counter that has this rate and these gains at the pulses. Equal totals share one."""
        return self._names.setdefault((rate, gains), f"counter {len(self._names)}")

    def _between(self, source: str | None, target: str | None) -> Expr:
        """Everyone who moves this way in an interval: by flows, in pulses and at the end of a stay."""
        definition = self._definition
        pulsed = pulsed_flows(definition)
        moves: list[Flow | Stay] = [*definition.flows, *definition.stays, *(flow for own in pulsed for flow in own)]
        if not (wanted := ends_meant(definition, moves, source, target)):
            known = [_arrow(*pair) for move in moves for pair in ends_of(definition, move)]
            hint = "the model is written with equations: name the rate, as in onset = beta*S*I, and use total(onset)"
            hint = suggest(_arrow(source, target), dict.fromkeys(known)) if known else hint
            raise InputError("unknown-name", f"the model has no flow {_arrow(source, target)}", hint)
        rate, *gains = (
            total(flowing(definition, flows, [ends]) for ends in wanted) for flows in (definition.flows, *pulsed)
        )
        flowed: Expr = reading("over", self._counter(rate, tuple(gains))) if {rate, *gains} != {ZERO} else ZERO
        return add(flowed, total(map(self._ended, wanted)))

    def _ended(self, wanted: Ends) -> Expr:
        """Those who go between these ends within an interval because a stay is over."""
        definition, found = self._definition, []
        for stay in definition.stays:
            ends = ends_of(definition, stay)
            found.append(self._leavers(stay.source, {ends[k][0] for k, _ in matches(definition, stay, [wanted])}))
        return total(found)

    def _leavers(self, state: str, strata: set[str | None], downstream: frozenset[str | None] = frozenset()) -> Expr:
        """Those whose stay in these strata of a state ends within an interval.

        They are whatever the state's other gains and losses do not account for.
        """
        if not strata:
            return ZERO
        if again := strata & downstream:
            message = f"people return to {min(map(str, again))} by stays alone, and cannot be counted"
            raise InputError("bad-observation", message, "write one of these stays as a flow")
        definition = self._definition
        elements = definition.elements.get(state, (state,))
        within = partial(sum_over, places=[k for k, name in enumerate(elements) if name in strata], size=len(elements))
        gains = tuple(within(change_in_pulse(definition, pulse, state)) for pulse in definition.pulses)
        leavers = reading("over", self._counter(within(definition.rates[state]), gains))
        found = sub(leavers, within(reading("over", state)))
        for stay in definition.stays:
            if stay.target == state:
                feeders = {source for source, target in ends_of(definition, stay) if target in strata}
                found = add(found, self._leavers(stay.source, feeders, downstream | strata))
        return found


def _arrow(source: str | None, target: str | None) -> str:
    return f"{source or ''} -> {target or ''}".strip()
