"""How hard LLVM works on the programs that a piece of work asks for.

Its full optimisation takes about 0.3 s more for a program, and makes lanes up to a third quicker. It may also change
the last digit, so the choice must follow from the size of the whole study, never from how that is shared out.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_thorough: ContextVar[bool] = ContextVar("thorough", default=False)


@contextmanager
def optimising(thorough: bool) -> Iterator[None]:
    """Within this block, programs are fully optimised if `thorough`."""
    token = _thorough.set(thorough)
    try:
        yield
    finally:
        _thorough.reset(token)


def is_thorough() -> bool:
    return _thorough.get()
