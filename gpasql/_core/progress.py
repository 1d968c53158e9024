"""Reports on running work, through the standard `logging` module."""

import logging
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
statements = logging.getLogger("gpasql.sql")
steps = logging.getLogger("gpasql.progress")


def report(step: str, done: float = 0, total: float | None = None) -> None:
    """Log progress. Handlers find `done` and `total` (None if unknown) on the record."""
    steps.debug(step, extra={"done": done, "total": total})


def watched() -> bool:
    return steps.isEnabledFor(logging.DEBUG)


def counted(step: str, items: Iterable[Item], total: int) -> Iterator[Item]:
    """The items, with a report before each."""
    for done, item in enumerate(items):
        report(step, done, total)
        yield item
