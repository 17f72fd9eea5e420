import numpy as np
import pytest

from pulsevax.numerics.perron import perron_root


@pytest.mark.parametrize("link", [1, 1e-2, 1e-6])
def test_weakly_linked_blocks_agree_with_all_eigenvalues(link):
    rng = np.random.default_rng(0)
    blocks = np.kron(np.diag(1 + 1e-3 * rng.random(6)), rng.random((5, 5)))
    matrix = blocks + link * rng.random((30, 30))
    radius, vector = perron_root(matrix, np.empty(0))
    assert radius == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-10)
    assert matrix @ vector == pytest.approx(radius * vector, rel=1e-10)


@pytest.mark.parametrize("matrix", [[[1, -1], [1, 1]], [[2, 0], [0, 1]], [[0, 0], [1, 1]]])
def test_a_matrix_without_a_positive_eigenvector_is_declined(matrix):
    assert perron_root(np.array(matrix, dtype=float), np.empty(0)) is None
