"""`pulse NAME from table(...)` or `campaign(...)`: reading the rounds for the strata that the pulse acts on."""

from collections.abc import Sequence
from dataclasses import replace

from pulsevax.language import limits
from pulsevax.language.declare import Outline
from pulsevax.language.doses import recipients
from pulsevax.language.indices import grouped
from pulsevax.language.resolve import Resolver
from pulsevax.language.rounds import Campaign, Reach, Rounds, age_index, layers, rounds_of
from pulsevax.language.stated_rounds import TimeReader, bounded, options_of, stated_rounds, text_of
from pulsevax.language.syntax import Node, PulseBlock, Transfer, fault, postorder
from pulsevax.model.definition import Index
from pulsevax.model.expr import ONE, ZERO


def campaigns_of(block: PulseBlock, outline: Outline, resolve: Resolver, time: TimeReader) -> list[Campaign]:
    """Return the meaning of `coverage` for each of the pulses that it takes to apply the rounds."""
    call, data = block.schedule.values[0], resolve.data
    options = {argument.token.text: argument.args[0] for argument in call.args if argument.kind == "keyword"}
    ends = [end for a in block.actions for end in ((a.source, a.target) if isinstance(a, Transfer) else (a.name,))]
    acted_on = {
        index for end in ends if end and end.text in outline.blocks for index in outline.blocks[end.text].indices
    }
    indices = [index for index in outline.indices.values() if index in acted_on or index.name in options]
    if "missed" in options:  # then a round is for everyone, whatever a column named like the dose history may say
        history = _dose_history(block, outline, options["missed"])
        indices = [index for index in indices if index != history]
    if call.kind == "call" and call.token.text == "campaign":
        groups = stated_rounds(options_of(call, outline.indices), resolve, time)
        reach = _reach(block, outline, resolve, options, groups, indices)
        return [Campaign(rounds, reach, data) for rounds in groups]
    for_file = tuple(own for own in call.args if own.kind != "keyword" or own.token.text != "missed")
    found = data.rounds(call._replace(args=for_file), indices)
    if len(sorted_rounds := layers(found)) > limits.SAME_DAY:
        raise limits.exceeded("too many rounds on one day", limits.SAME_DAY, "choose one country", call.place)
    groups = [rounds_of(found, layer) for layer in sorted_rounds]
    reading, reach = found.reading, _reach(block, outline, resolve, options, groups, indices)
    if reach.people and any(own.doses for own in found.rounds):
        note = f"coverage is a round's doses over {' + '.join(reach.people)}, in the strata that it is for"
        reading = replace(reading, notes=(*reading.notes, note))
    data.record(call.place, [reading])
    return [Campaign(rounds, reach, data) for rounds in groups]


def _reach(
    block: PulseBlock,
    outline: Outline,
    resolve: Resolver,
    options: dict[str, Node],
    groups: Sequence[Rounds],
    indices: Sequence[Index],
) -> Reach:
    """Return among whom the rounds are shared out, and warn of what the pulse takes no notice of."""
    place, data, first = block.name.place, resolve.data, groups[0]
    values = [action.amount if isinstance(action, Transfer) else action.value for action in block.actions]
    uses_coverage = any(node.token.text == "coverage" for value in values for node in postorder(value))
    is_table = block.schedule.values[0].kind == "file"
    if not uses_coverage:
        taken = "its dates and strata" if first.confining else "its dates"
        origin = "the table" if is_table else "the campaign"
        data.warn(place, f"this pulse never uses 'coverage', so it takes only {taken} from {origin}")
    elif "coverage" in outline.kinds and is_table:
        data.warn(place, "in this pulse 'coverage' is that of the table, not the one that is declared")
    missed = bounded(options, "missed", resolve, ONE)
    history = _dose_history(block, outline, options["missed"]) if missed else None
    named = text_of(options["population"], "population") if "population" in options else None
    gives_doses = any(doses is not ZERO for rounds in groups for doses in rounds.doses)
    if not (uses_coverage and (gives_doses or missed or named)):
        return Reach((), False, None, None)
    ages = age_index(first, indices) if first.has_ages else None
    people = recipients(block, outline, named, [*first.confining, *filter(None, (ages, history))], data)
    return Reach(people, named is not None, missed, history)


def _dose_history(block: PulseBlock, outline: Outline, option: Node) -> Index:
    """Return the one index along which the pulse moves people, as from S[a, d] to R[a, d+1]."""
    crossed = set()
    for action in block.actions:
        subscripts = []
        for end in filter(None, (action.source, action.target)) if isinstance(action, Transfer) else ():
            shape = outline.blocks[end.text].indices if end.text in outline.blocks else ()
            items = (group[0] for group in grouped(end, shape) or ())
            subscripts.append({index: own.variable or own.labels for index, own in zip(shape, items, strict=False)})
        if len(subscripts) == 2:
            crossed |= {index for index, label in subscripts[0].items() if subscripts[1].get(index, label) != label}
    if len(crossed) != 1:
        hint = "count doses in one index that starts with none, and raise it, as in 'S[d] -> R[d+1]: coverage*S[d]'"
        raise fault("bad-option", option, "to miss the same people again, the pulse must keep a dose history", hint)
    return crossed.pop()
