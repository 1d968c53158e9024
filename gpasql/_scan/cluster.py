"""Runs queries on Dask workers, one task for each partition. Dask schedules and retries them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import distributed
import polars as pl
from distributed.comm.addressing import get_address_host_port

from gpasql._core import progress, remote
from gpasql._core.errors import GpaError, listing, warn
from gpasql._core.variables import Variables
from gpasql._scan import worker
from gpasql._scan.binding import Binding
from gpasql._scan.reader import reading_order
from gpasql._scan.tasks import awaited_workers, live_workers, results, submit
from gpasql._scan.worker import Holdings, Partition
from gpasql._source import paths
from gpasql._source.files import parsed_keys
from gpasql._source.parquet import File

CONNECT_SECONDS = 5
#: A partition and the addresses of the workers that can read it; None if any can.
Placed = tuple[Partition, frozenset[Any] | None]


@dataclass
class Cluster:
    """An engine over the partitions that a cluster's workers can read."""

    client: Any
    binding: Binding
    partitions: list[Placed]
    threads: dict[Any, int]
    patterns: list[str]
    sent: int = field(default=0, init=False)
    received: int = field(default=0, init=False)

    @property
    def files(self) -> list[File]:
        return [partition.file for partition, _ in self.partitions]

    def query(self, sql: str, step: str, numbered: bool = False) -> Iterator[pl.DataFrame]:
        return self._query(sql, step, numbered, range(len(self.partitions)))

    def peek(self, sql: str) -> pl.DataFrame:
        """The first rows of the first partition that has any."""
        for number in range(len(self.partitions)):
            (result,) = self._query(sql, "Looking at the first rows", False, [number])
            if result.height:
                break
        return result

    def fingerprints(self) -> list[str]:
        numbers = range(len(self.partitions))
        return sorted(
            self._run(lambda number: (worker.fingerprint,), "Identifying the files", numbers)
        )

    def notes(self) -> list[str]:
        return [
            f"{len(self.threads)} worker(s) ran the scan; bytes moved: {self.sent:,} of SQL out, "
            f"{self.received:,} of results back."
        ]

    def _query(
        self, sql: str, step: str, numbered: bool, numbers: Sequence[int]
    ) -> Iterator[pl.DataFrame]:
        progress.statements.debug("-- On each partition, as `source`:\n%s;", sql)
        variables = self.binding.variables
        keys = parsed_keys(self.files, variables)
        # Dask runs a task on each of a worker's threads. With few partitions, DuckDB gets the rest.
        each = min(self.threads.values())
        threads = max(1, min(each, each * len(self.threads) // len(self.partitions)))

        def job(number: int) -> tuple[Any, ...]:
            own = {
                key: (keys[key][0], {text: keys[key][1][text]})
                for key, text in self.partitions[number][0].file.added_keys
            }
            return worker.query, number, own, variables, sql, numbered, threads

        self.sent += len(numbers) * len(sql.encode())
        for result in self._run(job, step, numbers):
            self.received += len(result)
            yield pl.read_ipc_stream(result)

    def _run(
        self, job: Callable[[int], tuple[Any, ...]], step: str, numbers: Sequence[int]
    ) -> Iterator[Any]:
        """Each partition's result. Those whose workers are gone go to new ones that hold them."""
        done, pending = 0, list(numbers)
        while pending:
            tasks = {}
            for number in pending:
                (partition, holders), (function, *arguments) = self.partitions[number], job(number)
                tasks[
                    submit(
                        self.client,
                        f"partition {partition.file.path}",
                        holders,
                        function,
                        partition,
                        *arguments,
                    )
                ] = number
            pending = []
            for task, result in results(self.client, list(tasks), self.threads):
                if result is None:
                    pending.append(tasks[task])
                    continue
                done += 1
                progress.report(step, done, len(numbers))
                yield result
            if pending:
                self._find_holders(pending)

    def _find_holders(self, stranded: list[int]) -> None:
        """A restarted worker has a new address, so ask the newcomers what they hold."""
        alive = live_workers(self.client)
        found = _list(
            self.client, alive.keys() - self.threads.keys(), self.patterns, self.binding.variables
        )
        self.threads = alive or self.threads
        for number, (partition, holders) in enumerate(self.partitions):
            newcomers = {name for name, held in found.items() if partition in held.partitions}
            holders = holders and holders | newcomers
            if (
                number in stranded
                and not found
                and not (alive.keys() & holders if holders else alive)
            ):
                raise GpaError(
                    f"Cannot read partition {partition.file.path}: no worker that holds it is "
                    "left. Restart the worker and rerun."
                )
            self.partitions[number] = partition, holders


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
    threads = awaited_workers(client)
    if not threads:
        raise GpaError("The cluster has no workers. Start one with `dask worker ADDRESS`.")
    found = _list(client, threads, patterns, variables)
    if missing := _unmatched(patterns, found):
        # Workers may have started in another folder than the one the paths are relative to.
        patterns = [
            str(Path(p).absolute()) if p in missing and not remote.is_url(p) else p
            for p in patterns
        ]
        found = _list(client, threads, patterns, variables)
        if missing := _unmatched(patterns, found):
            raise GpaError(f"No worker has a file at {listing(missing)}. Check the path there.")

    bindings = [held.binding for held in found.values() if held.binding]
    if not bindings:
        raise GpaError("The data has no usable row: every file is empty. Check the path.")
    for binding in bindings:
        if differences := bindings[0].variables.differences(binding.variables):
            raise GpaError(f"The workers' files disagree: {differences}. Give them the same types.")
    for message in dict.fromkeys(message for held in found.values() for message in held.warnings):
        warn(message)
    return Cluster(client, bindings[0], _placed(client, found), threads, patterns)


def _placed(client: Any, found: dict[Any, Holdings]) -> list[Placed]:
    """The same content on several workers is one partition, on a shared disk or as copies.

    Files that look alike, and are not one file on a shared disk, are told apart by every byte.
    """
    alike: defaultdict[str, set[tuple[Any, ...]]] = defaultdict(set)
    held = [
        (name, partition) for name in sorted(found, key=str) for partition in found[name].partitions
    ]
    for _, partition in held:
        alike[partition.sample].add((partition.file.path, partition.file.stamp))
    tasks = {
        submit(
            client,
            f"partition {partition.file.path}",
            frozenset([name]),
            worker.fingerprint,
            partition,
        ): place
        for place, (name, partition) in enumerate(held)
        if len(alike[partition.sample]) > 1
    }
    contents = [partition.sample for _, partition in held]
    for task, result in results(client, list(tasks)):
        if result is None:
            raise GpaError(f"Cannot read {task.label}: its worker was lost. Restart it and rerun.")
        contents[tasks[task]] = result
    copies: defaultdict[tuple[str, int], dict[Any, Partition]] = defaultdict(dict)
    seen: Counter[tuple[Any, str]] = Counter()  # equal files on one machine are separate partitions
    for (name, partition), content in zip(held, contents, strict=True):
        seen[name, content] += 1
        copies[content, seen[name, content]][name] = partition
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
        submit(
            client,
            f"the files on worker {name}",
            frozenset([name]),
            worker.holdings,
            tuple(patterns),
            variables,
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
