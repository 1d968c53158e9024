"""Runs queries on Dask workers, one task for each partition. Dask schedules and retries them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import distributed
from distributed.comm.addressing import get_address_host_port

from gpasql._core import progress, remote
from gpasql._core.errors import GpaError, listing, warn
from gpasql._core.variables import Variables
from gpasql._engine.distributed import worker
from gpasql._engine.distributed.dask_tasks import awaited_workers, live_workers, results, submit
from gpasql._engine.distributed.file_tasks import FileTasks, Job
from gpasql._engine.distributed.worker import Holdings, Partition
from gpasql._engine.reader import reading_order

CONNECT_SECONDS = 5
#: The addresses of the workers that can read a partition; None if any can.
Holders = frozenset[Any] | None


@dataclass
class DaskFiles(FileTasks):
    """The partitions that a cluster's workers can read."""

    client: Any
    holders: list[Holders]
    threads: dict[Any, int]
    patterns: list[str]

    def _runners(self) -> str:
        return f"{len(self.threads)} worker(s)"

    def _threads(self) -> int:
        """Dask runs a task on each of a worker's threads. With few partitions, DuckDB gets more."""
        each = min(self.threads.values())
        return max(1, min(each, each * len(self.threads) // len(self.partitions)))

    def _run(self, job: Job, step: str, numbers: Sequence[int]) -> Iterator[Any]:
        """Partitions whose workers are gone go to new ones that hold them."""
        done, pending = 0, list(numbers)
        while pending:
            tasks = {}
            for number in pending:
                label = f"partition {self.partitions[number].file.path}"
                tasks[submit(self.client, label, self.holders[number], *job(number))] = number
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
        holdings = _list(
            self.client, alive.keys() - self.threads.keys(), self.patterns, self.binding.variables
        )
        self.threads = alive or self.threads
        for number, (partition, holders) in enumerate(
            zip(self.partitions, self.holders, strict=True)
        ):
            newcomers = {name for name, held in holdings.items() if partition in held.partitions}
            holders = holders and holders | newcomers
            if (
                number in stranded
                and not holdings
                and not (alive.keys() & holders if holders else alive)
            ):
                raise GpaError(
                    f"Cannot read partition {partition.file.path}: no worker that holds it is "
                    "left. Restart the worker and rerun."
                )
            self.holders[number] = holders


@contextmanager
def connected(client: object, patterns: list[str], variables: Variables) -> Iterator[DaskFiles]:
    """Find a source's partitions on a cluster, given a client or a scheduler's address."""
    with ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(_connect(client))
        if not isinstance(client, distributed.Client):
            raise GpaError("client must be a distributed.Client, a SparkSession or an address.")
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


def _discover(client: Any, patterns: list[str], variables: Variables) -> DaskFiles:
    threads = awaited_workers(client)
    if not threads:
        raise GpaError("The cluster has no workers. Start one with `dask worker ADDRESS`.")
    holdings = _list(client, threads, patterns, variables)
    if missing := _unmatched(patterns, holdings):
        # Workers may have started in another folder than the one the paths are relative to.
        patterns = [
            str(Path(p).absolute()) if p in missing and not remote.is_url(p) else p
            for p in patterns
        ]
        holdings = _list(client, threads, patterns, variables)
        if missing := _unmatched(patterns, holdings):
            raise GpaError(f"No worker has a file at {listing(missing)}. Check the path there.")

    bindings = [held.binding for held in holdings.values() if held.binding]
    if not bindings:
        raise GpaError(worker.ALL_EMPTY)
    for binding in bindings:
        if differences := bindings[0].variables.differences(binding.variables):
            raise GpaError(f"The workers' files disagree: {differences}. Give them the same types.")
        if binding.casts != bindings[0].casts:
            columns = listing(sorted({*binding.casts, *bindings[0].casts}))
            raise GpaError(
                f"The workers' files differ in the types of {columns}. Give each one type."
            )
    for message in dict.fromkeys(
        message for held in holdings.values() for message in held.warnings
    ):
        warn(message)
    partitions, holders = map(list, zip(*_placed(client, holdings), strict=True))
    return DaskFiles(bindings[0], partitions, client, holders, threads, patterns)


def _placed(client: Any, holdings: dict[Any, Holdings]) -> list[tuple[Partition, Holders]]:
    """The same content on several workers is one partition, on a shared disk or as copies.

    Files that look alike, and are not one file on a shared disk, are told apart by every byte.
    """
    alike: defaultdict[str, set[tuple[Any, ...]]] = defaultdict(set)
    held = [
        (name, partition)
        for name in sorted(holdings, key=str)
        for partition in holdings[name].partitions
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
        placed.append((partition, None if len(holders) == len(holdings) > 1 else holders))
    return sorted(placed, key=lambda pair: reading_order(pair[0].file))


def _unmatched(patterns: Sequence[str], holdings: dict[Any, Holdings]) -> list[str]:
    return [p for p in patterns if not any(p in held.matched for held in holdings.values())]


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
    holdings = {name: held for name, held in answers.items() if held is not None}
    if len(holdings) < len(answers):
        # Only if this machine sees just what the others do is the storage known to be shared.
        here = worker.holdings(patterns, variables).partitions
        if not (here and holdings and all(held.partitions == here for held in holdings.values())):
            lost = listing([str(name) for name in answers if name not in holdings])
            raise GpaError(
                f"Worker {lost} was lost before it listed its files. Restart it and rerun."
            )
    return holdings
