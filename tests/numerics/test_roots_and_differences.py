import math

import numpy as np
import pytest

from pulsevax.numerics.differences import central_jacobian, forward_jacobian
from pulsevax.numerics.student import student_limit
from pulsevax.numerics.tracking import RootTracker

POINTS = np.array([[0.3, 0.5], [1.0, 0.2], [0.0, 0.9]])


def curved(rows):
    x, y = rows.T
    return np.column_stack([x * y, np.exp(x), np.sin(y)])


EXACT = np.array([[[y, x], [math.exp(x), 0], [0, math.cos(y)]] for x, y in POINTS])


def test_forward_differences_take_the_chosen_columns_with_a_step_for_each_point():
    steps = np.array([[1e-7], [-1e-7], [2e-7]])
    assert forward_jacobian(curved, POINTS, curved(POINTS), [1], steps) == pytest.approx(EXACT[..., 1:], abs=1e-6)


def test_central_differences_are_of_second_order_inside_the_bounds_and_never_leave_them():
    def bounded(rows):
        assert ((rows >= 0) & (rows <= 1)).all()
        return curved(rows)

    values, jacobian, known = central_jacobian(bounded, POINTS, 2, 1e-5, (0, 1))
    assert np.array_equal(values, curved(POINTS))
    assert known.all()
    assert jacobian[0] == pytest.approx(EXACT[0], abs=1e-9)
    assert jacobian == pytest.approx(EXACT, abs=1e-4)


def test_central_differences_step_round_failures():
    def failing(rows):
        return np.where((rows[:, :1] > 0.3) | (rows[:, 1:] != 0.5), np.nan, curved(rows))

    _, jacobian, known = central_jacobian(failing, POINTS[:1], 2, 1e-6, (0, 1))
    assert known.tolist() == [[True, False]]
    assert jacobian[0] == pytest.approx(EXACT[0] * [1, 0], abs=1e-5)


def test_the_secant_method_tracks_a_root_only_within_its_limits():
    squares = np.array([[2.0], [1.7], [0.3], [3.9], [math.e**2], [-1.0]])
    tracker = RootTracker(lambda points, x: x * x - points[:, 0], np.array([1.69]), 1.3, (0, 2))
    for guesses in (np.full(6, 1.3), tracker.predicted(squares)):
        found = tracker.roots(squares, guesses)
        assert found[0] == pytest.approx(math.sqrt(2), abs=1e-4)
        assert found[:4] - 1.3 == pytest.approx(np.sqrt(squares[:4, 0]) - 1.3, rel=1e-3)
        assert np.isnan(found[4:]).all()


@pytest.mark.parametrize("freedom", [1, 2, 3, 4, 11, 62, 5000])
def test_the_limits_of_students_t(freedom):
    from scipy.special import stdtr

    assert stdtr(freedom, student_limit(freedom, 0.95)) == pytest.approx(0.975, abs=1e-11)
