"""Random numbers: xoshiro256++ streams (Blackman and Vigna 2021) of each run's own, and exact samplers on them."""

import math
from collections.abc import Callable
from functools import cached_property

from pulsevax.engine.functions import exp, floor, log, polynomial, power
from pulsevax.engine.staged import Int, Local, Mask, Real
from pulsevax.engine.stochastic.workspace import VECTOR, Routine, Workspace

_GOLDEN, _MIXERS = 0x9E3779B97F4A7C15 - 2**64, (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)  # SplitMix64
_BITS_OF_ONE = 0x3FF0000000000000
INVERTED_BELOW = 10  # a mean; transformed rejection is valid only from here on
BLOCK = 64  # numbers that are made at a time, by VECTOR streams side by side
NEAR_MODE = 15  # a binomial probability within so many of the mode is quickest found as a product


def _xor(a: Int, b: Int) -> Int:
    return a.code.make(Int, a.width, f"xor {a}, {b.name}")


def _rotated(a: Int, bits: int) -> Int:
    return (a << bits) | (a >> (64 - bits))


def log1p(x: Real) -> Real:
    return x.code.external(Real, "log1p", [x])


def _log_of_rest(p: Real) -> Real:
    """log(1 - p) within 2e-13 of itself, which takes half the time of log1p."""
    value = Local(-p * polynomial(p, [1 / k for k in range(1, 5)]))
    with p.code.when(p > 1e-3):
        value.set(log(1 - p))
    return value.get()


