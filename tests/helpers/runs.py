"""Many runs of a simulation, fitted a few at a time as the groups of one model.

That takes a third of the time. So few groups are resolved as finely as each would be alone.
"""

from typing import NamedTuple

import polars as pl

import gpasql

_AT_ONCE = 16


class Run(NamedTuple):
    """One run's rows and its curve."""

    frame: pl.DataFrame
    model: gpasql.Model
    number: int

    def predict(self, at):
        return self.model.predict(at, by=self.number)

    def interval(self, at, **options):
        return self.model.interval(at, by=self.number, **options)

    @property
    def coefficients(self):
        return self.model.coefficients.filter(run=self.number)

    @property
    def grid(self):
        return self.model.grid.filter(run=self.number)


def fitted_runs(frames, **options):
    """A fit of y on x for each frame."""
    frames = list(frames)
    for first in range(0, len(frames), _AT_ONCE):
        some = frames[first : first + _AT_ONCE]
        rows = pl.concat(frame.with_columns(run=k) for k, frame in enumerate(some))
        model = gpasql.fit(rows, "x", "y", by="run", **options)
        yield from (Run(frame, model, k) for k, frame in enumerate(some))
