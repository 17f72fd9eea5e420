"""Following one branch of solutions along a parameter, round folds, by pseudo-arclength continuation (Keller 1977)."""

import math
from collections.abc import Callable, Iterator

from pulsevax.analysis.dynamics.branch_point import AnyPoint, BranchPoint
from pulsevax.numerics.cancellation import check_cancelled

LONGEST_STEP, SHORTEST_STEP = 0.04, 1e-7  # as shares of the range
END_MARGIN = 1e-5  # of the range: a branch ends this near an end of it, where the model may not be valid
SHARP_TURN = 0.93  # a step is shortened if the cosine between its tangents is lower, lest it jump to another branch
CORNER = 1e-4  # a step this short may turn as sharply as it likes, so that a branch can pass a corner
STRAIGHT = 0.99  # the step is doubled if that cosine is higher, unless a longer one has just been refused
# Steps shorten no further for a mode that nears the border, or they would never cross it.
SHORTEST_WATCHING_STEP = LONGEST_STEP / 40


class Stalled(Exception):
    """No step, however short, could be taken."""


def _steps_to_change(here: BranchPoint, there: BranchPoint) -> float:
    """How many more such steps would bring a mode to the border of stability, at its present pace."""
    before, now = here.spectrum.rates.real, there.spectrum.rates.real
    rank = int((now > 0).sum())
    pairs = [(before[k], now[k]) for k in (rank - 1, rank) if 0 <= k < min(len(before), len(now))]
    nearing = [(a, b) for a, b in pairs if math.inf > abs(a) > abs(b) > there.spectrum.margin and (a > 0) == (b > 0)]
    return min((float(b / (a - b)) for a, b in nearing), default=math.inf)


def _hides_changes(here: BranchPoint, there: BranchPoint) -> bool:
    """Whether multipliers have passed both 1 and -1 in one step, which may leave the number that grow as it was."""

    def beyond(point: BranchPoint) -> tuple[int, int]:
        found = point.spectrum
        angles = [abs(rate.imag) * found.period for rate in found.rates.tolist() if rate.real > found.margin]
        return sum(angle < math.pi / 2 for angle in angles), sum(angle >= math.pi / 2 for angle in angles)

    return all((a - b) % 2 for a, b in zip(beyond(here), beyond(there), strict=True))


def follow_branch(
    start: AnyPoint,
    step: float = LONGEST_STEP / 4,
    watch_stability: bool = False,
    overshoots: Callable[[AnyPoint, AnyPoint], bool] = lambda here, there: False,
) -> Iterator[tuple[AnyPoint, float]]:
    """Yield each next point of a branch, with its distance from the one before, up to an end of the range.

    With `watch_stability`, steps shorten as a mode nears the border of stability, so as not to stride over a brief
    crossing; one that is brief enough can still be missed. They also shorten if the caller says that one `overshoots`.
    It raises `Stalled` if no step can be taken, and never ends
    on a closed branch, so the caller must.
    """
    here, family, count, refused = start, start.family, 0, False
    while True:
        check_cancelled()
        pace = here.pace
        room = (family.hi - here.parameter if pace > 0 else here.parameter - family.lo) / (abs(pace) + 1e-300)
        if room * abs(pace) < END_MARGIN * family.span:
            return
        distance = min(step, room * (0.999 if room > 1e-3 else 0.9))
        there = here.ahead(distance, stepping=True, tidy=count % 3 == 2)
        bend = here.turn(there) if there else -1
        if there is None or (bend < SHARP_TURN and distance > CORNER) or not family.lo <= there.parameter <= family.hi:
            if (step := distance / 3) < SHORTEST_STEP:
                raise Stalled
            refused = True
            continue
        if (
            watch_stability
            and distance > 100 * SHORTEST_STEP
            and (_hides_changes(here, there) or overshoots(here, there))
        ):
            step = distance / 3
            continue
        yield there, distance
        step, refused = min(LONGEST_STEP, step * (2 if bend > STRAIGHT and not refused else 1)), False
        if watch_stability:
            step = min(step, max(1.5 * distance * _steps_to_change(here, there), SHORTEST_WATCHING_STEP))
        here, count = there, count + 1
