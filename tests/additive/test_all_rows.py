"""A table that is larger than the sample gives what it would if it were all in memory."""

import warnings

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import gpasql
from gpasql._additive.scans.scan_rows import SummedRows
from helpers.additive_rows import FAMILIES, INVERSES, sample_only

ROWS, SAMPLED = 30_000, 2500


def random_mix(seed):
    """Rows in which a few matter far more than the rest, and the options to fit them with."""
    rng, link = np.random.default_rng(seed), list(FAMILIES)[seed % 3]
    a, z, user = rng.random(ROWS), rng.exponential(size=ROWS), rng.integers(150, size=ROWS)
    flag, corner = 1.0 * (rng.random((2, ROWS)) < [[0.5], [0.05]])
    columns = {
        "a": a,
        "b": np.exp(a + rng.standard_normal(ROWS) / 2),
        "hour": rng.integers(24, size=ROWS),
        "g": rng.choice(list("pqrs"), ROWS, p=[0.6, 0.3, 0.099, 0.001]),
        "h": np.where(corner, "u", "v"),
        "z": z,
        "flag": flag,
        "twin": np.where(np.arange(ROWS) < 40, 1 - flag, flag),
        "w": rng.lognormal(0, 1.5, ROWS),
        "t": rng.uniform(1, 3, ROWS),
        "user": user,
    }

    def some(names):
        return [name for name in names if rng.random() < 0.6]

    x, linear = ["a", *some(["b", "hour", "g", "h"])], some(["z", "flag", "twin"])
    eta = np.sin(5 * a) + 0.2 * z * ("z" in linear) + 0.5 * columns["twin"] * ("twin" in linear)
    eta += 0.4 * np.sin(columns["hour"] / 24 * 2 * np.pi) * ("hour" in x)
    options = {"x": x, "linear": linear or None, "link": link}
    options |= {
        name: column for name, column in [("weights", "w"), ("cluster", "user")] if some("1")
    }
    if "hour" in x:
        options["period"] = {"hour": 24}
    if "h" in x and some("1"):
        options["by"] = {"a": "h"}
    if "cluster" in options:
        eta += rng.normal(0, 0.2, 150)[user]
    mean, scale = INVERSES[link](eta), 0.5 + z / 2 + 8 * corner * (a > 0.8)
    if link == "identity":
        y = mean + scale * rng.standard_normal(ROWS)
    elif link == "log":
        options["exposure"] = "t"
        y = rng.poisson(mean * columns["t"] * rng.gamma(4 / scale**2, scale**2 / 4))
    else:
        y = (rng.random(ROWS) < mean) & (columns["g"] != "s")
    return pl.DataFrame(columns | {"y": y * 1.0}), options


