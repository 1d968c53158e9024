"""A real scheduler and real worker processes, on loopback."""

import json
import logging
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from distributed import Client
from samples import assert_same_model, curve, split

import gpasql
from gpasql import GpaError
from gpasql._scan import cluster, tasks

FRAME = curve(24_000)


@contextmanager
def dask(*arguments, cwd):
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, cwd=cwd, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


class Machines:
    """Workers that each start in their own folder, with half of the rows in `own/`."""

    def __init__(self, root, stack):
        self.root, self.stack, self.workers = root, stack, {}
        self.file = str(root / "scheduler.json")
        stack.enter_context(
            dask("scheduler", "--port", "0", "--scheduler-file", self.file, cwd=root)
        )
        self.client = stack.enter_context(
            Client(scheduler_file=self.file, timeout=60, set_as_default=False)
        )
        self.shared = split(FRAME, root / "shared", 8)
        for name, rows in zip("ab", FRAME.iter_slices(12_000), strict=True):
            split(rows, root / name / "own", 4)

    def start(self):
        for name in "ab":
            if name not in self.workers:
                options = (
                    "--scheduler-file",
                    self.file,
                    "--nthreads",
                    "1",
                    "--no-nanny",
                    "--name",
                    name,
                )
                self.workers[name] = self.stack.enter_context(
                    dask("worker", *options, cwd=self.root / name)
                )
        self.client.wait_for_workers(2, timeout=60)
        return self

    def kill(self, name):
        process = self.workers.pop(name)
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with ExitStack() as stack:
        yield Machines(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def machines(pool, here, monkeypatch):
    monkeypatch.setattr(tasks, "GRACE_SECONDS", 1.0)
    return pool.start()


@contextmanager
def once_scanning(action):
    """Do something when the first partition of the main scan has come back."""
    pending = [action]

    class Trigger(logging.Handler):
        def emit(self, record):
            if pending and record.getMessage() == "Scanning" and record.done:
                pending.pop()()

    logger, handler = logging.getLogger("gpasql.progress"), Trigger()
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
        assert not pending


# Each partition takes a while, so that some are still to do when the first is back.
SLOW = "(SELECT count(*) FROM range(30000000) WHERE hash(range) = 0) >= 0"


@pytest.mark.parametrize(
    "options", [{}, {"by": "g", "weights": "w", "degree": 1}, {"bandwidth": 0.05, "where": "w > 1"}]
)
def test_each_workers_own_folder_gives_the_single_machine_model(machines, options):
    model = gpasql.fit("own", "x", "y", client=machines.client, **options)
    assert_same_model(model, gpasql.fit(FRAME, "x", "y", **options))
    assert model.to_dict()["partitions"] == 8
    assert "bytes moved" in model.summary()


@pytest.mark.parametrize(
    "options", [{"bandwidth": "pilot"}, {"bandwidth": "oneshot"}, {"order": "auto"}]
)
def test_selectors(machines, options):
    local = gpasql.fit([machines.root / name / "own" for name in "ab"], "x", "y", **options)
    for source in ("own", machines.shared):
        model = gpasql.fit(source, "x", "y", client=machines.client, **options)
        assert model.bandwidth == pytest.approx(local.bandwidth)
        assert model.predict([0.3, 0.5]) == pytest.approx(local.predict([0.3, 0.5]))


def test_the_cli_and_paths_relative_to_the_driver(machines, run, here):
    split(FRAME, here / "near", 3)
    flags = "--x", "x", "--y", "y", "--scheduler", machines.client.scheduler.address
    assert json.loads(run("fit", "near", *flags, "--json").stdout)["rows"] == 24_000
    run("sketch", "own", *flags, "-o", "sketch.parquet")
    assert_same_model(gpasql.load("sketch.parquet").fit(), gpasql.fit(FRAME, "x", "y"))
    run("fit", "own", "missing", *flags, fails="No worker has a file")
    run("fit", "own", *flags, "--x", "nope", fails="no column 'nope'")


def test_a_partition_that_vanishes_is_named(machines, here):
    folder = split(FRAME, here / "rows", 8)

    def remove_all():
        for path in folder.iterdir():
            path.unlink()

    with once_scanning(remove_all), pytest.raises(GpaError, match=r"part-0\d\.parquet"):
        gpasql.fit(folder, "x", "y", where=SLOW, client=machines.client)


def test_a_worker_killed_on_shared_storage_changes_nothing(machines):
    with once_scanning(lambda: machines.kill("b")):
        model = gpasql.fit(machines.shared, "x", "y", where=SLOW, client=machines.client)
    assert_same_model(model, gpasql.fit(FRAME, "x", "y"))


def test_a_worker_killed_with_its_own_files_fails_the_fit(machines):
    with (
        once_scanning(lambda: machines.kill("b")),
        pytest.raises(GpaError, match=r"b/own/part-0\d"),
    ):
        gpasql.fit("own", "x", "y", where=SLOW, client=machines.client)


def test_an_unreachable_scheduler(run, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        run("fit", "rows", "--x", "x", "--y", "y", "--scheduler", address, fails="Cannot reach")
