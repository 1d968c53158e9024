"""Curves by level, term tests and bands beyond the range, beside mgcv or against simulated truth.

Needs: the extra `bench`; apt-get install r-cran-mgcv
Run: python -m benchmarks.additive_inference
"""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy import special

import gpasql
from benchmarks.additive import TRUTHS, folds, load
from benchmarks.measure import Row, machine, table
from benchmarks.others import additive_bam
from benchmarks.simulate import Floats

LINKS = ("identity", "logit", "log")
#: A table as in `benchmarks.additive`, and the factor that splits some of its curves.
SPLIT_TABLES = {
    "AER/NMES1988 visits log age school chronic health insurance": {"chronic": "health"},
    "AER/CPS1988 log(wage) identity education experience ethnicity parttime": {
        "experience": "parttime"
    },
    "ggplot2/diamonds log(price) identity carat depth cut color clarity": {"carat": "cut"},
    "modeldata/mlc_churn churn=='yes' logit total_day_minutes total_eve_minutes "
    "number_customer_service_calls voice_mail_plan international_plan": {
        "total_day_minutes": "voice_mail_plan"
    },
}
#: The curves of two levels.
PAIRS = {
    "a sine and a parabola": {"a": TRUTHS["x0"], "b": lambda x: 2 * (x - 0.5) ** 2 + x},
    "a peak and a parabola": {"a": TRUTHS["x1"], "b": TRUTHS["x2"]},
}
TESTED = ("curve", "cycle", "factor", "line")
BAND_RUNS, SIZE_RUNS, POWER_RUNS = 60, 400, 200


def drawn(rng: np.random.Generator, eta: Floats, link: str) -> Floats:
    """Counts are overdispersed."""
    if link == "identity":
        return eta + rng.standard_normal(len(eta))
    if link == "logit":
        return 1.0 * (rng.random(len(eta)) < special.expit(eta))
    return 1.0 * rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(eta)))


def split_tables() -> Iterator[Row]:
    for entry, by in SPLIT_TABLES.items():
        frame, link = load(entry)
        jobs = list(folds(frame))
        y = pl.concat(test["y"] for _, test in jobs).to_numpy()

        def error(predictions: list[Floats], y: Floats = y) -> float:
            return float(np.sqrt(np.mean((np.concatenate(predictions) - y) ** 2)))

        split, plain = (
            error(
                [
                    gpasql.additive(
                        a, a.columns[1:], "y", link=link, by=k, outside="linear"
                    ).predict(b)
                    for a, b in jobs
                ]
            )
            for k in (by, None)
        )
        peer = error([found["y"].to_numpy() for found in additive_bam(jobs, link, by)])
        yield entry.split()[0], link, f"{split / peer:.3f}", f"{split / plain:.3f}"


def split_bands() -> Iterator[Row]:
    at = np.linspace(0.02, 0.98, 49)
    for (name, shapes), link in itertools.product(PAIRS.items(), LINKS):
        curves, differences = [], []
        for seed in range(BAND_RUNS):
            rng = np.random.default_rng(seed)
            x, noise = rng.random((2, 4000))
            level, z = rng.choice(list(shapes), 4000, p=[0.65, 0.35]), (x + noise) / 2
            eta = np.where(level == "a", shapes["a"](x), shapes["b"](x)) + np.cos(4 * z)
            frame = pl.DataFrame({"x": x, "z": z, "level": level, "y": drawn(rng, eta, link)})
            term = gpasql.additive(frame, ["x", "z"], "y", link=link, by={"x": "level"}).terms["x"]
            truth = {k: shape(at) - shape(x[level == k]).mean() for k, shape in shapes.items()}
            curves += [_covers(term.interval(at, by=k), truth[k]) for k in shapes]
            differences.append(
                _covers(term.compare("a", "b").interval(at), truth["a"] - truth["b"])
            )
        yield name, link, f"{np.mean(curves):.1%}", f"{np.mean(differences):.1%}"


