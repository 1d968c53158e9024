"""Sums and quantiles within runs: ranges of an array whose entries share a number, from 0 up."""

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Floats, Ints


def starts(run: Ints) -> Ints:
    is_first = np.ones(len(run), np.bool_)
    np.not_equal(run[1:], run[:-1], out=is_first[1:])
    return is_first.nonzero()[0]


def lasts(run: Ints) -> Ints:
    is_last = np.ones(len(run), np.bool_)
    np.not_equal(run[1:], run[:-1], out=is_last[:-1])
    return is_last.nonzero()[0]


def numbered(*keys: Floats | Ints | Bools) -> Ints:
    """A new run starts wherever one of the keys changes."""
    changes = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.append(0, np.cumsum(changes))[: len(keys[0])]


def is_in_order(*keys: Floats | Ints) -> bool:
    """Whether entries are sorted by the first key, then by the second, and so on."""
    follows = keys[-1][1:] >= keys[-1][:-1]
    for key in keys[-2::-1]:
        follows = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & follows)
    return bool(follows.all())


def in_order(run: Ints, values: Floats | Ints) -> Ints:
    """The order that sorts by run and then by value, and that keeps equal entries as they are."""
    if is_in_order(run, values):
        return np.arange(len(run))
    table = pl.DataFrame({"run": run, "values": values})
    order = table.select(pl.arg_sort_by("run", "values", maintain_order=True))
    return np.asarray(order.to_series().to_numpy(), dtype=np.int64)


def total(run: Ints, values: Floats | Bools, count: int = 0) -> Floats:
    """By run, which need not be in order here. There are at least `count` of them."""
    return np.asarray(np.bincount(run, values, count), dtype=np.float64)


def ratio(numerator: Floats, denominator: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """A quotient, with a fallback where nothing was summed."""
    is_empty = denominator <= 0
    return np.where(is_empty, otherwise, numerator / np.where(is_empty, 1, denominator))


def reaching(run: Ints, weights: Floats, shares: Floats) -> tuple[Ints, Floats]:
    """By run and share, the first entry at which the weights reach that share of the run's.

    Also gives how much of that entry's own weight it takes, from 0 to 1.
    """
    # Each run's weights add up to 1, so that a light run is not lost in rounding.
    share = weights / total(run, weights)[run]
    running, first = np.cumsum(share), starts(run)
    wanted = (running - share)[first, None] + shares
    # A share that falls exactly between two entries takes the first, whatever the rounding.
    entry = np.clip(np.searchsorted(running, wanted - 1e-10), first[:, None], lasts(run)[:, None])
    return entry, np.clip(1 - ratio(running[entry] - wanted, share[entry]), 0, 1)


def medians(run: Ints, values: Floats, weights: Floats) -> Floats:
    """By run, the least value at which the weights reach half of their sum."""
    order = in_order(run, values)
    return values[order][reaching(run[order], weights[order], np.array([0.5]))[0][:, 0]]


def in_proportion(counts: Floats, size: int) -> Ints:
    """Each entry as often as it counts. Of more than `size` in all, evenly spaced ones."""
    running = np.cumsum(counts)
    size = min(size, round(running[-1]))
    return np.asarray(np.searchsorted(running, (np.arange(size) + 0.5) * running[-1] / size))


def unrolled(x: Floats, period: float) -> tuple[Floats, Ints]:
    """The places of one cycle, with those of the cycles beside it; and which each is a copy of."""
    source, turn = np.tile(np.arange(len(x)), 3), np.repeat([-1, 0, 1], len(x))
    return x[source] + turn * period, source
