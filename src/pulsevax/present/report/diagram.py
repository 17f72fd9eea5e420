"""The flow diagram, as shapes for an SVG.

States stand in one column, which suits a phone and a sheet of paper whatever their number. Neighbours are joined
directly, other pairs by lanes on the left, and what enters or leaves the population is on the right. Every label has
a level stretch of its own arrow, so none can overlap; one that is too long for it goes into a numbered key.
"""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pulsevax.errors import ComputationError
from pulsevax.model.model import Model, compact_of
from pulsevax.present.report.flows import Arrow, arrows
from pulsevax.present.words import columns_of

MOST_BOXES, MOST_ARROWS = 60, 300  # a larger diagram could not be read
# Lengths, in pixels.
BOX = 140  # the width of a state's box
GAP = 44  # between two boxes that an arrow joins
PORT = 24  # between the ends of arrows on one side of a box
LANE = 12  # between the vertical stretches of arrows on the left
LOOP = 22  # how far an arrow from a box to itself stands out
LETTER = 6.8  # a generous mean width of a label's letters
# Lengths, in letters.
LONGEST_LABEL = 16  # a longer one goes into the key
LONGEST_IN_KEY = 240  # a longer one is cut short
_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_LETTERS = {
    spell(name): unicodedata.lookup(f"GREEK {case} LETTER {name.replace('lambda', 'lamda')}")
    for name in _GREEK.split()
    for spell, case in ((str.lower, "SMALL"), (str.capitalize, "CAPITAL"))
}


class StateBox(NamedTuple):
    """The box of one state, or of all strata of one name. `lines` is the description under its name."""

    x: float
    y: float
    height: float
    name: str
    lines: list[str]
    infected: bool


class DrawnArrow(NamedTuple):
    """One arrow, as an SVG path with the position and the text anchor of its label. A pulse is drawn dashed."""

    path: str
    pulse: bool
    label: str
    x: float  # of the label
    y: float
    anchor: str


@dataclass
class FlowDiagram:
    """Everything that the template needs to draw the diagram.

    `key` spells out the labels that were too long for their arrows. `inferred` says that some arrows were found by
    matching the terms of equations, and were not written as flows.
    """

    width: float = 0
    height: float = 0
    box_width: float = BOX
    boxes: list[StateBox] = field(default_factory=list)
    lines: list[DrawnArrow] = field(default_factory=list)
    key: list[str] = field(default_factory=list)
    inferred: bool = False


def diagram(model: Model) -> FlowDiagram:
    """Lay out the model's flow diagram, or raise `too-large` if it could not be read."""
    definition = compact_of(model)
    if len(definition.sizes) > MOST_BOXES or len(links := arrows(model)) > MOST_ARROWS:
        raise ComputationError("too-large", "the model has too many states or flows for a diagram that could be read")
    names = _order(list(definition.sizes), links)
    row = {name: i for i, name in enumerate(names)}
    result = FlowDiagram(inferred=bool(definition.equations))
    links.sort(key=lambda link: (row[link.source or link.target or ""], link.source is not None))
    links = [link._replace(label=_shortened(link, result.key)) for link in links]
    direct: dict[int, Arrow] = {}
    lanes: dict[Arrow, tuple[int, int]] = {}
    loops: list[list[Arrow]] = [[] for _ in names]  # between the strata of one state
    outside: list[list[Arrow]] = [[] for _ in names]
    for link in sorted(links, key=lambda link: bool(link.pulse)):
        if not (link.source and link.target):
            outside[row[link.source or link.target or ""]].append(link)
        elif link.source == link.target:
            loops[row[link.source]].append(link)
        elif row[link.target] != row[link.source] + 1 or direct.setdefault(row[link.source], link) is not link:
            lanes[link] = row[link.source], row[link.target]
    depth = _depths(lanes)
    ports = [_ports(i, lanes, depth) for i in range(len(names))]
    stub = 18 + _widest(list(lanes)) if lanes else 0
    if any(loops):
        stub = max(stub, LOOP + 12 + _widest([link for own in loops for link in own]))
    left = 4 + stub + LANE * max(depth.values(), default=0)
    reach = max(44, 18 + _widest([link for own in outside for link in own])) if any(outside) else 0
    result.width = left + BOX + max(reach, _widest(list(direct.values())) + 12 - BOX / 2) + 4
    y, heights = 4.0, dict[tuple[Arrow, bool], float]()
    for i, name in enumerate(names):
        box = _box(model, name, left, y, max(len(loops[i]) + len(ports[i]), len(outside[i])))
        result.boxes.append(box)
        levels = _levels(box, len(loops[i]) + len(ports[i]))
        heights |= dict(zip(ports[i], levels[len(loops[i]) :], strict=True))
        for link, level in zip(loops[i], levels, strict=False):
            path = f"M{left},{level - 14} h{6 - LOOP} a6,6 0 0 0 0,12 H{left - 2}"
            result.lines.append(DrawnArrow(path, bool(link.pulse), link.label, left - LOOP - 4, level - 4, "end"))
        for link, level in zip(outside[i], _levels(box, len(outside[i])), strict=True):
            near, far = left + BOX, left + BOX + reach
            path = f"M{near},{level} H{far - 1}" if link.source else f"M{far},{level} H{near + 2}"
            result.lines.append(DrawnArrow(path, bool(link.pulse), link.label, near + reach / 2, level - 6, "middle"))
        y += box.height
        if down := direct.get(i):
            path, middle = f"M{left + BOX / 2},{y} v{GAP - 2}", left + BOX / 2 + 9
            result.lines.append(DrawnArrow(path, bool(down.pulse), down.label, middle, y + GAP / 2 + 2, "start"))
        y += GAP if down else GAP / 2
    result.height = y - GAP / 2 + 4
    for link in lanes:
        start, end, x = heights[link, True], heights[link, False], left - stub - LANE * depth[link]
        turn = 6 if end > start else -6
        path = f"M{left},{start} H{x + 6} q-6,0 -6,{turn} V{end - turn} q0,{turn} 6,{turn} H{left - 2}"
        result.lines.append(DrawnArrow(path, bool(link.pulse), link.label, left - 8, start - 6, "end"))
    return result


