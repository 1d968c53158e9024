"""A counted row gives the fit of the rows that it stands for."""

import numpy as np
import polars as pl
import pytest
from scipy import special

import gpasql
from gpasql import GpaError, GpaWarning
from helpers.additive_rows import sample_only
from helpers.samples import assert_same_model, bump, split

AT = np.linspace(0.03, 0.97, 48)
COUNTED = {"counts": "n", "sd": "sd"}


def expanded(link="identity", rows=60_000):
    """The count at each x falls a thousandfold along it."""
    rng = np.random.default_rng(0)
    chances = np.geomspace(1, 1e-3, 201)
    x = np.append(np.arange(201), rng.choice(201, rows - 201, p=chances / chances.sum())) / 200
    g, z, user = (
        rng.choice(["a", "b"], rows),
        rng.integers(3, size=rows),
        rng.integers(40, size=rows),
    )
    eta = bump(x) / 2 + 0.3 * z + 0.5 * (g == "b") + rng.normal(0, 0.05, 40)[user]
    y = {
        "identity": eta + (0.5 + x) * rng.standard_normal(rows),
        "logit": rng.random(rows) < special.expit(eta),
        "log": rng.poisson(np.exp(eta)),
    }[link]
    return pl.DataFrame({"x": x, "g": g, "z": z, "user": user, "w": 1.0 + z, "y": y * 1.0})


def rollup(rows, options):
    named = (options.get(role, []) for role in ("by", "controls", "cluster", "weights", "linear"))
    keys = {"x", *(k for names in named for k in ([names] if isinstance(names, str) else names))}
    return (
        rows.group_by(sorted(keys)).agg(pl.mean("y"), n=pl.len(), sd=pl.std("y")).sort(sorted(keys))
    )


ROWS = expanded()
OPTIONS = [
    {},
    {"by": "g", "weights": "w"},
    {"controls": ["z", "g"], "weights": "w"},
    {"cluster": "user", "controls": "z"},
]


@pytest.mark.parametrize("options", [*OPTIONS, {"derivative": 1}, {"period": 1}])
def test_at_a_given_bandwidth_it_is_exact(options, here):
    counted = split(rollup(ROWS, options), here / "rollup", 2)
    model = gpasql.fit(counted, "x", "y", bandwidth=0.06, **COUNTED, **options)
    whole = gpasql.fit(ROWS, "x", "y", bandwidth=0.06, **options)
    assert_same_model(model, whole)
    np.testing.assert_allclose(
        model.coefficients["estimate", "se"], whole.coefficients["estimate", "se"]
    )


def assert_alike(band, expected):
    assert ((band["estimate"] - expected["estimate"]).abs() <= 0.2 * expected["se"]).all()
    np.testing.assert_allclose(band["se"], expected["se"], rtol=0.05)


@pytest.mark.parametrize("bandwidth", ["cv", "auto"])
@pytest.mark.parametrize("options", OPTIONS)
def test_at_a_chosen_bandwidth(bandwidth, options):
    options, by = {"bandwidth": bandwidth, **options}, "a" if "by" in options else None
    model = gpasql.fit(rollup(ROWS, options), "x", "y", **COUNTED, **options)
    assert_alike(
        model.interval(AT[:40], by), gpasql.fit(ROWS, "x", "y", **options).interval(AT[:40], by)
    )


@pytest.mark.parametrize("bandwidth", [0.1, "auto"])
def test_quantiles_take_counts_alone(bandwidth):
    rows, options = (
        ROWS.with_columns(pl.col("y").round(1)),
        {"quantile": 0.8, "bandwidth": bandwidth},
    )
    model = gpasql.fit(rows.group_by("x", "y").len(), "x", "y", counts="len", **options)
    assert_alike(model.interval(AT), gpasql.fit(rows, "x", "y", **options).interval(AT))


@pytest.mark.parametrize("link", ["identity", "logit", "log"])
@pytest.mark.parametrize("options", [{"weights": "w"}, {"cluster": "user"}])
def test_additive_models(link, options):
    rows, options = expanded(link), {"link": link, "linear": "z", **options}
    counted = rollup(rows, {"by": "g", **options})
    model = gpasql.additive(counted, ["x", "g"], "y", **COUNTED, **options)
    whole = gpasql.additive(rows, ["x", "g"], "y", **options)
    assert model.rows == 60_000
    assert_alike(model.interval(rows[:201]), whole.interval(rows[:201]))
    assert model.to_dict()["dispersion"] == pytest.approx(whole.to_dict()["dispersion"], rel=1e-3)


