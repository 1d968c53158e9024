"""Sets aside curves that cannot be fitted: an error for the only one, a warning for a group."""

import numpy as np

from gpasql._core.arrays import Bools, Ints
from gpasql._core.curve import Keys, group_labels, take_keys
from gpasql._core.errors import GpaError, NoUsableRowError, listing, warn
from gpasql._core.variables import Variables


def fittable(variables: Variables, keys: Keys, rows: Ints, constant: Bools, least: int) -> Bools:
    """Which curves have at least `least` usable rows and no covariate marked as constant."""
    needed = listing([variable.label for variable in variables.measures])
    if variables.weights:
        needed += ", a weight above 0"
    if variables.controls:
        needed += ", a value of each control"
    if variables.cluster:
        needed += ", a cluster"
    if variables.where:
        needed += " and to pass the filter"
    problems = {
        f"no usable row. A row needs finite values of {needed}": rows == 0,
        "only one row, and a curve needs more": (rows == 1) & (least > 1),
    }
    for axis, variable in enumerate(variables.x):
        problems[f"a constant {variable.label}. Choose a covariate that varies"] = constant[:, axis]
    return without(keys, problems)


def without(keys: Keys, problems: dict[str, Bools]) -> Bools:
    """The curves that have none of the problems, each of which completes "The data has ..."."""
    failed = np.array(list(problems.values()))
    if failed.any(axis=0).all():
        problem = list(problems)[int(failed.any(axis=1).argmax())]
        subject = "No group can be fitted. One has" if keys and failed.size else "The data has"
        kind = NoUsableRowError if problem.startswith("no usable row") else GpaError
        raise kind(f"{subject} {problem}.")
    good = np.ones(failed.shape[1], dtype=np.bool_)
    for problem, affected in problems.items():
        if (affected & good).any():
            names = listing(list(map(repr, group_labels(take_keys(keys, affected & good)))))
            warn(f"These groups are not fitted and predict null: {names}. Each has {problem}.")
        good &= ~affected
    return good
