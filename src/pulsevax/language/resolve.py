"""From expressions as typed to `Expr` nodes: names, functions, lags and kernels."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

from pulsevax.errors import InputError, Place, suggest
from pulsevax.language import limits
from pulsevax.language.data import ModelFiles
from pulsevax.language.distributions import argument_positions
from pulsevax.language.fields import (
    Axes,
    Field,
    combined,
    complete,
    count,
    operate,
    spread,
    take,
    union,
)
from pulsevax.language.indices import numeric_values
from pulsevax.language.lags import lag_terms
from pulsevax.language.scope import IndexScope
from pulsevax.language.syntax import Node, Token, fault, postorder
from pulsevax.model.arrays import Series, Stack, sizes_of
from pulsevax.model.definition import Block, Index, Requirement, stem
from pulsevax.model.distributions import DELAYS, DISTRIBUTIONS
from pulsevax.model.expr import (
    TIME,
    ZERO,
    Delayed,
    Expr,
    Family,
    Kernel,
    Lagged,
    Named,
    Number,
    Op,
    Param,
    State,
    walk,
)
from pulsevax.model.functions import FUNCTIONS

if TYPE_CHECKING:
    from pulsevax.language.integral_states import IntegralStates
    from pulsevax.language.rounds import Campaign

Kind = Literal["parameter", "state", "named quantity"]
Relation = Literal[">", ">=", "<=", "<"]
Dependence = Literal["constant", "initial", "history"]

# The names of the arguments of everything that is called as a function.
SIGNATURES: dict[str, tuple[str, ...]] = {name: function.arguments for name, function in FUNCTIONS.items()}
SIGNATURES["delayed"] = ("x", "distribution")
_BUILT_IN: dict[str, Expr] = {"t": TIME, "pi": Number(math.pi)}
RESERVED = frozenset({*SIGNATURES, *_BUILT_IN})
_LEAVES = {"parameter": Param, "state": State, "named quantity": Named}


class Restriction(NamedTuple):
    """An expression that may not depend on everything.

    It is checked once all named quantities are known. A `constant` may use parameters alone, an `initial` value also
    states, and a `history` also t.
    """

    node: Node
    allowed: Dependence
    subject: str
    code: str


class Resolver:
    """Resolves expressions, and notes the conditions that later passes and later values must meet."""

    def __init__(
        self,
        kinds: Mapping[str, Kind],
        blocks: Mapping[str, Block],
        indices: Mapping[str, Index],
        data: ModelFiles,
        constant_quantities: Collection[str] = (),
    ) -> None:
        self.kinds = kinds
        self.blocks = dict(blocks)
        self.sizes = {name: block.size for name, block in blocks.items() if block.size > 1}
        self.scope = IndexScope(indices, {name: block.indices for name, block in blocks.items()})
        self.data = data
        self.campaign: Campaign | None = None  # while the body of a pulse from a table is read
        self.reads_flows: Callable[[Node], Field | None] | None = None  # while an outcome or a measure is read
        self.requirements: list[Requirement] = []
        self.restrictions: list[Restriction] = []
        self.equalities: list[tuple[Expr, Place]] = []
        self.lagged: list[Token] = []
        self._constant_quantities = constant_quantities  # the named quantities that are known to be constant
        self._shape: Axes = ()  # what a list or a table fills
        self._arrays: dict[str, Expr] = {}
        self._elements = self._lags = 0
        # For integrals: the formula of a named quantity that reads no state, and the parameters that scale infections.
        self.meaning: Callable[[str], Expr | None] = lambda _: None
        self.scaled: Callable[[], Collection[str]] = tuple
        self.integrated: set[str] = set()  # the named quantities whose formulas integrals have written out
        self.integral_states: IntegralStates | None = None  # while an integral may add a state to the model
        self._integrals = 0  # how many enclose the node that is being read

    def __call__(self, root: Node) -> Expr:
        """The expression that a tree as typed stands for."""
        return self.field(root).expr

    def field(self, root: Node, shape: Axes = ()) -> Field:
        """A whole right side. `shape` holds the variables of the declaration that it belongs to."""
        self._shape = shape
        return complete(self._evaluate(root))

    def restricted(self, node: Node, subject: str, allowed: Dependence = "constant", shape: Axes = ()) -> Field:
        """Resolve an expression that may depend only on what `allowed` says. `subject` names it in messages."""
        self.restrictions.append(Restriction(node, allowed, subject, "bad-dependence"))
        states, self.integral_states = self.integral_states, None
        field = self.field(node, shape)
        self.integral_states = states
        return field

    def now_states(self, names: Collection[str]) -> None:
        """Read these named quantities as states from here on."""
        self.kinds = {**self.kinds, **dict.fromkeys(names, "state")}
        self._arrays.update((name, State(name)) for name in names)

    def require(self, code: str, subject: str, value: Field, relation: Relation, bound: Field, where: Node) -> None:
        """Note that `value relation bound` must hold, whatever values are later set on the model."""
        if self.campaign and any(isinstance(node, Series) for node in walk([value.expr])):
            raise fault("variable-lag", where, f"{subject} cannot depend on a campaign", "use a parameter")
        axes = union(value.axes, bound.axes)
        self.requirements.append(
            Requirement(code, subject, spread(value, axes), relation, spread(bound, axes), where.place)
        )

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Resolve another statement in the middle of this one."""
        saved = self.scope, self.campaign, self._shape, self._integrals
        self.scope, self.campaign, self._integrals = IndexScope(self.scope.indices, self.scope.shapes), None, 0
        yield
        self.scope, self.campaign, self._shape, self._integrals = saved

    def defined_name(self, name: str) -> str:
        """The name in the definition, where one with a single stratum is plain: `S[only]`."""
        return name if name in self.sizes else self.elements(name)[0]

    def elements(self, name: str) -> Sequence[str]:
        """The names of the elements of a stratified name, or else the name itself."""
        return self.blocks[name].elements if name in self.blocks else [name]

    def left_side(self, name: Token, axes: Axes) -> Field:
        """The value of a name on a left side."""
        places = self.scope.places(name, axes)
        return Field(take(self._array(name.text), self.scope.size(name.text), places), union(axes))

    def count_lags(self, lags: int) -> int:
        """Count lags that differ by stratum, which are written out one by one."""
        self._lags += lags
        if self._lags > limits.LAGS:
            raise limits.exceeded("too many lags that differ by stratum", limits.LAGS, "use one lag for many strata")
        return lags

    def declared_as(self, kind: Kind, name: Token, use: str) -> str:
        """The name, which `use` needs to be of the given kind."""
        found = self.kinds.get(name.text)
        if found == kind:
            return name.text
        declare = f"declare it with '{kind} {name.text} = ...'"
        if found:
            hint = f"name a {kind} here, or {declare} instead"
            raise fault("wrong-kind", name, f"'{name.text}' is a {found}, but {use} needs a {kind}", hint)
        hint = suggest(name.text, [other for other in self.kinds if self.kinds[other] == kind], declare)
        code = "undeclared-state" if kind == "state" else "unknown-name"
        raise fault(
            code, name, f"there is no {kind} '{name.text}'", hint if hint == declare else f"{hint} Or {declare}"
        )

    def _evaluate(self, root: Node) -> Field:
        stack: list[Field] = []
        compared: dict[int, Field] = {}  # the right side of each comparison, for the next link of its chain
        for node in postorder(root, self._reads_own_arguments):
            split = len(stack) - (0 if self._reads_own_arguments(node) else len(node.args))
            args = stack[split:]
            try:
                result = self._visit(node, args, compared)
                self._elements += count(result.axes)
                if self._elements > limits.ARRAY_TOTAL:
                    raise limits.exceeded("too many terms over all strata", limits.ARRAY_TOTAL, "use fewer strata")
            except InputError as error:
                raise error if error.place else fault(error.code, node, error.message, error.hint) from None
            stack[split:] = [result]
        return stack[0]

    def _reads_own_arguments(self, node: Node) -> bool:
        """Whether the node's arguments are not ordinary expressions, and so must not be resolved before it."""
        if node.token.type == "COMPARE":
            return bool(self.scope.variables) and node.kind == "binary" and bool(self.scope.label_test(node))
        own = ("sum", "file", "list", "integral", "flow")
        return node.kind in own or (node.kind == "call" and node.token.text not in SIGNATURES)

    def _visit(self, node: Node, args: list[Field], compared: dict[int, Field]) -> Field:
        text = node.token.text
        if self.reads_flows and (counted := self.reads_flows(node)):
            return counted
        match node.kind:
            case "flow":
                hint = "give its rate a name, and use that; or write 'outcome NAME = ...' to add it up"
                raise fault("syntax", node, "a flow is a value only in an outcome or a measure", hint)
            case "number":
                return Field(_number(node.token))
            case "name":
                return self._name(node.token)
            case "integral" | "variable":
                return self._integral(node)
            case "keyword":
                return args[0]
            case "unary":
                return args[0] if text == "+" else operate("neg" if text == "-" else "not", args[0])
            case "binary":
                left, right = args or list(self.scope.label_test(node) or ())
                if args and node.token.type == "COMPARE":
                    compared[id(node)] = right
                return self._binary(node, left, right)
            case "link":
                compared[id(node)] = args[1]
                middle = compared.get(id(node.args[0])) or self._evaluate(node.args[0].args[1])
                return operate("and", args[0], self._binary(node, middle, args[1]))
            case "kernel":
                return self._kernel(node, args)
            case "date":
                return Field(self.data.time_of(node.token))
            case "string":
                hint = 'read a file with table("name.csv"); a text can also name rows or a stratum'
                raise fault("syntax", node, "text in quotes is not a value", hint)
            case "file":
                return self.data.value(node, self._shape)
            case "list":
                return self._list(node)
        if node.kind == "sum" or (text == "sum" and self.kinds.get(text, "parameter") == "parameter"):
            return self._sum(node)
        return self._function(node, args) if text in SIGNATURES else self._past(node)

    def _binary(self, node: Node, left: Field, right: Field) -> Field:
        result = operate(cast(Op, node.token.text.replace("**", "^")), left, right)
        if node.token.text == "==":
            self.equalities.append((result.expr, node.token.place))
        return result

    def _array(self, name: str) -> Expr:
        """The expression for all the elements of a declared name."""
        if name not in self._arrays:
            block, leaf = self.blocks.get(name), _LEAVES[self.kinds[name]]
            if block and name in self.sizes and block.kind == "parameter":
                self._arrays[name] = block.fixed or Stack(tuple(map(Param, block.elements)))
            else:
                self._arrays[name] = leaf(self.defined_name(name))
        return self._arrays[name]

    def _name(self, name: Token) -> Field:
        if self.campaign and name.text == "coverage":
            return self.campaign.coverage(name, self.scope, self._array)
        if not name.strata and (axis := self.scope.variables.get(name.text)):
            if name.text not in self.kinds and name.text not in _BUILT_IN:
                return self.scope.value(name)
            if numeric_values(axis.index):
                message = f"'{name.text}' has a value of its own, and is also the variable for '{axis.index.name}'"
                raise fault("bad-index", name, message, "use another letter for the variable")
        if name.text in self.kinds:
            return self.scope.read(name, self._array(name.text))
        if name.text in _BUILT_IN:
            return self.scope.read(name, _BUILT_IN[name.text])
        if name.text == "inf" and self._integrals:
            return Field(Number(math.inf))
        if name.text in SIGNATURES:
            raise fault("bad-arguments", name, f"the function '{name.text}' has no arguments", _usage(name.text))
        raise self._unknown(name, [*self.kinds, "pi"], f"declare it, as in 'parameter {name.text} = ...'")

    def _list(self, root: Node) -> Field:
        """A nested list of values, with one level for each index of the declaration."""
        shape, self._shape = self._shape, ()
        if not shape:
            hint = "group with round brackets; a list gives the values of a stratified name, as in S[age] = [1, 2]"
            raise fault("syntax", root.token, "unexpected '['", hint)
        nodes = [root]
        for axis in shape:
            for node in nodes:
                if node.kind != "list" or len(node.args) != len(axis.positions):
                    message = f"expected a list of {len(axis.positions)}, one for each '{axis.index.name}'"
                    raise fault("bad-index", node, message, "nest one list for each index, as in [[10, 3], [2, 6]]")
            nodes = [item for node in nodes for item in node.args]
        items = []
        for node in nodes:
            items.append(complete(self._evaluate(node)))
            if items[-1].axes:
                raise fault(
                    "bad-index", node, "an item of a list is one number", "use a label in place of the variable"
                )
        self._shape = shape
        return Field(Stack(tuple(item.expr for item in items)) if len(items) > 1 else items[0].expr, union(shape))

    def _sum(self, node: Node) -> Field:
        from pulsevax.language.sums import Factor, factor_nodes, guarded, summed

        usage = "write sum(S) for all the strata of S, or sum(e for b in age); add other things with '+'"
        if len(node.args) != 1 or node.args[0].kind == "keyword" or (node.kind == "call" and node.token.strata):
            raise fault("bad-arguments", node, "'sum' takes one term", usage)
        with self.scope.sum(node) as own:
            factors = [Factor(self._evaluate(part), divides) for part, divides in factor_nodes(node.args[0])]
        if not own:
            raise fault("bad-arguments", node, "this sum has no strata to run over", usage)
        return summed(guarded(factors), tuple(own.values()), self._is_constant)

    def _integral(self, node: Node) -> Field:
        """An integral or its variable. One inside another is kept as typed, until the outermost is written out."""
        from pulsevax.language.integrals import IntegralWriter
        from pulsevax.language.integrands import Integral, Variable

        def require(code: str, message: str, value: Expr, relation: Relation) -> None:
            self.requirements.append(Requirement(code, "the integral", value, relation, ZERO, node.place, message))

        def meaning(name: str) -> Expr | None:
            if formula := self.meaning(name):
                self.integrated.add(stem(name))
            return formula

        if node.kind == "variable":
            return Field(Variable(node.token.text))
        self._integrals += 1
        whole = combined(Integral, *map(self._evaluate, node.args))
        self._integrals -= 1
        if self._integrals:
            return whole
        write, states = IntegralWriter(self.sizes, meaning, self.scaled(), require), self.integral_states
        integral = cast(Integral, whole.expr)
        value = states.value(integral, write, node.place) if states and not whole.axes else write(integral)
        single = whole.axes and sizes_of([value], self.sizes)[0] == 1
        return whole._replace(expr=value, axes=() if single else whole.axes)

    def _is_constant(self, root: Expr) -> bool:
        return not any(
            node is TIME
            or bool(self._integrals)
            or isinstance(node, State)
            or (isinstance(node, Named) and node.name not in self._constant_quantities)
            for node in walk([root])
        )

    def _unknown(self, name: Token, known: list[str], otherwise: str) -> InputError:
        from pulsevax.language.misspellings import unknown

        return unknown(name, known, otherwise, {*self.kinds, *RESERVED, "π"})

    def _function(self, node: Node, args: list[Field]) -> Field:
        name = node.token.text
        wanted, open_ended = len(SIGNATURES[name]), name in ("min", "max")
        for argument in node.args:
            if argument.kind == "keyword":
                hint = f"{_usage(name)}; to compare, use '=='"
                raise fault("bad-arguments", argument, f"'{name}' takes no named arguments", hint)
        if len(args) < wanted or (len(args) > wanted and not open_ended):
            count = f"{wanted}{' or more' if open_ended else ''} argument{'s' if wanted > 1 else ''}"
            raise fault("bad-arguments", node, f"'{name}' takes {count}, not {len(args)}", _usage(name))
        if name == "delayed":
            if node.args[1].kind != "kernel":
                hint = "write fixed(lag) for one lag, or a distribution such as gamma(shape=2, mean=5)"
                raise fault("bad-kernel", node.args[1], "the second argument of 'delayed' is a distribution", hint)
            return self._delayed(*args)
        op = cast(Op, name)
        return reduce(lambda a, b: operate(op, a, b), args) if open_ended else operate(op, *args)

    def _delayed(self, operand: Field, delay: Field) -> Field:
        """The past of a field, by a lag or a kernel that may differ by stratum."""

        axes = union(operand.axes, delay.axes)
        if delay.axes:
            self.count_lags(count(axes))
        if not isinstance(kernel := delay.expr, Kernel):
            return combined(Lagged, operand, delay)
        args = (
            spread(Field(arg, delay.axes), axes) if size > 1 else arg
            for arg, size in zip(kernel.args, sizes_of(kernel.args, self.sizes), strict=True)
        )
        spread_kernel = Field(Kernel(kernel.family, tuple(args)), axes if delay.axes else (), delay.gaps)
        return combined(Delayed, operand, spread_kernel)

    def _kernel(self, node: Node, args: list[Field]) -> Field:
        """A `Kernel`, or for `fixed` the lag itself."""
        family = node.token.text
        given = {name: (node.args[i], args[i]) for name, i in argument_positions(node, DELAYS, "bad-kernel").items()}
        if family == "fixed":
            return self.lag(given["lag"][1], [node.args[0]], node.args[0])
        for name, (where, value) in given.items():
            subject = f"'{name}' of the {family} distribution"
            self.restrictions.append(Restriction(where, "constant", subject, "variable-lag"))
            bound = given["lo"][1] if name == "hi" else Field(ZERO)
            self.require("bad-kernel", subject, value, ">=" if name == "lo" else ">", bound, where)
        standard = partial(DISTRIBUTIONS[family].standard, tuple(given))
        values = [value for _, value in given.values()]
        return combined(lambda *parts: Kernel(cast(Family, family), standard(*parts)), *values)

    def _past(self, node: Node) -> Field:
        """`x(t - lag)`, or one of the slips that look like it."""
        name = node.token
        kind = self.kinds.get(name.text)
        if any(argument.kind == "keyword" for argument in node.args) or (
            not kind and name.text in ("fixed", "uniform")
        ):
            hint = "a distribution goes inside 'delayed', as in delayed(I, gamma(shape=2, mean=5))"
            raise fault("bad-kernel", name, f"'{name.text}(...)' is not a value", hint)
        if not kind and name.text not in _BUILT_IN:
            raise self._unknown(name, [*self.kinds, *SIGNATURES], "the functions are " + ", ".join(SIGNATURES))
        if self._integrals and kind in ("state", "named quantity") and len(node.args) == 1:
            from pulsevax.language.integrands import Reading

            return combined(Reading, self._name(name), self._evaluate(node.args[0]))
        terms = lag_terms(node, kind)
        if not terms:
            return self._name(name)
        lag = self._evaluate(terms[0][1])
        for earlier, part in terms[1:]:
            lag = operate("+" if earlier else "-", lag, self._evaluate(part))
        self.lagged.append(name)
        self.require("negative-lag", "the lag", lag, ">=", Field(ZERO), node.args[0])
        if lag.axes or lag.gaps:
            return self._delayed(self._name(name), lag)
        return self.scope.read(name, Lagged(self._array(name.text), lag.expr))

    def lag(self, lag: Field, parts: list[Node], where: Node) -> Field:
        """Note that a fixed delay, typed as `parts`, must be a constant that is not negative, and return it."""
        self.restrictions += [Restriction(part, "constant", "a fixed delay", "variable-lag") for part in parts]
        self.require("negative-lag", "the lag", lag, ">=", Field(ZERO), where)
        return lag


def _number(token: Token) -> Number:
    value = float(token.text)
    if math.isinf(value):
        raise fault("bad-value", token, "this number is too large", "keep it below 1e308")
    return Number(value)


def _usage(function: str) -> str:
    return f"write {function}({', '.join(SIGNATURES[function])})"
