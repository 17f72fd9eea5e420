"""The lengths of stays: drawn for one person, or tabulated for a crowd."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from pulsevax.engine.functions import exp, floor, log, power
from pulsevax.engine.staged import Mask, Real
from pulsevax.engine.stochastic.draws import RandomStream
from pulsevax.engine.stochastic.process import Process
from pulsevax.engine.stochastic.workspace import Workspace
from pulsevax.model.evaluate import constants
from pulsevax.model.expr import ZERO, Expr, Kernel
from pulsevax.numerics.arrays import Floats

BINS = 256  # of age in a table, and of leaving time in a calendar; a power of two, since it indexes a ring
# Bins in a mean stay. The half centres a fixed stay in its bin. A broad and smooth density needs fewer, and with them
# its variance is still right within 0.6%.
FINE, COARSE = 32.5, 12.5
# A stay outside the infection, such as immunity, may outlast a whole epidemic. If it is also nearly fixed, so that
# under NARROW_REST of people outstay its mean by a fifth, it repeats the course of that epidemic, and needs finer bins.
FINEST, NARROW_REST = 160.5, 1e-3
SMOOTH_SHAPES = (2, 4)  # of the gamma densities that count as such
TAIL, TAIL_STEP = 80, 0.5  # ages beyond the bins are tabulated at these steps in the logarithm of survival
# The parts of a table: the width of a bin; the mean; the last edge of a bin that everybody reaches; the survival at
# each edge, and its integral; for each of BINS equal shares, the last edge that more than that share reach; the tail.
WIDTH, MEAN, EARLIEST, SURVIVAL, INTEGRAL, GUIDE, AGES, TABLE = (
    0,
    1,
    2,
    3,
    3 + BINS,
    3 + 2 * BINS,
    3 + 3 * BINS,
    3 + 3 * BINS + TAIL,
)
INSTANT = 1e-4  # of a bin: entries that are spread over less count as simultaneous


def _family(duration: Expr) -> str:
    return str(duration.family) if isinstance(duration, Kernel) else "fixed"


def _arguments(duration: Expr) -> tuple[Expr, ...]:
    return duration.args if isinstance(duration, Kernel) else (duration, ZERO)


class Durations:
    """Writes the code that tells how long stays last. Each method takes the number `s` of a stay.

    Only a leaping run has the tables, which all but `draw`, `is_fixed` and `stretch` need.
    """

    def __init__(self, workspace: Workspace, process: Process, draws: RandomStream, leaping: bool) -> None:
        self._workspace, self._code, self._draws = workspace, workspace.code, draws
        durations = [stay.duration for stay in process.stays]
        self._families = sorted(set(map(_family, durations)))
        self._family = workspace.table([self._families.index(_family(duration)) for duration in durations])
        self._fixed = workspace.table([_family(duration) == "fixed" for duration in durations])
        self._arguments = workspace.constants([argument for duration in durations for argument in _arguments(duration)])
        self.draw = workspace.routine(self._write_draw, Real)
        if leaping:
            distinct = {duration: k for k, duration in enumerate(dict.fromkeys(durations))}
            infected = set(process.infected)
            brief = {stay.duration for stay in process.stays if stay.source in infected}
            self._tables = workspace.supplied(TABLE * len(distinct), partial(_tables, list(distinct), brief))
            self._table_of = workspace.table([TABLE * distinct[duration] for duration in durations])

    def _write_draw(self, s: Real) -> Real:
        """Draw the length of one person's stay."""
        a, b, draws = self._arguments[2 * s], self._arguments[2 * s + 1], self._draws
        duration = self._workspace.local(a)
        for k, family in enumerate(self._families):
            with self._code.when(self._family[s].equals(k)):
                if family == "gamma":
                    duration.set(draws.gamma(a) * b / a)
                elif family == "uniform":
                    duration.set(a + (b - a) * draws.uniform())
                elif family == "weibull":
                    duration.set(b * power(draws.exponential(), 1 / a))
                elif family == "lognormal":
                    variance = log(1 + b * b / (a * a))
                    duration.set(a * exp(variance.intrinsic("sqrt") * draws.normal() - 0.5 * variance))
        return duration.get()

    def is_fixed(self, s: Real) -> Mask:
        return self._fixed.holds(s)

    def stretch(self, s: Real, to: Real) -> Real:
        """The factor on what is left of a stay after a move. Only gammas of one shape may differ, in their mean."""
        ours, theirs = self._arguments[2 * s + 1], self._arguments[2 * to + 1]
        return ours.equals(theirs).choose(1, theirs / ours)

    def entry(self, s: Real, part: int, k: Real | None = None) -> Real:
        """Entry k of a part of the stay's table."""
        place = self._table_of[s] + part
        return self._tables[place if k is None else place + k.whole()]

    def _between(self, s: Real, part: int, count: int, place: Real) -> tuple[Real, Real, Real, Real]:
        """For interpolation: the entry before `place`, how far past it that is, its value, and the rise to the next."""
        place = place.max(0).min(count - 1)
        k = floor(place).min(count - 2)
        return k, place - k, (here := self.entry(s, part, k)), self.entry(s, part + 1, k) - here

    def survival(self, s: Real, age: Real, span: Real) -> Real:
        """The share who remain at `age` of those who entered evenly between the ages 0 and `span`, all in bins."""

        def at(age: Real) -> tuple[Real, Real]:
            k, past, here, rise = self._between(s, SURVIVAL, BINS, age)
            value = here + past * rise
            return value, self.entry(s, INTEGRAL, k) + past * (here + 0.5 * past * rise) + (age - k - past) * value

        (value, integral), (_, earlier) = at(age), at(age - span)
        return (span < INSTANT).choose(value, (integral - earlier) / span)

    def draw_in_tail(self, s: Real) -> Real:
        """The length of a stay that outlasts the bins."""
        _, past, here, rise = self._between(s, AGES, TAIL, self._draws.exponential() / TAIL_STEP)
        return here + past * rise

    def draw_from_table(self, s: Real) -> Real:
        """As `draw`, to the accuracy of the table, and several times quicker."""
        workspace, code, share = self._workspace, self._code, self._draws.uniform()
        duration, k = workspace.local(self._arguments[2 * s]), workspace.local(self.entry(s, GUIDE, share * BINS))
        with code.when(~self.is_fixed(s)):
            with code.when(beyond := share <= self.entry(s, SURVIVAL + BINS - 1)):
                duration.set(self.draw_in_tail(s))
            with code.when(~beyond):
                with code.loop() as loop:
                    loop.leave_if(~(self.entry(s, SURVIVAL + 1, k.get()) >= share))
                    k.add(1)
                here, following = (self.entry(s, SURVIVAL + step, k.get()) for step in (0, 1))
                duration.set((k.get() + (here - share) / (here - following)) * self.entry(s, WIDTH))
        return duration.get()


