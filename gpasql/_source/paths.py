"""Finds the data files that paths, folders and globs name."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gpasql._core.errors import GpaError, warn
from gpasql._core.storage import PathLike, is_saved_file, writable

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
TEXT_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")


def as_patterns(source: object) -> list[str] | None:
    """The paths in a source, or None if it is something else, such as a frame."""
    items: list[Any] = list(source) if isinstance(source, list | tuple | set) else [source]
    if not items:
        raise GpaError("The list of sources is empty. Name at least one file, folder or glob.")
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return None
    return [os.fspath(item) for item in items]


def expand(patterns: Sequence[str]) -> list[Path]:
    """Every file named, once, in the order named. Each pattern must name at least one."""
    found = []
    for pattern in patterns:
        matches = matching(pattern)
        if not matches:
            raise GpaError(nothing_at(pattern))
        found += matches
    return distinct(found)


def distinct(paths: Sequence[Path]) -> list[Path]:
    first: dict[tuple[int, int], Path] = {}
    for path in paths:
        first.setdefault(_identity(path), path)
    return list(first.values())


def nothing_at(pattern: str) -> str:
    if "://" in pattern:
        return (
            f"Cannot list {pattern}: only local paths are searched. "
            "Pass a DuckDB relation, such as connection.read_parquet(url)."
        )
    if Path(pattern).is_dir():
        return f"The folder {pattern} holds no Parquet, CSV or TSV file. Check the path."
    return f"No file or folder matches {pattern!r}. Check the path, which starts at {Path.cwd()}."


def matching(pattern: str) -> list[Path]:
    """The files that one pattern names. An existing path is never read as a glob."""
    if not pattern:
        return []
    path = Path(os.path.abspath(Path(pattern).expanduser()))  # noqa: PTH100 (links must stay)
    try:
        if path.is_dir():
            return _in_folder(path)
        if path.exists():
            return [path]
        parts = path.parts
        fixed = max(n for n in range(1, len(parts)) if Path(*parts[:n]).is_dir())
        root, rest = Path(*parts[:fixed]), str(Path(*parts[fixed:]))
        found: list[Path] = []
        for match in map(Path, sorted(glob.glob(rest, root_dir=root, recursive=True))):  # noqa: PTH207
            if any(map(_is_hidden, match.parts)):
                continue
            if (root / match).is_dir():
                found += _in_folder(root / match)
            elif _is_data(root / match) or (match.suffix and match.suffix == path.suffix):
                found.append(root / match)
    except OSError as error:
        raise _unreadable(error) from None
    return found


def check_output(output: PathLike, *sources: object) -> None:
    """Refuse an output path that cannot be written, or that would overwrite an input.

    Call it before long work. A model or sketch that merely lies in a source folder is no input.
    """
    target = writable(output)
    if not target.exists():
        return
    for pattern in (pattern for source in sources for pattern in as_patterns(source) or []):
        named = Path(pattern).expanduser().is_file()
        same = any(_identity(path) == _identity(target) for path in matching(pattern))
        if same and (named or not is_saved_file(target)):
            raise GpaError(f"{output} is an input, and would be overwritten. Choose another name.")


def is_parquet(path: Path) -> bool:
    if path.name.lower().endswith(PARQUET_SUFFIXES):
        return True
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def _is_data(path: Path) -> bool:
    return path.name.lower().endswith(TEXT_SUFFIXES) or is_parquet(path)


def _is_hidden(name: str) -> bool:
    """Writers mark their bookkeeping this way: `_SUCCESS`, `_temporary/`, `.part.crc`."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def _in_folder(folder: Path) -> list[Path]:
    files = [path for path in _walk(folder, set()) if _is_data(path)]
    text = [path for path in files if path.name.lower().endswith(TEXT_SUFFIXES)]
    data = sorted(set(files) - set(text), key=str)
    if not text or all(map(is_saved_file, data)):
        return sorted(files, key=str)
    warn(f"{folder} holds Parquet files, so {text[0].name} and any other CSV there is not read.")
    return data


def _walk(folder: Path, seen: set[tuple[int, int]]) -> Iterator[Path]:
    seen.add(_identity(folder))
    for path in sorted(folder.iterdir()):
        if _is_hidden(path.name):
            continue
        if not path.is_dir():
            if path.is_file() or path.is_symlink():
                yield path
        elif _identity(path) not in seen:
            yield from _walk(path, seen)


def _identity(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except OSError as error:
        raise _unreadable(error) from None
    return status.st_dev, status.st_ino or hash(path.resolve())


def _unreadable(error: OSError) -> GpaError:
    return GpaError(f"Cannot read {error.filename}: {error.strerror}. Check it, or move it away.")
