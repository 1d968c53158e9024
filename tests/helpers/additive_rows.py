"""Simulated rows for additive models, under each link."""

import numpy as np
import polars as pl
import statsmodels.api as sm
from scipy import special

import gpasql
from gpasql._additive.scans import scan_sample

FAMILIES = {
    "identity": sm.families.Gaussian,
    "logit": sm.families.Binomial,
    "log": sm.families.Poisson,
}
INVERSES = {"identity": lambda eta: eta, "logit": special.expit, "log": np.exp}


def rows(link="identity", n=4000, seed=0):
    """a and b are correlated, and lie on the steps that a scan rounds to."""
    rng = np.random.default_rng(seed)
    a = rng.random(n)
    a, b = (np.round(own * 64) / 64 for own in (a, (a + 0.6 * rng.random(n)) % 1))
    z, g, t = rng.normal(50, 5, n), rng.choice(["2", "10", "1.5"], n), rng.uniform(1, 3, n)
    eta = np.sin(6 * a) + b**2 + 0.05 * (z - 50) + 0.5 * (g == "10") - 0.5
    y = {
        "identity": eta + (0.3 + a) * rng.standard_normal(n),
        "logit": rng.random(n) < special.expit(eta),
        "log": rng.poisson(t * np.exp(eta) * rng.gamma(2, 0.5, n)),
    }[link]
    columns = {"w": rng.uniform(0.5, 2, n), "user": rng.integers(40, size=n), "eta": eta}
    return pl.DataFrame({"a": a, "b": b, "z": z, "g": g, "t": t, "y": y * 1.0, **columns})


def fit(frame, link="identity", x=("a", "g", "b"), **options):
    exposure = "t" if link == "log" else None
    return gpasql.additive(frame, list(x), "y", linear="z", link=link, exposure=exposure, **options)


def sample_only(monkeypatch, size):
    """Have additive fits draw so many rows, as they would few of a large table's."""
    monkeypatch.setattr(scan_sample, "_SAMPLED", size)
