"""Sources and models on `s3://`, against moto's server on loopback."""

import io
import itertools
import logging
import re
import threading
from pathlib import Path
from urllib.parse import unquote

import boto3
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from distributed import Client
from hypothesis import example, given, settings
from hypothesis import strategies as st
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from moto.server import create_backend_app
from pyarrow import fs
from werkzeug.serving import WSGIRequestHandler, make_server

import gpasql
from gpasql import GpaError
from helpers.samples import assert_same_model, curve, split

KEY, SECRET = "AKIATESTKEYID", "not-a-real-secret"
FRAME = curve(3030)


class Handler(WSGIRequestHandler):
    """If the store `is_direct`, it serves objects itself and keeps the connection open.

    That is several times as quick as moto, which still answers everything else.
    """

    disable_nagle_algorithm = True

    def do_GET(self):
        bucket, _, key = unquote(self.path)[1:].partition("/")
        objects = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        held = self.server.app.is_direct and key and objects.get_object(bucket, key)
        if not held:
            self.run_wsgi()
            return
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        body = held.value[int(asked[1]) : int(asked[2]) + 1] if asked else held.value
        self.send_response_only(206 if asked else 200)
        if asked:
            self.send_header("Content-Range", f"bytes {asked[1]}-{asked[2]}/{held.size}")
        self.send_header("Content-Length", len(body))
        self.send_header("ETag", held.etag)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET


class Store:
    """The server, which counts the bytes that it sends and can be made to misbehave."""

    def __init__(self):
        self.sent, self.gate, self._app = (
            0,
            None,
            create_backend_app("s3"),
        )
        self.is_direct = False
        self.server = make_server("127.0.0.1", 0, self, threaded=True, request_handler=Handler)
        self.endpoint = f"http://127.0.0.1:{self.server.port}"
        # It looks for a call to stop this often, in seconds.
        threading.Thread(target=self.server.serve_forever, args=[0.01], daemon=True).start()
        self.fs = fs.S3FileSystem(
            access_key=KEY,
            secret_key=SECRET,
            region="us-east-1",
            endpoint_override=self.endpoint,
            allow_bucket_creation=True,
        )

    def __call__(self, request, respond):
        if self.gate and (refusal := self.gate(request)):
            status = "503 Slow Down" if b"SlowDown" in refusal else "403 Forbidden"
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            respond(status, [("Content-Type", "application/xml")])
            return [refusal]
        body = list(self._app(request, respond))
        self.sent += sum(map(len, body))
        return body

    def upload(self, folder, bucket):
        """Straight into the server's memory, which is far quicker than a request for each."""
        self.fs.create_dir(bucket)
        backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        for path in filter(Path.is_file, folder.rglob("*")):
            backend.put_object(bucket, str(path.relative_to(folder)), path.read_bytes())

    def stop(self):
        self.server.shutdown()
        self.server.server_close()


