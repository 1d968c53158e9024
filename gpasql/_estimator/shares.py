"""The equivalent kernel itself, for rows that have been gathered into points.

    lⱼ(x) = K(vⱼ) Σₖ (S⁻¹)ᵣₖ vⱼᵏ,    so that the estimate is Σⱼ lⱼ Σ w y

Window sums serve one response. These shares serve any number, such as folds or controls.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.kernels import Kernel
from gpasql._estimator.local_polynomial import Sums, invert, is_defined

_RUN = 16


def windows(
    at: Floats, h: Floats | float, places: Floats, kernel: Kernel
) -> Iterator[tuple[slice, slice, Floats, Floats]]:
    """For each run of sorted nodes: the run, the sorted places in reach, and their v and K(v)."""
    h = np.broadcast_to(h, at.shape)
    first, stop = (
        np.searchsorted(places, at - kernel.reach * h),
        np.searchsorted(places, at + kernel.reach * h, "right"),
    )
    for start in range(0, len(at), _RUN):
        run = slice(start, start + _RUN)
        near = slice(first[run].min(), stop[run].max())
        v = (places[near] - at[run, None]) / h[run, None]
        yield run, near, v, np.where(np.abs(v) <= kernel.reach, kernel(v), 0)


def shares(
    at: Floats,
    h: Floats | float,
    places: Floats,
    weight: Floats,
    rows: Floats,
    kernel: Kernel,
    degree: int,
    term: int = 0,
) -> Iterator[tuple[slice, slice, Floats]]:
    """For each run of nodes, the places in reach and their shares (node, place) or NaN."""
    terms = [(k,) for k in range(degree + 1)]
    for run, near, v, k in windows(at, h, places, kernel):
        powers = np.cumprod([np.ones_like(v), *[v] * (2 * degree)], axis=0)
        w, squared = weight[near], weight[near] ** 2 / rows[near]
        design: Sums = {(j,): np.einsum("np,np,p->n", k, p, w) for j, p in enumerate(powers)}
        variances: Sums = {
            (j,): np.einsum("np,np,p->n", k * k, p, squared) for j, p in enumerate(powers)
        }
        in_window = (k != 0) @ w
        inverse, supported = invert(design, variances, in_window, terms, [math.inf])
        own = k * np.einsum("kn,knp->np", inverse[term], powers[: degree + 1])
        defined = is_defined(design[0,], in_window, design[0,]) & (supported >= term)
        yield run, near, np.where(defined[:, None], own, np.nan)


def smoothed(
    places: Floats,
    weight: Floats,
    rows: Floats,
    sums: Floats,
    h: float,
    kernel: Kernel,
    degree: int,
) -> tuple[Floats, Floats]:
    """At sorted places, the fit of each column of Σ w y, and each place's leverage."""
    step = min(h, np.ptp(places) or h) / 16
    cell = np.floor((places - places[0]) / step)
    at = places[0] + step * np.unique([cell, cell + 1])
    fitted, own = np.empty((len(at), sums.shape[1])), np.zeros((len(places), 2))
    left = np.searchsorted(at, places[0] + step * cell)
    for run, near, share in shares(at, h, places, weight, rows, kernel, degree):
        fitted[run] = share @ sums[near]
        for side in (0, 1):
            mine = np.flatnonzero((left[near] + side >= run.start) & (left[near] + side < run.stop))
            own[near][mine, side] = share[left[near][mine] + side - run.start, mine]
    u = (places - at[left]) / step
    return fitted[left] + u[:, None] * (fitted[left + 1] - fitted[left]), weight * (
        own[:, 0] + u * (own[:, 1] - own[:, 0])
    )