def _tables(durations: list[Expr], brief: set[Expr], values: Mapping[Expr, float]) -> Floats:
    """The tables of these stays. The `brief` ones are stages of the infection, so little changes within their bins."""
    tables = []
    for duration in durations:
        family, (a, b) = _family(duration), constants(_arguments(duration), values)
        smooth = family == "gamma" and SMOOTH_SHAPES[0] <= a <= SMOOTH_SHAPES[1]
        table = _table(family, a, b, COARSE if smooth else FINE)
        narrow = table[SURVIVAL + round(1.2 * FINE)] < NARROW_REST and not smooth
        tables.append(_table(family, a, b, FINEST) if narrow and duration not in brief else table)
    return np.concatenate(tables)


def _table(family: str, a: float, b: float, bins: float) -> Floats:
    """The table of a stay with these arguments, and so many bins in its mean."""
    mean = {"gamma": b, "uniform": (a + b) / 2}.get(family, a)
    if family not in ("fixed", "uniform"):
        from scipy import special

        mean = b * special.gamma(1 + 1 / a) if family == "weibull" else mean
    width = mean / bins
    ages, rarer, tail = np.arange(BINS) * width, np.exp(-TAIL_STEP * np.arange(TAIL)), np.zeros(TAIL)
    with np.errstate(all="ignore"):
        if family == "gamma":
            survival = special.gammaincc(a, ages * a / b)
            tail = special.gammainccinv(a, survival[-1] * rarer) * b / a
        elif family == "weibull":
            survival = np.exp(-((ages / b) ** a))
            tail = b * (-np.log(survival[-1] * rarer)) ** (1 / a)
        elif family == "lognormal":
            sigma = math.sqrt(math.log1p((b / a) ** 2))
            survival = special.ndtr(-np.log(ages / a) / sigma - sigma / 2)
            tail = a * np.exp(-sigma * (special.ndtri(survival[-1] * rarer) + sigma / 2))
        else:
            survival = ((b - ages) / (b - a)).clip(0, 1) if family == "uniform" else (ages < a) * 1.0
    survival = np.append(1.0, np.nan_to_num(survival[1:]))
    integral = np.cumsum(survival) - (survival + 1) / 2
    guide = np.searchsorted(-survival, -np.arange(1, BINS + 1) / BINS, side="right") - 1
    tail = np.where(np.isfinite(tail), tail, ages[-1])
    return np.concatenate([[width, mean, guide[-1]], survival, integral, guide, tail])
