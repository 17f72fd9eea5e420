"""The map of R0 when there is too little time for every point."""

import numpy as np

import pulsevax as pv
from pulsevax.present.report import r0_map
from pulsevax.present.report.scales import AxisRange

MODEL = "parameter b = 2, g = 1\nstate S = 1, I = 0.1\ninfected I\nS' = 1 - S\nI' = b*S*I - g*I"


def mapped(monkeypatch, lowest):
    """The map of R0 = b/g, with time for no whole grid beyond 5 by 5 and for all of the boundary."""
    monkeypatch.setattr(r0_map, "BOUNDARY_FACTOR", 1e15)
    return r0_map.compute_r0_map(pv.parse(MODEL), AxisRange("b", lowest, 9, False), AxisRange("g", 1, 2, False), 1e-9)


def test_the_boundary_is_exact_where_the_rest_is_interpolated(monkeypatch):
    found = mapped(monkeypatch, 0.5)
    truth = found.x / found.y[:, None]
    near = np.abs(np.log(truth)) < 0.05
    np.testing.assert_allclose(found.R0[near], truth[near], rtol=1e-4)
    np.testing.assert_allclose(found.R0, truth, rtol=0.15)
    assert found.R0.shape == (33, 33)
    assert ((found.R0 < 1) == (truth < 1))[np.abs(truth - 1) > 1e-4].all()
    assert "interpolated between 5 by 5" in found.notes[0]


def test_a_map_without_a_boundary(monkeypatch):
    assert (mapped(monkeypatch, 6).R0 > 2.9).all()
