"""Lists the partitions of a file source. Other formats become temporary Parquet on the way."""

import itertools
import shutil
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory

from gpasql._core import remote
from gpasql._core.errors import GpaError
from gpasql._core.progress import report
from gpasql._core.storage import open_input
from gpasql._core.variables import Variables
from gpasql._io import formats, hive, paths, tables
from gpasql._io.hive import HiveKeys
from gpasql._io.parquet import File, inspect

#: Requests to object storage that may be under way at once.
REQUESTS = 8


def find(patterns: Sequence[str]) -> dict[str, HiveKeys]:
    """Every live file named, once, in the order named. Each pattern must name at least one."""
    live, matched = tables.live(patterns)
    for pattern in patterns:
        if pattern not in matched:
            raise GpaError(paths.nothing_at(pattern))
    if not live:
        raise GpaError(f"{patterns[0]} holds no live file of its table. Name the table's folder.")
    return live


def footers(places: dict[str, HiveKeys], variables: Variables) -> Iterator[File | None]:
    """Parquet files in order. Those in object storage are read several at a time."""

    def read(place: str) -> File | None:
        return inspect(place, place, places[place], _covariates(variables))

    if not any(map(remote.is_url, places)):
        yield from map(read, places)
        return
    pool = ThreadPoolExecutor(REQUESTS)
    try:
        yield from pool.map(read, places)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def listed(patterns: Sequence[str], variables: Variables, whole: bool) -> Iterator[list[File]]:
    """The files with rows in them. `whole` asks for every column, and not only those in use."""
    places = find(patterns)
    with ExitStack() as stack:
        numbers = itertools.count()

        @cache
        def scratch() -> Path:
            return Path(stack.enter_context(TemporaryDirectory(prefix="gpasql")))

        ready = {place: keys for place, keys in places.items() if _is_ready(place)}
        inspected: dict[str, File | None] = {}
        for place, file in zip(ready, footers(ready, variables), strict=True):
            report("Opening files", len(inspected), len(places))
            inspected[place] = file
        for place in (place for place in places if place not in ready):
            report("Opening files", len(inspected), len(places))
            target = scratch() / f"{next(numbers)}.parquet"
            converted = formats.convert(
                _at_hand(place, target), place, target, variables, whole, len(places) == 1
            )
            file = converted and inspect(
                str(converted[0]), place, places[place], _covariates(variables)
            )
            inspected[place] = converted and file and replace(file, cells=converted[1])
        files = [file for place in places if (file := inspected[place])]
        if not files:
            raise GpaError(
                f"{next(iter(places))} holds no data: it is empty, or a saved model or sketch. "
                "Name the files that hold the rows."
            )
        # One empty file stays if all are empty, so that its columns are still known.
        yield [file for file in files if file.rows] or files[:1]


def parsed_keys(files: Sequence[File], variables: Variables) -> hive.Parsed:
    """A group that a model knows as text stays text, whatever its values look like here."""
    as_text = {v.label.casefold() for v in variables.by if v.kind == "text"}
    return hive.parse((file.added_keys for file in files), as_text)


def _covariates(variables: Variables) -> list[str | None]:
    """The columns whose footer statistics could save a scan over the rows."""
    return [None if variable.is_sql else variable.label for variable in variables.measures]


def _is_ready(place: str) -> bool:
    """Whether a file is Parquet that can be read where it is."""
    if remote.is_url(place):
        with remote.reaching(place):
            return paths.is_parquet(place)
    try:
        return paths.is_nameable(place) and Path(place).is_file() and paths.is_parquet(place)
    except OSError as error:
        raise GpaError(f"Cannot read {place}: {error.strerror}. Check its permissions.") from None


def _at_hand(place: str, target: Path) -> Path:
    """A local file with the content, which can be read twice and has a name that DuckDB takes."""
    if paths.is_nameable(place) and Path(place).is_file():
        return Path(place)
    suffixes = "".join(s for s in PurePath(place).suffixes[-2:] if s.isascii())
    copy = target.with_name(f"{target.stem}-copy{suffixes}")
    if place != paths.STDIN and Path(place).is_file():
        copy.symlink_to(place)
        return copy
    with ExitStack() as stack:
        if remote.is_url(place):
            stack.enter_context(remote.reaching(place))
        opening = open_input if remote.is_url(place) else lambda name: Path(name).open("rb")  # noqa: SIM115
        stream = sys.stdin.buffer if place == paths.STDIN else stack.enter_context(opening(place))
        shutil.copyfileobj(stream, stack.enter_context(copy.open("wb")), 2**22)
    return copy