def _order(declared: list[str], links: Sequence[Arrow]) -> list[str]:
    """The declared order, or one that follows the flows if that joins more neighbours."""
    pairs = {(link.source, link.target) for link in links if not link.pulse}
    followed: list[str] = []
    while rest := [name for name in declared if name not in followed]:
        choices = ([name for name in rest if (last, name) in pairs] for last in reversed(followed))
        onward = next(filter(None, choices), rest[:1])
        # A state that others still lead to can wait for them.
        followed.append(min(onward, key=lambda name: sum((other, name) in pairs for other in rest)))
    return max(declared, followed, key=lambda names: sum(tuple(names[i : i + 2]) in pairs for i in range(len(names))))


def _depths(lanes: dict[Arrow, tuple[int, int]]) -> dict[Arrow, int]:
    """Give each arrow on the left its lane: the nearest that is free, with short arrows choosing first."""
    taken: list[set[int]] = []
    depth = {}
    for link in sorted(lanes, key=lambda link: abs(lanes[link][0] - lanes[link][1])):
        rows = set(range(min(lanes[link]), max(lanes[link]) + 1))
        depth[link] = next((k for k, used in enumerate(taken) if not used & rows), len(taken))
        if depth[link] == len(taken):
            taken.append(set())
        taken[depth[link]] |= rows
    return depth


def _ports(i: int, lanes: dict[Arrow, tuple[int, int]], depth: dict[Arrow, int]) -> list[tuple[Arrow, bool]]:
    """The ends of arrows on the left of row `i`, each with whether it leaves that row.

    They are ordered from the top down so that nested lanes do not cross.
    """
    ends = [(link, leaves) for link, rows in lanes.items() for leaves in (True, False) if rows[not leaves] == i]

    def rank(end: tuple[Arrow, bool]) -> tuple[int, int]:
        other = lanes[end[0]][end[1]]
        return (0, depth[end[0]]) if other < i else (2, -depth[end[0]]) if other > i else (1, depth[end[0]])

    return sorted(ends, key=rank)


def _box(model: Model, name: str, x: float, y: float, ports: int) -> StateBox:
    definition = compact_of(model)
    parts = definition.elements.get(name, (name,))
    description = next(state.description for state in definition.states if state.name == parts[0])
    lines = textwrap.wrap(
        description, 20 if columns_of(description) == len(description) else 10, max_lines=2, placeholder="…"
    )
    lines += [f"{len(parts)} strata"] if len(parts) > 1 else []
    height = max(38 + 14 * len(lines), PORT * ports + 10)
    return StateBox(
        x, y, height, name if len(name) < 15 else f"{name[:8]}…{name[-5:]}", lines, parts[0] in model.infected
    )


def _levels(box: StateBox, count: int) -> list[float]:
    """The heights at which `count` arrows meet one side of a box."""
    return [box.y + box.height / 2 + PORT * (k - (count - 1) / 2) + 4 * (count > 1) for k in range(count)]


def _widest(links: Sequence[Arrow]) -> int:
    return round(LETTER * max((columns_of(link.label) for link in links), default=0))


def _shortened(link: Arrow, key: list[str]) -> str:
    """The arrow's label, with Greek letters, or its number in `key` if it is long or leads to another stratum.

    The arrows of one statement share an entry, which is added to `key` when it is first needed.
    """
    text = re.sub(r"[^\W\d_]+(?![^\W\d_]|\((?!t))", lambda word: _LETTERS.get(word[0], word[0]), link.label)
    text = text.replace("*", "·").replace(" - ", " − ")
    if columns_of(text) <= LONGEST_LABEL and not link.changes_stratum:
        return text
    ends = link.ends or f"{link.source or 'outside'} → {link.target or 'outside'}"
    text = text if len(text) <= LONGEST_IN_KEY else text[:LONGEST_IN_KEY] + "…"
    if (entry := f"{ends}{link.pulse and f' in {link.pulse}'}: {text}") not in key:
        key.append(entry)
    return f"[{key.index(entry) + 1}]"
