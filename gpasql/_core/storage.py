"""Files that gpasql writes: replaced whole or not at all, with versioned JSON in the footer."""

import io
import json
import os
import secrets
import shutil
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, Self

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from gpasql._core import limits, remote
from gpasql._core.errors import GpaError

PathLike = str | os.PathLike[str]
FOOTER_KEY = b"gpasql"
CHECKSUM_KEY = b"gpasql.crc32"
FORMAT_VERSION = 4


def open_input(place: str) -> pa.NativeFile:
    """A file on disk or in object storage."""
    if not remote.is_url(place):
        return pa.OSFile(os.fsencode(place))
    system, path = remote.locate(place)
    return system.open_input_file(path)


def writable(path: PathLike) -> str:
    """The file or object that writing to a path would replace, if there can be one."""
    place = remote.canonical(path)
    if remote.is_url(place):
        if place.endswith("/") or place.count("/") < 3:
            raise GpaError(f"Cannot write {path}: it is a folder or a bucket. Name a file.")
        return place
    target = Path(place).expanduser().resolve()
    if place.endswith("/") or (target.exists() and not target.is_file()):
        raise GpaError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not target.parent.is_dir():
        raise GpaError(f"Cannot write {path}: its folder does not exist. Create it first.")
    return str(target)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A hidden file beside `path`, which takes its place if the block completes."""
    place = writable(path)
    if remote.is_url(place):
        with TemporaryDirectory(prefix="gpasql") as folder, remote.reaching(place, "write"):
            yield Path(folder, "draft")
            _upload(Path(folder, "draft"), place)
        return
    target = Path(place)
    draft = target.with_name(f".gpasql-{secrets.token_hex(6)}.tmp")
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise GpaError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Check the free space and permissions, or choose another place."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _upload(draft: Path, url: str) -> None:
    """Closing the stream makes the object appear, and raises any error in sending it.

    It is closed even on Ctrl-C, so the file goes in one write, which cannot be cut short.
    """
    system, key = remote.locate(url)
    with (
        pa.memory_map(str(draft)) as content,
        system.open_output_stream(key, compression=None) as stream,
    ):
        stream.write(content.read_buffer())


class Saveable(ABC):
    """What a user can save. Its pickle holds the saved file's bytes, and so no private name."""

    _KIND: ClassVar[str]

    @abstractmethod
    def _contents(self) -> tuple[pl.DataFrame, dict[str, Any]]:
        """The table and the footer."""

    @classmethod
    @abstractmethod
    def _restored(cls, table: pl.DataFrame, footer: Mapping[str, Any]) -> Self:
        """The inverse of `_contents`. Raises ValueError or LookupError if the two disagree."""

    def save(self, path: PathLike) -> None:
        """Write one Parquet file, which `gpasql.load` opens. A model's table is its grid.

        Args:
            path: On disk or in object storage. An earlier file is replaced whole or not at all.
        """
        with replacing(path) as draft:
            _write(draft, self._KIND, *self._contents())

    def __getstate__(self) -> bytes:
        file = io.BytesIO()
        _write(file, self._KIND, *self._contents())
        return file.getvalue()

    def __setstate__(self, file: bytes) -> None:
        with opened("The pickle", file) as (table, footer):
            vars(self).update(vars(self._restored(table, footer)))


def _write(
    target: Path | io.BytesIO, kind: str, table: pl.DataFrame, footer: Mapping[str, Any]
) -> None:
    text = json.dumps({"kind": kind, "version": FORMAT_VERSION, **footer}, allow_nan=False)
    columns = table.to_arrow()
    with pq.ParquetWriter(
        target, columns.schema, compression="zstd", use_dictionary=False, write_page_checksum=True
    ) as writer:
        writer.write_table(columns)
        writer.add_key_value_metadata(
            {FOOTER_KEY: text, CHECKSUM_KEY: str(zlib.crc32(text.encode()))}
        )


def is_saved(metadata: pq.FileMetaData) -> bool:
    """Whether a Parquet footer is that of a model or a sketch."""
    return FOOTER_KEY in (metadata.metadata or {})


def is_saved_file(place: str) -> bool:
    try:
        with open_input(place) as stream:
            return is_saved(pq.read_metadata(stream))
    except (OSError, pa.ArrowException):
        return False


@contextmanager
def opened(
    path: PathLike, content: bytes | None = None
) -> Iterator[tuple[pl.DataFrame, dict[str, Any]]]:
    """The table and footer of a saved file. A failure to make sense of them is called damage.

    Given the file's `content`, `path` only names it in messages.
    """
    try:
        with _fetched(path) if content is None else pa.BufferReader(content) as stream:
            if stream.read(4) != b"PAR1":
                raise GpaError(
                    f"{path} is not a gpasql model or sketch: it is not a Parquet file. "
                    "Make one with `gpasql fit` or `gpasql sketch`."
                )
            parquet = pq.ParquetFile(stream, page_checksum_verification=True)
            footer = _footer(parquet.metadata, path)
            size = max(stream.size(), 8 * parquet.metadata.num_rows * len(parquet.schema))
            limits.check(size, limits.FILE_BYTES, f"bytes to load {path}", "Fit a smaller one.")
            yield pl.DataFrame(parquet.read()), footer
    except GpaError:
        raise
    except PermissionError:
        raise GpaError(f"Cannot read {path}: permission denied. Check its permissions.") from None
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        pa.ArrowException,
        pl.exceptions.PolarsError,
    ) as error:
        raise GpaError(f"{path} is damaged ({error}). Restore it, or make it again.") from None


def _fetched(path: PathLike) -> pa.NativeFile:
    remedy = "Name a model or sketch saved by `gpasql fit` or `gpasql sketch`."
    place = remote.canonical(path)
    if not remote.is_url(place):
        file = Path(place).expanduser()
        if not file.is_file():
            raise GpaError(
                f"{path} is a folder. {remedy}"
                if file.is_dir()
                else f"There is no file {path}. {remedy}"
            )
        return open_input(str(file))
    with remote.reaching(place), open_input(place) as stream:
        if not is_saved(pq.read_metadata(stream)):  # data may be large, and need not be fetched
            raise GpaError(
                f"{path} is not a gpasql model or sketch: it is an ordinary Parquet file. {remedy}"
            )
        limits.check(
            stream.size(), limits.FILE_BYTES, f"bytes to load {path}", "Fit a smaller one."
        )
        return pa.BufferReader(stream.read_at(stream.size(), 0))


def _footer(metadata: pq.FileMetaData, path: PathLike) -> dict[str, Any]:
    if not is_saved(metadata):
        raise GpaError(
            f"{path} is not a gpasql model or sketch: it is an ordinary Parquet file. "
            "Make one with `gpasql fit` or `gpasql sketch`."
        )
    text, checksum = metadata.metadata[FOOTER_KEY], metadata.metadata.get(CHECKSUM_KEY)
    if checksum not in (None, str(zlib.crc32(text)).encode()):  # version 1 has none
        raise ValueError("its footer fails its checksum")
    footer: dict[str, Any] = json.loads(text)
    if footer["version"] > FORMAT_VERSION:
        raise GpaError(
            f"{path} has a newer format version ({footer['version']}) than this gpasql reads "
            f"({FORMAT_VERSION}). Upgrade gpasql."
        )
    return footer
