"""The inner loop of a kernel's quadrature on a mesh, as machine code. In NumPy it takes many times as long."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss

from pulsevax.engine import machine
from pulsevax.engine.functions import exp, polynomial
from pulsevax.engine.staged import Code, Int, Local, Real
from pulsevax.numerics.arrays import Floats

NODES = 12  # of the Gauss rule on each piece; enough for a kernel's panel times a polynomial of the mesh's degree
_POINTERS = ("sizes", "phases", "ends", "panels", "kernel", "rises", "since", "factors", "scratch", "moments")


def element_moments(
    phases: Floats,
    ends: Floats,
    shape: tuple[int, int, int],
    kernel: tuple[Floats, Floats],
    exposure: tuple[Floats, Floats] | None = None,
    factors: Floats | None = None,
) -> Floats:
    """For each point of a periodic mesh, the Legendre moments of a kernel over each element before it.

    Parameters
    ----------
    phases
        The time of each point.
    ends
        The ends of the elements of the period before and of this one, rising.
    shape
        That of the result: the points; how many elements to go back, the point's own first; and the points to an
        element, which is also the number of polynomials.
    kernel
        The ages at which its panels end, from 0, and for each panel its powers of a variable from -1 to 1.
    exposure
        A cumulative hazard that thins the integrand: for each element its Legendre series less its value at the
        element's end, and for each point and element how much it has risen since that end.
    factors
        For each element, the Legendre series of another function that multiplies the integrand.
    """
    (panels, powers), moments = kernel, np.zeros(shape)
    sizes = np.array([*shape, len(panels) - 1, exposure is not None, factors is not None], dtype=float)
    rises, since = exposure or (sizes, sizes)
    given = (sizes, phases, ends, panels, powers, rises, since, sizes if factors is None else factors)
    arrays = [*(np.ascontiguousarray(array, float) for array in given), np.zeros(2 * NODES * shape[2]), moments]
    _compiled(powers.shape[1])(*(array.ctypes.data for array in arrays))
    return moments


@cache
def _compiled(terms: int) -> Callable[..., object]:
    code = Code(_POINTERS)
    code.function(lambda: _write(code, terms), [], "moments")
    return machine.load(str(code), "moments", len(_POINTERS), thorough=False)


def _write(code: Code, terms: int) -> None:
    points, depth, degree, panels, exposed, factored = (code.load("sizes", k).whole() for k in range(6))
    count, reach = (points.real() / degree.real()).whole(), code.load("panels", panels)
    nodes, weights = (code.vector(list(column)) for column in leggauss(NODES))
    sums = degree * NODES  # in the scratch, after the polynomials' values

    def series(pointer: str, element: Int) -> Real:
        value = Local(code.real(0).spread(NODES))
        with code.count(0, degree) as k:
            value.set(value.get() + code.load(pointer, element * degree + k) * code.load("scratch", k * NODES, NODES))
        return value.get()

    def add_piece(x: Real, shares: Real, element: Int, pair: Int) -> None:
        """Add the nodes at x, from -1 to 1 in their element, to the sums."""
        before, present, weighted = Local(0 * x), Local(0 * x + 1), Local(shares)
        with code.count(0, degree) as k:
            value, ratio = present.get(), k.real() / (k.real() + 1)
            code.store("scratch", k * NODES, value)
            present.set((x * (1 + ratio)) * value - before.get() * ratio)
            before.set(value)
        with code.when(exposed > 0):
            weighted.set(weighted.get() * exp(series("rises", element) - code.load("since", pair)))
        with code.when(factored > 0):
            weighted.set(weighted.get() * series("factors", element))
        with code.count(0, degree) as k:
            term = weighted.get() * code.load("scratch", k * NODES, NODES)
            code.store("scratch", sums + k * NODES, code.load("scratch", sums + k * NODES, NODES) + term)

    with code.count(0, points) as point:
        phase, own = code.load("phases", point), ((point.real() + 0.5) / degree.real()).whole()
        age, panel = Local(code.real(0)), Local(code.integer(0))
        with code.count(0, depth) as back:
            place, pair = own + count - back, point * depth + back
            start, end = code.load("ends", place), code.load("ends", place + 1)
            element, oldest = (place < count).choose(place.real(), (place - count).real()), (phase - start).min(reach)
            with code.when(age.get() < oldest):
                with code.loop() as pieces:
                    young, k = age.get(), panel.get()
                    pieces.leave_if(~(young < oldest))
                    low, high = code.load("panels", k), code.load("panels", k + 1)
                    old = high.min(oldest)
                    ages = 0.5 * (young + old) + (half := 0.5 * (old - young)) * nodes
                    powers = [code.load("kernel", k * terms + n) for n in range(terms)]
                    density = polynomial((ages - low) * (2 / (high - low)) - 1, powers)
                    x = ((phase - start - ages) * (2 / (end - start).max(1e-300)) - 1).max(-1).min(1)
                    add_piece(x, density * (half * weights), element.whole(), pair)
                    age.set(old)
                    panel.set(k + (old < high).choose(0, 1).whole())
                with code.count(0, degree) as k:
                    code.store("moments", pair * degree + k, code.load("scratch", sums + k * NODES, NODES).sum())
                    code.store("scratch", sums + k * NODES, code.real(0).spread(NODES))
