"""Runs queries on Dask workers, one task for each partition. Dask schedules and retries them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import distributed
import polars as pl
from distributed.comm.addressing import get_address_host_port

from gpasql._core import progress
from gpasql._core.errors import GpaError, listing
from gpasql._core.variables import Variables
from gpasql._scan import worker
from gpasql._scan.binding import Binding
from gpasql._scan.reader import reading_order
from gpasql._scan.tasks import Task, live_workers, results
from gpasql._scan.worker import Holdings, Partition
from gpasql._source import paths
from gpasql._source.parquet import File, key_types

CONNECT_SECONDS = 5
_RETRIES = 1
#: A partition and the names of the workers that can read it; None if any can.
Placed = tuple[Partition, frozenset[Any] | None]


@dataclass
class Cluster:
    """An engine over the partitions that a cluster's workers can read."""

    client: Any
    binding: Binding
    partitions: list[Placed]
    threads: dict[Any, int]
    sent: int = field(default=0, init=False)
    received: int = field(default=0, init=False)

    @property
    def files(self) -> list[File]:
        return [partition.file for partition, _ in self.partitions]

    def query(self, sql: str, step: str, numbered: bool = False) -> Iterator[pl.DataFrame]:
        return self._run(sql, step, numbered, len(self.partitions))

    def peek(self, sql: str) -> pl.DataFrame:
        (result,) = self._run(sql, "Looking at the first rows", False, 1)
        return result

    def fingerprints(self) -> list[str]:
        return [partition.fingerprint for partition, _ in self.partitions]

    def notes(self) -> list[str]:
        return [
            f"{len(self.threads)} worker(s) ran the scan; bytes moved: {self.sent:,} of SQL out, "
            f"{self.received:,} of results back."
        ]

    def _run(self, sql: str, step: str, numbered: bool, count: int) -> Iterator[pl.DataFrame]:
        progress.statements.debug("-- On each partition, as `source`:\n%s;", sql)
        types = key_types(self.files)
        # Dask runs a task on each of a worker's threads. With few partitions, DuckDB gets the rest.
        each = min(self.threads.values())
        threads = max(1, min(each, each * len(self.threads) // len(self.partitions)))
        tasks = []
        for number, (partition, holders) in enumerate(self.partitions[:count]):
            arguments = partition, number, types, sql, numbered, threads
            future = self.client.submit(
                worker.query,
                *arguments,
                workers=holders and list(holders),
                retries=_RETRIES,
                pure=False,
            )
            tasks.append(Task(f"partition {partition.file.path}", holders, future))
        self.sent += count * len(sql.encode())
        for done, (task, result) in enumerate(results(self.client, tasks), 1):
            if result is None:
                raise GpaError(
                    f"Cannot read {task.label}: no worker that holds it is left. "
                    "Restart the worker and rerun."
                )
            self.received += len(result)
            progress.report(step, done, count)
            yield pl.read_ipc_stream(result)


@contextmanager
def connected(client: object, source: object, variables: Variables) -> Iterator[Cluster]:
    """Find a source's partitions on a cluster, given a client or a scheduler's address."""
    patterns = paths.as_patterns(source)
    if patterns is None:
        raise GpaError("A cluster reads Parquet files. Give paths, or leave out client.")
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(_connect(client))
        if not isinstance(client, distributed.Client):
            raise GpaError("client must be a distributed.Client or a scheduler's address.")
        yield _discover(client, patterns, variables)


def _connect(address: str) -> Any:
    try:
        get_address_host_port(address, strict=False)  # a client that fails on this hangs at exit
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GpaError(
            f"Cannot reach a Dask scheduler at {address} ({error}). "
            "Check the address, or start one with `dask scheduler`."
        ) from None


def _discover(client: Any, patterns: list[str], variables: Variables) -> Cluster:
    threads = live_workers(client)
    if not threads:
        raise GpaError("The cluster has no workers. Start one with `dask worker ADDRESS`.")
    found = _list(client, threads, patterns, variables)
    if missing := _unmatched(patterns, found):
        # Workers may have started in another folder than the one the paths are relative to.
        absolute = [str(Path(p).absolute()) if p in missing else p for p in patterns]
        found = _list(client, threads, absolute, variables)
        if missing := _unmatched(absolute, found):
            raise GpaError(f"No worker has a file at {listing(missing)}. Check the path there.")

    bindings = [held.binding for held in found.values() if held.binding]
    if not bindings:
        raise GpaError("The data has no usable row: every file is empty. Check the path.")
    for binding in bindings:
        if differences := bindings[0].variables.differences(binding.variables):
            raise GpaError(f"The workers' files disagree: {differences}. Give them the same types.")
    return Cluster(client, bindings[0], _placed(found), threads)


def _placed(found: dict[Any, Holdings]) -> list[Placed]:
    """The same content on several workers is one partition, on a shared disk or as copies."""
    copies: defaultdict[tuple[str, int], dict[Any, Partition]] = defaultdict(dict)
    for name in sorted(found, key=str):
        seen: Counter[str] = Counter()  # equal files on one machine are separate partitions
        for partition in found[name].partitions:
            seen[partition.fingerprint] += 1
            copies[partition.fingerprint, seen[partition.fingerprint]][name] = partition
    placed = []
    for held_by in copies.values():
        partition = next(iter(held_by.values()))
        holders = frozenset(name for name, copy in held_by.items() if copy == partition)
        placed.append((partition, None if len(holders) == len(found) > 1 else holders))
    return sorted(placed, key=lambda pair: reading_order(pair[0].file))


def _unmatched(patterns: Sequence[str], found: dict[Any, Holdings]) -> list[str]:
    return [p for p in patterns if not any(p in held.matched for held in found.values())]


def _list(
    client: Any, workers: Collection[Any], patterns: list[str], variables: Variables
) -> dict[Any, Holdings]:
    """Ask every worker what it holds."""
    tasks = [
        Task(
            f"the files on worker {name}",
            frozenset([name]),
            client.submit(worker.holdings, tuple(patterns), variables, workers=[name], pure=False),
        )
        for name in workers
    ]
    names = dict(zip(tasks, workers, strict=True))
    answers = {names[task]: result for task, result in results(client, tasks)}
    found = {name: held for name, held in answers.items() if held is not None}
    if len(found) < len(answers):
        # Only if this machine sees just what the others do is the storage known to be shared.
        here = worker.holdings(patterns, variables).partitions
        if not (here and found and all(held.partitions == here for held in found.values())):
            lost = listing([str(name) for name in answers if name not in found])
            raise GpaError(
                f"Worker {lost} was lost before it listed its files. Restart it and rerun."
            )
    return found
