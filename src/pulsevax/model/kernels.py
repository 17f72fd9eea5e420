"""What the numerical methods need to know about a distribution of delays, as formulas of its arguments."""

import math
from dataclasses import dataclass
from functools import lru_cache

from pulsevax.model.algebra import add, apply, div, mul, sub, substitute
from pulsevax.model.expr import ONE, ZERO, Expr, Kernel, Number, Profile
from pulsevax.model.profiles import AGE as AGE
from pulsevax.model.profiles import slot, statistic

LONGEST_CHAIN = 32  # a gamma kernel of greater shape is cheaper as an integral
_TAIL = 36.0  # the weight left out at either end is below exp(-_TAIL), which is rounding error
_NARROWEST = 1e-6  # of a lognormal's mean; a narrower one differs from it by the square of this
_STIRLING_ABOVE = 200  # a gamma's shape; above it, two terms of Stirling's series are more accurate than lgamma
_NORMAL_REACH = 8.1  # standard deviations of a normal beyond which about exp(-_TAIL) of its weight lies
_SHORTEST = 1e-9  # of the kernel's scale; the weight of shorter delays is lumped together


@dataclass(frozen=True)
class Shape:
    """A kernel's density, and how to lay out panels to integrate against it.

    Its weight lies between `first` and `last`. Eight Gauss points integrate the density to about twelve digits on any
    panel from s to s*ratio + width.
    """

    density: Expr  # of AGE
    first: Expr
    last: Expr
    head: Expr  # the weight below `first`
    ratio: Expr
    width: Expr
    mean: Expr


@lru_cache(maxsize=256)
def shape(kernel: Kernel) -> Shape:
    """The density and the range of a kernel, as formulas of its arguments."""
    match kernel.family:
        case Profile() as profile:
            return _typed(profile, kernel.args)
        case "exponential":
            return _gamma(ONE, *kernel.args)
        case "gamma":
            return _gamma(*kernel.args)
        case "lognormal":
            return _lognormal(*kernel.args)
        case "weibull":
            return _weibull(*kernel.args)
    lo, hi = kernel.args
    return Shape(div(1, sub(hi, lo)), lo, hi, ZERO, ONE, div(sub(hi, lo), 4), div(add(lo, hi), 2))


def density_anywhere(kernel: Kernel) -> Expr:
    """The density as a formula of AGE that also holds outside the kernel's edges."""
    if not kernel.edges:
        return shape(kernel).density
    lo, hi = kernel.edges
    return apply("if", apply("and", apply(">", AGE, lo), apply("<", AGE, hi)), shape(kernel).density, ZERO)


def weight_below(kernel: Kernel) -> Expr:
    """The weight below AGE, which must be no greater than the shape's `first`. There a density is a power of age."""
    if shape(kernel).head is ZERO:
        return ZERO
    if isinstance(kernel.family, Profile):
        return div(mul(shape(kernel).density, AGE), statistic(kernel.family, "power", kernel.args))
    return div(mul(shape(kernel).density, AGE), ONE if kernel.family == "exponential" else kernel.args[0])


def heavy_tail(kernel: Kernel) -> Expr:
    """1 if the kernel's tail falls more slowly than any exponential, and otherwise 0."""
    if isinstance(kernel.family, Profile):
        return statistic(kernel.family, "heavy", kernel.args)
    return apply("<", kernel.args[0], 1) if kernel.family == "weibull" else Number(kernel.family == "lognormal")


def span(duration: Expr) -> tuple[Expr, Expr, Expr]:
    """The least, the mean and the greatest length of a stay, which is a kernel or a fixed time."""
    if not isinstance(duration, Kernel):
        return duration, duration, duration
    form = shape(duration)
    return form.first, form.mean, form.last


