"""Other people's smoothers, behind plain functions."""

import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.simulate import Floats


def bam(
    jobs: Sequence[tuple[Floats, Floats, Floats]], k: int = 40, basis: str = "cr"
) -> list[Floats]:
    """mgcv's estimate and standard error for each x, y and points, with up to k knots.

    The basis "cc" is cyclic on [0, 1].
    """
    with TemporaryDirectory() as folder:
        given, found = Path(folder, "jobs"), Path(folder, "results")
        with given.open("wb") as stream:
            for x, y, at in jobs:
                knots = max(3, min(k, len(np.unique(x)) // 3))
                np.concatenate([[len(x), len(at), knots], x, y, at]).tofile(stream)
        subprocess.run(
            ["Rscript", Path(__file__).with_name("bam.R"), given, found, basis], check=True
        )
        parts = np.split(np.fromfile(found), np.cumsum([2 * len(at) for *_, at in jobs])[:-1])
    return [part.reshape(2, -1) for part in parts]


def lprobust(x: Floats, y: Floats, derivative: int = 0) -> tuple[Floats, Floats, Floats]:
    """nprobust's 30 points, its estimates and its robust standard errors, with its defaults.

    Version 0.5.0 fails on its default, one bandwidth for all points, so that is passed to it here.
    """
    import nprobust

    h = float(nprobust.lpbwselect(y, x, deriv=derivative, bwselect="imse-dpi").bws[0, 1])
    found = nprobust.lprobust(y, x, deriv=derivative, h=h).Estimate
    return found[:, 0], found[:, 4], found[:, 7]


def additive_bam(
    jobs: Sequence[tuple[pl.DataFrame, pl.DataFrame]],
    link: str,
    by: Mapping[str, str] | None = None,
    splines: Mapping[str, int] | None = None,
    linear: Sequence[str] = (),
) -> list[pl.DataFrame]:
    """For each pair of rows and points: the prediction `y`, each term `s(name)`, its p-value
    `p:s(name)`, and `seconds`.

    Every number but y and those in `linear` gets up to 20 cubic regression splines, and all text is
    a factor.
    """

    def term(column: pl.Series) -> str:
        if not column.dtype.is_numeric() or column.name in linear:
            return column.name
        size = (splines or {}).get(column.name, max(3, min(20, column.n_unique() // 2)))
        split = f", by={by[column.name]}" if by and column.name in by else ""
        return f's({column.name}, bs="cr", k={size}{split})'

    family = {"identity": "gaussian", "logit": "binomial", "log": "quasipoisson"}[link]
    with TemporaryDirectory() as folder:
        formulas = []
        for number, (rows, at) in enumerate(jobs, 1):
            both = pl.concat([rows, at]).with_columns(pl.col(pl.String).rank("dense"))
            both.to_numpy().astype(np.float64).T.tofile(f"{folder}/{number}.doubles")
            formulas.append("y ~ " + " + ".join(map(term, rows.drop("y"))))
        sizes = [
            (
                len(rows),
                len(at),
                " ".join(rows.columns),
                " ".join(rows.select(pl.col(pl.String)).columns),
            )
            for rows, at in jobs
        ]
        listed = pl.DataFrame(sizes, ["rows", "points", "names", "factors"], orient="row")
        listed.hstack(pl.DataFrame({"formula": formulas, "family": family})).write_csv(
            f"{folder}/jobs.csv"
        )
        script = Path(__file__).with_name("additive.R")
        subprocess.run(["Rscript", script, folder], check=True, stderr=subprocess.DEVNULL)
        found = (f"{folder}/{number}-found.csv" for number in range(1, len(jobs) + 1))
        return [pl.read_csv(path, infer_schema_length=None) for path in found]
