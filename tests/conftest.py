import gc
import subprocess
import sysconfig
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

import gpasql
from gpasql.cli.main import app
from helpers.samples import FLIGHTS

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector from walking every imported library again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def scripts():
    """The folder that holds the `gpasql` and `duckdb` commands."""
    return Path(sysconfig.get_path("scripts"))


@pytest.fixture(scope="session")
def delay():
    return gpasql.fit(FLIGHTS, "dep_hour", "arr_delay")


@pytest.fixture(scope="session")
def smooth_delay():
    return gpasql.fit(FLIGHTS, "dep_hour", "arr_delay", bandwidth="auto")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(here):
    """Run the CLI, expecting success or else one clean error that holds some text."""

    def run(*arguments, fails=None):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        if fails is None:
            assert result.exit_code == 0, result.output
        else:
            assert result.exit_code != 0
            assert fails in result.stderr
        return result

    return run


@pytest.fixture
def shell(scripts, here):
    """Run statements in the `duckdb` shell, and return what it prints as CSV."""

    def shell(text, database=":memory:"):
        command = [scripts / "duckdb", "-bail", "-csv", "-nullvalue", "", database]
        done = subprocess.run(command, input=text.encode(), capture_output=True, check=False)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    return shell
