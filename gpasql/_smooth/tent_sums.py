"""Sums around each cell under a tent of height one:  Σⱼ max(0, 1 - |j - i| / reach) valueⱼ."""

import math
from collections.abc import Sequence

import numpy as np

from gpasql._core.arrays import Floats


def pool(values: Floats, reach: Floats | float) -> Floats:
    """Along the last axis. `reach` is in cells, and may differ by curve or by cell."""
    half, count = np.maximum(np.round(reach), 1).astype(np.int64), values.shape[-1]
    # The second difference of twice-summed values is a tent. Past the end, those grow linearly.
    running = np.cumsum(values, axis=-1)
    twice = np.zeros((*values.shape[:-1], count + 1))
    np.cumsum(running, axis=-1, out=twice[..., 1:])
    here = np.arange(count)
    above, below = here + half, np.maximum(here - half, 0)

    # One flat index serves every leading axis along which the reach does not vary.
    shape = values.shape[values.ndim - above.ndim :]
    row_starts = np.arange(math.prod(shape[:-1])).reshape(*shape[:-1], 1) * (count + 1)
    flat = twice.reshape(*values.shape[: values.ndim - above.ndim], -1)
    tent = flat.take(row_starts + np.minimum(above, count), axis=-1)
    tent += flat.take(row_starts + below, axis=-1)
    tent += np.maximum(above - count, 0) * running[..., -1:]
    tent -= 2 * twice[..., :-1]
    return np.asarray(np.maximum(tent, 0, out=tent) / half)


def pooled(values: Floats, reach: Sequence[Floats | float], wraps: bool = False) -> Floats:
    """Along each of the last axes, with a reach for each; or around the last, if that `wraps`."""
    if wraps:
        count = values.shape[-1]
        half = np.minimum(reach[0], count / 2)
        unrolled = pool(
            np.tile(values, 3), np.tile(half, 3) if half.shape[-1:] == (count,) else half
        )
        return unrolled[..., count : 2 * count]
    for axis, along in enumerate(reach, -len(reach)):
        turned = along.swapaxes(axis, -1) if isinstance(along, np.ndarray) else along
        values = pool(values.swapaxes(axis, -1), turned).swapaxes(axis, -1)
    return values
