"""Other people's smoothers, behind plain functions."""

import subprocess
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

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