def with_tested_terms(seed: int, noise: str, effect: float = 0.0) -> tuple[pl.DataFrame, str]:
    """1,000 rows, and their link. The tested terms are correlated with one that matters."""
    rng = np.random.default_rng(seed)
    cluster = rng.integers(50, size=1000)
    shared = rng.standard_normal((6, 50))[:, cluster] * (noise == "50 clusters")
    scores = rng.standard_normal((5, 1000)) + shared[1:] + 0.6 * rng.standard_normal(1000)
    x, curve, cycle, factor, line = special.ndtr(scores / scores.std())
    level = (4 * factor).astype(int)
    eta = np.sin(5 * x) + 0.7 * shared[0]
    eta += effect * (np.sin(6 * curve) + 0.7 * (level - 1.5) + 2.5 * (line - 0.5))
    link = {"zeros and ones": "logit", "overdispersed counts": "log"}.get(noise, "identity")
    y = drawn(rng, eta, link)
    if noise == "uneven":
        y = eta + (y - eta) * (0.2 + 2 * curve**2 + (level == 0) + line * cycle)
    columns = {"y": y, "x": x, "curve": curve, "factor": level.astype(str), "line": line}
    return pl.DataFrame(columns | {"cycle": cycle, "cluster": cluster}), link


def sizes() -> Iterator[Row]:
    for noise in ("even", "uneven", "zeros and ones", "overdispersed counts", "50 clusters"):
        p = []
        for seed in range(SIZE_RUNS):
            frame, link = with_tested_terms(seed, noise)
            model = gpasql.additive(
                frame,
                ["x", *TESTED[:3]],
                "y",
                linear="line",
                period={"cycle": 1},
                link=link,
                cluster="cluster" if noise == "50 clusters" else None,
            )
            p.append(model.tests["p"][1:].to_numpy())
        yield noise, *(f"{share:.1%}" for share in np.mean(np.array(p) < 0.05, axis=0))


def powers() -> Iterator[Row]:
    """A straight effect is tested as a curve, by both."""
    for noise, effect in (("even", 0.13), ("zeros and ones", 0.28), ("overdispersed counts", 0.14)):
        made = [with_tested_terms(seed, noise, effect) for seed in range(POWER_RUNS)]
        frames, link = [frame.drop("cycle", "cluster") for frame, _ in made], made[0][1]
        ours = [gpasql.additive(f, f.columns[1:], "y", link=link).tests["p"][1:] for f in frames]
        found = additive_bam([(frame, frame[:2]) for frame in frames], link)
        theirs = [each["p:s(curve)", "p:factor", "p:s(line)"].row(0) for each in found]
        shares = (np.mean(np.array(p) < 0.05, axis=0) for p in (ours, theirs))
        yield noise, *(f"{a:.0%} / {b:.0%}" for a, b in zip(*shares, strict=True))


def beyond_the_range() -> Iterator[Row]:
    at = np.array([1.02, 1.05, 1.2])
    for name, shape in {"a line": lambda x: 2 * x, "a wave": lambda x: np.sin(5 * x)}.items():
        additive, auto = [], []
        for seed in range(2 * BAND_RUNS):
            rng = np.random.default_rng(seed)
            x = rng.random(4000)
            frame = pl.DataFrame({"x": x, "y": drawn(rng, shape(x), "identity")})
            model = gpasql.additive(frame, "x", "y", outside="linear")
            additive.append(_covers(model.interval({"x": at}), shape(at)))
            curve = gpasql.fit(frame, "x", "y", bandwidth="auto", outside="linear")
            auto.append(_covers(curve.interval(at), shape(at)))
        for fit, covered in (("additive", additive), ('`"auto"`', auto)):
            yield f"{name}, {fit}", *(f"{share:.0%}" for share in np.mean(covered, axis=0))


def _covers(band: pl.DataFrame, truth: Floats) -> Floats:
    return 1.0 * ((band["lower"].to_numpy() <= truth) & (truth <= band["upper"].to_numpy()))


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", gpasql.GpaWarning)
    table(["with `by`", "link", "RMSE / mgcv's", "/ without `by`"], split_tables())
    table(["covered, with `by`", "link", "each curve", "their difference"], split_bands())
    table(["no effect: p < .05, by noise", *TESTED], sizes())
    table(["power / mgcv's", "a wave", "factor", "a slope"], powers())
    table(["covered, past the end by", "2%", "5%", "20%"], beyond_the_range())
