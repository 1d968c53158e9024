"""Table formats keep removed files beside live ones, so only their logs can say what to read."""

import os
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from pyarrow import fs

from gpasql._core import remote
from gpasql._core.errors import GpaError
from gpasql._io import delta, paths, spark_stream
from gpasql._io.hive import HiveKeys, keys_of
from gpasql._io.paths import Folders

_MARKS = {
    "_delta_log": "Delta",
    ".hoodie": "Apache Hudi",
    "metadata": "Iceberg",
    spark_stream.LOG: "stream",
}


def live(patterns: Sequence[str]) -> tuple[dict[str, HiveKeys], set[str]]:
    """The files to read, once each and with their partition values; the patterns that match."""
    tables, matched = _Tables(), set()
    files: dict[str, HiveKeys] = {}
    for pattern in patterns:
        if places := paths.matching(pattern, tables.listed):
            matched.add(pattern)
            files |= tables.among(places, pattern)
    return {place: files[place] for place in paths.distinct(list(files))}, matched


class _Tables:
    """Finds the table that a file belongs to, asking about each folder and log only once."""

    def __init__(self) -> None:
        self.listed: Folders = {}
        self._format = cache(self._probe)
        self._outermost = cache(self._outermost_table)
        self._live_files = cache(delta.live_files)
        self._committed = cache(self._committed_files)

    def among(self, places: list[str], pattern: str) -> Iterator[tuple[str, HiveKeys]]:
        """What a pattern stands for, given the files that a listing found for it."""
        is_exact = places == [paths.absolute(pattern)]
        listed_in: dict[str, set[str]] = {}
        for place in places:
            root, kind, within = self._table_of(place, is_exact)
            if kind == "Delta" and paths.is_parquet(place):
                listed_in.setdefault(root, set()).add(within)
            elif kind == "stream" and not is_exact:
                if place.replace(os.sep, "/").rpartition("/")[2] in self._committed(root):
                    yield place, keys_of(place)
            elif kind in ("", "Delta") or is_exact:
                yield place, keys_of(place)
            else:
                raise GpaError(
                    f"{root} is an {kind} table, whose folder may hold removed rows. Pass its "
                    "rows from a reader of that format instead, as a Polars LazyFrame, an Arrow "
                    "table or a DuckDB relation."
                )
        names = paths.namer(pattern)
        for root, listed in listed_in.items():
            for file in self._live_files(root):
                place = f"{root}/{file.path}"
                if file.path in listed or names(place) or names(f"{root}/{file.path_in_partition}"):
                    yield place, file.keys

    def _committed_files(self, root: str) -> set[str]:
        return spark_stream.committed(root, self._names(f"{root}/{spark_stream.LOG}"))

    def _table_of(self, place: str, is_exact: bool) -> tuple[str, str, str]:
        """A file's outermost table, its format, and the file's path there. Links are followed."""
        real = place if remote.is_url(place) else os.path.realpath(place)
        for spelling in dict.fromkeys((place, real)):
            folder = spelling.rpartition("/" if remote.is_url(spelling) else os.sep)[0]
            if table := self._outermost(f"{folder}/_", not is_exact):
                root, kind = table
                return root, kind, spelling[len(root) + 1 :].replace(os.sep, "/")
        return "", "", ""

    def _outermost_table(self, any_file: str, may_be_root: bool) -> tuple[str, str] | None:
        """The root and the format of the table that the files of one folder belong to."""
        outermost = None
        for folder in _above(any_file):
            if kind := self._format(folder, may_be_root):
                outermost = folder, kind
            may_be_root &= "=" in Path(folder).name  # only partitions lie inside a table
        return outermost

    def _probe(self, folder: str, may_be_root: bool) -> str:
        """The format of the table at a folder, if there is one."""
        try:
            for mark in self._marks(folder):
                inside = self._names(f"{folder}/{mark}") if mark == "metadata" else None
                if inside is None or any(".metadata.json" in name for name in inside):
                    return _MARKS[mark]
        except OSError as error:
            # A folder well above the source may be closed to its user.
            if may_be_root or not remote.is_denial(error):
                raise GpaError(
                    f"Cannot tell whether {folder} is a table that keeps removed rows: "
                    f"{remote.scrubbed(error)}. Retry, get leave to list that folder, or name "
                    "each file."
                ) from None
        return ""

    def _marks(self, folder: str) -> list[str]:
        if folder in self.listed:
            return [mark for mark in _MARKS if f"{folder}/{mark}" in self.listed]
        system, path = _located(folder)
        infos = system.get_file_info([f"{path}/{mark}" for mark in _MARKS])
        return [info.base_name for info in infos if info.type == fs.FileType.Directory]

    def _names(self, folder: str) -> set[str]:
        if folder in self.listed:
            return self.listed[folder]
        system, path = _located(folder)
        return {info.base_name for info in system.get_file_info(fs.FileSelector(path))}


def _located(folder: str) -> tuple[fs.FileSystem, str]:
    return remote.locate(folder) if remote.is_url(folder) else (fs.LocalFileSystem(), folder)


def _above(place: str) -> list[str]:
    """The folders that hold a file, from its own up to the bucket or the root."""
    if not remote.is_url(place):
        folders = map(str, Path(place).parents if Path(place).is_absolute() else ())
        return [folder for folder in folders if paths.is_nameable(folder)]
    parts = place.split("/")
    return ["/".join(parts[:count]) for count in range(len(parts) - 1, 2, -1)]
