"""The upper tail of Fisher's F, for degrees of freedom that need not be whole.

    P(F > f) = I(x; d₂ / 2, d₁ / 2),    x = d₂ / (d₂ + d₁ f)

I is the regularised incomplete beta function, summed as a continued fraction (DLMF 8.17.22).
"""

import math

# Beyond this d₂ the tail no longer changes, and its logarithms would lose digits.
_MOST_DENOMINATOR = 1e9
_MOST_TERMS = 100_000


def f_tail(f: float, numerator: float, denominator: float) -> float:
    denominator = min(denominator, _MOST_DENOMINATOR)
    a, b, x = denominator / 2, numerator / 2, denominator / (denominator + numerator * f)
    if x in (0, 1):
        return x
    # The fraction converges quickly on one side of the mean.
    return _beta(x, a, b) if x < (a + 1) / (a + b + 2) else 1 - _beta(1 - x, b, a)


def _beta(x: float, a: float, b: float) -> float:
    """By Lentz's method."""
    fraction, upper, lower = 1.0, 1.0, 0.0
    for term in range(1, _MOST_TERMS):
        m = term // 2
        above = -(a + m) * (a + b + m) if term % 2 else m * (b - m)
        step = x * above / ((a + term - 1) * (a + term))
        upper, lower = 1 + step / upper or 1e-300, 1 / (1 + step * lower or 1e-300)
        fraction *= upper * lower
        if term % 2 and abs(upper * lower - 1) < 1e-14:
            break
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return math.exp(a * math.log(x) + b * math.log1p(-x) - log_beta) / (a * fraction)
