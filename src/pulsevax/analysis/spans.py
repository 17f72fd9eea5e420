"""The span of time to which a measure keeps, as in `total(cases, from=2027-01-01, until=2030-01-01)`."""

import math
from typing import NamedTuple

from pulsevax.errors import suggest
from pulsevax.language.standalone import resolved
from pulsevax.language.syntax import Node, fault
from pulsevax.model.algebra import apply, mul
from pulsevax.model.definition import Definition
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import ONE, TIME, Expr, Named, Param, State, walk

_ENDS = ("from", "until")
_BELOW_ANY = -1e30  # stands for an expression outside its span, where no peak is to be found


class Span(NamedTuple):
    """From one time until another. A pulse at the start is inside it, and one at the end is not."""

    start: float = 0.0
    end: float = math.inf  # which is the end of the run

    def within(self, until: float) -> tuple[float, float]:
        """Its two ends in a run that ends at `until`."""
        return self.start, min(self.end, until)

    def length(self, until: float) -> float:
        """How long it lasts in a run that ends at `until`."""
        return min(self.end, until) - self.start

    def confined(self, value: Expr, is_peak: bool) -> Expr:
        """The expression whose total, or peak, over a whole run is that of `value` over the span."""
        after = apply(">=", TIME, self.start) if self.start else ONE
        inside = mul(after, apply("<", TIME, self.end) if self.end < math.inf else ONE)
        return apply("if", inside, value, _BELOW_ANY) if is_peak else mul(inside, value)


WHOLE_RUN = Span()


def read_span(definition: Definition, call: Node) -> Span:
    """The span that the arguments of a measure give, after the first. Each end is a number or a date."""
    ends: dict[str, float] = {}
    calendar = definition.calendar
    for argument in call.args[1:]:
        if (name := argument.token.text) not in _ENDS or name in ends:
            hint = suggest(name, set(_ENDS) - ends.keys(), "write from=T, until=T, or both")
            raise fault("bad-measure", argument, f"'{name}' does not belong here", hint)
        value = resolved(definition, argument.args[0])[0]
        if any(node is TIME or isinstance(node, Param | Named | State) for node in walk([value])):
            raise fault("bad-measure", argument, "each end of a span is a fixed time", "write a number or a date")
        (ends[name],) = constants([value], {})
        if calendar and calendar.start and calendar.unit == "years" and ends[name] >= calendar.start.year:
            raise fault("ambiguous", argument, "this looks like a calendar year", "write a date, as in 2030-01-01")
    span = Span(ends.get("from", 0.0), ends.get("until", math.inf))
    if not 0 <= span.start < span.end:
        raise fault("bad-measure", call, "this span is empty, or starts before t = 0", "check 'from' and 'until'")
    if ends and call.token.text == "final":
        raise fault("bad-measure", call, "a final value has no span", "give the end of the run with --until")
    return span
