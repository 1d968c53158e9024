"""Which options go together. Every such refusal, and the manual's list, comes from this table."""

from collections.abc import Mapping
from typing import NamedTuple

from gpasql._core.errors import GpaError

SEVERAL = "several covariates"
SKETCH = "a sketch"
HIGHER_ORDER_KERNEL = "a higher-order kernel"
ONE_BANDWIDTH = "one bandwidth"


class Conflict(NamedTuple):
    """None of `these` goes with any of `those`."""

    these: tuple[str, ...]
    those: tuple[str, ...]
    reason: str
    remedy: str
    verb: str = "cannot go with"


_QUESTIONS = ("quantile", "controls", "cluster")
CONFLICTS = (
    Conflict(("order='auto'",), ("kernel",), "It picks the kernel too.", "Leave out kernel."),
    Conflict(
        ("bandwidth='auto'",),
        ("kernel", "order above 1"),
        "It picks its own kernel and order.",
        "Leave them out.",
    ),
    Conflict(("order above 1",), (SEVERAL,), "Surfaces are interpolated linearly.", "Use order=1."),
    Conflict(
        (
            "derivative",
            "degree above 1",
            "bandwidth='adaptive'",
            *_QUESTIONS,
            "period",
            "outside='linear'",
            "simultaneous",
        ),
        (SEVERAL,),
        "It is for one covariate.",
        "Leave it out, or give one x and hold the others fixed with by or where.",
    ),
    Conflict(
        (HIGHER_ORDER_KERNEL,),
        ("derivative", "degree above 0"),
        "Its second moment is zero, so it cannot hold a slope.",
        "Use order=1 and an ordinary kernel, or degree=0.",
    ),
    Conflict(
        (HIGHER_ORDER_KERNEL,),
        _QUESTIONS,
        "It has negative weights.",
        "Use order=1 and an ordinary kernel.",
    ),
    Conflict(
        ("bandwidth='pilot'", "bandwidth='oneshot'"),
        ("by",),
        "It picks one bandwidth for all rows, and each group needs its own.",
        "Use bandwidth='cv'.",
    ),
    Conflict(
        ("bandwidth='adaptive'", "bandwidth='pilot'", "bandwidth='oneshot'"),
        _QUESTIONS,
        "It scores the mean of independent rows.",
        "Use 'auto', 'cv' or a number.",
        verb="cannot serve",
    ),
    Conflict(
        ("period",),
        ("bounds", "bandwidth='adaptive'", "bandwidth='pilot'", "bandwidth='oneshot'"),
        "Its grid is one whole cycle, which has no ends.",
        "Leave out bounds, and use 'auto', 'cv' or a number.",
    ),
    Conflict(
        ("quantile",), ("controls", "derivative"), "These are for mean curves.", "Leave one out."
    ),
    Conflict(
        (f"quantile at {ONE_BANDWIDTH}",),
        ("degree above 1",),
        "It takes degree 0 or 1.",
        "For more, use bandwidth='auto'.",
    ),
    Conflict(
        ("quantile",),
        ("sd",),
        "A mean and an sd do not give a quantile.",
        "Roll the rows up by y as well, and give counts alone.",
    ),
    Conflict(
        ("counts",),
        ("bandwidth='pilot'", "bandwidth='oneshot'", "order='auto'"),
        "These set single rows aside.",
        "Use 'auto', 'cv' or a number, and a given order.",
    ),
    Conflict(
        (SKETCH,),
        (*_QUESTIONS, "bandwidth='pilot'", "bandwidth='oneshot'", "order='auto'"),
        "These need rows, and a sketch holds only sums of y by x.",
        "Fit from the rows instead. For quantiles, count rows by bins of x and ln y, and fit those "
        'with counts: see "Percentiles from a daily rollup" in docs/sql.md.',
        verb="cannot serve",
    ),
)


def refuse_conflicts(asked: Mapping[str, object]) -> None:
    """`asked` says of each option, by its name in the table, whether it is in use."""
    for conflict in CONFLICTS:
        this, that = (next(filter(asked.get, side), None) for side in conflict[:2])
        if this and that:
            raise GpaError(f"{this} {conflict.verb} {that}. {conflict.reason} {conflict.remedy}")
