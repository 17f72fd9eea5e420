"""Assembling a model that has functions or integrals, of which some may become states."""

from dataclasses import replace

from pulsevax.language.assemble import ArrayDefinition, assemble
from pulsevax.language.declare import Outline
from pulsevax.language.dependence import check_expansion, order_quantities
from pulsevax.language.integral_states import IntegralStates, changed
from pulsevax.language.resolve import Resolver


def assemble_with_integrals(outline: Outline, resolver: Resolver) -> ArrayDefinition:
    """`assemble`, with a state for each integral that needs one. The resolver then knows those states."""
    states = resolver.integral_states = IntegralStates()
    draft = assemble(outline, resolver)
    resolver.integral_states = None
    definition = states.added_to(replace(draft.definition, has_calculus=True), outline.kinds)
    if states.names:
        check_expansion(definition := order_quantities(definition))
        definition = states.settled(definition, [name.text for name in outline.roles["infected"]])
        resolver.now_states(states.names)
        resolver.requirements[:] = changed(resolver.requirements, states.changes)
        definition = replace(definition, requirements=tuple(resolver.requirements))
    return draft._replace(definition=definition)
