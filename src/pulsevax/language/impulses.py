"""The ways in which papers print a pulse: `S(t+) = (1 - p)*S(t)` and `ΔS = -p*S`."""

from collections.abc import Container, Mapping

from pulsevax.language.lexer import BRACKET_DEPTH
from pulsevax.language.syntax import Assign, PulseBlock, Token, fault

_INCREMENT = "Δ"


def without_instants(tokens: list[Token], functions: Container[str]) -> tuple[list[Token], Token | None]:
    """A statement with `S(t+) = ...` made `S = ...`, and the name on its left if it had that form.

    The instant may have any name, as in `S(nT+)`. On the right, `S(nT)` and `S(nT-)` are then the value before it.
    """
    start = 0
    if tokens[0].type == "PULSE":
        start = next((i + 1 for i, token in enumerate(tokens) if token.type == "COLON"), len(tokens))
    if not (call := _call_at(tokens, start)):
        return tokens, None
    instant, side, end = call
    if side != "+" or not instant or [token.type for token in tokens[end : end + 1]] != ["EQUALS"]:
        return tokens, None
    kept, i = tokens[: start + 1], end
    while i < len(tokens):
        kept.append(name := tokens[i])
        own, side, end = _call_at(tokens, i) or ("", "", 0)
        is_value = own == instant and (side or (own != "t" and name.text not in functions))
        if is_value and side == "+":
            hint = "write it in terms of the values before the pulse, since all its actions happen at once"
            raise fault("bad-action", name, f"the value of '{name.text}' after the pulse cannot be read in it", hint)
        i = end if is_value else i + 1
    return kept, tokens[start]


def _call_at(tokens: list[Token], at: int) -> tuple[str, str, int] | None:
    """For a name with brackets: their text, any sign that ends it, as in `t+` or `t^-`, and where they end."""
    if [token.type for token in tokens[at : at + 2]] != ["NAME", "OPEN"]:
        return None
    depth = 0
    for end in range(at + 1, len(tokens)):
        if not (depth := depth + BRACKET_DEPTH.get(tokens[end].type, 0)):
            text = "".join(token.text for token in tokens[at + 2 : end])
            for side in "+-":
                for mark in (f"^({side})", f"^{{{side}}}", f"^{side}", side):
                    if text.endswith(mark):
                        return text.removesuffix(mark), side, end + 1
            return text, "", end + 1
    return None


def expand_increments(pulse: PulseBlock, kinds: Mapping[str, str]) -> None:
    """Make each `ΔS = e` in a pulse `S += e`, unless the model has declared `ΔS` as a state of its own."""
    for k, action in enumerate(pulse.actions):
        if not isinstance(action, Assign) or action.operator.text != "=" or kinds.get(action.name.text) == "state":
            continue
        if state := incremented(action.name.text):
            name = action.name._replace(text=state, start=action.name.start + 1)
            pulse.actions[k] = Assign(name, action.operator._replace(type="UPDATE", text="+="), action.value)


def incremented(name: str) -> str | None:
    """The state whose change a name such as `ΔS` stands for."""
    return name[1:] if name.startswith(_INCREMENT) and name[1:] else None
