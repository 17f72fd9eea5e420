"""Whether a population that grows or shrinks forgets its first cases, so that they need not be run.

First cases with a lag or a stay make the hosts read their past, and every run must then begin at t = 0. But linear
hosts that reach the same shares from their own start and from an unrelated one have a single leading mode. They reach
it from any start, so the first cases change only their size.
"""

import numpy as np
from numpy.typing import NDArray

from pulsevax.analysis.periodic.equations import equations_of
from pulsevax.analysis.schedule import GOLDEN
from pulsevax.analysis.threshold.lanes import can_restart
from pulsevax.analysis.threshold.trend import Trend
from pulsevax.model.system import System
from pulsevax.numerics.arrays import Floats

SAME_SHARES = 100  # tolerances by which two runs to one state may differ


def may_forget(hosts: System, with_first_cases: System, trend: Trend | None) -> bool:
    """Whether the hosts are one linear population that can restart, and could not with its first cases."""
    if not (trend and trend.at_any_size and trend.names.issuperset(hosts.names)) or hosts.stratified:
        return False
    return can_restart(hosts) and not can_restart(with_first_cases) and equations_of(hosts).affine


def unrelated_start(hosts: System) -> Floats:
    """A state with some of every host, in no round ratio."""
    return 0.2 + np.arange(1, len(hosts.labels) + 1) * GOLDEN % 1


def same_shares(first: Floats, second: Floats, rtol: float) -> NDArray[np.bool_]:
    """Whether two states differ only in size, each host being judged by its own share. They may be rows of states."""
    first, second = (state / state.sum(axis=-1, keepdims=True) for state in (first, second))
    return np.asarray((np.abs(first - second) <= SAME_SHARES * rtol * np.abs(first)).all(axis=-1))
