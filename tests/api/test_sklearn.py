"""The scikit-learn regressor."""

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpasql.sklearn import GPARegressor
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