def reported(frame, options):
    """The model, its estimates and their errors on the link's scale, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = gpasql.additive(frame, y="y", **options)
    tables = [model.coefficients["estimate", "se"]]
    for name, term in model.terms.items():
        at = frame[name].quantile([0.02, 0.2, 0.5, 0.7, 0.85, 0.98])
        by = "u" if name in options.get("by", ()) else None
        tables.append(term.interval(at, by=by)["estimate", "se"])
    return model, *pl.concat(tables).to_numpy().T, [str(each.message) for each in caught]


def assert_paths_agree(seed, monkeypatch):
    frame, options = random_mix(seed)
    whole, estimates, errors, said = reported(frame, options)
    sample_only(monkeypatch, SAMPLED)
    model, found, its_errors, its_warnings = reported(frame, options)
    known = np.isfinite(errors)
    np.testing.assert_array_less(np.abs(found - estimates)[known], 0.2 * errors[known])
    np.testing.assert_allclose(its_errors, errors, rtol=0.05)
    assert its_warnings == said
    shares = (each.to_dict()["deviance_explained"] for each in (model, whole))
    assert next(shares) == pytest.approx(next(shares), abs=1e-3)


@pytest.mark.parametrize("seed", range(9))
def test_the_path_for_large_tables_agrees_with_that_for_small_ones(seed, monkeypatch):
    assert_paths_agree(seed, monkeypatch)


def test_that_comparison_fails_if_the_meat_comes_from_the_sample(monkeypatch):
    exact, first = SummedRows.sums, {}

    def with_sampled_meat(self, coefficients, for_errors):
        sums = exact(self, coefficients, for_errors)
        if not for_errors:
            first["rows"] = self
            return sums
        sampled = exact(first["rows"], coefficients, True)
        return sums._replace(squares=sampled.squares * sums.totals.rows / sampled.totals.rows)

    monkeypatch.setattr(SummedRows, "sums", with_sampled_meat)
    seed = next(k for k in range(0, 99, 3) if "cluster" not in random_mix(k)[1])
    with pytest.raises(AssertionError):
        assert_paths_agree(seed, monkeypatch)


@pytest.mark.parametrize("link", FAMILIES)
@pytest.mark.parametrize("as_factors", [False, True])
def test_flags_that_differ_in_rows_which_the_sample_lacks(link, as_factors, monkeypatch):
    rng = np.random.default_rng(1)
    a = 1.0 * rng.integers(2, size=ROWS)
    b, t = np.where(np.arange(ROWS) < 120, 1 - a, a), rng.uniform(1, 3, ROWS)
    mean, exposure = INVERSES[link](0.5 * a - 0.4 * b), t if link == "log" else None
    y = rng.poisson(mean * t) if link == "log" else mean + rng.standard_normal(ROWS)
    y = 1.0 * (rng.random(ROWS) < mean if link == "logit" else y)
    frame = pl.DataFrame({"a": a, "b": b, "t": t, "y": y})
    sample_only(monkeypatch, 100)
    terms = {"x": ["a", "b"], "factors": ["a", "b"]} if as_factors else {"x": "a", "linear": "b"}
    size = "t" if link == "log" else None
    found = gpasql.additive(frame, y="y", link=link, exposure=size, **terms).coefficients[1:]
    x = sm.add_constant(np.column_stack([a, b]))
    peer = sm.GLM(y, x, FAMILIES[link](), exposure=exposure).fit(cov_type="HC0")
    np.testing.assert_allclose(found["estimate"], peer.params[1:], atol=0.05 * peer.bse[1])
    np.testing.assert_allclose(found["se"], peer.bse[1:], rtol=0.02)


@pytest.mark.parametrize("events", [3, 40])
def test_the_deviance_is_that_of_all_rows_however_few_events_the_sample_has(events, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.random(ROWS)
    y = np.isin(np.arange(ROWS), rng.choice(ROWS, events, p=x**2 / (x @ x))) * 1.0
    sample_only(monkeypatch, 1000)
    model = gpasql.additive(pl.DataFrame({"x": x, "y": y}), "x", "y", link="logit", df={"x": 1})
    peer = sm.GLM(y, sm.add_constant(x), sm.families.Binomial()).fit()
    expected = 1 - peer.deviance / peer.null_deviance
    assert model.to_dict()["deviance_explained"] == pytest.approx(expected, rel=0.01)


def test_a_level_whose_rate_the_sample_misses_by_far(monkeypatch):
    rng, is_rare = np.random.default_rng(0), np.arange(ROWS) < 3
    frame = pl.DataFrame({"g": is_rare, "y": rng.poisson(np.where(is_rare, 1e6, 2))})
    sample_only(monkeypatch, 100)
    model = gpasql.additive(frame, "g", "y", link="log")
    assert model.predict({"g": [True]})[0] == pytest.approx(frame["y"][:3].mean(), rel=1e-4)
    assert model.to_dict()["passes"] <= 12


@pytest.mark.parametrize("link", ["log", "logit"])
@pytest.mark.parametrize("role", ["x", "linear"])
def test_far_sentinels_that_the_sample_lacks(link, role, monkeypatch):
    """The sample's slope would give those rows a mean of exp(50,000)."""
    rng = np.random.default_rng(0)
    z, a = rng.standard_normal(ROWS), rng.random(ROWS)
    mean = INVERSES[link](z / 2 + a)
    y = rng.poisson(mean) if link == "log" else rng.random(ROWS) < mean
    z[:3], y[:3] = 99_999, [0, 1, 1]
    frame = pl.DataFrame({"z": z, "a": a, "y": 1.0 * y})
    terms = {"x": ["a", "z"]} if role == "x" else {"x": "a", "linear": "z"}
    whole = gpasql.additive(frame, y="y", link=link, **terms).interval(frame[:99])
    sample_only(monkeypatch, 2000)
    band = gpasql.additive(frame, y="y", link=link, **terms).interval(frame[:99])
    # The sample lays out another grid, since it has no sentinel.
    assert ((band["estimate"] - whole["estimate"]).abs() < whole["se"]).all()
