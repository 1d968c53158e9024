"""The manual's rollup query on a real PostgreSQL, which this starts on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import polars as pl
import pytest

from helpers import rollups

INITDB = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default="")
pytestmark = pytest.mark.skipif(not INITDB, reason="PostgreSQL's server is not installed")


@pytest.fixture(scope="module")
def psql():
    # The server refuses to run as root.
    user = "postgres" if hasattr(os, "geteuid") and os.geteuid() == 0 else None
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments, text=None):
            command = [Path(INITDB).resolve().with_name(program), *arguments]
            options = {"input": text, "user": user, "cwd": folder, "capture_output": True}
            return subprocess.run(command, check=True, **options).stdout

        run("initdb", "--no-sync", "--auth=trust", "--username=test", "data")
        settings = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        run("pg_ctl", "start", "--wait", "-D", "data", "-l", "log", "-o", settings)
        address = f"postgresql://test@127.0.0.1:{port}/postgres"
        try:
            yield lambda sql, rows=None: run("psql", address, "-Xq", "--csv", "-c", sql, text=rows)
        finally:
            run("pg_ctl", "stop", "-D", "data", "-m", "immediate")


@pytest.mark.parametrize("design", rollups.DESIGNS)
def test_the_manuals_rollup(psql, design):
    def rolled_up(rows):
        kind, x = "float8", "x"
        if design == "timestamp":
            kind, x = "timestamptz", "extract(epoch FROM x)::float8"
        psql(
            f"DROP TABLE IF EXISTS stored CASCADE; CREATE TABLE stored (x {kind}, y float8); "
            f"CREATE VIEW measurements AS SELECT {x} AS x, y FROM stored"
        )
        psql("COPY stored FROM STDIN CSV HEADER", rows.write_csv().encode())
        return pl.read_csv(psql(rollups.QUERY), infer_schema_length=None)

    rollups.assert_fits_as_the_rows_do(design, rolled_up)
