"""How doses are counted, in words, for the reader to check."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from pulsevax.language.printing import expression_text
from pulsevax.model.algebra import mul, total
from pulsevax.model.definition import Definition
from pulsevax.model.doses import Element, Vaccination
from pulsevax.model.expr import Expr, State
from pulsevax.model.flatten import element_at, scalars

MOST_FORMULAS = 40  # for one pulse; with more strata than this, a sentence says more than a list


def dose_rules(definition: Definition, vaccinations: Sequence[Vaccination]) -> tuple[str, ...]:
    """A formula for each group that a pulse vaccinates, or one sentence where formulas would be many or long."""
    return tuple(dict.fromkeys(rule for vaccination in vaccinations for rule in _rules(definition, vaccination)))


def _rules(definition: Definition, vaccination: Vaccination) -> Iterator[str]:
    pulse = vaccination.pulse
    groups: dict[Element, list[Expr]] = defaultdict(list)
    for (name, k), guide, weight in sorted(vaccination.recipients, key=lambda own: own.element != own.guide):
        groups[guide].append(mul(weight, State(definition.elements.get(name, [name])[k])))
    if pulse.delivery or len(groups) > MOST_FORMULAS:
        named = pulse.delivery and pulse.delivery.population
        people = named[0] if named else " + ".join(dict.fromkeys(own.element[0] for own in vaccination.recipients))
        yield f"pulse '{pulse.declared_name}' gives doses to the share of {people} that it reaches"
        return
    shares = dict(zip(vaccination.shares, scalars(list(vaccination.shares.values()), definition.elements), strict=True))
    for (name, k), people_of_group in groups.items():
        yield f"pulse '{pulse.name}' gives {expression_text(mul(element_at(shares[name], k), total(people_of_group)))}"
