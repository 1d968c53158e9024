"""The paper's two bandwidth selectors: cross-validate on a part, then rescale to the whole."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpasql._cells.lattice import Cells, total_by_curve
from gpasql._cells.moments import cell
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError, warn
from gpasql._core.options import Options
from gpasql._core.variables import Variables
from gpasql._scan.passes import Scanner
from gpasql._scan.rows import open_rows
from gpasql._smooth.curves import Smoother

_PILOT_DRAW = 1
_FEWEST_ROWS = 10
# Partitions differ if their distributions are this far apart, and chance is this unlikely a cause.
_LEAST_DIFFERENCE = 0.05
_FALSE_ALARM = 1e-4


@dataclass(frozen=True)
class Choice:
    """Bandwidths for all rows, and the CV curve behind them, rescaled in the same way."""

    bandwidth: Floats
    scores: Floats
    note: str


def pilot(scanner: Scanner, options: Options) -> Choice:
    """Cross-validate on a simple random sample from all partitions."""
    rows = scanner.rows
    survey = scanner.located()
    sample = rows.with_draw(options.seed, _PILOT_DRAW).sample(options.pilot_size)
    variables = Variables.of(rows.x, "y", weights="w" if rows.variables.weights else None)
    with open_rows(sample, variables) as drawn:
        cells = replace(scanner, rows=drawn).within(survey.extent)
    _, bandwidth, scores = _cross_validate(cells, options, "The pilot sample")
    shrink = (sample.height / survey.usable.sum()) ** _rate(cells, options)
    return Choice(
        bandwidth[0] * shrink,
        _rescaled(scores[0], shrink),
        f"The pilot had {sample.height:,} rows.",
    )


def oneshot(scanner: Scanner, options: Options) -> Choice:
    """Cross-validate in each file, rescale each result by the file's share, and average."""
    survey = scanner.located()
    cells = replace(scanner, rows=scanner.rows.by_partition()).within(survey.extent)
    cells, bandwidth, scores = _cross_validate(cells, options, "Every partition")
    if _partitions_differ(cells):
        warn(
            "The partitions differ in their distribution of x, which biases the one-shot "
            "bandwidth. Use bandwidth='cv', which does not depend on the split."
        )
    shrink = (cells.rows / survey.usable.sum()) ** _rate(cells, options)
    chosen = np.average(bandwidth * shrink[:, None], axis=0, weights=cells.rows)
    # The curve kept is the mean over partitions, for the candidates that most of them tried.
    stacked = np.concatenate(scores)
    tried, which, counts = np.unique(
        stacked[:, :-1], axis=0, return_inverse=True, return_counts=True
    )
    mean = np.column_stack([tried, np.bincount(which, stacked[:, -1]) / counts])
    curve = _rescaled(mean[counts == counts.max(initial=0)], np.average(shrink, weights=cells.rows))
    return Choice(chosen, curve, f"Cross-validation ran in each of {len(shrink):,} partition(s).")


def _cross_validate(
    cells: Cells, options: Options, subject: str
) -> tuple[Cells, Floats, list[Floats]]:
    """The curves with enough rows, their best bandwidths and their scores."""
    enough = total_by_curve(cells.table.filter(cells.within), "n", len(cells.rows)) >= _FEWEST_ROWS
    if not enough.any():
        raise GpaError(f"{subject} has under {_FEWEST_ROWS} rows on the grid. Use bandwidth='cv'.")
    cells = cells.take(enough)
    best, scores = zip(*Smoother(cells, options.kernel, options.degree).scores(), strict=True)
    return cells, np.array(best), list(scores)


def _rate(cells: Cells, options: Options) -> float:
    """The best bandwidth shrinks as the number of rows to minus this power."""
    return 1 / (2 * options.order + 2 + cells.basis.dims)


def _rescaled(scores: Floats, shrink: float) -> Floats:
    return np.column_stack([scores[:, :-1] * shrink, scores[:, -1]])


def _partitions_differ(cells: Cells) -> bool:
    """Compare each partition's distribution with the pooled one, along each covariate."""
    curve, counts = cells.table["curve"].to_numpy(), cells.table["n"].to_numpy()
    # By the Dvoretzky-Kiefer-Wolfowitz inequality, over all partitions and covariates at once.
    tests = len(cells.rows) * cells.basis.dims
    chance = np.sqrt(math.log(2 * tests / _FALSE_ALARM) / (2 * cells.rows))
    for axis in range(cells.basis.dims):
        _, index = np.unique(cells.table[cell(axis)].to_numpy(), return_inverse=True)
        below = np.zeros((len(cells.rows), index.max() + 1))
        np.add.at(below, (curve, index), counts)
        below = below.cumsum(axis=1)
        distance = np.abs(below / below[:, -1:] - below.sum(axis=0) / counts.sum()).max(axis=1)
        if (distance > np.maximum(chance, _LEAST_DIFFERENCE)).any():
            return True
    return False