def stage_count(duration: Expr) -> int:
    """How many exponential stages in a row have this distribution (the linear chain trick), or 0 if none do."""
    if not isinstance(duration, Kernel):
        return 0
    if duration.family == "exponential":
        return 1
    order = duration.args[0]
    if duration.family == "gamma" and isinstance(order, Number) and order.value.is_integer():
        return int(order.value) if order.value <= LONGEST_CHAIN else 0
    return 0


def _exp(x: Expr) -> Expr:
    return apply("exp", x)


def _log(x: Expr) -> Expr:
    return apply("log", x)


def _ratio(spread: Expr) -> Expr:
    """The growth of panels, given the scale on which the density varies with the logarithm of age."""
    return apply("min", 2, _exp(spread))


def _typed(profile: Profile, args: tuple[Expr, ...]) -> Shape:
    fields = ("scale", "first", "last", "head", "ratio", "width", "mean")
    scale, *figures = (statistic(profile, field, args) for field in fields)
    scaled = mul(scale, substitute([profile.formula], {slot(k): arg for k, arg in enumerate(args)})[0])
    stand_in = div(1, args[0]) if profile.bounded else _exp(apply("neg", AGE))
    # The comparison also removes what overflow leaves in a far tail.
    return Shape(apply("if", scale, apply("if", apply(">", scaled, 0), scaled, 0), stand_in), *figures)


def _gamma(k: Expr, mean: Expr) -> Shape:
    scale = div(mean, k)
    # Written about the mean, and with Stirling's series, so that nothing large cancels when the shape is large.
    x = mul(AGE, div(1, mean))
    series = add(div(-1 / 12, k), div(1 / 360, apply("^", k, 3)))
    stirling = add(mul(0.5, _log(div(k, 2 * math.pi))), series)
    level = apply("if", apply(">", k, _STIRLING_ABOVE), stirling, sub(mul(k, sub(_log(k), 1)), apply("lgamma", k)))
    density = _exp(add(sub(mul(k, sub(_log(x), sub(x, 1))), _log(x)), sub(level, _log(mean))))
    log_factorial = apply("lgamma", add(k, 1))
    spread = apply("sqrt", mul(2 * _TAIL, k))  # both tails by the sub-gamma concentration inequality
    lowest = apply("max", apply("max", _exp(div(sub(log_factorial, _TAIL), k)), sub(k, spread)), _SHORTEST)
    head = _exp(sub(sub(mul(k, _log(lowest)), lowest), log_factorial))
    last = mul(scale, add(add(k, spread), _TAIL))
    return Shape(density, mul(scale, lowest), last, head, _ratio(div(1, apply("sqrt", k))), ZERO, mean)


def _lognormal(mean: Expr, sd: Expr) -> Shape:
    variance = _log(add(1, apply("^", apply("max", div(sd, mean), _NARROWEST), 2)))
    sigma, centre = apply("sqrt", variance), sub(_log(mean), div(variance, 2))
    z = mul(sub(_log(AGE), centre), div(1, sigma))
    density = _exp(sub(sub(mul(-0.5, mul(z, z)), _log(AGE)), _log(mul(sigma, math.sqrt(2 * math.pi)))))
    reach = mul(sigma, _NORMAL_REACH)
    return Shape(density, _exp(sub(centre, reach)), _exp(add(centre, reach)), ZERO, _ratio(sigma), ZERO, mean)


def _weibull(k: Expr, scale: Expr) -> Shape:
    log_x = _log(mul(AGE, div(1, scale)))
    density = _exp(add(sub(mul(sub(k, 1), log_x), _exp(mul(k, log_x))), _log(div(k, scale))))
    lowest = apply("max", _exp(div(-_TAIL, k)), _SHORTEST)
    head = sub(1, _exp(apply("neg", apply("^", lowest, k))))
    last = mul(scale, apply("^", Number(_TAIL), div(1, k)))
    mean = mul(scale, _exp(apply("lgamma", add(1, div(1, k)))))
    return Shape(density, mul(scale, lowest), last, head, _ratio(div(0.7, k)), ZERO, mean)
