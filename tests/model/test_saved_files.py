"""Models and sketches on disk. `saved/` holds one folder for each released format version."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

import gpasql
from gpasql import GpaError
from gpasql._core import limits
from helpers.samples import ROOT, curve

SAVED = ROOT / "tests" / "saved"


@pytest.mark.parametrize(
    "path", sorted(SAVED.glob("v*/*.parquet")), ids=lambda p: p.parent.name + p.stem
)
def test_released_files_open_whole(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    loaded = gpasql.load(path)
    assert {name: loaded.to_dict()[name] for name in expected["facts"]} == expected["facts"]
    is_sketch = isinstance(loaded, gpasql.Sketch)
    model = loaded.fit(bandwidth=expected["bandwidth"]) if is_sketch else loaded
    band = model.interval(*(expected[name] for name in ("at", "by") if name in expected))
    np.testing.assert_allclose(band["estimate"], expected["estimate"], rtol=1e-9)
    np.testing.assert_allclose(band["se"], expected["se"], rtol=1e-6)
    if isinstance(model, gpasql.Model):
        assert model.cv.height == expected["candidates"]
    if "difference_se" in expected:
        gap = model.compare("a", "b").interval(expected["at"])
        np.testing.assert_allclose(gap["se"], expected["difference_se"], rtol=1e-6)
    if "upper" in expected:  # it rests on the warp, the clusters and whether y is a rate
        whole = model.interval(expected["at"], expected["by"], simultaneous=True)
        np.testing.assert_allclose(whole["upper"], expected["upper"], rtol=1e-6)


def test_a_model_file_is_its_grid(here, delay):
    delay.save("model.parquet")
    assert pl.read_parquet("model.parquet").equals(delay.grid)
    assert delay.grid.columns == ["x", "estimate", "se", "weight"]


def rewritten(path, change):
    footer = json.loads(pq.read_metadata(path).metadata[b"gpasql"])
    table = change(pl.read_parquet(path), footer)
    table.write_parquet(path, metadata={"gpasql": json.dumps(footer)})


def flipped(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 1
    path.write_bytes(data)


HARM = {
    "missing": (Path.unlink, "There is no file"),
    "text": (lambda path: path.write_text("x,y"), "not a Parquet file"),
    "data": (lambda path: curve().write_parquet(path), "ordinary Parquet"),
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:-50]), "damaged"),
    "one bit": (flipped, "damaged"),
    "rows lost": (lambda path: rewritten(path, lambda table, _: table.head(-5)), "damaged"),
    "column lost": (lambda path: rewritten(path, lambda table, _: table[:, :-1]), "damaged"),
    "key lost": (lambda path: rewritten(path, lambda t, f: f.pop("variables") and t), "damaged"),
    "newer": (lambda path: rewritten(path, lambda t, f: f.update(version=99) or t), "newer format"),
}


@pytest.mark.parametrize("make", [gpasql.fit, gpasql.sketch])
@pytest.mark.parametrize("harm", HARM)
def test_a_bad_file_says_what_is_wrong(here, make, harm):
    make(curve(), "x", "y").save("saved.parquet")
    damage, message = HARM[harm]
    damage(here / "saved.parquet")
    with pytest.raises(GpaError, match=message):
        gpasql.load("saved.parquet")


def test_an_oversized_file_is_refused(here, delay, monkeypatch):
    delay.save("model.parquet")
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(GpaError, match="the limit is 1,000"):
        gpasql.load("model.parquet")


@pytest.mark.parametrize(
    ("fault", "seen"),
    [(OSError(errno.ENOSPC, "No space left"), GpaError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
@pytest.mark.parametrize("name", ["model.parquet", "out.csv", "out.parquet"])
def test_a_failed_write_leaves_the_earlier_file(here, delay, monkeypatch, fault, seen, name):
    def fail(_):
        raise fault

    (here / name).write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(seen):
        delay.save(name) if "model" in name else gpasql.predict(delay, curve(), name, x="x")
    assert [(path.name, path.read_text()) for path in here.iterdir()] == [(name, "earlier")]


FRAME = curve(600)


@pytest.fixture(scope="module")
def expected():
    return gpasql.fit(FRAME, "x", "y")


def test_one_flipped_bit_in_a_footer(here, expected):
    expected.save("model.parquet")
    data = (here / "model.parquet").read_bytes()
    (here / "model.parquet").write_bytes(data.replace(b'"rows": 600', b'"rows": 700'))
    with pytest.raises(GpaError, match="damaged"):
        gpasql.load("model.parquet")
