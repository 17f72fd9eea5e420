"""The author's own functions, which are written out wherever they are called."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from typing import Any

from pulsevax.language import limits
from pulsevax.language.syntax import Assign, Declaration, Function, Node, Statement, Token, fault, postorder

_DEEPEST = 40  # calls within calls


def declared_names(statements: Iterable[Statement]) -> Iterator[Token]:
    """The names of the parameters, states, named quantities and functions."""
    for statement in statements:
        if isinstance(statement, Assign | Function):
            yield statement.name
        elif isinstance(statement, Declaration) and statement.keyword.text != "history":
            yield from (binding.name for binding in statement.bindings)


class Functions:
    """Writes out the calls of a model's functions, and marks its integrals.

    Each integral becomes a node of the kind `integral`, whose variable has a name that nothing else has. So neither an
    argument nor a name in a function's body is ever taken for it. `used` says whether there was anything to do.
    """

    def __init__(self, statements: list[Statement], reserved: Iterable[str]) -> None:
        self._functions: dict[str, Function] = {}
        names = list(declared_names(statements))
        self._integrates = all(name.text != "integral" for name in names)
        self._numbers, self._terms = count(), 0
        for function in (statement for statement in statements if isinstance(statement, Function)):
            name = function.name
            if name.text in (*reserved, "sum"):
                hint = f"choose another name, such as '{name.text}_0'"
                raise fault("reserved-name", name, f"'{name.text}' is built in, and cannot be declared", hint)
            if other := next((n for n in names if n.text == name.text and n is not name), None):
                message = f"'{name.text}' is also declared on line {other.line.number}"
                raise fault("duplicate", name, message, "rename the function, or write X' = ... for an equation")
            if len({argument.text for argument in function.arguments}) < len(function.arguments):
                raise fault("duplicate", name, "two arguments have the same name", "rename one of them")
            self._functions[name.text] = function
        self.used = bool(self._functions)

    def statements(self, statements: list[Statement], text: str) -> list[Statement]:
        """The other statements, with every call written out."""
        if not self.used and "integral" not in text and text.isascii():
            return statements
        return [self._within(statement) for statement in statements if not isinstance(statement, Function)]

    def _within(self, part: Any) -> Any:
        if isinstance(part, Node):
            return self.written_out(part)
        if isinstance(part, Token) or not isinstance(part, tuple | list):
            return part
        items = [self._within(item) for item in part]
        return type(part)(*items) if hasattr(part, "_fields") else type(part)(items)

    def written_out(
        self, root: Node, given: Mapping[str, Node] = {}, strata: Mapping[str, Any] = {}, calls: tuple[str, ...] = ()
    ) -> Node:
        """One expression. `given` and `strata` hold the arguments and subscripts of the innermost of the `calls`."""
        stack: list[Node] = []
        for node in postorder(root, self._is_integral):
            if self._is_integral(node):
                stack.append(self._integral(node, given, strata, calls))
                continue
            split, token = len(stack) - len(node.args), node.token
            if strata and token.strata:
                items = (
                    strata[i.first]._replace(offset=strata[i.first].offset + i.offset) if i.first in strata else i
                    for i in token.strata
                )
                token = token._replace(strata=tuple(items))
            new = node._replace(token=token, args=tuple(stack[split:]))
            if node.kind == "name" and token.text in given and not token.strata:
                new = given[token.text]
            elif node.kind == "name" and token.text in strata:
                new = new._replace(token=token._replace(text=strata[token.text].first))
            elif node.kind == "call" and token.text in given and given[token.text].kind == "name":
                new = new._replace(token=given[token.text].token)
            if new.kind in ("call", "name") and new.token.text in self._functions:
                new = self._call(new, calls)
            stack[split:] = [new]
        return stack[0]

    def _is_integral(self, node: Node) -> bool:
        return self._integrates and node.kind == "call" and node.token.text == "integral"

    def _integral(
        self, node: Node, given: Mapping[str, Node], strata: Mapping[str, Any], calls: tuple[str, ...]
    ) -> Node:
        usage = "write integral(e, s, lo, hi), as in integral(f(s)*I(t - s), s, 0, h)"
        if len(node.args) != 4 or node.token.strata or any(arg.kind == "keyword" for arg in node.args):
            raise fault("bad-arguments", node, "'integral' takes an integrand, its variable and two limits", usage)
        body, name, *ends = node.args
        if name.kind != "name" or name.token.strata:
            raise fault("bad-arguments", name, "the second argument of 'integral' is the name of its variable", usage)
        self._check_depth(node, calls)
        self.used, calls = True, (*calls, "")
        own = name._replace(kind="variable", token=name.token._replace(text=f"variable {next(self._numbers)}"))
        body = self.written_out(body, {**given, name.token.text: own}, strata, calls)
        args = (body, own, *(self.written_out(end, given, strata, calls) for end in ends))
        return node._replace(kind="integral", args=args)

    def _check_depth(self, node: Node, calls: tuple[str, ...]) -> None:
        if len(calls) >= _DEEPEST:
            raise limits.exceeded("functions and integrals lie too deep", _DEEPEST, "nest fewer of them", node.place)

    def _call(self, node: Node, calls: tuple[str, ...]) -> Node:
        name, arguments, body = self._functions[node.token.text]
        subscript = f"[{', '.join(item.labels for item in name.strata)}]" if name.strata else ""
        usage = f"write {name.text}{subscript}({', '.join(argument.text for argument in arguments)})"
        if len(node.args) != len(arguments) or any(arg.kind == "keyword" for arg in node.args):
            wanted = f"{len(arguments)} argument{'s' * (len(arguments) > 1)}"
            raise fault("bad-arguments", node, f"the function '{name.text}' takes {wanted}, without names", usage)
        if len(node.token.strata) != len(name.strata):
            raise fault("bad-index", node, f"this subscript does not fit the function '{name.text}'", usage)
        if name.text in calls:
            raise fault("cycle", node, f"the function '{name.text}' calls itself", "write it without that call")
        self._check_depth(node, calls)
        letters = [item.variable or item.first for item in name.strata]
        used = {item.first for part in postorder(body) for item in part.token.strata}
        if unused := [item for item in name.strata if not item.variable and item.first not in used]:
            hint = "define a function once for all strata, as in f[a](s) = exp(-k[a]*s)"
            raise fault("bad-index", unused[0].token, "the function's body does not use this subscript", hint)
        given = {argument.text: value for argument, value in zip(arguments, node.args, strict=True)}
        result = self.written_out(body, given, dict(zip(letters, node.token.strata, strict=True)), (*calls, name.text))
        self._terms += sum(1 for _ in postorder(result))
        if self._terms > limits.LAGGED_TERMS:
            hint = "give a name to what is used many times, as in x = f(I)"
            raise limits.exceeded("too many terms in calls of functions", limits.LAGGED_TERMS, hint, node.place)
        return result._replace(first=node.first, last=node.last)
