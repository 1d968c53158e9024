"""A curve that goes on past an end e, by a distance d, along the slope s of its last interval.

    m(e + d) = m(e) + s d,    se(e + d) = se(e) + d √((c se(e) / h)² + (s - s₀)²)

At an end, a local polynomial's slope has at most c = (degree + 1)² + 1 times the error of its
level, for each bandwidth h. s₀ is the slope from two bandwidths back to one, so the second part
allows for a curve that is bending, or that smoothing has flattened at its end.
"""

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve


def end_rises(curve: Curve, column: str, degree: int) -> Floats:
    """What "estimate" or "se" gains in one interval outward, at the low end and at the high."""
    x, estimate = curve.axes()[0], curve.values["estimate"]
    ends, inner = np.array([0, -1]), np.array([1, -2])
    rise, step = estimate[ends] - estimate[inner], x[ends] - x[inner]
    if column == "se":
        h = np.clip(curve.bandwidths()[ends], np.abs(step), max(np.ptp(x) / 2, *np.abs(step)))
        noise = ((degree + 1) ** 2 + 1) * curve.values["se"][ends] / h
        near, far = (np.clip(x[ends] - k * h * np.sign(step), x[0], x[-1]) for k in (1, 2))
        with np.errstate(invalid="ignore"):  # a grid of one interval has no slope further back
            bend = rise / step - (curve.near(near) - curve.near(far)) / (near - far)
        rise = np.abs(step) * np.hypot(noise, np.nan_to_num(bend))
    # An end in a gap gives no line, since it has no estimate to start from.
    return np.asarray(np.nan_to_num(rise))
