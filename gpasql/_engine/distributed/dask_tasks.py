"""Waits for Dask tasks without ever hanging on one that no worker can run."""

import time
from asyncio import CancelledError
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any

from gpasql._core.errors import GpaError

# How long to wait for a worker to come back before giving up what only it could read.
GRACE_SECONDS = 10.0
_POLL_SECONDS = 0.25
# How long an empty cluster gets to start a worker, as an adaptive one does when it has work.
START_SECONDS = 30.0
_RETRIES = 1
_SCHEDULER_SECONDS = 60


@dataclass(frozen=True)
class Task:
    """`holders` names the workers that can run it; None means any."""

    label: str
    holders: frozenset[Any] | None
    future: Any


def live_workers(client: Any) -> dict[Any, int]:
    """The workers' addresses and threads. Dask ties a task to an address, even if given a name."""
    try:
        if client.status != "running":
            raise OSError(f"the client is {client.status}")
        info = client.sync(
            client.scheduler.identity, n_workers=-1, callback_timeout=_SCHEDULER_SECONDS
        )
    except (OSError, RuntimeError) as error:
        raise GpaError(f"Lost the Dask scheduler ({error}). Check it, and rerun.") from None
    return {address: details["nthreads"] for address, details in info["workers"].items()}


def awaited_workers(client: Any) -> dict[Any, int]:
    """The live workers, after giving a cluster that has none some work and some time."""
    if workers := live_workers(client):
        return workers
    work, deadline = client.submit(int, pure=False), time.monotonic() + START_SECONDS
    while not (workers := live_workers(client)) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    work.release()
    return workers


def submit(
    client: Any,
    label: str,
    holders: frozenset[Any] | None,
    function: Callable[..., Any],
    *arguments: Any,
) -> Task:
    workers = holders and list(holders)
    return Task(
        label,
        holders,
        client.submit(function, *arguments, workers=workers, retries=_RETRIES, pure=False),
    )


def results(
    client: Any, tasks: list[Task], known: Collection[Any] | None = None
) -> Iterator[tuple[Task, Any]]:
    """Each task's result as it comes, or None for one whose workers are all gone.

    Those are given up at once when a worker joins that is not `known`, since it may replace them.
    """
    pending = {task.future: task for task in tasks}
    finished: SimpleQueue[Any] = SimpleQueue()
    stranded: dict[Any, float] = {}
    try:
        for future in pending:
            future.add_done_callback(finished.put)
        while pending:
            try:
                future = finished.get(timeout=_POLL_SECONDS)
                if future in pending:
                    result = _result(client, pending[future])
                    yield pending.pop(future), result
            except (Empty, TimeoutError) as error:
                if isinstance(error, TimeoutError):  # its worker died with the result
                    future.add_done_callback(finished.put)  # Dask runs it again, if anyone can
                now, alive = time.monotonic(), live_workers(client).keys()
                stranded = {
                    future: stranded.get(future, now)
                    for future, task in pending.items()
                    if not (alive & task.holders if task.holders else alive)
                }
                for future, since in stranded.items():
                    if now - since > GRACE_SECONDS or (
                        known is not None and not alive <= set(known)
                    ):
                        yield pending.pop(future), None
    finally:
        for task in tasks:
            task.future.release()


def _result(client: Any, task: Task) -> Any:
    try:
        return task.future.result(timeout=GRACE_SECONDS)
    except (GpaError, TimeoutError):
        raise
    except (Exception, CancelledError) as error:
        live_workers(client)  # a lost scheduler cancels every task, and is the better explanation
        raise GpaError(
            f"Cannot read {task.label}: {error!r}. Check that the workers are running and have "
            "the same gpasql as this machine."
        ) from None
