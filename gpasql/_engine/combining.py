"""Reduces the results of many partitions to one, a few at a time."""

from collections.abc import Callable, Iterable

import polars as pl

#: Reduces the stacked results of several partitions. Its own results can be combined again.
Combine = Callable[[pl.DataFrame], pl.DataFrame]

_PARTS_AT_ONCE = 32


def combined(results: Iterable[pl.DataFrame], combine: Combine) -> pl.DataFrame:
    parts: list[pl.DataFrame] = []
    for part in results:
        parts.append(part)
        if len(parts) == _PARTS_AT_ONCE:
            parts = [combine(pl.concat(parts))]
    return combine(pl.concat(parts)) if len(parts) > 1 else parts[0]
