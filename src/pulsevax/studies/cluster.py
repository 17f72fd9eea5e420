"""The same chunks on a Dask cluster. Workers get the model's text, and compile it for their own processor."""

import json
import logging
import threading
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import islice
from typing import Any

from pulsevax._version import __version__
from pulsevax.errors import ComputationError, InputError
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.compare.task import ScenarioTask
from pulsevax.studies.evaluate import Outcomes
from pulsevax.studies.extras import optional
from pulsevax.studies.points import Points
from pulsevax.studies.task import Task

CONNECT_SECONDS, CLOSE_SECONDS = 10, 2  # for a scheduler to answer, and to hear that the client is leaving
IN_FLIGHT = 512  # chunks sent ahead, besides two for each thread: enough to keep workers busy, without filling memory
MOST_RESENDS = 3  # of a chunk that Dask has given up on, because workers died while they held it
_RESUME = "start the cluster again and repeat the call; with --out or resume=, finished chunks are kept"
_reading = threading.Lock()  # so that a worker's threads share one parsed and compiled model


def on_cluster(
    task: Task, points: Points, starts: Sequence[int], size: int, cluster: object
) -> Generator[tuple[int, Outcomes], None, None]:
    """Yield the outcomes of the chunks that begin at `starts`, in the order in which they finish."""
    distributed = optional("distributed", "dask", "running on a cluster")
    unsent = iter(starts)
    sent: dict[Any, tuple[int, int]] = {}  # each future's chunk, and how often it has been sent again
    with _connected(distributed, cluster) as client:

        def send(start: int, resends: int = 0) -> None:
            future = client.submit(pulsevax_chunk, shared, points.between(start, start + size), points.size, pure=False)
            sent[future] = start, resends
            arrivals.add(future)

        shared = None
        try:
            threads = _inspect(client)
            shared = _share(client, task)
            arrivals = distributed.as_completed(loop=client.loop)
            for start in islice(unsent, IN_FLIGHT + 2 * threads):
                send(start)
            for future in arrivals:
                start, resends = sent.pop(future)
                try:
                    outcomes = future.result()
                except distributed.KilledWorker:
                    if resends == MOST_RESENDS:
                        message = f"workers keep dying on points {start:,} to {min(start + size, points.size) - 1:,}"
                        raise ComputationError(
                            "cluster-failed", message, "see their logs; give them more memory"
                        ) from None
                    send(start, resends + 1)
                    continue
                finally:
                    future.release()
                for following in islice(unsent, 1):
                    send(following)
                yield start, outcomes
        except (OSError, CancelledError, distributed.client.ClosedClientError):
            raise ComputationError("cluster-failed", "the connection to the cluster was lost", _RESUME) from None
        finally:
            for future in filter(None, (*sent, shared)):
                future.release()


@contextmanager
def _connected(distributed: Any, cluster: object) -> Iterator[Any]:
    """The user's own client, left open, or one of ours for an address."""
    if isinstance(cluster, distributed.Client):
        if cluster.status != "running" or cluster.asynchronous:
            raise InputError("bad-option", "the Dask client is closed or asynchronous", "give an open, blocking one")
        yield cluster
        return
    hint = "give a Dask client, or the address that `dask scheduler` prints, such as tcp://HOST:8786"
    if not isinstance(cluster, str) or not cluster.strip():
        raise InputError("bad-option", f"{cluster!r:.60} is not a cluster", hint)
    try:
        client = distributed.Client(cluster.strip(), timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, OverflowError, AssertionError):
        raise InputError("bad-option", f"'{cluster:.100}' is not the address of a scheduler", hint) from None
    except (OSError, RuntimeError):
        hint = "check the address, and that `dask scheduler` is running there"
        raise InputError("no-scheduler", f"no Dask scheduler answers at {cluster:.100}", hint) from None
    # A client that loses its scheduler logs a traceback, and the error that follows says the same more plainly.
    log, mute = logging.getLogger("distributed.client"), logging.Filter("nothing")
    log.addFilter(mute)
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=CLOSE_SECONDS)
        log.removeFilter(mute)


def _share(client: Any, task: Task) -> Any:
    """Send the model and its tables once, as a future that every chunk refers to and each worker fetches once.

    Scattered data would be lost with the workers that hold it. The scheduler keeps a task, and can run it again.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(pulsevax_model, json.dumps(task.to_data()).encode(), pure=False)


def _inspect(client: Any) -> int:
    """Check every machine's version, and count the threads."""
    found = client.get_versions(packages=["pulsevax"])
    machines = {"the scheduler": found["scheduler"]} | {f"worker {at}": v for at, v in found["workers"].items()}
    for machine, versions in machines.items():
        _require_version(machine, versions.get("packages", {}).get("pulsevax"), __version__)
    if not (threads := sum(client.nthreads().values())):
        warnings.warn("the cluster has no workers yet: waiting for one", stacklevel=1)
    return int(threads)


def _require_version(machine: str, theirs: str | None, ours: str) -> None:
    if theirs != ours:
        message = f"{machine} has {f'pulsevax {theirs}' if theirs else 'no pulsevax'}, and the client has {ours}"
        raise InputError("version-mismatch", message, f"install pulsevax {ours} on the scheduler and on every worker")


def pulsevax_model(task_json: bytes) -> bytes:
    """The task whose result is the study's description. Dask shows this name on its dashboard."""
    return task_json


def pulsevax_chunk(task_json: bytes, settings: Mapping[str, Floats], total: int) -> Outcomes:
    """What a worker runs. Dask shows this name on its dashboard."""
    with _reading:
        task = _task(task_json)
    return task(settings, total)


@lru_cache(maxsize=8)
def _task(task_json: bytes) -> Task:
    data = json.loads(task_json)
    _require_version("a worker", __version__, data["version"])  # it may have joined after the first check
    return (ScenarioTask if "scenario" in data else Task).from_data(data)
