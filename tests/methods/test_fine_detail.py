"""Cycles, seasons and spikes: the rows set the resolution, or the band and a warning own up."""

import numpy as np
import polars as pl
import pytest

import gpasql
from gpasql import SQL, GpaWarning
from helpers.samples import covered, curve, rmse, scans

AT = np.random.default_rng(0).uniform(0.01, 0.99, 2000)


def cycles(count):
    return lambda x: np.sin(2 * np.pi * count * x)


@pytest.mark.parametrize("options", [{"bandwidth": "auto"}, {"degree": 1}])
def test_a_daily_cycle_over_years(options):
    model = gpasql.fit(curve(100_000, mean=cycles(1500), noise=0.5), "x", "y", **options)
    assert rmse(model, cycles(1500), AT) < 0.2
    assert covered(model, AT, cycles(1500)(AT)).mean() > 0.85


@pytest.mark.parametrize("quantile", [None, 0.5])
def test_a_cycle_of_a_few_whole_steps(quantile):
    hours, mean = np.arange(504), lambda x: np.sin(2 * np.pi * x / 8)
    frame = curve(x=np.repeat(hours, 150), mean=mean, noise=0.5)
    model = gpasql.fit(frame, "x", "y", bandwidth="auto", quantile=quantile)
    assert rmse(model, mean, hours) < 1.4 * 0.5 / 150**0.5
    assert covered(model, hours, mean(hours)).mean() > 0.88
    # Between the values it does not swing.
    assert rmse(model, mean, hours[:-1] + 0.5) < 0.1


def test_a_quantile_at_one_bandwidth_finds_a_cycle():
    model = gpasql.fit(curve(5000, mean=cycles(21), noise=0.5), "x", "y", quantile=0.5)
    assert rmse(model, cycles(21), AT) < 0.2


def test_only_the_group_with_detail_is_fitted_again():
    fine = curve(60_000, mean=cycles(1200), noise=0.3).with_columns(g=pl.lit("fine"))
    model = gpasql.fit(pl.concat([curve(3000), fine]), "x", "y", by="g", bandwidth="auto")
    assert np.std(model.predict(AT, "fine") - cycles(1200)(AT)) < 0.15
    plain = gpasql.fit(curve(3000), "x", "y", by="g", bandwidth="auto")
    assert model.grid.filter(g="a").height == plain.grid.filter(g="a").height


def test_a_cycle_too_faint_to_follow_widens_the_band_and_asks_for_a_period():
    def mean(x):
        return 0.12 * cycles(300)(x)

    frame = curve(20_000, mean=mean)
    with pytest.warns(GpaWarning, match="cannot follow.*give its period"):
        model = gpasql.fit(frame, "x", "y", bandwidth="auto")
    assert covered(model, AT, mean(AT)).mean() > 0.9
    assert "give its period" in model.summary()
    assert rmse(gpasql.fit(frame, "x", "y", bandwidth="auto", period=1 / 300), mean, AT) < 0.03


def test_a_sketch_says_what_its_cells_cannot_show():
    sketch = gpasql.sketch(curve(100_000, mean=cycles(5000), noise=0.5), "x", "y")
    with pytest.warns(GpaWarning, match="cannot follow"):
        sketch.fit(bandwidth="auto")


def test_a_given_bandwidth_stays_and_gets_a_note():
    model = gpasql.fit(curve(5000, mean=cycles(21)), "x", "y", bandwidth=0.2)
    assert model.bandwidth == 0.2
    assert "this bandwidth smooths over" in model.summary()


@pytest.mark.parametrize("make", [gpasql.fit, gpasql.additive])
def test_with_cluster_shared_noise_is_not_detail(make):
    rng, day = np.random.default_rng(0), np.arange(30_000) // 100
    y = rng.standard_normal(300)[day] + rng.standard_normal(30_000)
    frame = pl.DataFrame({"x": np.linspace(0, 1, 30_000), "y": y, "day": day})
    options = {"bandwidth": "auto"} if make is gpasql.fit else {}
    model = make(frame, "x", "y", cluster="day", **options)
    assert np.std(model.predict(AT)) < 0.15
    assert not model.to_dict()["notes"]


@pytest.mark.parametrize("options", [{"bandwidth": "auto"}, {}, {"quantile": 0.9}])
def test_a_smooth_curve_takes_no_further_scan(options, caplog):
    assert len(scans(caplog, lambda: gpasql.fit(curve(9000), "x", "y", **options))) == 2


