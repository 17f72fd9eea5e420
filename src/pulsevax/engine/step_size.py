"""The length of each step, and the tests for runs that are stiff or cannot go on."""

from collections.abc import Sequence

from pulsevax.engine.error_control import ErrorControl
from pulsevax.engine.functions import floor, rough_power
from pulsevax.engine.interface import Control, Status
from pulsevax.engine.lanes import Lanes
from pulsevax.engine.method import Method
from pulsevax.engine.staged import Mask, Real
from pulsevax.model.expr import Expr
from pulsevax.model.memory import Memory

SAFETY, LEAST_FACTOR, GREATEST_FACTOR = 0.85, 0.1, 6.0  # the usual margin and bounds on a change of step size
# Near the limit of stability the error rises far faster than the order says, and every other step would be rejected.
# So after a rejection, steps take only this share of a modest growth. Each accepted step restores some of the rest.
TRUST_AFTER_REJECTION, TRUST_GROWTH = 0.1, 1.3
FIRST_STEP = 1e-5  # of the run: short enough not to pass over an early event, and soon outgrown
# Where t appears in a rate, a step is at most so much of the run and of a season. `NarrowGuard` sees to the rest.
STEPS_IN_RUN, STEPS_IN_SEASON = 100, 8
LAG_MULTIPLE = 2.5  # a step of fewer lags than this is cut to one lag, since one pass is cheaper than several
STRETCH = 0.05  # of a step: how much the steps up to a stop may be lengthened in all, to save one
# Every PROGRESS_STEPS steps, a run is given up if at that pace the rest would take more than MOST_STEPS.
PROGRESS_STEPS, MOST_STEPS = 1e6, 1e9
# Crossing a jump can shrink a step to nothing once or twice. More, within this share of the time, is a singularity.
MOST_STALLS, STALL_SPAN = 3, 1e-9
FIRST_CHECK, CHECK_GROWTH, LONGEST_GAP = 40, 1.5, 2000  # tests for stiffness grow rarer, since most runs never are
STIFF_STEPS = 40  # stability-limited steps in a row; fewer may be only a turning point
STEPS_TO_STOP = 10  # with the next stop nearer than this, longer steps would be of little use
TRIAL_STEPS = 500  # the implicit method is judged by its progress over so many steps, which outlast a fast transient


