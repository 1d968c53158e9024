"""Delta tables give their live rows, and formats that cannot be honoured are refused."""

import base64
import json
import struct
from datetime import UTC, date, datetime
from decimal import Decimal

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import gpasql
from gpasql import GpaError
from helpers.samples import assert_same_model, curve, split

FRAME = curve(600)


def test_a_delta_table_gives_its_live_rows(here):
    rows = FRAME.with_columns(pl.col("g").replace("c", "c d/e"))
    write_deltalake("t", curve(500, seed=1), partition_by=["g"])
    write_deltalake("t", rows[:300], mode="overwrite")
    write_deltalake(
        "t", rows[300:].with_columns(later=pl.lit("new")), mode="append", schema_mode="merge"
    )
    DeltaTable("t").update({"y": "y + 5"}, predicate="x > 0.5")
    live = rows.with_columns(y=pl.col("y") + 5 * (pl.col("x") > 0.5))
    for _ in ("as updated", "compacted"):
        for source in ("t", "t/*/*.parquet", sorted((here / "t").iterdir())):
            assert_same_model(
                gpasql.fit(source, "x", "y", by="g"), gpasql.fit(live, "x", "y", by="g")
            )
        assert gpasql.fit("t", "x", "y", where="later IS NULL").rows == 300
        DeltaTable("t").optimize.compact()


def with_deletion_vector(log):
    """Marks the first row of a commit's file as deleted, in a vector that the log itself holds."""
    # A roaring bitmap with one container of one value, inside a 64-bit one.
    bitmap = struct.pack("<IQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, 0)
    vector = {"storageType": "i", "sizeInBytes": len(bitmap), "cardinality": 1}
    z85 = str.maketrans(
        "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~",
        "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#",
    )
    vector["pathOrInlineDv"] = base64.b85encode(bitmap, pad=True).decode().translate(z85)
    actions = list(map(json.loads, log.read_text().splitlines()))
    next(action["add"] for action in actions if "add" in action)["deletionVector"] = vector
    log.write_text("\n".join(map(json.dumps, actions)))


def test_a_streams_replayed_batch_counts_once(here):
    folder = split(pl.concat([FRAME, FRAME[400:]]), here / "out", 4)
    (folder / "_spark_metadata").mkdir()
    for name, parts in (("0", [3]), ("1.compact", [0, 1]), ("2", [2]), (".2.crc", [3])):
        files = (json.dumps({"path": f"file:///moved/part-{k:02}.parquet"}) for k in parts)
        (folder / "_spark_metadata" / name).write_text("\n".join(["v1", *files]))
    assert_same_model(gpasql.fit("out", "x", "y"), gpasql.fit(FRAME, "x", "y"))
    (folder / "_spark_metadata" / "4").write_text("v1")
    with pytest.raises(GpaError, match="log of the stream"):
        gpasql.fit("out", "x", "y")


def test_tables_that_cannot_be_honoured_are_refused(here):
    write_deltalake("t", FRAME, configuration={"delta.enableDeletionVectors": "true"})
    if hasattr(DeltaTable, "deletion_vectors"):  # an older deltalake cannot tell that it has none
        assert gpasql.fit("t", "x", "y").rows == 600
    with_deletion_vector(here / "t" / "_delta_log" / f"{0:020}.json")
    with pytest.raises(GpaError, match="deletionVectors"):
        gpasql.fit("t", "x", "y")
    folder = split(FRAME, here / "ice" / "data", 2)
    (here / "ice" / "metadata").mkdir()
    (here / "ice" / "metadata" / "00001-a.metadata.json").write_text("{}")
    with pytest.raises(GpaError, match=r"Iceberg.*LazyFrame"):
        gpasql.fit("ice", "x", "y")
    assert gpasql.fit(sorted(folder.iterdir()), "x", "y").rows == 600


@pytest.mark.parametrize("root", ["env=prod", "a b#1"])
def test_a_delta_table_under_any_name(here, root):
    write_deltalake("t", curve(500, seed=1), partition_by=["g"])
    write_deltalake("t", FRAME, mode="overwrite")
    (here / "t").rename(root)
    (here / "link").symlink_to(here / root / "g=a")
    assert gpasql.fit(root, "x", "y").rows == 600
    assert gpasql.fit("link", "x", "y").rows == (FRAME["g"] == "a").sum()
    FRAME[:50].write_csv(here / root / "more.csv")
    assert gpasql.fit([f"{root}/g=a", f"{root}/more.csv"], "x", "y").rows == (
        50 + (FRAME["g"] == "a").sum()
    )


def test_a_delta_table_is_not_taken_for_its_decoded_twin(here):
    for name in ("a%20b", "a b"):
        write_deltalake("t", FRAME)
        (here / "t").rename(name)
    with pytest.raises(GpaError, match="Rename the folder"):
        gpasql.fit("a%20b", "x", "y")


def test_a_delta_log_says_which_files_there_are(here):
    write_deltalake("t", FRAME[:300], partition_by=["g"])
    # A writer may put a partition's file anywhere in the table.
    FRAME[300:].filter(g="a").drop("g").write_parquet("t/loose.parquet")
    add = {"path": "loose.parquet", "partitionValues": {"g": "a"}, "dataChange": True}
    add |= {"size": (here / "t/loose.parquet").stat().st_size, "modificationTime": 0}
    (here / f"t/_delta_log/{1:020}.json").write_text(json.dumps({"add": add}))
    for source in ("t/g=a", "t/g=a/*.parquet", "t/*a"):
        assert gpasql.fit(source, "x", "y").rows == (FRAME["g"] == "a").sum()
    assert gpasql.fit("t/g=b", "x", "y").rows == (FRAME["g"][:300] == "b").sum()
    next((here / "t" / "g=b").iterdir()).unlink()
    with pytest.raises(GpaError, match=r"g=b.*log lists it"):
        gpasql.fit("t", "x", "y")


@pytest.mark.parametrize(
    ("values", "where"),
    [
        ([datetime(2024, 1, 1, h, tzinfo=UTC) for h in (1, 2)], "hour(k) = 1"),
        ([datetime(2024, 1, 1, h) for h in (1, 2)], "hour(k) = 1"),
        ([date(2024, 1, d) for d in (1, 2)], "day(k) = 1"),
        ([True, False], "k"),
        ([Decimal("1.10"), Decimal("2.25")], "k * 2 = 2.2"),
        (["01", "02"], "k LIKE '01'"),
        (["NULL", "other"], "k = 'NULL'"),
    ],
)
def test_delta_partitions_have_their_declared_types(here, values, where):
    write_deltalake("t", FRAME.to_arrow().append_column("k", [values * 300]), partition_by=["k"])
    model = gpasql.fit("t", "x", "y", where=where)
    assert_same_model(model, gpasql.fit(FRAME[::2], "x", "y"))
    gpasql.predict(model, "t", "out.parquet")
    written, declared = pq.read_table("out.parquet"), DeltaTable("t").schema().to_arrow()
    assert written["k"].type == pa.schema(declared).field("k").type
    assert set(written["k"].to_pylist()) == set(values)
