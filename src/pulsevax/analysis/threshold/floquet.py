"""R0 and the growth rate of one group of infected states on a known infection-free solution.

Both are roots of the logarithm of the spectral radius of the monodromy operator: R0 in the scale of new infections,
and the growth rate in a shift of the exponent. On functions of the form exp(shift * t) times a periodic one, a lag is a
shift modulo the period and a kernel is a circular convolution, so one period is enough however long the lag.

Arnoldi's method on the next-generation operator would be the obvious way to R0. But when generations are short beside
the period that operator has no spectral gap, and one eigenproblem over the whole period loses whatever lies below the
rounding of the peak. Solving element after element keeps each value's relative accuracy through troughs of any depth.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.collocation import Operators
from pulsevax.analysis.periodic.cycle import Cycle
from pulsevax.analysis.periodic.equations import Jacobian
from pulsevax.analysis.periodic.mesh import MOST_ECHOES, MOST_ELEMENTS, NARROWEST, Mesh
from pulsevax.analysis.periodic.monodromy import MonodromyOperator, dominant_eigenpair
from pulsevax.analysis.periodic.narrow import cut_for_features
from pulsevax.analysis.periodic.stay_operators import Contribution
from pulsevax.analysis.runs import Values
from pulsevax.analysis.schedule import Schedule
from pulsevax.analysis.threshold.incidence import SCALE
from pulsevax.analysis.threshold.run_checks import not_smooth
from pulsevax.analysis.variable_lags import PeriodicLag
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import Delayed, Lagged, State, state_names
from pulsevax.model.variable_lags import variable_lags
from pulsevax.numerics.arrays import Floats
from pulsevax.numerics.periods import SAME_PHASE
from pulsevax.numerics.roots import rising_root

NEUTRAL = 1e-7  # of the fastest rate; a double root at zero is found no better than this
FAINTEST, STRONGEST = 1e-10, 1e60  # new infections, against the other rates; beyond them R0 is infinite or zero
STRONGEST_SIGNED = 1e6  # the same where their terms have both signs, since a huge scale would only magnify rounding
MOST_LOCAL_STATES = 12  # with more, eigenvalues at every point of the mesh cost more than the elements that they save
KINK_WEIGHT = 100  # an element that holds a kink is refined as though it were so much rougher
LAYER = 5.0  # a layer's first element spans this times the degree, over the tolerance's e-folds, in e-folds of decay
GRADING = 3.0  # each later element of a layer ends so many times further from the event
MOST_EFOLDS = 40  # in one period with a delay; growth or decline beyond that needs a very fine mesh
NEARER_EFOLDS = 8  # in a period: few enough for a coarse mesh, and more than averaging usually gets wrong


class FloquetProblem:
    """The linear equations of one group, `block`, with their coefficients taken on the infection-free cycle `around`.

    The mesh starts as that of the cycle, and is refined whenever a solution on it is rougher than `tolerance`.
    """

    def __init__(self, block: Jacobian, around: Cycle, values: Values, schedule: Schedule, tolerance: float) -> None:
        self._block, self._around, self._values, self._tolerance = block, around, values, tolerance
        self._schedule = schedule
        self._kink_error = (
            0.0  # the error of elements that hold a propagated kink, which a higher degree barely changes
        )
        self.first_mesh = cut_for_features(around, values, final=True) or around.mesh
        self._use(self.first_mesh)
        self.lags_on_states = self._follow_lags_on_states()
        full, rest = self._coefficients(1), self._coefficients(0)
        if not np.isfinite(full).all():
            raise not_smooth()
        self._means = self._mean(rest), self._mean(full - rest)
        own = np.array([e.row == e.column and isinstance(e.leaf, State) for e in block.entries], dtype=bool)
        self._stays = [entry.leaf for entry in block.entries if isinstance(entry.leaf, Contribution)]
        self._fastest_rate = self._fastest_transition() or float(np.abs(self._means[1]).max(initial=0)) or 1.0
        self._cooperative = bool((full[~own] >= 0).all() and (rest[~own] >= 0).all())
        self._infects = bool((full > rest).any())
        strength = max(float(np.abs(self._means[1]).max(initial=0)) / self._fastest_rate, 1e-100)
        least, most = (
            FAINTEST / max(strength, 1),
            (STRONGEST if (full >= rest).all() else STRONGEST_SIGNED) / min(strength, 1),
        )
        self._limits = math.log(max(least, 1e-305)), math.log(most)
        if block.remembers and not self._cooperative:
            # Winding a lag round the period keeps the leading exponent only if no term is negative.
            reach = max(self._typical_age(entry.leaf) for entry in block.entries)
            if not around.mesh.period and reach:
                self._use(Mesh.over(schedule, 12, period=reach))
            elif reach > around.mesh.period:
                self._use(self.mesh.repeated(math.ceil(reach / around.mesh.period)))

    @property
    def mesh(self) -> Mesh:
        return self._operators.mesh

    def _follow_lags_on_states(self) -> list[PeriodicLag]:
        """The lags that depend on the hosts, as they are on the cycle. The mesh is cut where they bring back jumps."""
        mesh, lags = self.mesh, variable_lags(entry.leaf for entry in self._block.entries)

        def on_cycle(lengths: Floats) -> PeriodicLag:
            row, cycles = np.broadcast_to(lengths, mesh.size), max(len(self._schedule.events), 1)
            return PeriodicLag(lambda phases: mesh.reading(phases)(row), mesh.origin, mesh.period or 1.0, cycles)

        found = list(map(on_cycle, Formulas([lag for lag in lags if state_names(lag)])(self._leaves)))
        if found and mesh.period and self._schedule.events:
            cycles = np.arange(0, mesh.period * (1 - SAME_PHASE), self._schedule.period)
            jumps = np.add.outer(cycles, [phase for phase, _ in self._schedule.events]).ravel()
            first = np.concatenate([lag.returns(jumps, mesh.period) for lag in found])
            second = np.concatenate([lag.returns(first[:MOST_ECHOES], mesh.period) for lag in found])
            self.first_mesh = replace(mesh.with_cuts(first), echoes=np.append(second, mesh.echoes))
            self._use(self.first_mesh)
        return found

    def refine_like(self, other: "FloquetProblem") -> None:
        """Take the cuts that a problem at nearly the same values has come to need, if both started on like meshes."""
        old, new = (np.append(mesh.cuts, mesh.echoes) for mesh in (other.first_mesh, self.first_mesh))
        if not self.mesh.period or self.mesh is not self.first_mesh or len(old) != len(new):
            return
        order = np.argsort(old, kind="stable")
        if other.mesh.period == other.first_mesh.period and (np.diff(new[order]) >= 0).all():
            self._use(self.mesh.with_cuts(np.interp(other.mesh.cuts, old[order], new[order])))

    @property
    def has_simple_root(self) -> bool:
        """Whether the growth rate rises steadily with the scale of new infections, so that R0 is where it is zero."""
        return self._cooperative and self._infects

    def _fastest_transition(self) -> float:
        """The greatest rate at which the infected move on. Through stays without stages, that of the longest stay."""
        if not self._stays:
            return float(np.abs(self._means[0]).max(initial=0))
        block, longest = self._block, max(self._operators.stay(leaf).kernel.mean for leaf in self._stays)
        own = np.abs(self._means[0][(block.rows == block.columns) & ~block.everywhere])
        return max(float(own.max(initial=0)), 1 / longest if longest else 0.0)

    def _typical_age(self, leaf: object) -> float:
        """How far back this leaf of the equations mostly reads."""
        if isinstance(leaf, Contribution):
            kernel = self._operators.stay(leaf).kernel
            return kernel.last if kernel.bounded else 4 * kernel.mean
        if isinstance(leaf, Delayed):
            return 4 * self._operators.density(leaf).mean
        return float(self._operators.lags(leaf).max()) if isinstance(leaf, Lagged) else 0.0

    def _use(self, mesh: Mesh) -> None:
        self._operators = Operators(mesh, self._values)
        z = self._around.z if mesh is self._around.mesh else self._around.on(mesh).z
        self._operators.complete(self._around.equations, z)
        self._leaves = self._operators.leaves(self._around.equations, z, 10 * self._tolerance)
        self._operators.linearise_about(self._leaves)
        self._monodromies: dict[int, MonodromyOperator] = {}

    def _coefficients(self, scale: float) -> Floats:
        return self._operators.coefficients(self._block, lambda leaf: scale if leaf is SCALE else self._leaves(leaf))

    def _mean(self, coefficients: Floats) -> Floats:
        """The coefficients averaged over the period, with each pulse spread over it as a rate."""
        mesh = self.mesh
        weights = np.where(mesh.jump < 0, mesh.shares / mesh.span.clip(1e-300), 1 / (mesh.degree * mesh.cuts[-1]))
        return np.where(self._block.everywhere, coefficients @ mesh.shares, coefficients @ weights)

    def _abscissa(self, coefficients: Floats, shift: float) -> float:
        """The spectral abscissa, less the shift, for coefficients that are constant in time."""
        matrix = self._operators.frozen(self._block, coefficients, shift)
        if not np.isfinite(matrix).all():
            return math.inf
        return float(matrix[0, 0] if len(matrix) == 1 else np.linalg.eigvals(matrix).real.max()) - shift

    def _averaged(self, scale: float, shift: float) -> float:
        """As `log_spectral_radius` for the averaged equations, which give the first guesses."""
        return self._abscissa(self._means[0] + scale * self._means[1], shift)

    def _local_rate(self, coefficients: Floats, shift: float) -> Floats:
        """Without memory, the momentary growth rate can be taken out at each point, and what is left varies slowly."""
        block, mesh, n = self._block, self.mesh, self._block.states
        if block.remembers or n > MOST_LOCAL_STATES or (n > 1 and self._fastest_rate * mesh.period < 10):
            return np.zeros(mesh.size)
        matrices = np.zeros((mesh.size, n, n))
        matrices[:, block.rows, block.columns] = (coefficients * (mesh.jump < 0) / mesh.span.clip(1e-300)).T
        return (matrices[:, 0, 0] if n == 1 else np.linalg.eigvals(matrices).real.max(axis=1)) - shift

    def log_spectral_radius(self, scale: float, shift: float) -> float:
        """Per unit time, with new infections multiplied by `scale`. It is positive if they outgrow exp(shift * t)."""
        while (mesh := self.mesh).period:
            coefficients, n = self._coefficients(scale), len(self._block.members)
            local_rate = self._local_rate(coefficients, shift)
            with np.errstate(all="ignore"):
                matrix = self._operators.matrix(self._block, coefficients, shift, local_rate)
                if not np.isfinite(matrix.values).all():
                    return math.inf
                # The columns that a stay reads change with the shift, as its weights fall to nothing.
                size = hash(matrix.columns.tobytes()) if self._stays else len(matrix.values)
                if size not in self._monodromies:
                    self._monodromies[size] = MonodromyOperator(matrix, mesh.degree * n)
                monodromy, level, solutions = self._monodromies[size].sweep(matrix.values)
                errors = np.full(len(mesh.widths), np.inf)
                if np.isfinite(monodromy).all():
                    radius, vector = dominant_eigenpair(monodromy)
                    errors = self._errors((solutions @ vector).reshape(-1, n).T, local_rate)
            if not (finer := mesh.refined(errors / self._tolerance)):
                return (
                    (math.log(radius) + level) / mesh.period + float(local_rate @ mesh.shares) if radius else -math.inf
                )
            self._use(self._graded(errors > self._tolerance) or finer)
        return self._abscissa(self._coefficients(scale)[:, 0], shift)

    def _graded(self, rough: NDArray[np.bool_]) -> Mesh | None:
        """The mesh with each rough element that follows an event, and is long beside the fastest rate, cut in pieces
        that grow from its start; None if there is none. Even splits would take many passes to reach so thin a layer.
        """
        mesh = self.mesh
        first = -LAYER / math.log(self._tolerance) * mesh.degree / self._fastest_rate
        layered = rough & (mesh.widths > GRADING**2 * first) & np.isin(mesh.starts, [time for time, _ in mesh.events])
        if self._block.remembers or first < NARROWEST * mesh.period or not layered.any():
            return None
        offsets = first * GRADING ** np.arange(math.log(mesh.widths[layered].max() / first, GRADING))
        inside = offsets < mesh.widths[layered, None] / 2
        if len(mesh.cuts) + inside.sum() > MOST_ELEMENTS:
            return None
        return mesh.with_cuts((mesh.starts[layered, None] + offsets)[inside])

    def _errors(self, mode: Floats, local_rate: Floats) -> Floats:
        """Each element's error, relative to the size that the solution has there."""
        mesh = self.mesh
        sizes = np.abs(mode).reshape(len(mode), -1, mesh.degree).max(axis=2)
        errors = mesh.roughness(mode) / (sizes + 1e-6 * sizes.max(axis=0) + 1e-300)
        errors[self._block.states :] *= np.minimum(1, 10 * mesh.widths / mesh.period)
        if self._block.remembers and self._tolerance < 1e-5:
            # R0 is digits better than the polynomials only where they are smooth, which across a kink they are not.
            echoes, margin = np.sort(mesh.echoes), 1e-4 * mesh.widths
            first, last = np.searchsorted(echoes, [mesh.starts + margin, mesh.starts + mesh.widths - margin])
            self._kink_error = float(errors[:, first < last].max(initial=0))
            errors[:, first < last] *= KINK_WEIGHT
        drift = mesh.roughness(local_rate[None])[0] * np.minimum(mesh.widths, 1 / self._fastest_rate)
        return np.maximum(errors.max(axis=0), drift)  # type: ignore[no-any-return]

    def _divisor(
        self,
        log_spectral_radius: Callable[[float, float], float],
        guess: float,
        shift: float,
        step: float,
        tolerance: float,
    ) -> float:
        """What new infections must be divided by for this function of the scale and the shift to be zero."""
        f = cache(lambda x: log_spectral_radius(math.exp(x), shift))
        if f(-math.log(guess)) == -math.inf:  # a pulse removes all the infected, however many there are
            return 0.0
        return math.exp(-rising_root(f, -math.log(guess), step, self._limits, tolerance))

    @cached_property
    def _sign_without_infections(self) -> float:
        """The sign of the growth rate without new infections."""
        rate = self.log_spectral_radius(0, 0)
        return math.copysign(1, rate) if abs(rate) > NEUTRAL * self._fastest_rate else 0

    @property
    def has_neutral_mode(self) -> bool:
        """Whether a class is emptied only by a lagged term, so that a constant solves its equation whatever R0 is."""
        return not self._cooperative and not self._sign_without_infections

    def reproduction_number(self, guess: float | None = None) -> tuple[float, float]:
        """R0, and any error in it beyond that of the mesh."""
        tolerance, step = 1e-13 if guess else max(1e-13, self._tolerance / 100), 1e-6 if guess else 0.05
        if not self._infects:
            return (0.0 if self.log_spectral_radius(0, 0) <= 1e-12 * self._fastest_rate else math.inf), 0.0
        if not guess or not 0 < guess < math.inf:
            guess, step = self._divisor(self._averaged, 1, 0, 1, 1e-3), 0.05
            guess = guess if 0 < guess < math.inf else 1.0
        if self.has_neutral_mode:
            return self._limit(guess)
        if not self._cooperative and self._sign_without_infections > 0:
            return math.inf, 0.0
        value = self._divisor(self.log_spectral_radius, guess, 0, step, tolerance)
        return value, self._rounding(value) + (value * self._kink_error if value < math.inf else 0.0)

    def _rounding(self, value: float) -> float:
        """At an equilibrium, the error that the rounding of the fastest rate leaves in R0. A mesh shows its own."""
        if self.mesh.period or not 0 < value < math.inf:
            return 0.0
        slope = abs(self.log_spectral_radius(1.001 / value, 0)) / 0.001
        return value * min(1, 1e-15 * self._fastest_rate / (slope + 1e-300))

    def excess(self, target: float) -> float:
        """A rate with the sign of R0 - target. One evaluation gives it, unless that would need a very fine mesh."""
        if self._cooperative and (
            not self._block.remembers or abs(self._averaged(1 / target, 0)) * self.mesh.period < MOST_EFOLDS
        ):
            rate = max(self.log_spectral_radius(1 / target, 0), -1e3 * self._fastest_rate)
            if self._infects or abs(rate) > NEUTRAL * self._fastest_rate:
                return rate
        elif self.has_simple_root:
            if rate := self._excess_from_nearer(target):
                return rate
        elif self.has_neutral_mode and (rate := self.log_spectral_radius(1 / target, 0)) > 0.5 * self._fastest_rate:
            return rate
        return self._fastest_rate * min(self.reproduction_number()[0] / target - 1, 1e10)

    def _excess_from_nearer(self, target: float) -> float:
        """The excess far from the target, by way of a scale nearer the threshold, which a coarse mesh resolves.

        Growth rises with the scale. So if its sign there is that of the averaged equations, it has the same sign at the
        target, and they can supply the rest of its size. Otherwise the result is 0.
        """
        far = min(max(self._averaged(1 / target, 0), -1e3 * self._fastest_rate), 1e10 * self._fastest_rate)
        near = math.copysign(NEARER_EFOLDS / self.mesh.period, far)
        divisor = self._divisor(lambda scale, _: self._averaged(scale, 0) - near, target, 0, 1, 1e-6)
        rate = self.log_spectral_radius(1 / divisor, 0) if 0 < divisor < math.inf else 0.0
        return rate + far - near if math.isfinite(rate) and rate * far > 0 else 0.0

    def _limit(self, guess: float) -> tuple[float, float]:
        """R0 as the limit, as the shift falls to zero, of the divisor that gives growth at that rate.

        With a neutral mode the growth rate never falls below zero, so R0 is no simple root. The logarithm of the
        divisor is extrapolated from evenly spaced shifts, which close in until two orders of extrapolation agree.
        """
        places = np.arange(1, 7 if self._tolerance < 1e-5 else 4)
        spacing, best = 0.01 * min(self._fastest_rate, 1 / (self.mesh.period or 1e-300)), (math.inf, 1e-2)
        for _ in range(5):
            logs: list[float] = []
            for shift in spacing * places:
                step = 0.3 if len(logs) < 2 else 0.1 * abs(logs[-1] - logs[-2]) + 1e-9
                start = guess if not logs else math.exp(2 * logs[-1] - logs[-2:][0])
                divisor = self._divisor(
                    self.log_spectral_radius, start, shift, step, max(1e-13, self._tolerance**2 / 10)
                )
                if not 0 < divisor < math.inf:
                    return divisor, 0.0
                logs.append(math.log(divisor))
            fine, coarse = (
                np.polynomial.polynomial.polyfit(places[:k], logs[:k], k - 1)[0] for k in (len(logs), len(logs) - 1)
            )
            if abs(fine - coarse) < best[1]:
                best = math.exp(fine), abs(fine - coarse)
            elif best[0] < math.inf:  # rounding has taken over
                break
            if best[1] < self._tolerance / 10:
                break
            spacing, guess = spacing / 8, math.exp(logs[0])
        return (best[0], best[0] * (best[1] + 1e-9)) if best[0] < math.inf else (math.inf, 0.0)

    def growth_rate(self) -> float:
        """The leading Floquet exponent."""
        far = 1e9 * (self._fastest_rate + float(np.abs(self._means[1]).max(initial=0)))
        step = min([self._fastest_rate, *(1 / age for e in self._block.entries if (age := self._typical_age(e.leaf)))])
        guess = rising_root(lambda x: -self._averaged(1, x), 0, step, (-far, far), 1e-3 * step)
        guess = guess if math.isfinite(guess) else 0.0
        if not self._block.remembers:
            rate = guess + self.log_spectral_radius(1, guess)
        else:  # with a negative lagged term the leading mode may oscillate, and a real root is no guide to it
            guess = guess if self._cooperative else max(guess, 0)
            rate = rising_root(lambda x: -self.log_spectral_radius(1, x), guess, 0.05 * step, (-far, far), 1e-13 * step)
        if self._stays and not self._infects and -math.inf < rate < 0 and self._averaged(1, 1.001 * rate) == math.inf:
            rate = -math.inf  # there is no root: the search ended where the weights of a stay overflow
        # No decline outruns a stay's own tail. A heavy one sets the pace only very late, so an earlier rate is kept.
        rate = max([rate, *(fading for tail, fading in self._tails() if tail or rate == -math.inf)])
        return 0.0 if abs(rate) < NEUTRAL * self._fastest_rate and self.has_neutral_mode else rate

    def _tails(self) -> set[tuple[float, float]]:
        """For each stay without stages: the rate of its tail, and the growth rate of a cohort that is left in it."""
        stays = map(self._operators.stay, self._stays)
        return {(s.kernel.tail_rate, -s.kernel.tail_rate - s.kernel.least_loss - s.mean_hazard) for s in stays}

    def excess_decides(self, rate: float) -> bool:
        """Whether this rate of decline owes nothing to new infections, in a class that a lagged term empties."""
        if self._cooperative or not (self._block.remembers and self._infects and -math.inf < rate < 0):
            return False
        return max(abs(self.log_spectral_radius(scale, rate)) for scale in (0, 1)) < 1e-6 * abs(rate)

    def tail_decides(self, rate: float) -> bool:
        """Whether this rate of decline depends on where a heavy-tailed kernel is cut off."""
        if any(not tail and rate <= fading for tail, fading in self._tails()):
            return True
        for leaf in {entry.leaf for entry in self._block.entries if isinstance(entry.leaf, Delayed)}:
            density = self._operators.density(leaf)
            if density.heavy and -math.inf < rate < 0:
                ages, weights = density.quadrature(rate)
                if weights[ages > 0.15 * density.mean + 0.85 * density.last].sum() > 1e-9 * weights.sum():
                    return True
        return False

    def with_degree_of(self, around: Cycle) -> "FloquetProblem":
        """The same problem on the same elements, with the higher degree that `around` has."""
        finer = FloquetProblem(self._block, around, self._values, self._schedule, self._tolerance)
        if self.mesh.period:
            finer._use(replace(self.mesh, degree=max(around.mesh.degree, self.mesh.degree + 2)))
        return finer