class StepSizeController:
    """Chooses each lane's next step from the error of its last, and notices a run that is stiff or stuck."""

    def __init__(self, lanes: Lanes, error_control: ErrorControl, memory: Memory, seasons: Sequence[Expr]) -> None:
        self._lanes, self._accuracy, self._memory, self._seasons = lanes, error_control, memory, seasons
        self.wanted, self.steps = lanes.cell("step"), lanes.cell("steps")
        self._trust = lanes.cell()  # the share that steps take of the growth that their error allows
        self._checked_steps, self._checked_time = lanes.cell(), lanes.cell()  # when progress was last checked
        self._stalls, self._stalled_at = lanes.cell(), lanes.cell()  # how often steps have lately shrunk to nothing
        self._next_check, self._limited_steps = lanes.cell(), lanes.cell()
        # The explicit method's progress for each unit of cost when it handed the run over, or 0 if it never had it;
        # the time at which the implicit method's present trial began; and how many trials it has failed in a row.
        self._explicit_pace, self._trial_began, self._failures = lanes.cell(), lanes.cell(), lanes.cell()

    def reset(self) -> None:
        for cell in (self.steps, self._checked_steps, self._checked_time, self._limited_steps, self._stalled_at):
            cell.set(0)
        for cell in (self._explicit_pace, self._trial_began, self._failures):
            cell.set(0)
        self._next_check.set(FIRST_CHECK)
        self._trust.set(1)
        self.wanted.set(self._lanes.until.get() * FIRST_STEP)

    def next_end(self, stop: Real, reads_history: bool) -> tuple[Real, Mask]:
        """Where the coming step ends, and whether that is at `stop`, which it never passes."""
        lanes, t, wanted = self._lanes, self._lanes.t.get(), self.wanted.get()
        if self._memory.timed:
            wanted = wanted.min(lanes.until.get() / STEPS_IN_RUN)
            for period in self._seasons:
                wanted = (lanes.constant(period) / STEPS_IN_SEASON).min(wanted)
        if reads_history:
            nearest = lanes.constant(self._memory.nearest)
            wanted = ((wanted > nearest) & (wanted < LAG_MULTIPLE * nearest)).choose(nearest, wanted)
        pieces = floor((stop - t) / wanted + (1 - STRETCH)).max(1)  # equal steps up to the stop leave no sliver
        last = pieces.equals(1)
        return last.choose(stop, t + (stop - t) / pieces), last

    def check_stiffness(self, method: Method, accepted: Mask, h: Real, stop: Real) -> None:
        """Test for stiffness every few steps.

        After a stability-limited step, test every step, and set the status STIFF when STIFF_STEPS of them come in a
        row. The run then goes on with the implicit method.
        """
        lanes, steps = self._lanes, self.steps.get()
        with lanes.seldom(due := accepted & (steps >= self._next_check.get())):
            if (limited := method.stability_limited(lambda i: self._accuracy.scale(i, method.new[i]))) is None:
                self._judge_implicit(method, due)
                return
            t = lanes.t.get()
            # A run that outlasts its likely end is expected to go on for as long again.
            left = (lanes.unit.get() * lanes.shared(Control.LIKELY_END) - t).max(t).min(lanes.until.get() - t)
            many_left = left > lanes.shared(Control.WORTH_SWITCHING) * h
            limited &= many_left & (stop - t > STEPS_TO_STOP * h)
            self._limited_steps.set(limited.choose(self._limited_steps.get() + 1, 0), due)
            self._next_check.set((steps * CHECK_GROWTH).min(steps + LONGEST_GAP), due & ~limited)
            stiff = due & (self._limited_steps.get() >= STIFF_STEPS)
            lanes.status.set(Status.STIFF, stiff)
            self._explicit_pace.set(h / method.cost, stiff)
            self._trial_began.set(t, stiff)
            self._next_check.set(steps + TRIAL_STEPS, stiff)

    def _judge_implicit(self, method: Method, due: Mask) -> None:
        """End a trial of the implicit method, and hand the run back if its steps are not long enough for their cost.

        The explicit method then keeps the run for as long as the trial took, and longer after each further failure. So
        neither method can waste much more time than the better one needs.
        """
        lanes, t = self._lanes, self._lanes.t.get()
        spent = TRIAL_STEPS * method.cost
        failed = due & (t - self._trial_began.get() < spent * self._explicit_pace.get())
        lanes.status.set(Status.STIFF, failed)
        self._failures.set(failed.choose(self._failures.get() + 1, 0), due)
        self._next_check.set(self.steps.get() + failed.choose(spent * self._failures.get(), TRIAL_STEPS), due)
        self._limited_steps.set(0)
        self._trial_began.set(t, due)

    def resize(self, method: Method, h: Real, norm: Real, accepted: Mask, judged: Mask) -> None:
        """Choose the next step length after an attempt whose squared error was `norm`, and count the attempt.

        `judged` holds the lanes in which it was accepted or rejected, rather than left to be repeated. A step that has
        shrunk to the rounding of t is tried once more with an absolute tolerance; if that fails too, so does the run.
        """
        lanes, slack = self._lanes, self._accuracy.slack
        factor = (SAFETY * rough_power(norm.max(1e-30), -0.5 / method.order)).max(LEAST_FACTOR)
        trust = self._trust.get()
        factor = factor.min(1 + (factor - 1) * (trust * factor).min(1))
        self._trust.set(accepted.choose((TRUST_GROWTH * trust).min(1), TRUST_AFTER_REJECTION), judged)
        # A step that was cut short by a stop, and found easy, says nothing against the length that was wanted.
        ceiling = (GREATEST_FACTOR * h).max(self.wanted.get())
        wanted = (factor > GREATEST_FACTOR).choose(ceiling, factor * h)
        self.wanted.set(wanted, judged)
        self.steps.set(self.steps.get() + 1)
        t, until = lanes.t.get(), lanes.until.get()
        shortest = t * 4e-16 + until * 1e-30
        stuck = judged & (wanted < shortest)
        progress_due = judged & (self.steps.get() >= self._checked_steps.get() + PROGRESS_STEPS)
        with lanes.seldom(stuck | progress_due | (judged & (slack.get() > 0))):
            recent = t < self._stalled_at.get() * (1 + STALL_SPAN)
            self._stalls.set(recent.choose(self._stalls.get() + 1, 1), stuck)
            self._stalled_at.set(t, stuck)
            lanes.status.set(
                Status.STEP_TOO_SMALL, stuck & ((slack.get() > 0) | (accepted & (self._stalls.get() > MOST_STALLS)))
            )
            hopeless = (until - t) * PROGRESS_STEPS > (t - self._checked_time.get()) * MOST_STEPS
            lanes.status.set(Status.TOO_MANY_STEPS, progress_due & hopeless)
            self._checked_steps.set(self.steps.get(), progress_due)
            self._checked_time.set(t, progress_due)
            slack.set(0, accepted)
            slack.set(self._accuracy.last_resort(method.slope, method.new), stuck)
            self.wanted.set(16 * shortest, stuck)