def with_control(count, rows, **columns):
    """z follows the curve, and has no effect."""
    frame = curve(rows, mean=cycles(count), noise=0.5)
    noise = np.random.default_rng(5).standard_normal(rows)
    return frame.with_columns(z=cycles(count)(frame["x"].to_numpy()) + noise, **columns)


@pytest.mark.parametrize(
    ("count", "rows", "control"), [(21, 5000, "z"), (63, 60_000, SQL("z > 0")), (600, 50_000, "z")]
)
def test_a_control_that_follows_a_cycle_has_no_effect(count, rows, control):
    model = gpasql.fit(with_control(count, rows), "x", "y", controls=control, weights="w", degree=1)
    _, estimate, se = model.coefficients.row(0)
    assert abs(estimate) < 3 * se


def test_a_faint_cycle_does_not_pass_for_a_control_that_has_it_strongly():
    frame = with_control(40, 60_000)
    frame = frame.with_columns(y=pl.col("y") - 0.98 * cycles(40)(frame["x"].to_numpy()))
    with pytest.warns(GpaWarning, match="give its period"):
        _, estimate, se = gpasql.fit(frame, "x", "y", controls="z").coefficients.row(0)
    assert abs(estimate) < 2.5 * se


def test_the_weekday_is_still_a_control_of_the_date():
    frame = curve(x=np.repeat(np.arange(700), 20), mean=lambda x: np.sin(x / 100) + (x % 7 == 5))
    model = gpasql.fit(frame, "x", "y", controls=SQL("x % 7 = 5"), bandwidth="auto")
    assert model.coefficients["estimate"].item() == pytest.approx(1, abs=0.08)


def test_years_that_were_measured_on_different_days_get_a_warning():
    rng = np.random.default_rng(0)
    plot, week = np.divmod(np.arange(48 * 8), 8)
    year, variety = plot % 3, plot // 24
    day = 14 + 8 * week + 2 * year
    y = (1 + variety) * (1 - year / 3) * day**2 / 400 * rng.lognormal(0, 0.1, len(day))
    frame = pl.DataFrame({"day": day, "y": y, "year": year.astype(str), "g": variety, "plot": plot})
    with pytest.warns(GpaWarning, match="values of day all but absorb 'year'"):
        gpasql.fit(frame, "day", "y", by="g", controls="year", cluster="plot", bandwidth="auto")


DAYS = np.arange(364)


def test_a_refined_curve_invents_nothing_between_uneven_values():
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.choice([1, 1, 12], 120))
    means = np.where(np.arange(120) % 10 == 4, 3.0, 0.0) + np.where(np.arange(120) % 10 == 5, 2, 0)
    frame = curve(x=np.repeat(values, 60), mean=lambda x: np.interp(x, values, means), noise=0.3)
    model = gpasql.fit(frame, "x", "y", bandwidth="auto")
    assert np.abs(model.predict(values) - means).max() < 0.5
    assert model.grid["estimate"].is_between(-0.4, 3.4).all()


def test_no_step_carries_a_median_far_past_its_rows():
    rng = np.random.default_rng(2)
    x = rng.choice(DAYS, 8000)
    y = np.exp(-8 * (x / 30.33 % 1)) + 0.15 * rng.standard_t(3, 8000)
    model = gpasql.fit(pl.DataFrame({"x": x, "y": y}), "x", "y", bandwidth="auto", quantile=0.5)
    assert 0.8 < model.predict(DAYS).max() < 1.2


def test_a_point_mass_has_its_own_quantile_however_far_off():
    frame = curve(x=np.repeat(DAYS, 40), mean=lambda x: 30.0 * (x == 100))
    model = gpasql.fit(frame, "x", "y", bandwidth="auto", quantile=0.5)
    assert model.predict([99, 100, 101]) == pytest.approx([0, 30, 0], abs=0.5)


@pytest.mark.parametrize(
    ("mean", "cluster"),
    [
        (lambda x: np.sin(120 * np.pi * (x / 364) ** 2) / 2, None),
        (lambda x: np.sin(120 * np.pi * (x / 364) ** 2) / 2, SQL("hash(y) % 200")),
        (lambda x: np.exp(-(((x - 109.2) / 1.5) ** 2)), None),
    ],
)
@pytest.mark.filterwarnings("ignore:The rows hold detail")
def test_a_median_follows_whole_days(mean, cluster):
    """The chirp's last cycles are three days long, which may draw a warning."""
    frame = curve(x=np.repeat(DAYS, 250), mean=mean, noise=0.2)
    model = gpasql.fit(frame, "x", "y", bandwidth="auto", quantile=0.5, cluster=cluster)
    assert np.abs(model.predict(DAYS) - mean(DAYS)).max() < 0.12
