"""Lists the partitions of a file source, converting text files on the way."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from gpasql._core.errors import GpaError
from gpasql._core.progress import report
from gpasql._core.variables import Variables
from gpasql._source import text
from gpasql._source.parquet import File, inspect
from gpasql._source.paths import is_parquet


@contextmanager
def listed(paths: Sequence[Path], variables: Variables, keep_all: bool) -> Iterator[list[File]]:
    """The files with rows in them. Text becomes temporary Parquet that lasts for the block.

    Unless `keep_all` is set, columns of a text file that the variables do not need are left null.
    """
    with ExitStack() as stack:
        scratch = None
        files = []
        for position, path in enumerate(paths):
            report("Opening files", position, len(paths))
            readable = path
            if not _is_parquet(path):
                scratch = scratch or Path(stack.enter_context(TemporaryDirectory(prefix="gpasql")))
                readable = scratch / f"{position}.parquet"
                if not text.convert(path, readable, variables, keep_all):
                    continue
            if file := inspect(readable, path, covariate(variables)):
                files.append(file)
        if not files:
            raise GpaError(
                f"{paths[0]} holds no data: it is empty, or a saved model or sketch. "
                "Name the files that hold the rows."
            )
        # One empty file stays if all are empty, so that its columns are still known.
        yield [file for file in files if file.rows] or files[:1]


def covariate(variables: Variables) -> list[str | None]:
    """The columns whose footer statistics could save a pass over the rows."""
    return [None if variable.is_sql else variable.label for variable in variables.x]


def _is_parquet(path: Path) -> bool:
    try:
        if not path.is_file():
            raise GpaError(f"{path} is a pipe or a device, which cannot be read twice. Use a file.")
        return is_parquet(path)
    except OSError as error:
        raise GpaError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None