class RandomStream:
    """Writes the code that draws from the present run's stream.

    Each sampler is written when it is first used, so a model compiles only those that it needs.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._code = workspace, workspace.code
        self._key, self._state = workspace.cell("key"), workspace.cells(4 * VECTOR)
        self._uniforms, self._used = workspace.cells(BLOCK), workspace.integers(1)
        # A block of numbers for events: a waiting time at rate 1, and a uniform share, at each place.
        self.waits, self.shares, self.place = workspace.cells(BLOCK), workspace.cells(BLOCK), workspace.integers(1)
        self._refill, self._refill_events = workspace.routine(self._write_refill), workspace.routine(self._write_events)

    def start(self, stream: Real) -> None:
        """Stream n starts from the nth stretch of outputs of SplitMix64, whichever thread runs it."""
        with self._code.count(0, 4 * VECTOR) as k:
            z = self._key.get().bits() + (stream.whole() * (4 * VECTOR) + (k + 1)) * _GOLDEN
            for shift, mixer in zip((30, 27), _MIXERS, strict=True):
                z = _xor(z, z >> shift) * mixer
            self._state[k] = _xor(z, z >> 31).as_real()
        self._used[0] = self.place[0] = self._code.integer(BLOCK)

    def _next_vector(self) -> Real:
        """Numbers strictly between 0 and 1."""
        a, b, c, d = (self._state.vector(k * VECTOR).bits() for k in range(4))
        word = _rotated(a + d, 23) + a
        c, d = _xor(c, a), _xor(d, b)
        for k, new in enumerate((_xor(a, d), _xor(b, c), _xor(c, b << 17), _rotated(d, 45))):
            self._state[k * VECTOR] = new.as_real()
        return ((word >> 12) | _BITS_OF_ONE).as_real() - (1 - 2.0**-53)

    def _write_refill(self) -> None:
        with self._code.count(0, BLOCK // VECTOR) as k:
            self._uniforms[k * VECTOR] = self._next_vector()
        self._used[0] = self._code.integer(0)

    def _write_events(self) -> None:
        with self._code.count(0, BLOCK // VECTOR) as k:
            self.waits[k * VECTOR], self.shares[k * VECTOR] = self._next_vector(), self._next_vector()
        with self._code.count(0, BLOCK // VECTOR) as k:
            self.waits[k * VECTOR] = -log(self.waits.vector(k * VECTOR))
        self.place[0] = self._code.integer(0)

    def uniform(self) -> Real:
        """A number strictly between 0 and 1."""
        with self._code.when(self._used[0].equals(BLOCK)):
            self._refill()
        self._used[0] = (k := self._used[0]) + 1
        return self._uniforms[k]

    def uniforms(self, width: int) -> Real:
        """A vector of such numbers, no wider than a BLOCK."""
        with self._code.when(self._used[0] > BLOCK - width):
            self._refill()
        self._used[0] = (k := self._used[0]) + width
        return self._uniforms.vector(k, width)

    def ready_for_event(self) -> None:
        """Make `place` point at numbers that are unused."""
        with self._code.when(self.place[0].equals(BLOCK)):
            self._refill_events()

    def for_event(self) -> tuple[Real, Real]:
        """The next waiting time at rate 1, and the next share."""
        self.ready_for_event()
        self.place[0] = (k := self.place[0]) + 1
        return self.waits[k], self.shares[k]

    @cached_property
    def _log_poisson(self) -> Routine:
        """The logarithm of the Poisson probability of k. For large k by Stirling's series, lest much cancel."""

        def body(k: Real, mean: Real) -> Real:
            value, gap = self._workspace.local(0), k - mean
            with self._code.when(few := k < 200):
                value.set(k * log(mean) - mean - self._code.external(Real, "lgamma", [k + 1]))
            with self._code.when(~few):
                value.set(gap - k * log1p(gap / mean) - 0.5 * log(2 * math.pi * k) - (1 / 12 - 1 / (360 * k * k)) / k)
            return value.get()

        return self._workspace.routine(body, Real, Real)

    def exponential(self) -> Real:
        return -log(self.uniform())

    def normal(self) -> Real:
        return (2 * self.exponential()).intrinsic("sqrt") * (2 * math.pi * self.uniform()).intrinsic("cos")

    def rounded(self, amount: Real) -> Real:
        """One of the two nearest whole numbers, with mean `amount`."""
        return floor(amount) + (self.uniform() < amount - floor(amount)).choose(1, 0)

    @cached_property
    def gamma(self) -> Routine:
        """A gamma variate of a given shape and scale 1, by the method of Marsaglia and Tsang (2000)."""

        def body(shape: Real) -> Real:
            d = (shape < 1).choose(shape + 1, shape) - 1 / 3
            value = self._workspace.local(0)
            with self._code.loop() as loop:
                z = self.normal()
                root = 1 + z / (9 * d).intrinsic("sqrt")
                v = root * root * root
                value.set(d * v)
                loop.leave_if((v > 0) & (log(self.uniform()) < 0.5 * z * z + d * (1 - v + log(v))))
            with self._code.when(shape < 1):
                value.set(value.get() * power(self.uniform(), 1 / shape))
            return value.get()

        return self._workspace.routine(body, Real)

    @cached_property
    def poisson(self) -> Routine:
        """A Poisson variate of a given mean: by inversion, or by transformed rejection (PTRS; Hörmann 1993a)."""

        def body(mean: Real) -> Real:
            count = self._workspace.local(0)
            with self._code.when((mean > 0) & (mean < INVERTED_BELOW)):
                count.set(self._inverted(self.uniform(), exp(-mean), lambda k: mean / (k + 1)))
            with self._code.when((mean >= INVERTED_BELOW) & (mean < math.inf)):
                b = 0.931 + 2.53 * mean.intrinsic("sqrt")
                hat = (-0.059 + 0.02483 * b, b, mean + 0.43, 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2))
                count.set(self._rejected(hat, math.inf, lambda k, height: log(height) <= self._log_poisson(k, mean)))
            return count.get()

        return self._workspace.routine(body, Real)

    @cached_property
    def binomial(self) -> Routine:
        """A binomial variate, given n and p: by inversion, or by transformed rejection (BTRS; Hörmann 1993b).

        A p outside [0, 1] counts as the nearer end.
        """

        def inverted(n: Real, p: Real, u: Real) -> Real:
            odds = p / (1 - p)
            return self._inverted(u, exp(n * _log_of_rest(p)), lambda k: (n - k) * odds / (k + 1))

        def rejected(n: Real, p: Real) -> Real:
            sd = (n * p * (1 - p)).intrinsic("sqrt")
            b = 1.15 + 2.53 * sd
            hat = (-0.0873 + 0.0248 * b + 0.01 * p, b, n * p + 0.5, (2.83 + 5.1 / b) * sd, 0.92 - 4.2 / b)
            return self._rejected(hat, n, lambda k, height: self._under_binomial(n, p, k, height))

        few, many = self._workspace.routine(inverted, Real, Real, Real), self._workspace.routine(rejected, Real, Real)

        def body(n: Real, share: Real) -> Real:
            p, count = share.min(1 - share), self._workspace.local(0)
            with self._code.when((n * p > 0) & (n * p < INVERTED_BELOW)):
                u = self.uniform()
                with self._code.when(u > 1 - n * p):  # the probability of 0 is at least that
                    count.set(few(n, p, u))
            with self._code.when((n * p >= INVERTED_BELOW) & (n * p < math.inf)):
                count.set(many(n, p))
            return (share > 0.5).choose(n - count.get(), count.get())

        return self._workspace.routine(body, Real, Real, inline=True)

    def _under_binomial(self, n: Real, p: Real, k: Real, height: Real) -> Mask:
        """Whether the probability of k, over that of the mode, reaches `height`. The quick tests are Hörmann's."""
        code, q, mode = self._code, 1 - p, floor((n + 1) * p)
        gap, under = abs(k - mode), Local(code.constant(Mask, 0))
        with code.when(gap <= NEAR_MODE):
            above, below, lesser = Local(code.real(1)), Local(code.real(1)), k.min(mode)
            with code.count(0, gap.whole()) as i:
                above.set(above.get() * ((n - lesser - i.real()) * p))
                below.set(below.get() * ((lesser + i.real() + 1) * q))
            rising = k > mode
            under.set(height * rising.choose(below.get(), above.get()) <= rising.choose(above.get(), below.get()))
        with code.when(gap > NEAR_MODE):
            variance, level = n * p * q, log(height)
            normal = -0.5 * gap * gap / variance
            doubt = gap / variance * (((gap / 3 + 0.625) * gap + 1 / 6) / variance + 0.5)
            under.set(level < normal)
            with code.when((abs(level - normal) <= doubt) | (gap >= 0.5 * variance - 1)):
                here, top = (self._log_poisson(j, n * p) + self._log_poisson(n - j, n * q) for j in (k, mode))
                under.set(level <= here - top)
        return under.get()

    def _inverted(self, u: Real, first: Real, ratio: Callable[[Real], Real]) -> Real:
        """The count at the quantile u, given the probability of 0, and that of k + 1 over that of k.

        It takes VECTOR terms at a time, since a branch after each costs more than the spare terms.
        """
        code = self._code
        left, mass, k, count = (self._workspace.local(value) for value in (u, first, 0, 0))
        with code.loop() as loop:
            ratios, passed = ratio(k.get() + code.vector(range(VECTOR))), code.integer(0)
            for lane in range(VECTOR):
                left.add(-mass.get())
                mass.set(mass.get() * ratios.lane(lane))
                onward = (left.get() > 0) & (mass.get() > 1e-18)
                passed += onward.bits()
            count.add(passed.real())
            k.add(VECTOR)
            loop.leave_if(passed < VECTOR)
        return count.get()

    def _rejected(self, hat: tuple[Real, ...], most: Real | float, is_under: Callable[[Real, Real], Mask]) -> Real:
        """Sample a count up to `most` by transformed rejection. `hat` holds the published constants of its envelope."""
        a, b, centre, scale, sure = hat
        count = self._workspace.local(0)
        with self._code.loop() as loop:
            u, v = self.uniform() - 0.5, self.uniform()
            edge = 0.5 - abs(u)
            count.set(k := floor((2 * a / edge + b) * u + centre))
            loop.repeat_if((k < 0) | (k > most))
            loop.leave_if((edge >= 0.07) & (v <= sure))
            loop.leave_if(is_under(k, v * scale / (a / (edge * edge) + b)))
        return count.get()
