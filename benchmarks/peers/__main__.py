"""Time, peak memory and RMSE on a uniform and a log-normal x, each entrant in a fresh process.

Needs: pip install fastlpr numba; apt-get install r-cran-kernsmooth r-cran-mgcv
Run: python -m benchmarks.peers
"""

import resource
import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measure import against, machine, table
from benchmarks.peers.entrants import PYTHON, R
from benchmarks.simulate import SETTINGS, SKEWED, Setting, write_parts

LAWS = {"uniform": SETTINGS[1], "log-normal": SKEWED}
SIZES = (10**5, 10**6, 10**7, 10**8)
FILES, POINTS, SEEDS = 10, 100_000, 5
CAP_SECONDS, CAP_BYTES = 60, 20 * 10**9
DUEL = 'gpasql, `"auto"`', "R `dpill` + `locpoly`"

#: Seconds, peak MB and RMSE, or why there are none.
Result = tuple[float, float, float] | str


def prepare(root: Path, setting: Setting, rows: int, seed: int) -> None:
    shutil.rmtree(root / "rows", ignore_errors=True)
    numbers = range(seed * FILES, (seed + 1) * FILES)
    write_parts(root / "rows", numbers, partial(setting.draw, rows=rows // FILES))
    setting.places(np.random.default_rng(2**32), POINTS).tofile(root / "points")


def enter(name: str, root: Path, setting: Setting) -> Result:
    paths = [str(root / part) for part in ("rows", "points", "predicted")]
    try:
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.peers.entrants", name, *paths],
            capture_output=True,
            text=True,
            timeout=CAP_SECONDS,
            check=False,
            preexec_fn=partial(resource.setrlimit, resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES)),
        )
    except subprocess.TimeoutExpired:
        return f"over {CAP_SECONDS} s"
    if done.returncode:
        print(f"{name}: {done.stderr[-500:]}", file=sys.stderr)
        return f"over {CAP_BYTES / 1e9:.0f} GB" if "allocate" in done.stderr else "failed"
    seconds, peak = map(float, done.stdout.split()[-2:])
    return seconds, peak, setting.rmse(np.fromfile(paths[2]), np.fromfile(paths[1]))


def field(root: Path, setting: Setting) -> Iterator[list[str]]:
    """An entrant that passes a cap sits out the larger sizes."""
    results: dict[str, list[Result]] = {name: [] for name in (*PYTHON, *R)}
    for rows in SIZES:
        prepare(root, setting, rows, 0)
        for name, earlier in results.items():
            earlier.append(
                "not run"
                if earlier and isinstance(earlier[-1], str)
                else enter(name, root, setting)
            )
    for name, own in results.items():
        yield [
            name,
            *(r if isinstance(r, str) else "{:.2f} s, {:,.0f} MB, {:.5f}".format(*r) for r in own),
        ]


def duel(root: Path) -> Iterator[tuple[str, ...]]:
    runs, setting = [], SETTINGS[1]
    for seed in range(SEEDS):
        prepare(root, setting, 10**7, seed)
        runs.append([enter(name, root, setting) for name in DUEL])
    if any(isinstance(result, str) for run in runs for result in run):
        yield "not finished", "", "", ""
        return
    (seconds, _, error), (their_seconds, _, their_error) = np.mean(runs, axis=0)
    yield (
        "time",
        f"{seconds:.2f} s / {their_seconds:.1f} s",
        *against(seconds / their_seconds, 0.025, ".3f"),
    )
    yield "RMSE", f"{error:.5f} / {their_error:.5f}", *against(error / their_error, 1)


def main() -> None:
    print(machine())
    with TemporaryDirectory() as root:
        table([f"1e7 rows, {SEEDS} seeds", " / ".join(DUEL), "ratio", "target"], duel(Path(root)))
        for law, setting in LAWS.items():
            header = f"{law} x: seconds, peak memory, RMSE"
            table([header, *(f"{rows:.0e} rows" for rows in SIZES)], field(Path(root), setting))


if __name__ == "__main__":
    main()
