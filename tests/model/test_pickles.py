"""Pickles: those made now, and in `saved/pickles/` those of each release that held its objects."""

import copy
import json
import pickle
import pickletools
import subprocess
import sys

import joblib
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import gpasql
from helpers.samples import ROOT, curve

RELEASED = ROOT / "tests" / "saved" / "pickles"
PICKLES = sorted(RELEASED.glob("*/*.pickle"))


def assert_as_recorded(loaded, path):
    expected = json.loads(path.with_suffix(".json").read_text())
    assert type(loaded) in (gpasql.Model, gpasql.AdditiveModel, gpasql.Sketch)
    facts = loaded.to_dict()
    tables = (pl.DataFrame(each.pop("coefficients", [])) for each in (facts, expected["facts"]))
    assert_frame_equal(*tables, rel_tol=1e-12, abs_tol=0)
    assert {name: facts[name] for name in expected["facts"]} == expected["facts"]
    model = loaded.fit(bandwidth=0.25) if isinstance(loaded, gpasql.Sketch) else loaded
    band = model.interval(*(expected[name] for name in ("at", "by") if name in expected))
    for name, values in expected["band"].items():
        np.testing.assert_allclose(band[name], np.array(values, dtype=float), rtol=1e-9)
    if "difference_se" in expected:
        gap = model.compare("a", "b").interval(expected["at"])
        np.testing.assert_allclose(gap["se"], expected["difference_se"], rtol=1e-9)


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_released_pickles_open_whole_and_pickle_again(path):
    loaded = pickle.loads(path.read_bytes())
    assert_as_recorded(loaded, path)
    assert_as_recorded(pickle.loads(pickle.dumps(loaded)), path)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*/*.joblib")), ids=lambda p: p.parent.name)
def test_released_joblib_files_open(path):
    plain = pickle.loads(path.with_suffix(".pickle").read_bytes())
    np.testing.assert_allclose(joblib.load(path).predict([0.3, 0.6]), plain.predict([0.3, 0.6]))


def test_an_old_pickle_opens_before_gpasql_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).rows)"
    command = [sys.executable, "-c", code, RELEASED / "32a988c" / "additive.pickle"]
    assert subprocess.run(command, capture_output=True, check=True).stdout.strip() == b"600"


@pytest.mark.parametrize("make", [gpasql.fit, gpasql.additive, gpasql.sketch])
def test_a_pickle_is_a_public_name_and_the_saved_file(make, here):
    made = make(curve(), "x", "y")
    made.summary()
    made.save("saved.parquet")
    values = [value for _, value, _ in pickletools.genops(pickle.dumps(made))]
    assert [v for v in values if isinstance(v, str)] == ["gpasql", type(made).__name__]
    assert [v for v in values if isinstance(v, bytes)] == [(here / "saved.parquet").read_bytes()]
    assert copy.deepcopy(made).to_dict() == made.to_dict()


def test_a_term_and_a_difference_pickle():
    term = gpasql.additive(curve(), "x", "y").terms["x"]
    gap = gpasql.fit(curve(), "x", "y", by="g", bandwidth="auto").compare("a", "b")
    for model in (term, gap):
        again = pickle.loads(pickle.dumps(model))
        assert again.interval([0.3, 0.6]).equals(model.interval([0.3, 0.6]))
        assert again.summary() == model.summary()
