"""The paper's massive-data table on one machine: generate, sketch, delete and merge in batches.

Run: python -m benchmarks.massive [LARGEST]
"""

import shutil
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import gpasql
from benchmarks.measure import machine, own_peak, table
from benchmarks.simulate import SETTINGS, write_parts

SETTING = SETTINGS[1]
BATCH_FILES, FILE_ROWS = 50, 2_000_000
#: Rows: the paper's RMSE and hours on 192 cores.
PAPER = {10**8: (0.00139, 0.09), 10**9: (0.00051, 0.24), 10**10: (0.00020, 2.38)}


def rows(root: Path, largest: float) -> Iterator[tuple[str, ...]]:
    """Each size extends the one before, as a growing data set would."""
    total: gpasql.Sketch | None = None
    generating = fitting = 0.0
    at = SETTING.places(np.random.default_rng(2**32), 10_000)
    # Another process generates, so that this one's peak memory is that of fitting.
    with ProcessPoolExecutor(1, get_context("spawn")) as generator:
        for first in range(0, int(largest) // FILE_ROWS, BATCH_FILES):
            started = time.perf_counter()
            files, draw = range(first, first + BATCH_FILES), partial(SETTING.draw, rows=FILE_ROWS)
            folder = generator.submit(write_parts, root / "batch", files, draw).result()
            disk = sum(path.stat().st_size for path in folder.iterdir())
            written = time.perf_counter()
            batch = gpasql.sketch(folder, "x", "y")
            total = batch if total is None else total + batch
            model = total.fit() if total.rows in PAPER else None
            generating += written - started
            fitting += time.perf_counter() - written
            shutil.rmtree(folder)
            if model:
                total.save(root / "sketch.parquet")
                error, hours = PAPER[total.rows]
                yield (
                    f"{total.rows:.0e}",
                    f"{model.bandwidth:.5f}",
                    f"{SETTING.rmse(model.predict(at), at):.6f} ({error:.5f})",
                    f"{fitting:.1f} s ({hours} h)",
                    f"{generating:.0f} s",
                    f"{own_peak():.0f}",
                    f"{(root / 'sketch.parquet').stat().st_size / 1e3:.0f}",
                    f"{disk / 1e9:.1f}",
                )


def main() -> None:
    print(machine())
    header = (
        "rows",
        "bandwidth",
        "RMSE (paper)",
        "fitting (paper)",
        "generating",
        "peak MB",
        "sketch kB",
        "disk GB",
    )
    with TemporaryDirectory() as root:
        table(header, rows(Path(root), float(sys.argv[1]) if sys.argv[1:] else max(PAPER)))


if __name__ == "__main__":
    main()
