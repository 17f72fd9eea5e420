"""The stepper keeps its order across pulses and lags."""

import numpy as np
import pytest

import pulsevax as pv
from pulsevax.analysis.runs import begin
from pulsevax.engine.interface import Observable
from pulsevax.engine.job import Job
from pulsevax.engine.program import compiled
from pulsevax.model.expr import State
from pulsevax.model.lowering import lower
from pulsevax.model.model import flat_definition, values_of
from pulsevax.model.system import run_values

PULSE = "pulse p every 1.25:\n  y += 0.5*y"
TIMES = np.arange(1, 25) / 4


def with_steps_of(model, h):
    """A run whose every step is forced to be h. All its stops are multiples of h."""
    definition = flat_definition(model)
    job = begin(lower(definition), run_values(definition, values_of(model)), TIMES[-1], 0.1, TIMES)
    while not job.advance(1):
        job.cells("step")[0] = h
        if "discontinuity depth" in job.program.slots:
            job.cells("discontinuity depth")[0] = 5  # as at the tight tolerances that such steps belong to
    return job.output[:, 1]


@pytest.mark.parametrize(
    "text",
    [
        f"state y = 1\ny' = -2*y\n{PULSE}",
        f"state y = 1\ny' = -2*y + y(t - 0.75)\n{PULSE}",
        f"state y = 1\nhistory y = cos(t)/2\ny' = -2*y + y(t - 0.75) + y(t - 2)/4\n{PULSE}",
        f"state y = 1\ny' = -2*y + delayed(y, uniform(0.5, 1.25))\n{PULSE}",
        "state y = 1\ny' = -if(mod(t, 1) < 0.25, 3, 2)*y + y(t - 0.75)",
    ],
)
def test_fifth_order(text):
    model = pv.parse(text)
    truth = pv.simulate(model, times=TIMES, rtol=1e-14)["y"]
    coarse, fine = (abs(with_steps_of(model, h) - truth).max() for h in (1 / 32, 1 / 64))
    assert np.log2(coarse / fine) == pytest.approx(5, abs=0.2)


def test_the_error_follows_the_tolerance_with_lags_of_no_common_measure():
    model = pv.parse(f"state y = 1\ny' = -2*y + y(t - 0.7071) + y(t - pi/2)/4\n{PULSE}")
    times = np.linspace(0, 20, 57)
    truth = pv.simulate(model, times=times, rtol=1e-14)["y"]
    for rtol in (1e-4, 1e-6, 1e-8, 1e-10):
        np.testing.assert_allclose(pv.simulate(model, times=times, rtol=rtol)["y"], truth, rtol=10 * rtol)


def test_the_method_for_final_values_has_order_eight_across_pulses():
    model = pv.parse(f"state y = 1, x = 0.5\ny' = -y^2 + 2*x\nx' = -2*y - x\n{PULSE}")
    definition = flat_definition(model)
    program = compiled(lower(definition), 1, 0, (Observable("final", State("y")),))
    truth = pv.simulate(model, times=[5], rtol=1e-14)["y"][0]

    def error(h):
        job = Job(program, lambda p: p.inputs(run_values(definition, values_of(model))), 5, 0.1, np.empty(0))
        while not job.advance(1):
            job.cells("step")[0] = h
        return abs(job.results[0, -1] - truth)

    assert np.log2(error(1 / 4) / error(1 / 8)) == pytest.approx(8, abs=0.5)
