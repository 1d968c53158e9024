"""The errors and warnings that users see."""

import difflib
import importlib.util
import inspect
import warnings
from collections.abc import Iterable, Sequence

SOURCE_CHANGED = (
    "The source gave other rows when it was read again, as it would with random() or now() in its "
    "query. Cache it first: write it to a table or to Parquet, or collect the frame."
)


class GpaError(ValueError):
    """Something in the input or the options is wrong. The message says what to do."""


class NoUsableRowError(GpaError):
    """Whoever has the rows may be able to say which column is at fault."""


class GpaWarning(UserWarning):
    """The fit succeeded, but part of it deserves a look."""


class MissingExtraError(GpaError, ImportError):
    """An optional dependency is not installed."""


def warn(message: str) -> None:
    """Issue a GpaWarning from the line that called into gpasql."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("gpasql.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, GpaWarning, stacklevel=depth)


def require(module: str, extra: str) -> None:
    """Fail with the install command unless an optional module is there."""
    if importlib.util.find_spec(module) is None:
        raise MissingExtraError(
            f'This needs {module}, which is not installed. Run: pip install "gpasql[{extra}]"'
        )


def listing(items: Sequence[str], most: int = 12) -> str:
    """Join items for a message, cutting a long list short."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A "Did you mean" sentence for a misspelt word, or nothing."""
    by_case = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word.casefold(), by_case, n=1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""
