"""Finds the data files that paths, folders and globs name, on disk or in object storage."""

import fnmatch
import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path, PurePath
from typing import Any

from pyarrow import fs

from gpasql._core import remote
from gpasql._core.errors import GpaError, warn
from gpasql._core.storage import PathLike, is_saved_file, open_input, writable

STDIN = "-"
#: The names inside each folder that a listing of object storage went through.
Folders = dict[str, set[str]]
PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
TEXT_SUFFIXES = tuple(
    f".{kind}{zipped}" for kind in ("csv", "tsv") for zipped in ("", ".gz", ".zst", ".bz2")
)
JSON_SUFFIXES = tuple(
    f".{kind}{zipped}" for kind in ("jsonl", "ndjson") for zipped in ("", ".gz", ".zst")
)
_ABSENT = fs.FileType.NotFound
# A folder that holds several formats is read for the first of them.
_FORMATS = {
    "CSV": TEXT_SUFFIXES,
    "Arrow": (".arrow", ".feather", ".ipc", ".arrows"),
    "JSON": JSON_SUFFIXES,
}


def as_patterns(source: object) -> list[str] | None:
    """The paths in a source, or None if it is something else, such as a frame."""
    items: list[Any] = list(source) if isinstance(source, list | tuple | set) else [source]
    if not items:
        raise GpaError("The list of sources is empty. Name at least one file, folder or glob.")
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return None
    patterns = [remote.canonical(item) for item in items]
    # A shell has expanded `folder/*` if names share a folder. It takes in bookkeeping, too.
    shared = Counter(
        PurePath(pattern).parent for pattern in patterns if not _is_hidden(PurePath(pattern).name)
    )
    return [
        p for p in patterns if not (_is_hidden(PurePath(p).name) and shared[PurePath(p).parent])
    ]


def distinct(places: Sequence[str]) -> list[str]:
    first: dict[object, str] = {}
    for place in places:
        first.setdefault(identity(place), place)
    return list(first.values())


def nothing_at(pattern: str) -> str:
    if remote.is_url(pattern):
        return f"No data file matches {pattern}. Check that the bucket exists, and the path in it."
    if Path(pattern).is_dir():
        return f"The folder {pattern} holds no Parquet, CSV or TSV file. Check the path."
    return f"No file or folder matches {pattern!r}. Check the path, which starts at {Path.cwd()}."


def missing(place: str) -> GpaError:
    return GpaError(
        f"Cannot read {place}: a folder or a table's log lists it, but it is not there. Restore it."
    )


def matching(pattern: str, listed: Folders | None = None) -> list[str]:
    """The files that one pattern names. An existing path is never read as a glob."""
    if not pattern:
        return []
    if pattern == STDIN:
        return [pattern]
    if remote.is_url(pattern):
        return _in_store(pattern, {} if listed is None else listed)
    path = Path(absolute(pattern))
    try:
        if path.is_dir():
            return _in_folder(path)
        if path.exists():
            return [str(path)]
        root, rest = map(Path, _split(str(path)))
        files: list[str] = []
        for match in map(Path, sorted(glob.glob(str(rest), root_dir=root, recursive=True))):  # noqa: PTH207
            if any(map(_is_hidden, match.parts)):
                continue
            if (root / match).is_dir():
                files += _in_folder(root / match)
            elif _is_wanted(str(root / match), path.suffix):
                files.append(str(root / match))
    except OSError as error:
        raise _unreadable(error) from None
    return files


def absolute(pattern: str) -> str:
    if pattern == STDIN or remote.is_url(pattern):
        return pattern
    return os.path.abspath(Path(pattern).expanduser())  # noqa: PTH100 (links must stay)


def namer(pattern: str) -> Callable[[str], bool]:
    """A test of whether a pattern names a place or a folder above it. The place need not exist."""
    split = cache(_split)

    def names(place: str) -> bool:
        root, rest = split(absolute(pattern))
        fits = _globber(PurePath(rest).parts)
        for start in {root, root if remote.is_url(root) else os.path.realpath(root)}:
            if place == start or place.startswith(f"{start.rstrip('/')}/"):
                parts = PurePath(place[len(start) :].lstrip("/")).parts
                return any(fits(parts[:n]) for n in range(len(parts) + 1))
        return False

    return names


def check_output(output: PathLike, *sources: object) -> None:
    """Refuse an output path that cannot be written, or that would overwrite an input.

    Call it before long work. A model or sketch that merely lies in a source folder is no input.

    Args:
        output: A path, or an address in object storage.
        sources: What the work reads, each in any form that `gpasql.fit` takes.

    Raises:
        GpaError: If writing there would fail or do harm.
    """
    target = writable(output)
    if remote.is_url(target):
        system, path = remote.locate(target)
        with remote.reaching(target, "write"):
            exists = system.get_file_info(path).is_file
    else:
        exists = Path(target).exists()
    if not exists:
        return
    for pattern in (pattern for source in sources for pattern in as_patterns(source) or []):
        named = pattern == target or Path(pattern).expanduser().is_file()
        same = any(identity(place) == identity(target) for place in matching(pattern))
        if same and (named or not is_saved_file(target)):
            raise GpaError(f"{output} is an input, and would be overwritten. Choose another name.")