def test_a_sample_counts_each_row_as_often_as_it_should(monkeypatch):
    counted = rollup(ROWS, {"cluster": "user", "by": "g"})
    whole = gpasql.additive(ROWS, ["x", "g"], "y").interval(ROWS[:201])
    sample_only(monkeypatch, 5000)
    band = gpasql.additive(counted, ["x", "g"], "y", **COUNTED).interval(ROWS[:201])
    np.testing.assert_array_less((band["estimate"] - whole["estimate"]).abs(), 0.4 * whole["se"])
    # So small a sample moves a single error by a fifth, whether or not its rows are counted.
    plain = gpasql.additive(ROWS, ["x", "g"], "y").interval(ROWS[:201])
    off, of_plain = ((each["se"] / whole["se"]).log() for each in (band, plain))
    assert abs(off.mean()) < 0.03
    assert off.std() < 1.5 * of_plain.std()


def test_sketches_and_the_command_line(run):
    rollup(ROWS, {}).write_csv("rollup.csv")
    flags = ["--x", "x", "--y", "y", "--counts", "n", "--sd", "sd"]
    run("sketch", "rollup.csv", *flags, "-o", "sketch.parquet")
    assert_same_model(gpasql.load("sketch.parquet").fit(), gpasql.sketch(ROWS, "x", "y").fit())
    for command in ("fit", "additive"):
        assert (
            "counted by n\n  rows        60,000 used" in run(command, "rollup.csv", *flags).stdout
        )


def test_deaths_by_age():
    age = np.arange(20, 90)
    deaths = np.random.default_rng(0).binomial(4000, chance := special.expit(-7 + age / 15))
    table = pl.DataFrame(
        {"age": [*age, *age], "died": [1] * 70 + [0] * 70, "n": [*deaths, *(4000 - deaths)]}
    )
    model = gpasql.additive(table, "age", "died", link="logit", counts="n")
    np.testing.assert_allclose(model.predict({"age": age}), chance, rtol=0.15)
    with pytest.warns(GpaWarning, match="give them as counts"):
        gpasql.additive(table, "age", "died", link="logit", weights="n")
    shares = pl.DataFrame({"age": age, "died": deaths / 4000, "n": 4000})
    with pytest.warns(GpaWarning) as caught:
        gpasql.additive(shares, "age", "died", link="logit", counts="n")
    assert "share of n trials" in str(caught[0].message)


def test_rows_that_count_for_nothing_or_have_no_y():
    table = pl.DataFrame({"x": [1, 2, 3, 99, 4], "y": [1, 2, 3, None, None], "n": [1, 5, 2, 0, 7]})
    model = gpasql.fit(
        table.with_columns(sd=pl.Series([None, 1, 0, None, None])), "x", "y", **COUNTED
    )
    assert (model.rows, model.dropped) == (8, 7)


@pytest.mark.parametrize("make", [gpasql.fit, gpasql.additive, gpasql.sketch])
@pytest.mark.parametrize(
    ("n", "sd", "message"),
    [
        *((n, 1.0, "whole and not negative") for n in (-1, 2.5, None, np.nan, np.inf, 1e300)),
        *((2, sd, "only where the count is 1") for sd in (None, -1.0, np.nan)),
    ],
)
def test_bad_counts(make, n, sd, message):
    columns = {"n": [n, 3.0, 3.0], "sd": [sd, 1.0, 1.0]}
    table = pl.DataFrame({"x": [1, 2, 3], "y": [1, 2, 4], **columns}, strict=False)
    with pytest.raises(GpaError, match=message):
        make(table, "x", "y", **COUNTED)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sd": "w"}, "Give counts too"),
        ({"counts": "z", "sd": "w", "quantile": 0.5}, "do not give a quantile"),
        ({"counts": "z", "bandwidth": "pilot"}, "single rows"),
        ({"counts": "g"}, "counts needs numbers"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(GpaError, match=message):
        gpasql.fit(ROWS, "x", "y", **options)
