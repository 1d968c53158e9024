"""Table formats keep removed files beside live ones, so only their logs can say what to read."""

import os
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from gpasql._core import remote
from gpasql._core.errors import GpaError, require
from gpasql._source.hive import Keys, keys_of

_HONOURED = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}


def live(places: Sequence[str], named: Sequence[str]) -> dict[str, Keys]:
    """The files to read, each with its partition values. `named` are the paths as given."""
    exact = {p if remote.is_url(p) else os.path.abspath(p) for p in named}  # noqa: PTH100
    delta = cache(_delta)

    @cache
    def table_of(folder: str) -> tuple[str, str] | None:
        parent = _parent(folder)
        return (parent and table_of(parent)) or next(
            ((folder, kind) for kind in _kinds(folder)), None
        )

    found = {}
    for place in places:
        root, kind = table_of(_parent(place) or place) or ("", "")
        if kind == "Delta":
            if (keys := delta(root).get(place[len(root) + 1 :].replace(os.sep, "/"))) is not None:
                found[place] = keys
        elif kind and place not in exact:
            raise GpaError(
                f"{root} is an {kind} table, whose folder may hold removed rows. Pass its rows "
                "from a reader of that format instead, as a Polars LazyFrame, an Arrow table or a "
                "DuckDB relation."
            )
        else:
            found[place] = keys_of(place)
    return found


def _parent(place: str) -> str:
    """Nothing above a bucket or the root."""
    if remote.is_url(place):
        return place.rpartition("/")[0] if place.count("/") > 2 else ""
    return "" if Path(place).parent == Path(place) else str(Path(place).parent)


def _kinds(folder: str) -> Iterator[str]:
    if "=" in folder.rpartition("/")[2] or folder.endswith("://"):  # a partition is not a table
        return
    system, path = (
        remote.locate(folder) if remote.is_url(folder) else (fs.LocalFileSystem(), folder)
    )
    try:
        marks = system.get_file_info(
            [f"{path}/{name}" for name in ("_delta_log", ".hoodie", "metadata")]
        )
        delta, hudi, other = (info.type == fs.FileType.Directory for info in marks)
        inside = system.get_file_info(fs.FileSelector(f"{path}/metadata")) if other else []
    except (OSError, ValueError):  # a folder above the source may well be closed to its user
        return
    iceberg = any(".metadata.json" in info.path for info in inside)
    yield from (
        kind
        for kind, is_it in (("Delta", delta), ("Apache Hudi", hudi), ("Iceberg", iceberg))
        if is_it
    )


def _delta(root: str) -> dict[str, Keys]:
    """Each live file's path within a Delta table, and its keys."""
    require("deltalake", "delta")
    from deltalake import DeltaTable

    is_plain = os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://")
    try:
        table = DeltaTable(
            root,
            storage_options={"allow_http": "true"} if is_plain and remote.is_url(root) else None,
        )
        settings, features = table.metadata().configuration, table.protocol().reader_features
        actions = pa.table(table.get_add_actions(flatten=True))
        names = [field.name for field in table.schema().fields]
    except Exception as error:  # deltalake's errors share no base class
        raise GpaError(
            f"Cannot read the Delta table {root}: {remote.scrubbed(error)}. Check its log."
        ) from None
    refused = set(features or ()) - _HONOURED - {"columnMapping"}
    refused |= (
        {"columnMapping"} if settings.get("delta.columnMapping.mode", "none") != "none" else set()
    )
    if refused:
        raise GpaError(
            f"The Delta table {root} uses {', '.join(sorted(refused))}, which gpasql cannot "
            "honour. Pass its rows from a Delta reader instead, such as polars.scan_delta."
        )
    # A column that was added after a file was written is null there, like a key with no value.
    blank = pa.nulls(actions.num_rows)
    values = [
        (
            actions[f"partition.{name}"].cast(pa.string())
            if f"partition.{name}" in actions.column_names
            else blank
        ).to_pylist()
        for name in names
    ]
    paths = [unquote(path) for path in actions["path"].to_pylist()]
    if any(remote.is_url(path) or path.startswith("/") for path in paths):
        raise GpaError(
            f"The Delta table {root} is a clone, with files elsewhere. Pass polars.scan_delta(...)."
        )
    return {
        path: tuple(zip(names, own, strict=True)) for path, *own in zip(paths, *values, strict=True)
    }
