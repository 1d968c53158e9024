"""The check of lack of fit, on residuals whose truth is known."""

import itertools

import numpy as np
import pytest

from gpasql._smooth.lack_of_fit import Background, ResidualBins, Verdict, lack_of_fit


def binned(x, r, bins=500, fold=None):
    number = (x * bins).astype(int)
    rows, fold = np.bincount(number), 0 * number if fold is None else fold
    sums = np.zeros((len(rows), fold.max() + 1))
    np.add.at(sums, (number, fold), r)
    place, used = np.arange(len(rows)) / bins, rows > 0
    every = (0 * rows, place, rows * 1.0, sums, np.bincount(number, r * r), 0.0 * rows)
    return ResidualBins(*(values[used] for values in every))


def check(bins, is_tied=False):
    return lack_of_fit(bins, Background(np.zeros(1), np.array([False]), np.array([is_tied])))


def test_the_statistic_sums_the_products_of_different_rows():
    rng = np.random.default_rng(0)
    x, r = rng.random(60), rng.standard_normal(60)
    naive = [
        sum(a * b for a, b in itertools.permutations(r[x * 5 // 1 == k], 2)) / sum(x * 5 // 1 == k)
        for k in range(5)
    ]
    np.testing.assert_allclose(binned(x, r, 5).excess, naive)


LAWS = {
    "normal": lambda rng, x: rng.standard_normal(len(x)),
    "heavy tails": lambda rng, x: rng.standard_t(2, len(x)),
    "uneven and skewed": lambda rng, x: np.exp(5 * x) * (rng.exponential(size=len(x)) - 1),
    "rare events": lambda rng, x: (rng.random(len(x)) < 0.002) - 0.002,
}


@pytest.mark.parametrize("law", LAWS)
def test_noise_of_any_law_passes(law):
    rng = np.random.default_rng(1)
    for x in rng.random((60, 5000)):
        r = LAWS[law](rng, x)
        assert check(binned(x, r - r.mean())).verdicts == [Verdict.FITS]


def test_a_faint_cycle_is_found_with_its_size_and_its_frequency():
    rng = np.random.default_rng(0)
    x = rng.random(20_000)
    misfit = check(binned(x, 0.1 * np.sin(2 * np.pi * 90 * x) + rng.standard_normal(20_000), 2000))
    assert misfit.verdicts == [Verdict.MISSES]
    assert misfit.cycles[0] == pytest.approx(90, abs=1)
    assert np.median(misfit.missed) == pytest.approx(0.1**2 / 2, rel=0.4)


def test_one_spike_is_found_where_it_is():
    rng = np.random.default_rng(0)
    x = rng.random(200_000)
    bins = binned(x, 1.2 * (x * 4000 // 1 == 1000) + rng.standard_normal(len(x)), 4000)
    misfit = check(bins)
    assert misfit.verdicts[0].needs_refining
    assert bins.x[misfit.missed.argmax()] == pytest.approx(0.25, abs=0.01)


def test_noise_that_clusters_share_is_no_detail_but_what_they_agree_on_is():
    rng = np.random.default_rng(0)
    x = rng.random(20_000)
    day = (x * 100).astype(int)
    shocks = rng.standard_normal(100)[day] + rng.standard_normal(20_000)
    assert check(binned(x, shocks)).verdicts == [Verdict.MISSES]
    assert check(binned(x, shocks, fold=day % 8)).verdicts == [Verdict.FITS]
    assert check(binned(x, shocks, fold=rng.integers(8, size=20_000))).verdicts == [Verdict.MISSES]


@pytest.mark.parametrize("pattern", ["none", "runs", "an outage"])
def test_tied_values_that_scatter_are_detail_only_if_they_have_a_pattern(pattern):
    rng = np.random.default_rng(0)
    value, effects = rng.integers(500, size=200_000), rng.standard_normal(500) / 2
    if pattern == "runs":
        effects = np.convolve(effects, np.ones(8), "same") / 8
    if pattern == "an outage":
        effects = effects / 10 - 4 * np.isin(np.arange(500), [300, 301, 302])
    r = effects[value] + rng.standard_normal(200_000)
    (verdict,) = check(binned((value + 0.5) / 500, r), is_tied=True).verdicts
    assert verdict is Verdict.SCATTERS if pattern == "none" else verdict.needs_refining
