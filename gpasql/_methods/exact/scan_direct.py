"""Kernel sums at arbitrary points, taken row by row with no cells in between."""

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.kernels import Kernel
from gpasql._core.write_sql import double, doubles
from gpasql._engine.rows import Rows
from gpasql._sums.merge import merged
from gpasql._sums.moments import PLACES, Moment


def sums_at(
    rows: Rows,
    points: Floats,
    bandwidth: Floats,
    kernel: Kernel,
    centre: float,
    wanted: list[Moment],
) -> dict[str, Floats]:
    """For each point, the wanted moments by name, and the weight in its window.

    Here a moment's weight is w K, and its places are the offsets (x - point) / h.
    """
    offsets = PLACES[: len(rows.x)]
    sql = rows.sql(
        "exact",
        points=[
            f"unnest({doubles(points[:, i].tolist())}) AS at_{x}" for i, x in enumerate(rows.x)
        ],
        count=str(len(points)),
        x=rows.x[0],
        origin=double(np.median(points[:, 0])),
        # Slightly wide buckets keep a row on a window's very edge within the neighbouring one.
        bucket=double(1.001 * kernel.reach * bandwidth[0]),
        offsets=[
            f"({x} - at_{x}) / {double(h)} AS {v}"
            for x, h, v in zip(rows.x, bandwidth, offsets, strict=True)
        ],
        centre=double(centre),
        weight="w" if rows.variables.weights else "1.0e0",
        kernel=" * ".join(_formula(kernel, v) for v in offsets),
        inside=" AND ".join(f"abs({v}) <= {kernel.reach}" for v in offsets),
        sums=[f"{rows.moment(moment.factors)} AS {moment.name}" for moment in wanted],
    )
    table = rows.run(sql, "Summing at each point", lambda parts: merged(parts, ["point"]))
    every = pl.DataFrame({"point": np.arange(len(points))})
    table = every.join(table, on="point", how="left", maintain_order="left").fill_null(0)
    return {column.name: column.to_numpy() for column in table.drop("point")}


def _formula(kernel: Kernel, v: str) -> str:
    if not kernel.coefficients:
        return f"exp(-0.5e0 * {v} * {v}) * {double(kernel(np.zeros(1))[0])}"
    formula = double(kernel.coefficients[-1])
    for coefficient in kernel.coefficients[-2::-1]:
        formula = f"({double(coefficient)} + {v} * {v} * {formula})"
    return formula