def is_parquet(place: str) -> bool:
    if place.lower().endswith(PARQUET_SUFFIXES):
        return True
    with open_input(place) as stream:
        return bool(stream.read(4) == b"PAR1")


def is_nameable(place: str) -> bool:
    """Whether DuckDB and Arrow can be given this name."""
    return place != STDIN and place.encode(errors="replace").decode() == place


def identity(place: str) -> object:
    """The same for every name of one file."""
    if place == STDIN or remote.is_url(place):
        return place
    try:
        status = Path(place).stat()
    except FileNotFoundError:
        raise missing(place) from None
    except OSError as error:
        raise _unreadable(error) from None
    return status.st_dev, status.st_ino or Path(place).resolve()


def _format(place: str) -> str | None:
    named = (name for name, suffixes in _FORMATS.items() if place.lower().endswith(suffixes))
    return next(named, None) or ("Parquet" if is_parquet(place) else None)


def _is_wanted(place: str, suffix: str) -> bool:
    return bool(suffix and place.endswith(suffix)) or _format(place) is not None


def _is_hidden(name: str) -> bool:
    """Writers mark their bookkeeping this way: `_SUCCESS`, `_temporary/`, `.part.crc`."""
    return (name.startswith((".", "~$")) and name != "..") or (
        name.startswith("_") and "=" not in name
    )


def _in_folder(folder: Path) -> list[str]:
    return _data_among(str(folder), list(map(str, _walk(folder, set()))))


def _data_among(folder: str, places: list[str]) -> list[str]:
    formats = {place: _format(place) for place in sorted(places)}
    parquet, *others = (
        [p for p in formats if formats[p] == name] for name in ("Parquet", *_FORMATS)
    )
    others = [files for files in others if files]
    if not others:
        return parquet
    first, *rest = others if all(map(is_saved_file, parquet)) else [parquet, *others]
    for passed in rest:
        name, kind = PurePath(passed[0]).name, formats[passed[0]]
        warn(
            f"{folder} holds {formats[first[0]]} files, so {name} and any other {kind} there is "
            "not read."
        )
    return sorted({*first, *parquet})


def _walk(folder: Path, seen: set[object]) -> Iterator[Path]:
    seen.add(identity(str(folder)))
    for path in sorted(folder.iterdir()):
        if _is_hidden(path.name):
            continue
        if not path.is_dir():
            if path.is_file() or path.is_symlink():
                yield path
        elif identity(str(path)) not in seen:
            yield from _walk(path, seen)


def _split(pattern: str) -> tuple[str, str]:
    """A pattern's longest start that exists or has no wildcard, and the rest."""
    if not remote.is_url(pattern):
        root = next(start for start in (Path(pattern), *Path(pattern).parents) if start.exists())
        return str(root), str(Path(pattern).relative_to(root))
    parts = pattern.rstrip("/").split("/")
    plain = next((n for n in range(3, len(parts)) if re.search(r"[*?[]", parts[n])), len(parts))
    with remote.reaching(pattern, "list"):
        fixed = next(
            (n for n in range(len(parts), plain, -1) if _info("/".join(parts[:n])).type != _ABSENT),
            plain,
        )
    return "/".join(parts[:fixed]), "/".join(parts[fixed:])


def _info(url: str) -> fs.FileInfo:
    system, path = remote.locate(url)
    return system.get_file_info(path)


def _in_store(pattern: str, listed: Folders) -> list[str]:
    """One listing, from the last folder before any wildcard."""
    url, rest = _split(pattern)
    system, root = remote.locate(url)
    with remote.reaching(pattern, "list"):
        # An object may share its name with a folder, which a final slash then stands for.
        if not (rest or pattern.endswith("/")) and (info := _info(url)).is_file and info.size:
            return [url]
        infos = system.get_file_info(fs.FileSelector(root, recursive=True, allow_not_found=True))
        names = sorted(info.path[len(root) + 1 :].split("/") for info in infos if info.is_file)
        if not (names or rest) and _info(url).is_file:
            return [url]
        fits, files = _globber(PurePath(rest).parts), []
        folders: dict[str, list[str]] = {}
        for parts in names:
            for count, name in enumerate(parts):
                listed.setdefault("/".join([url, *parts[:count]]), set()).add(name)
            place = "/".join([url, *parts])
            depth = next((n for n in range(len(parts) + 1) if fits(parts[:n])), None)
            if depth is None or any(map(_is_hidden, parts)):
                continue
            if depth < len(parts):
                folders.setdefault("/".join([url, *parts[:depth]]), []).append(place)
            elif _is_wanted(place, PurePath(rest).suffix):
                files.append(place)
        return sorted(
            [*files, *(place for item in folders.items() for place in _data_among(*item))]
        )


def _globber(wanted: Sequence[str]) -> Callable[[Sequence[str]], bool]:
    if not wanted:
        return lambda parts: not parts
    rest = _globber(wanted[1:])
    if wanted[0] == "**":
        return lambda parts: any(rest(parts[n:]) for n in range(len(parts) + 1))
    return lambda parts: (
        bool(parts) and fnmatch.fnmatchcase(parts[0], wanted[0]) and rest(parts[1:])
    )


def _unreadable(error: OSError) -> GpaError:
    return GpaError(f"Cannot read {error.filename}: {error.strerror}. Check it, or move it away.")