@pytest.fixture
def store(monkeypatch, here):
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    settings = {
        "ACCESS_KEY_ID": KEY,
        "SECRET_ACCESS_KEY": SECRET,
        "REGION": "us-east-1",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
    store = Store()
    monkeypatch.setenv("AWS_ENDPOINT_URL", store.endpoint)
    yield store
    store.stop()


@pytest.fixture
def impatient(monkeypatch):
    """A store that never answers is asked only twice, since each further wait is longer."""
    monkeypatch.setattr("gpasql._core.remote._ATTEMPTS", 2)


def lake(here):
    for (group,), rows in FRAME.group_by("g"):
        split(rows.drop("g"), here / "lake" / "t" / f"g={group}", 2)
    split(FRAME, here / "lake" / "t" / "_temporary", 1)
    (here / "lake" / "t" / "_SUCCESS").touch()
    FRAME.write_csv(here / "lake" / "rows.csv")
    return here / "lake"


def test_over_a_thousand_objects(store, here):
    store.upload(split(FRAME, here / "rows", 1010), "many")
    store.is_direct = True
    model = gpasql.fit("s3://many", "x", "y")
    assert model.to_dict()["partitions"] == 1010
    assert_same_model(model, gpasql.fit("rows", "x", "y"))


def test_folders_globs_and_keys_behave_as_on_disk(store, here):
    store.upload(lake(here), "lake")
    for path in (
        "t",
        "t/",
        "t/*",
        "t/g=[ab]/*.parquet",
        "**/part-00.parquet",
        "t/g=a/part-01.parquet",
        "rows.csv",
    ):
        assert_same_model(
            *(gpasql.fit(f"{root}lake/{path}", "x", "y", by="g") for root in ("s3://", ""))
        )
    for options in (
        {"bandwidth": "pilot", "pilot_size": 500},
        {"bandwidth": "auto", "controls": "g", "where": "g <> 'b' AND w > 1"},
    ):
        remote, local = (gpasql.fit(f"{root}lake/t", "x", "y", **options) for root in ("s3://", ""))
        np.testing.assert_allclose(remote.grid, local.grid, rtol=1e-6)
    assert_same_model(gpasql.fit(f"file://{here}/lake/t", "x", "y"), gpasql.fit(FRAME, "x", "y"))


def test_every_command(store, here, run):
    store.upload(lake(here), "work")
    columns, model = ("--x", "x", "--y", "y", "--by", "g"), "s3://work/out/model.parquet"
    run("sketch", "s3://work/t", *columns, "-o", "s3://work/out/sketch.parquet")
    printed = run(
        "fit", "s3://work/out/sketch.parquet", "-o", model, "--plot", "s3://work/out/fit.png"
    ).output
    assert_same_model(gpasql.load(model), gpasql.fit(FRAME, "x", "y", by="g"), 1e-7)
    run("predict", model, "s3://work/t", "-o", "s3://work/out/predicted.parquet")
    run("predict", model, "lake/t", "-o", "predicted.parquet")
    assert pq.read_table("work/out/predicted.parquet", filesystem=store.fs).equals(
        pq.read_table("predicted.parquet")
    )
    assert run("evaluate", model, "s3://work/t").stdout == run("evaluate", model, "lake/t").stdout
    run(
        "fit", "s3://work/t", *columns, "-o", "s3://work/t/g=a/part-00.parquet", fails="is an input"
    )
    run(
        "merge", *["s3://work/out/sketch.parquet"] * 2, "-o", "twice.parquet", fails="counted twice"
    )
    printed += run("fit", "s3://work/t", *columns, "--show-sql").output
    with store.fs.open_input_file("work/out/model.parquet") as saved:
        assert not [
            word
            for word in (KEY, SECRET)
            if word in printed or word.encode() in saved.read_at(saved.size(), 0)
        ]


def test_a_cluster_and_a_delta_table(store, here):
    write_deltalake("lake/t", curve(500, seed=1), partition_by=["g"])
    write_deltalake("lake/t", FRAME, mode="overwrite")
    store.upload(here / "lake", "delta")
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(n_workers=2, set_as_default=False, **options) as client:
        for engine in (None, client):
            assert_same_model(
                gpasql.fit("s3://delta/t", "x", "y", by="g", client=engine),
                gpasql.fit(FRAME, "x", "y", by="g"),
            )


@pytest.mark.parametrize("bandwidth", ["cv", "auto", 0.1])
def test_only_the_columns_in_use_are_fetched(store, here, bandwidth):
    wide = curve(60_000).select("x", "y", **{f"c{i}": pl.col("y") * (i + 2) for i in range(18)})
    folder = split(wide, here / "wide", 3)
    store.upload(folder, "wide")
    store.sent = 0
    assert gpasql.fit("s3://wide", "x", "y", bandwidth=bandwidth).rows == 60_000
    assert store.sent < sum(path.stat().st_size for path in folder.iterdir()) / 3


def test_a_missing_bucket_and_a_refusal(store, here):
    store.upload(lake(here), "closed")
    with pytest.raises(GpaError, match="bucket exists"):
        gpasql.fit("s3://nowhere/t", "x", "y")
    with pytest.raises(GpaError, match="Cannot write s3://nowhere"):
        gpasql.fit(FRAME, "x", "y").save("s3://nowhere/model.parquet")
    refusal = f"<Error><Code>AccessDenied</Code><Message>{KEY} may not</Message></Error>".encode()
    store.gate = lambda request: (
        "g=b/" in request["PATH_INFO"] and request["REQUEST_METHOD"] == "GET" and refusal
    )
    with pytest.raises(GpaError, match=r"s3://closed/t/g=b/.*ACCESS_DENIED") as caught:
        gpasql.fit("s3://closed/t", "x", "y")
    assert KEY not in str(caught.value)
    with pytest.raises(GpaError, match="may not hold credentials") as caught:
        gpasql.fit(f"s3://{KEY}:{SECRET}@closed/t", "x", "y")
    assert SECRET not in str(caught.value)


def test_a_server_that_stops_gives_no_partial_fit(store, here, impatient):
    store.upload(split(curve(60_000), here / "rows", 30), "stops")

    class Trigger(logging.Handler):
        def emit(self, record):
            if record.getMessage() == "Scanning":
                store.gate = stop_later

    requests = iter(range(1000))

    def stop_later(request):
        if next(requests) == 10:
            store.stop()

    logger, handler = logging.getLogger("gpasql.progress"), Trigger()
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        with pytest.raises(GpaError, match=r"Cannot read s3://stops/part.*store is running"):
            gpasql.fit("s3://stops", "x", "y")
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)


