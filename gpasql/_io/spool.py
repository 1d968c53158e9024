"""Keeps what a fit fetches from object storage on the local disk, for its later scans."""

import shutil
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

import pyarrow as pa


class Spool:
    """Takes at most half of the folder's free space. What does not fit is fetched again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._room = shutil.disk_usage(folder).free // 2
        self._kept: dict[Hashable, Path] = {}
        self._turns: defaultdict[Hashable, threading.Lock] = defaultdict(threading.Lock)

    def get(self, key: Hashable, fetch: Callable[[], pa.Table]) -> pa.Table:
        with self._turns[key]:  # a query that stopped early may still be fetching it
            if key in self._kept:
                with pa.OSFile(str(self._kept[key])) as stream:
                    return pa.ipc.open_stream(stream).read_all()
            table = fetch()
            if table.nbytes < self._room:
                self._room -= table.nbytes
                with suppress(OSError):  # others have filled the disk meanwhile
                    self._kept[key] = self._written(table)
            return table

    def _written(self, table: pa.Table) -> Path:
        path = self._folder / uuid4().hex
        with pa.OSFile(str(path), "w") as stream, pa.ipc.new_stream(stream, table.schema) as writer:
            writer.write_table(table)
        return path
