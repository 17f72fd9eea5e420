"""The loops that move elements between strata, against NumPy's evaluation of the same expressions."""

import numpy as np
import pytest

from pulsevax.engine.run import Batch
from pulsevax.model.algebra import add, apply, div, mul
from pulsevax.model.arrays import ConstantArray, Pool, Product, Take, sizes_of
from pulsevax.model.definition import At
from pulsevax.model.evaluate import Formulas
from pulsevax.model.expr import ONE, ZERO, Param, State
from pulsevax.model.system import Jump, System, Variable

SIZE, X, K = 90, State("x"), Param("k")
RANDOM = np.random.default_rng(3)
GRID = np.arange(SIZE).reshape(9, 10)


def numbers(count):
    return ConstantArray(tuple(RANDOM.uniform(1, 2, count).tolist()))


def take(array, places):
    return Take(array, tuple(np.ravel(places).tolist()))


def pool(array, places, size=SIZE):
    return Pool(array, tuple(np.ravel(places).tolist()), size)


def cases():
    a, q, b = np.indices((9, 10, 9))
    yield pool(mul(K, take(X, GRID[:-1])), GRID[1:])  # a shift along the slow index
    yield pool(mul(take(X, GRID[:, 1:]), numbers(81)), GRID[:, :-1])  # and back along the quick one
    yield pool(mul(K, take(X, [89])), [3], 20)
    yield pool(take(apply("log", X), GRID[5:]), GRID[:4])
    yield pool(take(div(1, add(X, -1)), GRID[1:]), GRID[1:])  # an infinite element that is left out
    yield pool(mul(take(numbers(81), 9 * a + b), take(div(X, numbers(SIZE)), GRID[b, q])), GRID[a, q])
    yield pool(X, GRID // 10, 9)
    yield pool(mul(K, X), GRID % 10, 10)
    yield pool(mul(X, numbers(SIZE)), GRID // 3, 30)
    yield pool(mul(X, X), GRID * 0, 1)
    yield pool(take(X, [7]), [0, 2, 2, 5], 6)
    yield pool(take(X, range(30)), range(0, SIZE, 3))
    yield pool(div(X, K), RANDOM.integers(20, size=SIZE), 25)
    yield pool(take(X, RANDOM.integers(SIZE, size=60)), np.arange(60) // 6, 10)
    yield from (take(X, places) for places in (GRID.T, GRID // 10, GRID[::-1, ::-1], GRID[:, 2], GRID[3], GRID % 3))
    yield from (Product(numbers(rows * SIZE), div(X, K), rows) for rows in (1, 7))
    yield from (Product(numbers(rows * 10), take(mul(K, X), GRID[2]), rows) for rows in (3, 18))


@pytest.mark.parametrize("width", [1, 2])
def test_every_pattern_agrees_with_numpy(width):
    roots, start, ks = list(cases()), np.append(1, RANDOM.uniform(2, 3, SIZE - 1)), np.array([0.3, 1.7, 0.9])
    sizes = {"x": SIZE} | {f"r{k}": size for k, size in enumerate(sizes_of(roots, {"x": SIZE}))}
    starts = {"x": ConstantArray(tuple(start.tolist()))}
    variables = [
        Variable(name, ZERO, starts.get(name, ONE), ZERO, elements=tuple(f"{name}[{i}]" for i in range(size)))
        for name, size in sizes.items()
    ]
    jump = Jump("copy", At((ONE,)), {f"r{k}": root for k, root in enumerate(roots)})
    system = System(tuple(variables), (jump,))
    found = Batch(system, {K: ks}, len(ks), 2, 1e-8, np.array([2.0]), width=width).finish().paths[:, 0]
    for name, truth in zip(jump.values, Formulas(roots)({X: start[:, None], K: ks}.__getitem__), strict=True):
        expected = np.broadcast_to(truth, (sizes[name], len(ks)))
        np.testing.assert_allclose(found[:, system.places([name])].T, expected, rtol=1e-13, err_msg=name)
