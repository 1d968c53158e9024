"""Confidence bands: estimate ± c se.

Pointwise, c is a normal quantile, or Student's if the standard error rests on clusters. For the
whole curve at once, c solves Hotelling's tube formula

    1 - confidence = P(|Z| > c) + κ / π exp(-c² / 2)

where κ is the length of the path that the normalised equivalent kernel traces along the grid.

A rate p gets Wilson's interval for 1 / v trials, where its standard error is √(p (1 - p) v + v²).
Under "auto", the band of any other mean that cannot be negative stops at 0. Its upper end is
Wilson's for a count, where se² = m v + v².
"""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve
from gpasql._core.kernels import Kernel
from gpasql._smooth.asymptotics import angles_apart
from gpasql._smooth.y_range import YRange

#: The standard errors that a quantile's uneven band stands for. This is just under the critical
#: value at 95%, so that a band which ends on a tied value of y, such as a count, holds that value.
BAND_REACH = 1.95


def path_length(curve: Curve, kernel: Kernel, degree: int, derivative: int) -> float:
    """κ. Each end of a run of grid points adds to it, as windows there change shape quickly."""
    h = curve.bandwidths()
    defined = np.isfinite(curve.values["se"]) & (h > 0)
    joined = defined[1:] & defined[:-1]
    steps = np.diff(curve.axes()[0])[joined] / h[1:][joined]
    angles = np.interp(steps, *angles_apart(kernel, degree, derivative))
    pieces = np.isfinite(curve.values["se"]).sum() - joined.sum()
    return float(angles.sum() + pieces * degree + max(pieces - 1, 0) * math.pi / 2)


@lru_cache(maxsize=1024)
def critical_value(confidence: float, clusters: int = 0, length: float = 0.0) -> float:
    if not (clusters or length):
        return NormalDist().inv_cdf((1 + confidence) / 2)
    # With c = √df tan θ, Student's density is cos(θ) ** (df - 1). The normal is its limit.
    df = max(clusters - 1, 1) if clusters else 10**7
    edges = np.linspace(0, min(math.pi / 2, 12 / math.sqrt(df)), 20_001)
    mass = np.cos((edges[1:] + edges[:-1]) / 2) ** (df - 1)
    beyond = (
        np.append(np.cumsum(mass[::-1])[::-1], 0) / mass.sum()
        + length / math.pi * np.cos(edges) ** df
    )
    return math.sqrt(df) * math.tan(np.interp(confidence - 1, -beyond, edges))


def band(
    estimate: Floats, se: Floats, critical: Floats | float, y_range: YRange
) -> tuple[Floats, Floats]:
    if not y_range.is_nonnegative:
        return estimate - critical * se, estimate + critical * se
    mean, spread = y_range.clipped(estimate), y_range.unit_variance(estimate)
    # c² v, where se² = spread v + v².
    pull = critical**2 * 2 * runs.ratio(se**2, spread + np.hypot(spread, 2 * se))
    middle, half = mean + pull / 2, np.sqrt(spread * pull + pull**2 / 4)
    if not y_range.is_rate:  # a mean just above zero may owe that to smoothing
        return np.maximum(mean - critical * se, 0), middle + half
    return np.clip((middle - half) / (1 + pull), 0, mean), np.clip(
        (middle + half) / (1 + pull), mean, 1
    )


def rate_error(estimate: Floats, se: Floats, variance: Floats) -> Floats:
    """The standard error of a rate, which is never zero. `variance` is Σ l²."""
    spread = np.clip(estimate * (1 - estimate), 0, None)
    with np.errstate(invalid="ignore"):  # bias and clusters make the trials count for less
        v = np.fmax(variance, se**2 / (spread + variance))
    return np.asarray(np.sqrt(spread * v + v * v))


def wider_side_error(lower: Floats, estimate: Floats, upper: Floats) -> Floats:
    """The standard error whose even band holds an uneven one."""
    return np.asarray(np.maximum(upper - estimate, estimate - lower) / BAND_REACH)