DENIED = b"<Error><Code>AccessDenied</Code><Message>No</Message></Error>"
BUSY = b"<Error><Code>SlowDown</Code><Message>Later</Message></Error>"


@pytest.mark.parametrize("method", ["PUT", "POST"])
def test_a_refused_upload_is_an_error(store, here, method):
    store.upload(lake(here), "full")
    rows = pl.DataFrame({"x": np.random.default_rng(0).random(900_000)})  # several parts
    store.gate = lambda request: (
        request["REQUEST_METHOD"] == method and request["QUERY_STRING"] != "uploads" and DENIED
    )
    with pytest.raises(GpaError, match=r"Cannot write s3://full/out\.parquet"):
        gpasql.predict(gpasql.fit(FRAME, "x", "y"), rows, "s3://full/out.parquet")


def test_spellings_and_odd_names(store, here, run):
    for name in ("R&D=1", "a[1]", "t"):
        split(FRAME, here / "odd" / name, 2)
    store.upload(here / "odd", "odd")
    boto3.client("s3").put_object(Bucket="odd", Key="t", Body=b"x,y\n1,2\n")
    one = "odd/t/part-00.parquet"
    for source in ("odd/R&D=1", "odd/a[1]/*.parquet", "odd/t/"):
        assert gpasql.fit(f"s3://{source}", "x", "y").rows == FRAME.height
    assert gpasql.fit([f"s3://{one}", f"S3A://{one}"], "x", "y").rows == FRAME.height // 2
    run("fit", f"s3://{one}", "--x", "x", "--y", "y", "-o", f"s3a://{one}", fails="is an input")
    run("fit", f"s3://{one}", "--x", "x", "--y", "y", "-o", "s3://odd/out/", fails="is a folder")


def test_a_busy_store_is_asked_again(store, here):
    store.upload(split(FRAME, here / "rows", 1), "busy")
    refusals = [BUSY, BUSY]
    store.gate = lambda request: "HTTP_RANGE" in request and refusals and refusals.pop()
    assert gpasql.fit("s3://busy", "x", "y").rows == FRAME.height
    assert not refusals


@pytest.mark.parametrize("refusal", [DENIED, BUSY])
def test_a_log_that_cannot_be_seen_is_an_error(store, here, impatient, refusal):
    write_deltalake("lake/t", FRAME, partition_by=["g"])
    store.upload(here / "lake", "unseen")
    store.gate = lambda request: "_delta_log" in request["REQUEST_URI"] and refusal
    with pytest.raises(GpaError, match="Cannot tell whether s3://unseen/t"):
        gpasql.fit("s3://unseen/t/g=a", "x", "y")


def test_a_closed_folder_above_the_source_does_no_harm(store, here):
    store.upload(lake(here), "mine")
    store.gate = lambda request: (
        not re.search(r"(/|prefix=)t(/|%2F|$)", request["REQUEST_URI"]) and DENIED
    )
    assert gpasql.fit("s3://mine/t", "x", "y").rows == FRAME.height


def test_an_object_replaced_by_one_of_its_size_is_noticed(store, here):
    client, versions = boto3.client("s3"), [io.BytesIO(), io.BytesIO()]
    for version, shift in zip(versions, (0, 1), strict=True):
        table = FRAME.select("x", pl.col("y") + shift).to_arrow()
        pq.write_table(table, version, 1000, compression="none", use_dictionary=False)
    assert len(versions[0].getvalue()) == len(versions[1].getvalue())
    client.create_bucket(Bucket="swap")
    client.put_object(Bucket="swap", Key="a.parquet", Body=versions[0].getvalue())
    reads = itertools.count()

    def replace_midway(request):
        if "HTTP_RANGE" in request and next(reads) == 2:
            client.put_object(Bucket="swap", Key="a.parquet", Body=versions[1].getvalue())

    store.gate = replace_midway
    with pytest.raises(GpaError, match="changed while"):
        gpasql.fit("s3://swap/a.parquet", "x", "y")


