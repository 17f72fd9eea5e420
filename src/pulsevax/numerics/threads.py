"""Threads that stop at Ctrl-C. An executor would finish the items that it had begun, however long they took."""

import os
import queue
import threading
from collections.abc import Callable, Generator, Sequence
from contextvars import copy_context
from typing import TypeVar

from pulsevax.numerics.cancellation import CancellationFlag, cancellable, check_cancelled

Item = TypeVar("Item")
Value = TypeVar("Value")
HEARTBEAT = 0.25  # seconds; on Windows a wait without a timeout is deaf to Ctrl-C
GRACE = 1.0  # seconds to wait for cancelled threads; they are daemons, so one that takes longer holds nothing up


def usable_cores() -> int:
    """The cores that this process may use, which in a container or a batch job can be fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Value], items: Sequence[Item], workers: int) -> Generator[Value, None, None]:
    """The function's value for each item, in the order in which they are finished.

    The first error is raised in the caller. That, Ctrl-C or closing the generator cancels the threads, which stop at
    their next `check_cancelled`. Whatever cancels the caller's own work cancels them too.
    """
    if workers <= 1:
        yield from map(function, items)
        return
    waiting: queue.SimpleQueue[tuple[Item] | None] = queue.SimpleQueue()
    results: queue.SimpleQueue[tuple[Value] | BaseException] = queue.SimpleQueue()
    flag = CancellationFlag()
    for item in items:
        waiting.put((item,))

    def work() -> None:
        try:
            with cancellable(flag):
                while taken := waiting.get():
                    check_cancelled()
                    results.put((function(*taken),))
        except BaseException as error:
            results.put(error)

    threads = [
        threading.Thread(target=copy_context().run, args=(work,), name="pulsevax", daemon=True) for _ in range(workers)
    ]
    try:
        for thread in threads:
            waiting.put(None)  # one for each thread, to end it
            thread.start()
        for _ in items:
            yield _next_result(results)
    finally:
        flag.cancel()
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(GRACE / workers)


def _next_result(results: queue.SimpleQueue[tuple[Value] | BaseException]) -> Value:
    while True:
        try:
            result = results.get(timeout=HEARTBEAT)
        except queue.Empty:
            continue
        if isinstance(result, BaseException):
            raise result
        return result[0]
