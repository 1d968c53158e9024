"""Reports on running work, through the standard `logging` module."""

import logging

statements = logging.getLogger("gpasql.sql")
steps = logging.getLogger("gpasql.progress")


def report(step: str, done: float = 0, total: float | None = None) -> None:
    """Log progress. Handlers find `done` and `total` (None if unknown) on the record."""
    steps.debug(step, extra={"done": done, "total": total})


def watched() -> bool:
    return steps.isEnabledFor(logging.DEBUG)
