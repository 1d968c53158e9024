"""Limits that keep a fit within a few gigabytes. Each is checked before memory is spent."""

from gpasql._core.errors import GpaError

COVARIATES = 4
GROUPS = 25_000
CONTROLS = 20
LEVELS = 1000
QUANTILES = 99
#: Of an additive model, whose covariance grows as the square of these.
CURVES, TERMS, ADDITIVE_LEVELS = 20, 60, 500
CURVES_OF_LEVELS, CURVE_FREEDOM = 48, 250
#: Its curves get no finer once it has so many columns, or so many numbers in its covariance.
ADDITIVE_COLUMNS, ADDITIVE_COVARIANCE = 3072, 2**21
GRID_POINTS = 4_000_000
MOMENTS = 64_000_000
WINDOW_TERMS = 20_000_000_000
SAMPLE_ROWS = 5_000_000
#: Up to this many rows, sums by cluster are few enough to keep every cluster apart.
ROWS_FOR_EXACT_CLUSTERS = 2**21
#: By default, SQLite takes no longer statement than this.
PORTABLE_CHARACTERS, PORTABLE_POINTS = 1_000_000, 20_000
FILE_BYTES = 1_000_000_000


def check(count: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a count above its limit."""
    if not count <= limit:
        shown = f"{count:,.0f}" if count < 1e15 else f"{count:.1e}"
        raise GpaError(f"This would take {shown} {what}; the limit is {limit:,}. {remedy}")
