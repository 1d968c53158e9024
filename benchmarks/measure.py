"""Timing, peak memory and tables."""

import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import median

Row = tuple[str, ...]
RATIO_HEADER = ["measure", "times", "figure", "target"]


def race(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """Median seconds of each job after a warm-up. They take turns, so drift hits all alike."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds + 1):
        for job, seconds in zip(jobs, times, strict=True):
            started = time.perf_counter()
            job()
            seconds.append(time.perf_counter() - started)
    return [median(seconds[1:]) for seconds in times]


def own_peak() -> float:
    """This process's peak resident memory in MB. Linux only."""
    found = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else float("nan")


def peak(code: str) -> float:
    """The peak memory in MB of a fresh Python that imports gpasql and runs some code."""
    program = f"import gpasql\n{code}\nfrom benchmarks.measure import own_peak\nprint(own_peak())"
    return float(subprocess.check_output([sys.executable, "-c", program]).split()[-1])


def machine() -> str:
    found = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{os.cpu_count()} cores of {found[1] if found else platform.machine()}, {memory:.0f} GiB; "
        f"Python {platform.python_version()}, DuckDB {version('duckdb')}, "
        f"Polars {version('polars')}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def against(value: float, most: float | None, form: str = ".2f") -> tuple[str, str]:
    """A figure, and its upper target with a mark if it is missed."""
    if most is None:
        return f"{value:{form}}", ""
    return f"{value:{form}}", f"≤ {most:g}{'' if value <= most else ' **missed**'}"


def ratio(what: str, seconds: float, yardstick: str, base: float, most: float | None = None) -> Row:
    return (
        f"{what} / {yardstick}",
        f"{seconds:.3g} s / {base:.3g} s",
        *against(seconds / base, most),
    )
