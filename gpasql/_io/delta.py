"""A Delta table's log: which files are live, and the partition values and types of each."""

import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

import pyarrow as pa

from gpasql._core import remote
from gpasql._core.errors import GpaError, require
from gpasql._io.hive import NO_VALUE, Declared, HiveKeys

_HONOURED = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}


@dataclass(frozen=True)
class LiveFile:
    """Paths are within the table. A writer need not put a file in its partition's folder."""

    path: str
    path_in_partition: str
    keys: HiveKeys


def live_files(root: str) -> list[LiveFile]:
    actions, schema, partitioning = _snapshot(root)
    paths = [unquote(path) for path in actions["path"].to_pylist()]
    if any(remote.is_url(path) or path.startswith("/") for path in paths):
        raise GpaError(
            f"The Delta table {root} is a clone, with files elsewhere. Pass polars.scan_delta(...)."
        )
    # A column that was added after a file was written is null there, like a key with no value.
    names = [Declared.of(c) if c.name in partitioning else c.name for c in schema]
    values = [
        actions[f"partition.{name}"].cast(pa.string()).to_pylist()
        if name in partitioning
        else [None] * len(paths)
        for name in schema.names
    ]
    keys = [tuple(zip(names, of_file, strict=True)) for of_file in zip(*values, strict=True)]
    # Writers spell a value in a folder's name in their own ways, so follow theirs if there is one.
    folders = {
        of_file: folder
        for path, of_file in zip(paths, keys, strict=True)
        if "=" in (folder := path.rpartition("/")[0])
    }

    def in_partition(path: str, of_file: HiveKeys) -> str:
        texts = {key: NO_VALUE if text is None else quote(text, safe="") for key, text in of_file}
        usual = "/".join(f"{key}={texts[key]}" for key in partitioning)
        return f"{folders.get(of_file, usual)}/{path.rpartition('/')[2]}" if partitioning else path

    files = (
        LiveFile(p, in_partition(p, of_file), of_file)
        for p, of_file in zip(paths, keys, strict=True)
    )
    return sorted(files, key=lambda file: file.path)


def _snapshot(root: str) -> tuple[pa.Table, pa.Schema, list[str]]:
    """The latest version's files, its columns, and those that it is partitioned by."""
    require("deltalake", "delta")
    from deltalake import DeltaTable

    is_remote = remote.is_url(root)
    if not is_remote and unquote(root) != root:  # deltalake would read another folder's log
        raise GpaError(
            f"Cannot read the Delta table {root}: deltalake takes the % in its path for an escape. "
            "Rename the folder."
        )
    is_plain = is_remote and os.environ.get("AWS_ENDPOINT_URL", "").startswith("http://")
    try:
        table = DeltaTable(
            quote(root, safe="/:@=") if is_remote else Path(root).as_uri(),
            storage_options={"allow_http": "true"} if is_plain else None,
        )
        metadata, features = table.metadata(), table.protocol().reader_features
        actions = pa.table(table.get_add_actions(flatten=True))
        schema = pa.schema(table.schema().to_arrow())
        refused = set(features or ()) - _HONOURED - {"columnMapping"}
        # Many tables allow deletion vectors, and have none. An older deltalake cannot tell.
        can_tell = "deletionVectors" in refused and hasattr(table, "deletion_vectors")
        if can_tell and not any(batch.num_rows for batch in table.deletion_vectors()):
            refused -= {"deletionVectors", "variantType"}
    except Exception as error:  # deltalake's errors share no base class
        raise GpaError(
            f"Cannot read the Delta table {root}: {remote.scrubbed(error)}. Check its log."
        ) from None
    if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
        refused.add("columnMapping")
    if refused:
        raise GpaError(
            f"The Delta table {root} uses {', '.join(sorted(refused))}, which gpasql cannot "
            "honour. Pass its rows from a Delta reader instead, such as polars.scan_delta."
        )
    return actions, schema, metadata.partition_columns
