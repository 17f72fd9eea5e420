"""The objective and the constraints: formulas of parameters, measures and counts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from pulsevax.analysis.measures import OUTCOMES, THRESHOLDS, Measure, is_effective_R, parse_measure
from pulsevax.analysis.spans import WHOLE_RUN
from pulsevax.language.printing import expression_text
from pulsevax.language.standalone import resolved, typed
from pulsevax.language.syntax import Node, fault, postorder
from pulsevax.model.campaigns import drivers, susceptibles
from pulsevax.model.definition import Definition, stem
from pulsevax.model.expr import Apply, Expr, Number, Param, is_constant, state_names, walk
from pulsevax.model.flatten import scalars
from pulsevax.model.lowering import choose_layout
from pulsevax.model.model import Model, compact_of
from pulsevax.studies.plan.counts import COUNTS

ELIMINATION = "R0 <= 1"


def unknown(name: str) -> Param:
    """The parameter that stands for a measure or a count in a formula. No model can declare its name."""
    return Param(f"found {name}")


@dataclass(frozen=True)
class Constraint:
    """A comparison that a plan must satisfy. Its sides are formulas of parameters and of `unknown` values."""

    text: str
    left: Expr
    relation: str
    right: Expr


class Goal:
    """What a plan is to minimise, and the constraints that it must meet, read from the user's text.

    `measures` and `counts` list what has to be found for a plan before these formulas can be evaluated.
    """

    def __init__(self, model: Model, minimize: str, subject_to: object) -> None:
        self._model, self._definition = model, choose_layout(compact_of(model))
        self.measures: dict[str, Measure] = {}
        self.counts: list[str] = []
        self.objective = self._formula(root := typed(minimize, "the objective"))
        self.text = minimize.strip()
        if _is_comparison(self.objective):
            raise fault("bad-objective", root, "the objective is a condition", "give conditions with --subject-to")
        listed = isinstance(subject_to, Iterable) and not isinstance(subject_to, str | bytes)
        texts = () if subject_to is None else subject_to if listed else [subject_to]
        self.constraints = [found for text in texts for found in self._constraints(text)]  # type: ignore[attr-defined]

    def require_elimination(self) -> None:
        """Add the constraint that applies when the user gives none."""
        self.constraints += self._constraints(ELIMINATION)

    @property
    def limit_on_R0(self) -> float | None:
        """The number that R0 must stay on one side of, if the formulas use R0 in no other way."""
        R0, limits = unknown("R0"), set[Expr]()
        for constraint in self.constraints:
            if self.reads("R0", *(sides := {constraint.left, constraint.right})):
                limits |= sides - {R0} if R0 in sides and constraint.relation != "==" else {R0}
        limit = limits.pop() if len(limits) == 1 and not self.reads("R0", self.objective) else None
        return limit.value if isinstance(limit, Number) and limit.value > 0 else None

    @property
    def is_for_a_stretch(self) -> bool:
        """Whether it asks about the effective R or a span of time, and not about the long run that R0 describes."""
        measures = self.measures.values()
        return all(m.needs_run for m in measures) and any(m.follows_R or m.span != WHOLE_RUN for m in measures)

    def reads(self, name: str, *roots: Expr) -> bool:
        """Whether any of the formulas uses the measure or count of this name."""
        return unknown(name) in walk(roots)

    def involves_infection(self, *roots: Expr) -> bool:
        """Whether any of the formulas uses the threshold, or a measure of states that hold or count infections."""
        used = (measure for text, measure in self.measures.items() if self.reads(text, *roots))
        return any(m.value is None or m.follows_R or state_names(m.value) & self._infection for m in used)

    def spelled(self, root: Expr) -> str:
        """A formula as the user would type it."""
        return expression_text(root).replace(unknown("").name, "")

    @cached_property
    def _infection(self) -> set[str]:
        """The infected states, and those that count or collect them."""
        definition = self._definition
        infected, exposed = set(definition.infected), susceptibles(definition)
        fed = {name for name, rate in definition.rates.items() if drivers(definition.expand(rate)).raising & infected}
        return infected | (fed - exposed)

    def _constraints(self, text: str) -> Iterator[Constraint]:
        """The comparisons in one constraint's text, which may join several with `and`."""
        root = typed(text, "the constraint")
        parts, found = [self._formula(root)], []
        while parts:
            part = parts.pop()
            if isinstance(part, Apply) and part.op == "and":
                parts += reversed(part.args)
            elif isinstance(part, Apply) and _is_comparison(part):
                found.append(part)
            else:
                hint = "compare two formulas with <=, <, >=, > or ==, as in R0 <= 0.9"
                raise fault("bad-constraint", root, f"'{text.strip():.60}' is not a constraint", hint)
        for part in found:
            yield Constraint(self.spelled(part) if found[1:] else text.strip(), part.args[0], part.op, part.args[1])

    def _formula(self, root: Node) -> Expr:
        """Resolve a formula, with an `unknown` for each measure and count in it. It may not change with time."""
        names: list[str] = []
        done: list[Node] = []
        measures = (node for node in postorder(root) if node.kind == "call" and node.token.text in OUTCOMES)
        within = {id(inner) for node in measures for argument in node.args for inner in postorder(argument)}
        for node in postorder(root):
            split = len(done) - len(node.args)
            if id(node) not in within and (name := self._unknown(node)):
                names.append(unknown(name).name)
                done[split:] = [node._replace(kind="name", token=node.token._replace(text=names[-1]), args=())]
            else:
                done[split:] = [node._replace(args=tuple(done[split:]))]
        offered = [name for name in (*THRESHOLDS, *COUNTS) if name not in _declared(self._definition)]
        value = self._definition.expand(resolved(self._definition, done[0], [*names, *offered])[0])
        if not is_constant(value):
            name = min(state_names(value), default="t")
            hint = f"write final({name}), mean({name}), total({name}) or peak({name}), or use 'doses'"
            raise fault("bad-dependence", root, f"this depends on {name}, which changes with time", hint)
        return scalars([value], {})[0][0]

    def _unknown(self, node: Node) -> str | None:
        """The measure or count that the node is, if it is one."""
        name = node.token.text
        whole_measures = (*THRESHOLDS, *(outcome.name for outcome in self._definition.outcomes))
        if (node.kind == "name" and name in whole_measures) or (node.kind == "call" and name in OUTCOMES):
            text = node.first.line.source[node.token.start : node.last.end if node.args else node.token.end]
            while text.count(")") > text.count("("):  # a node's place takes in the brackets round it
                text = text.rpartition(")")[0].rstrip()
            self.measures[text] = parse_measure(self._model, text)
            return text
        if is_effective_R(self._definition, node):
            hint = f"write peak({name}) for its highest value, or peak({name}, from=T, until=T) over a span of time"
            raise fault("bad-dependence", node, f"{name} changes with time", hint)
        if node.kind == "name" and name in COUNTS and name not in _declared(self._definition):
            self.counts.append(name)
            return name
        return None


def _declared(definition: Definition) -> set[str]:
    return {stem(p.name) for p in definition.parameters} | {stem(q.name) for q in definition.quantities}


def _is_comparison(root: Expr) -> bool:
    return isinstance(root, Apply) and root.op in ("<", "<=", ">", ">=", "==")
