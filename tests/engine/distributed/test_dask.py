"""A real scheduler and real worker processes, on loopback."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from distributed import Client, LocalCluster, wait

import gpasql
from gpasql import GpaError
from gpasql._engine.distributed import dask_files as cluster
from gpasql._engine.distributed import dask_tasks as tasks
from helpers.samples import assert_close_curves, assert_same_model, curve, lookalikes, split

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


@pytest.mark.parametrize("bandwidth", [0.05, "cv", "auto"])
@pytest.mark.parametrize(
    "options",
    [
        {"derivative": 1},
        {"quantile": 0.9, "weights": "w"},
        {"controls": ["w", "g"], "cluster": gpasql.SQL("(w * 40)::INT")},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_estimator(machines, bandwidth, options):
    model, local = (
        gpasql.fit(source, "x", "y", bandwidth=bandwidth, client=client, **options)
        for source, client in (("own", machines.client), (FRAME, None))
    )
    assert_close_curves(model, local, [0.1, 0.3, 0.5, 0.9], most=0.01)
    assert model.coefficients["se"].to_list() == pytest.approx(local.coefficients["se"].to_list())


def test_files_that_look_alike_both_count_and_copies_do_not(machines):
    first, _ = lookalikes(*(machines.root / name / "alike" for name in "ab"))
    assert gpasql.fit("alike", "x", "y", client=machines.client).rows == 600_000
    (machines.root / "b" / "alike" / "rows.parquet").write_bytes(first.read_bytes())
    assert gpasql.fit("alike", "x", "y", client=machines.client).rows == 300_000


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


def test_a_result_that_dies_with_its_only_worker_is_given_up(machines):
    client = machines.client
    workers = client.scheduler_info(n_workers=-1)["workers"]
    holders = frozenset(address for address, own in workers.items() if own["name"] == "b")
    task = tasks.submit(client, "partition", holders, abs, -1)
    with client.as_current():
        wait([task.future])
    machines.kill("b")
    assert list(tasks.results(client, [task])) == [(task, None)]


def test_a_sole_worker_replaced_and_an_adaptive_cluster(here):
    folder = split(FRAME, here, 8)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **options) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        adaptive = workers.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        assert gpasql.fit(folder, "x", "y", client=client).rows == 24_000
        adaptive.stop()

        def replace_worker():
            workers.scale(0)
            workers.sync(workers._correct_state)
            workers.scale(1)

        with once_scanning(replace_worker):
            model = gpasql.fit(folder, "x", "y", where=SLOW, client=client)
    assert_same_model(model, gpasql.fit(FRAME, "x", "y"))


def test_an_unnamed_worker_that_its_nanny_restarts(here):
    split(FRAME, here / "own", 8)
    file = str(here / "scheduler.json")
    with (
        dask("scheduler", "--port", "0", "--scheduler-file", file, cwd=here),
        Client(scheduler_file=file, timeout=60, set_as_default=False) as client,
        dask("worker", "--scheduler-file", file, "--nthreads", "1", cwd=here),
    ):
        client.wait_for_workers(1, timeout=60)
        (process,) = client.run(os.getpid).values()
        with once_scanning(lambda: os.kill(process, signal.SIGKILL)):
            assert gpasql.fit("own", "x", "y", where=SLOW, client=client).rows == 24_000


def test_an_unreachable_scheduler(run, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        run("fit", "rows", "--x", "x", "--y", "y", "--scheduler", address, fails="Cannot reach")
