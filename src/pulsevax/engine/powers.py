"""Powers by products and square roots, where the exponent allows. A general power costs as much as a whole SIR step."""

from pulsevax.engine.functions import power
from pulsevax.engine.lanes import Lanes
from pulsevax.engine.staged import Local, Real
from pulsevax.model.algebra import apply, div, mul, rebuild
from pulsevax.model.expr import Apply, Expr, Number

LARGEST_EXPONENT = 12  # rounding grows with the exponent in a product, so larger ones are left to the general power


def as_products(node: Expr, children: list[Expr]) -> Expr:
    """Rewrites a power whose exponent is a small multiple of a quarter, written as a number."""
    if not children:
        return node
    if not (isinstance(node, Apply) and node.op == "^" and isinstance(exponent := children[1], Number)):
        return rebuild(node, children)
    if not ((4 * exponent.value).is_integer() and abs(exponent.value) <= LARGEST_EXPONENT):
        return rebuild(node, children)
    result: Expr = Number(1)
    factor, quarters = apply("sqrt", apply("sqrt", children[0])), int(4 * abs(exponent.value))
    for bit in range(quarters.bit_length()):
        result = mul(result, factor) if quarters >> bit & 1 else result
        factor = factor.children[0] if bit < 2 and isinstance(factor, Apply) else mul(factor, factor)
    return result if exponent.value >= 0 else div(1, result)


def constant_power(lanes: Lanes, base: Real, exponent: Expr) -> Real:
    """A power whose exponent is a parameter, and so is known only when a run starts.

    Each lane uses products and square roots if its own exponent is a multiple of a quarter from 0 to below 4.
    """
    code, quarters = lanes.code, mul(4, exponent)
    whole = apply("==", quarters, apply("floor", quarters))
    easy = lanes.constant(mul(whole, apply("and", apply(">=", quarters, 0), apply("<", quarters, 16)))) > 0
    quarter, half, one, two = (lanes.constant(apply("mod", quarters, 2 * bit)) >= bit for bit in (1, 2, 4, 8))
    base = base.spread(max(base.width, easy.width))
    result = Local(one.choose(base, 1) * two.choose(base * base, 1))
    with code.when(easy & (half | quarter)):
        root = base.intrinsic("sqrt")
        result.set(half.choose(result.get() * root, result.get()))
        with code.when(quarter):
            result.set(quarter.choose(result.get() * root.intrinsic("sqrt"), result.get()))
    with code.when(hard := ~easy):
        result.set(hard.choose(power(base, lanes.constant(exponent)), result.get()))
    return result.get()
