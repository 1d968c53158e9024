"""Quantiles, controls and clusters: accuracy, coverage, and time beside binsreg and boosting.

Needs: the extra `bench`
Run: python -m benchmarks.questions
"""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial

import binsreg
import numpy as np
import polars as pl
from sklearn.ensemble import HistGradientBoostingRegressor

import gpasql
from benchmarks.bands import AT, RUNS, holds
from benchmarks.measure import Row, against, machine, table
from benchmarks.real_data import TABLES, load
from benchmarks.simulate import Floats, mu1

TAUS = [0.5, 0.9, 0.99]
P90 = 1.28155 * 3**0.5


def skewed(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=rows)
    return pl.DataFrame({"x": x, "y": (1 + np.sqrt(x)) * rng.lognormal(0, 0.4 + 0.6 / (1 + x))})


def boosted(frame: pl.DataFrame, tau: float) -> HistGradientBoostingRegressor:
    model = HistGradientBoostingRegressor(loss="quantile", quantile=tau, random_state=0)
    return model.fit(frame[["x"]].to_numpy(), frame["y"].to_numpy())


def pinball(misses: Floats, tau: float) -> float:
    return float(np.sum(misses * (tau - (misses < 0))))


def quantiles() -> Iterator[Row]:
    chosen = [
        entry
        for entry in TABLES["main"]
        if entry.split()[0].split("/")[1]
        in ("diamonds", "BudgetFood", "scorecard", "hotel_rates", "Wage")
    ]
    samples = {
        "simulated, skewed": (skewed(100_000), np.arange(100_000) % 5),
        **{entry.split()[0]: load(entry) for entry in chosen},
    }
    for name, (frame, fold) in samples.items():
        losses = np.zeros((2, len(TAUS)))
        for k in range(5):
            train, (x, y) = frame.filter(fold != k), frame.filter(fold == k).to_numpy().T
            model = gpasql.fit(train, "x", "y", bandwidth="auto", quantile=TAUS, outside="nearest")
            for i, tau in enumerate(TAUS):
                for side, found in enumerate(
                    (model.predict(x, by=tau), boosted(train, tau).predict(x[:, None]))
                ):
                    losses[side, i] += pinball(y - found, tau)
        yield name, *(" ".join(against(ratio, 1.01, ".3f")) for ratio in losses[0] / losses[1])


def confounded(seed: int, rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    a, b, c = rng.standard_normal((3, rows)) + np.array([2 * x, np.sin(6 * x), 0 * x])
    y = mu1(x) + a - 2 * b + 0.5 * c + (0.5 + np.abs(c) / 2) * rng.standard_normal(rows)
    return pl.DataFrame(
        {"x": x, "y": y, "a": a, "b": b, "c": c, "user": rng.integers(rows // 100, size=rows)}
    )


def bins(frame: pl.DataFrame, **options: object) -> object:
    return binsreg.binsreg(frame["y"].to_numpy(), frame["x"].to_numpy(), noplot=True, **options)


def coverage() -> Iterator[Row]:
    for bandwidth in (0.05, "cv", "auto"):
        scores = []
        for seed in range(RUNS):
            found = gpasql.fit(
                confounded(seed, 3000), "x", "y", bandwidth=bandwidth, controls=list("abc")
            ).coefficients
            scores.append((found["estimate"] - np.array([1, -2, 0.5])) / found["se"])
        yield (
            f"three coefficients, bandwidth {bandwidth}",
            ", ".join(f"{share:.1%}" for share in (np.abs(scores) < 1.96).mean(axis=0)),
        )
    frame = confounded(0, 50_000)
    band = (
        bins(frame, w=frame[list("abc")].to_numpy(), cb=(3, 3), nsims=2000, simsgrid=50, simsseed=0)
        .data_plot[0]
        .cb.dropna()
    )
    ours = gpasql.fit(
        frame, "x", "y", bandwidth="auto", controls=list("abc"), outside="nearest"
    ).predict(band["x"])
    yield (
        "the curve with controls, within binsreg's band",
        f"{np.mean((band['cb_l'] <= ours) & (ours <= band['cb_r'])):.1%}",
    )
    for quantile, bandwidths in ((None, (0.03, "cv", "auto")), (0.9, (0.03, "auto"))):
        for bandwidth in bandwidths:
            hits: dict[str | None, list[Floats]] = {"user": [], None: []}
            for seed, cluster in itertools.product(range(100), hits):
                options = {"bandwidth": bandwidth, "cluster": cluster, "quantile": quantile}
                model = gpasql.fit(in_clusters(seed), "x", "y", **options)
                hits[cluster].append(holds(model, mu1(AT) + (P90 if quantile else 0)))
            yield (
                f"200 clusters, {'quantile 0.9' if quantile else 'mean'}, bandwidth {bandwidth}",
                f"{np.mean(hits['user']):.1%}; without `cluster`, {np.mean(hits[None]):.1%}",
            )
    slope = (mu1(AT + 1e-6) - mu1(AT)) / 1e-6
    for bandwidth in (0.05, "auto"):
        fit = partial(gpasql.fit, x="x", y="y", bandwidth=bandwidth, controls=list("abc"))
        covered = [holds(fit(confounded(seed, 3000), derivative=1), slope) for seed in range(100)]
        yield f"the slope with three controls, bandwidth {bandwidth}", f"{np.mean(covered):.1%}"


def in_clusters(seed: int) -> pl.DataFrame:
    """Each user has a curve of their own. At any x, y is normal with the variance 3."""
    rng = np.random.default_rng(seed)
    user, x = np.repeat(np.arange(200), 100), rng.random(20_000)
    level, sine, cosine = rng.standard_normal((3, 200))[:, user]
    own = level + sine * np.sin(6 * x) + cosine * np.cos(6 * x)
    return pl.DataFrame({"x": x, "y": mu1(x) + own + rng.standard_normal(len(x)), "user": user})


def seconds(job: Callable[[], object]) -> str:
    started = time.perf_counter()
    job()
    return f"{time.perf_counter() - started:.2f} s"


def times() -> Iterator[Row]:
    frame = confounded(0, 10**6)
    fit = partial(gpasql.fit, frame, "x", "y", bandwidth="auto")
    yield (
        "three quantiles",
        seconds(partial(fit, quantile=TAUS)),
        seconds(lambda: [boosted(frame, tau) for tau in TAUS]) + " (boosting)",
    )
    yield (
        "three controls",
        seconds(partial(fit, controls=list("abc"))),
        seconds(partial(bins, frame, w=frame[list("abc")].to_numpy(), ci=(1, 1))) + " (binsreg)",
    )
    yield (
        "10,000 clusters",
        seconds(partial(fit, cluster="user")),
        seconds(partial(bins, frame, cluster=frame["user"].to_numpy(), ci=(1, 1))) + " (binsreg)",
    )


if __name__ == "__main__":
    print(machine())
    table(["pinball loss / boosting's", *map(str, TAUS)], quantiles())
    table(["95% intervals", "covered"], coverage())
    table(["1e6 rows in memory", '`"auto"`', "peer"], times())