def test_columns_are_fetched_once_and_row_groups_only_if_they_can_match(store, here):
    rows = curve(200_000).select("x", "y", "g", "w", i=pl.int_range(pl.len()))
    rows = rows.with_columns(t=pl.col("i").cast(pl.Datetime("ns")) + pl.duration(days=1))
    (here / "big").mkdir()
    pq.write_table(rows.to_arrow(), "big/a.parquet", 50_000)
    store.upload(here / "big", "once")
    first = pq.read_metadata("big/a.parquet").row_group(0)
    size = {name: first.column(i).total_compressed_size for i, name in enumerate(rows.columns)}
    for options, columns, groups in (
        ({"by": "g"}, "xyg", 4),
        ({"controls": "w", "bandwidth": "auto"}, "xyw", 4),
        ({"quantile": 0.9, "cluster": "i", "bandwidth": "auto"}, "xyi", 4),
        ({"where": "i BETWEEN 49999 AND 99999"}, "xyi", 2),
        ({"where": "150000 <= i AND w > 1"}, "xyiw", 1),
        ({"where": "t < TIMESTAMP '1970-01-02 00:00:00.000049'"}, "xyt", 1),
    ):
        store.sent = 0
        model = gpasql.fit("s3://once", "x", "y", **options)
        assert store.sent < 1.3 * groups * sum(size[name] for name in columns), options
        assert model.rows == gpasql.fit("big", "x", "y", **options).rows


#: Types that a column may have in different files, and constants to compare it with.
MIXES = [
    (
        [pa.date32(), pa.timestamp("us"), pa.timestamp("ms")],
        ["'1970-01-03 12:00'", "DATE '1970-01-05'"],
    ),
    ([pa.float32(), pa.float64(), pa.int32()], ["0.7", "0.3e0", "2"]),
    ([pa.int64(), pa.string()], ["'3'", "'10'", "4"]),
    ([pa.timestamp("ms"), pa.timestamp("ns")], ["'1970-01-04 00:00:00.0004'"]),
    ([pa.decimal128(9, 1), pa.int8()], ["0.45", "'2.5'"]),
]


def column_of(kind):
    steps = pa.array(np.arange(48) // 4)
    if pa.types.is_temporal(kind):
        return pa.array(np.arange(48) // 4, pa.int32()).cast(pa.date32()).cast(kind)
    is_fraction = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    return (
        pa.array([f"{step / 10}" for step in steps.to_pylist()]).cast(kind)
        if is_fraction
        else steps.cast(kind)
    )


@st.composite
def files_and_filter(draw):
    kinds, constants = draw(st.sampled_from(MIXES))
    constant, comparison = st.sampled_from(constants), st.sampled_from(["<", "<=", "=", ">", ">="])
    conditions = st.one_of(
        st.builds("k {} {}".format, comparison, constant),
        st.builds("{} {} k".format, constant, comparison),
        st.builds("k BETWEEN {} AND {}".format, constant, constant),
        st.sampled_from(["y > 30", "y < 9", "part > 0", "part % 2 = 0", "abs(part - 1) = 1"]),
    )
    where = " AND ".join(draw(st.lists(conditions, min_size=1, max_size=2)))
    return draw(st.lists(st.sampled_from(kinds), min_size=3, max_size=3)), where


def test_pruning_never_changes_the_rows(store, here, monkeypatch):
    numbers, store.is_direct = itertools.count(), True

    def counts(root, where):
        try:
            made = gpasql.sketch(root, "x", "y", where=where)
        except GpaError:
            return "refused"
        return made.rows, made.dropped

    @settings(max_examples=15)
    @given(files_and_filter())
    @example(([pa.date32(), pa.timestamp("us"), pa.date32()], "k < '1970-01-03 12:00'"))
    @example(([pa.float32(), pa.float64(), pa.float32()], "k < 0.7"))
    @example(([pa.int64(), pa.string(), pa.int64()], "k < '3'"))
    @example(([pa.string()] * 3, "k = 9"))
    @example(([pa.timestamp("ms")] * 3, "k < '1970-01-04 00:00:00.0004'"))
    @example(([pa.int64()] * 3, "y > 30"))
    def check(drawn):
        (kinds, where), name = drawn, f"mixed{next(numbers)}"
        y = np.where(np.arange(48) % 7 == 3, np.nan, np.arange(48))
        for part, kind in enumerate(kinds):
            (here / name / f"part={part}").mkdir(parents=True)
            rows = pa.table({"x": np.arange(48) + part, "y": y, "k": column_of(kind)})
            pq.write_table(rows, here / name / f"part={part}" / "rows.parquet", 12)
        store.upload(here / name, name)
        with monkeypatch.context() as patch:
            patch.setattr("gpasql._engine.source.pruned", lambda files, *_: files)
            expected = counts(name, where)
        assert counts(name, where) == counts(f"s3://{name}", where) == expected

    check()
