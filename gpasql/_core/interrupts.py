"""Passes Ctrl-C on to work that DuckDB runs on one of its own threads.

Python interrupts only its main thread, and DuckDB then waits for the others to finish.
"""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_working: set[int] = set()


def listen() -> None:
    """A program's own handler is left as it is."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)


@contextmanager
def on_any_thread() -> Iterator[None]:
    """Let Ctrl-C interrupt the block, once `listen` has been called."""
    _working.add(threading.get_ident())
    try:
        yield
    finally:
        _working.discard(threading.get_ident())


def _interrupt(number: int, frame: FrameType | None) -> None:
    for thread in _working - {threading.get_ident()}:
        exception = ctypes.py_object(KeyboardInterrupt)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), exception)
    signal.default_int_handler(number, frame)
