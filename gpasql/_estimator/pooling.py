"""Sums around each cell under a tent of height one:  Σⱼ max(0, 1 - |j - i| / reach) valueⱼ."""

from collections.abc import Sequence

import numpy as np

from gpasql._core.arrays import Floats, Ints


def pool(values: Floats, reach: Floats | float) -> Floats:
    """Along the last axis. `reach` is in cells, and may differ by curve or by cell."""
    half = np.maximum(np.round(reach), 1).astype(np.int64)
    count = values.shape[-1]
    running = np.cumsum(values, axis=-1)
    twice = np.concatenate([np.zeros_like(running[..., :1]), np.cumsum(running, axis=-1)], axis=-1)

    def at(index: Ints) -> Floats:
        inside, past_end = (
            np.clip(index, 0, count),
            np.maximum(index - count, 0) * running[..., -1:],
        )
        if index.ndim == 1:
            return np.asarray(twice[..., inside] + past_end)
        return np.asarray(
            np.take_along_axis(twice, np.broadcast_to(inside, values.shape), -1) + past_end
        )

    here = np.arange(count)
    return np.asarray(np.maximum(at(here + half) - 2 * at(here) + at(here - half), 0) / half)


def pooled(values: Floats, reach: Sequence[Floats | float]) -> Floats:
    """Along each of the last axes, with a reach for each."""
    for axis, own in enumerate(reach, -len(reach)):
        turned = own.swapaxes(axis, -1) if isinstance(own, np.ndarray) else own
        values = pool(values.swapaxes(axis, -1), turned).swapaxes(axis, -1)
    return values
