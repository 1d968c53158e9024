"""The paper's simulation settings, as frames and as Parquet files."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Mean = Callable[[Floats], Floats]


def mu1(x: Floats) -> Floats:
    return 4 * (x - 0.5) + 2 * np.exp(-128 * (x - 0.5) ** 2)


def mu2(x: Floats) -> Floats:
    return np.sin(8 * (x - 0.5)) + 2 * np.exp(-128 * (x - 0.5) ** 2)


def mu3(x: Floats) -> Floats:
    return 24 * np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05))


@dataclass(frozen=True)
class Setting:
    """A mean function with standard normal noise, and x uniform, Beta(2, 3) or log-normal."""

    mean: Mean
    is_beta: bool = False
    is_skewed: bool = False

    def places(self, rng: np.random.Generator, rows: int) -> Floats:
        if self.is_skewed:
            return rng.lognormal(size=rows)
        return rng.beta(2, 3, rows) if self.is_beta else rng.random(rows)

    def draw(self, rng: np.random.Generator, rows: int) -> pl.DataFrame:
        x = self.places(rng, rows)
        return pl.DataFrame({"x": x, "y": self.mean(x) + rng.standard_normal(rows)})

    def rmse(self, predicted: Floats, at: Floats) -> float:
        """Against the true mean, over the points that have a prediction."""
        return float(np.sqrt(np.nanmean((predicted - self.mean(at)) ** 2)))

    def best_bandwidth(self, rows: float) -> float:
        """The asymptotically optimal Epanechnikov bandwidth, weighting [0.05, 0.95]."""
        x = np.linspace(0.05, 0.95, 20_001)
        density = 12 * x * (1 - x) ** 2 if self.is_beta else np.ones_like(x)
        slope = np.gradient(self.mean(x), x, edge_order=2)
        bend = np.gradient(slope, x, edge_order=2)
        bias = 0.1 * (bend + 2 * slope * np.gradient(density, x) / density)
        return float((0.6 / (4 * np.mean(bias**2 * density) * rows)) ** 0.2)


SETTINGS = {1: Setting(mu1), 2: Setting(mu1, True), 3: Setting(mu2), 4: Setting(mu2, True)}
DOPPLER = Setting(mu3)
SKEWED = Setting(lambda x: mu1(x / (1 + x)), is_skewed=True)


def broken(jump: float) -> Setting:
    return Setting(lambda x: jump * (x > 0.3) + 4 * np.abs(x - 0.7))


def write_parts(
    folder: Path, numbers: Iterable[int], make: Callable[[np.random.Generator], pl.DataFrame]
) -> Path:
    """One Snappy Parquet file for each number, which also seeds its rows. Text has a dictionary."""
    folder.mkdir(parents=True, exist_ok=True)

    def write(number: int) -> None:
        table = make(np.random.default_rng(number)).to_arrow()
        texts = [column.name for column in table.schema if pa.types.is_large_string(column.type)]
        pq.write_table(table, folder / f"part-{number:06}.parquet", use_dictionary=texts)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(write, numbers))
    return folder
