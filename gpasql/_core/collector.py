"""Pauses Python's garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    """Imports make many objects and no garbage, so they take a sixth less time without it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        # Its next run would still search them all, as young objects. This makes them old.
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
