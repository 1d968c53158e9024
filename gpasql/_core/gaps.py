"""Fills the gaps in a grid."""

import numpy as np

from gpasql._core.arrays import Floats


def filled(grid: Floats) -> Floats:
    """Give each undefined point the value of the defined one that is fewest steps away."""
    size = grid.size
    # One integer holds both a distance and a source, so that a running minimum carries both.
    nearest = np.arange(size).reshape(grid.shape) + np.isnan(grid) * (sum(grid.shape) * size)
    for axis, count in enumerate(grid.shape):
        ramp = np.expand_dims(np.arange(count) * size, tuple(range(1, grid.ndim - axis)))
        for _ in ("forwards", "backwards"):
            nearest = np.flip(np.minimum.accumulate(nearest - ramp, axis) + ramp, axis)
    return np.asarray(grid.take(nearest % size))
