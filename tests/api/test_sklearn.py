"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gpasql
from gpasql.sklearn import AdditiveClassifier, AdditiveRegressor, GPARegressor
from helpers.samples import arrays, curve


def test_grid_search_in_a_pipeline():
    x, y = arrays(curve(1000))
    pipeline = make_pipeline(StandardScaler(), GPARegressor())
    search = GridSearchCV(pipeline, {"gparegressor__bandwidth": [0.005, 0.2, 5]}, cv=3)
    assert search.fit(x[:, None], y).best_params_ == {"gparegressor__bandwidth": 0.2}


# The checks that fit on more than four features, and how many they use.
TOO_WIDE = {
    "check_dtype_object": 10,
    "check_estimators_dtypes": 5,
    "check_regressor_data_not_an_array": 10,
    "check_regressors_int": 10,
    "check_regressors_train": 10,
    "check_sample_weight_equivalence_on_dense_data": 30,
}


def test_estimator_checks():
    results = check_estimator(GPARegressor(), on_fail=None, on_skip=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    reasons = {name: str(error.__cause__ or error) for name, error in failed.items()}
    assert reasons == {
        name: f"This would take {count} covariates; the limit is 4. Leave some out."
        for name, count in TOO_WIDE.items()
    }
    assert sum(result["status"] == "passed" for result in results) > 45


def shops(n=1500):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"size": rng.random(n), "age": rng.random(n)})
    frame["town"] = pd.Categorical(rng.choice(["Ayr", "Ely", "Rye"], n))
    truth = np.sin(6 * frame["size"]) + frame["age"] + 2 * (frame["town"] == "Ely")
    return frame, truth.to_numpy(), truth.to_numpy() + 0.3 * rng.standard_normal(n)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_a_frame_gives_its_names_and_categories(convert):
    frame, _, y = shops()
    estimator = AdditiveRegressor(linear=["age"]).fit(convert(frame), y)
    direct = gpasql.additive(frame.assign(y=y), ["size", "town"], "y", linear="age")
    assert estimator.model_.coefficients["term"].equals(direct.coefficients["term"])
    copy = pickle.loads(pickle.dumps(estimator))
    np.testing.assert_allclose(copy.predict(convert(frame)), direct.predict(frame), atol=1e-9)
    with pytest.raises(ValueError, match="feature"):
        copy.predict(convert(frame.rename(columns={"age": "size", "size": "age"})))


def test_one_hot_columns_and_a_feature_that_is_constant_in_a_fold():
    frame, truth, y = shops()
    frame["rare"] = 1.0 * (frame.index == 3)
    encoder = make_column_transformer((OneHotEncoder(), ["town"]), remainder="passthrough")
    predicted = cross_val_predict(make_pipeline(encoder, AdditiveRegressor()), frame, y, cv=3)
    assert np.sqrt(np.mean((predicted - truth) ** 2)) < 0.07


def test_the_classifier_is_the_logit():
    frame, _, y = shops()
    labels = np.where(y + np.random.default_rng(1).logistic(size=len(y)) > 1, "stay", "leave")
    classifier = AdditiveClassifier().fit(frame, labels)
    direct = gpasql.additive(frame.assign(y=labels == "stay"), list(frame), "y", link="logit")
    np.testing.assert_allclose(classifier.predict_proba(frame)[:, 1], direct.predict(frame), 1e-9)
    assert ((classifier.predict(frame) == "stay") == (direct.predict(frame) > 0.5)).all()
    with pytest.raises(gpasql.GpaError, match="OneVsRestClassifier"):
        classifier.fit(frame, frame["town"])
