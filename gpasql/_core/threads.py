"""A fit's small matrix products run on one BLAS thread, and its batches of curves on many.

BLAS threads spin while they wait. With another fit on the same cores, each then stalls the other.
"""

import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS = 8
_lock, _limit, _fits = threading.Lock(), ExitStack(), list[object]()
_controller = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """OpenMP keeps a limit for each thread. Any other is the process's, so the first fit sets it
    and the last one lifts it."""
    with _lock:
        if not _fits:
            _limit.enter_context(_blas(per_thread=False).limit(limits=1))
        _fits.append(None)
    try:
        with _blas(per_thread=True).limit(limits=1):
            yield
    finally:
        with _lock:
            _fits.pop()
            if not _fits:
                _limit.close()


@cache
def _blas(per_thread: bool) -> ThreadpoolController:
    libraries = _controller().select(user_api="blas")
    chosen = [
        library["filepath"]
        for library in libraries.info()
        if (library.get("threading_layer") == "openmp") == per_thread
    ]
    return libraries.select(filepath=chosen)


def in_parallel(job: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """The results in order. NumPy and Polars work without the interpreter's lock."""
    pool = ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1))
    try:
        yield from pool.map(one_blas_thread()(job), items)
    finally:
        pool.shutdown(cancel_futures=True)


def shared_out(
    job: Callable[[Iterator[Item]], Result], items: Iterable[Item], threads: int
) -> list[Result]:
    """Run a job on some threads, each of which takes the next item when it is ready for one.

    This thread draws the items, and only a few ahead. No item may be None.
    """
    threads = min(threads, _MOST_THREADS)
    if threads == 1:
        return [one_blas_thread()(job)(iter(items))]
    waiting = queue.Queue[Item | None](threads)

    @one_blas_thread()
    def work() -> Result:
        own = iter(waiting.get, None)
        try:
            return job(own)
        finally:  # a job that fails must not leave the queue full
            for _ in own:
                pass

    with ThreadPoolExecutor(threads) as pool:
        results = [pool.submit(work) for _ in range(threads)]
        try:
            for item in items:
                waiting.put(item)
        finally:
            for _ in results:
                waiting.put(None)
    return [result.result() for result in results]
