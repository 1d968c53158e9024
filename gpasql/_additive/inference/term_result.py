"""The result of a term's test. A saved model needs this, and nothing else of the fit."""

from typing import NamedTuple


class TermTest(NamedTuple):
    """All are None if the rows cannot test the term."""

    df: float | None = None
    statistic: float | None = None
    p: float | None = None


def error_df(rows: float, edf: float, clusters: int) -> int:
    """The degrees of freedom of a variance, for tests and for the coefficients' intervals."""
    return max(clusters - 1 if clusters else round(rows - edf), 1)
