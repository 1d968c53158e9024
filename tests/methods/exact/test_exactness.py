"""Grid values against naive sums and against statsmodels."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.nonparametric.kernel_regression import KernelReg

import gpasql
from helpers import reference
from helpers.reference import assert_exact
from helpers.samples import arrays, curve, split, surface

POLYNOMIAL = list(reference.KERNELS)


@given(
    seed=st.integers(0, 999),
    h=st.floats(0.002, 5),
    grid=st.none() | st.integers(1, 300),
    bounds=st.none() | st.tuples(st.floats(-0.5, 0.4), st.floats(0.6, 1.5)),
    parts=st.integers(1, 6),
    rounded=st.booleans(),
)
def test_any_bandwidth_grid_and_split(tmp_path_factory, seed, h, grid, bounds, parts, rounded):
    frame = curve(150, seed).with_columns(pl.col("x").round(1 if rounded else 15))
    folder = split(frame, tmp_path_factory.mktemp("parts"), parts)
    model = gpasql.fit(folder, "x", "y", bandwidth=h, grid=grid, bounds=bounds)
    assert_exact(model.grid, *arrays(frame), h)
    assert model.bandwidth == h
    assert grid is None or model.grid.height == grid + 1
    assert bounds is None or (model.grid["x"][0], model.grid["x"][-1]) == bounds


@pytest.mark.parametrize("kernel", POLYNOMIAL)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bandwidth": 0.0713},
        {"bandwidth": 0.0713, "grid": 37},
        {"bounds": (0.3, 0.6), "grid": 50},
    ],
    ids=["cv", "given", "given grid", "cv grid"],
)
def test_every_kernel(kernel, options):
    frame = curve()
    model = gpasql.fit(frame, "x", "y", kernel=kernel, **options)
    # The least x lies one bandwidth from a grid point, and rounding must not shut it out.
    assert_exact(model.grid, *arrays(frame), model.bandwidth * (1 + 1e-14), kernel=kernel)


@pytest.mark.parametrize("options", [{"bandwidth": 2}, {"bandwidth": 1.5, "grid": 20}, {}])
def test_uniform_windows_hold_both_their_ends(options):
    frame = curve(x=np.arange(630) % 21, mean=np.sqrt)
    model = gpasql.fit(frame, "x", "y", kernel="uniform", **options)
    assert_exact(model.grid, *arrays(frame), model.bandwidth, kernel="uniform")


def test_a_huge_bandwidth_gives_the_least_squares_line():
    frame = curve()
    grid = gpasql.fit(frame, "x", "y", bandwidth=1e8, degree=1).grid
    np.testing.assert_allclose(
        grid["estimate"], np.polyval(np.polyfit(*arrays(frame), 1), grid["x"])
    )


def test_default_grid_is_a_quarter_of_the_bandwidth_or_finer():
    for noise in (0, 0.1, 1, 100):
        model = gpasql.fit(curve(20_000, noise=noise), "x", "y")
        assert model.grid["x"].diff().max() <= model.bandwidth / 4


def test_rows_only_on_a_windows_edge_give_null():
    frame = pl.DataFrame({"x": [0.1, 0.1, 0.7], "y": [5.0, 6.0, 9.0]})
    model = gpasql.fit(frame, "x", "y", bandwidth=0.3, grid=2)
    assert model.grid["estimate"].to_list() == [pytest.approx(5.5), None, pytest.approx(9)]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("kernel", ["epanechnikov", "triweight"])
@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.083, "grid": 41}])
def test_local_linear_and_weights(weights, kernel, options):
    frame = curve()
    model = gpasql.fit(frame, "x", "y", degree=1, weights=weights, kernel=kernel, **options)
    w = frame["w"].to_numpy() if weights else 1.0
    assert_exact(model.grid, *arrays(frame), model.bandwidth, degree=1, w=w, kernel=kernel)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.2, "degree": 1}, {"grid": 30}])
def test_groups(options):
    frame = curve(3000).with_columns(
        pl.col("x") * pl.col("g").replace_strict({"a": 1, "b": 2, "c": 3})
    )
    model = gpasql.fit(frame, "x", "y", by="g", weights="w", **options)
    for (group,), rows in frame.group_by("g"):
        x, y, w = arrays(rows, "x", "y", "w")
        grid = model.grid.filter(pl.col("g") == group)
        assert_exact(grid, x, y, model.bandwidth[group], 1e-8, w=w, degree=options.get("degree", 0))


@pytest.mark.parametrize(
    ("dims", "options"),
    [
        (2, {}),
        (2, {"degree": 1, "bandwidth": [0.21, 0.33], "grid": 9}),
        (2, {"degree": 1, "bounds": [(0.2, 0.8), (0, 1)], "grid": 6}),
        *((2, {"kernel": k, "bandwidth": [0.23, 0.31], "grid": [7, 11]}) for k in POLYNOMIAL),
        (3, {}),
        (3, {"kernel": "uniform", "bounds": (0, 1)}),
        (3, {"bandwidth": 0.41}),
        (3, {"bandwidth": [0.3, 0.4, 0.55], "grid": 5, "kernel": "biweight"}),
        (3, {"bandwidth": 0.45, "grid": 4, "degree": 1}),
        (4, {}),
        (4, {"bandwidth": 0.55, "grid": 4}),
    ],
)
def test_several_covariates(dims, options):
    frame, names = surface(1500, dims), list("abcd"[:dims])
    model = gpasql.fit(frame, names, "y", **options)
    grid = model.grid.sample(min(400, model.grid.height), seed=0)
    method = {name: options[name] for name in ("kernel", "degree") if name in options}
    assert_exact(grid, frame[names].to_numpy(), frame["y"].to_numpy(), model.bandwidth, **method)


def test_adaptive_values_are_exact_at_their_own_bandwidths():
    frame = curve(3000)
    grid = gpasql.fit(frame, "x", "y", bandwidth="adaptive", degree=1).grid
    assert grid["bandwidth"].n_unique() > 1
    for (h,), points in grid.group_by("bandwidth"):
        assert_exact(points, *arrays(frame), h, degree=1)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.031}, {"bandwidth": 0.02, "grid": 13}])
@pytest.mark.parametrize(("degree", "name"), [(0, "lc"), (1, "ll")])
def test_gaussian_against_statsmodels(options, degree, name):
    frame = curve(x=np.random.default_rng(0).beta(2, 3, 800))
    x, y = arrays(frame)
    model = gpasql.fit(frame, "x", "y", kernel="gaussian", degree=degree, **options)
    peer = KernelReg(y, x, "c", reg_type=name, bw=[model.bandwidth], rng=0)
    expected = peer.fit(model.grid["x"].to_numpy())[0]
    np.testing.assert_allclose(model.grid["estimate"], expected, atol=1e-4 * y.std(), rtol=0)


@pytest.mark.parametrize(
    "options",
    [{}, {"degree": 1}, {"kernel": "gaussian"}, {"kernel": "epanechnikov4"}, {"weights": "w"}],
)
def test_global_estimator(options):
    frame = surface(500)
    method = {k: v for k, v in options.items() if k != "weights"}
    method["w"] = frame["w"].to_numpy() if "weights" in options else 1.0
    at = np.array([[0.5, 0.5], [0.1, 0.9], [0.5, 0.5], [0.93, 0.2]])
    for names, h in ((["a"], 0.1), (["a", "b"], (0.2, 0.3))):
        points = at[:, : len(names)]
        found = gpasql.exact(frame, names, "y", points, bandwidth=h, **options)
        expected = reference.estimate(frame[names], frame["y"].to_numpy(), points, h, **method)
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_global_estimator_is_nan_where_undefined():
    found = gpasql.exact(curve(), "x", "y", [5, None, 0.5, np.inf], bandwidth=0.1)
    assert np.isnan(found).tolist() == [True, True, False, True]
