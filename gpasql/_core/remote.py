"""Object storage, through `pyarrow.fs`. Credentials stay in the environment and out of messages."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from gpasql._core.errors import GpaError

_URL = re.compile(r"([a-zA-Z][\w+.-]+)://([^/]*)(.*)", re.DOTALL)
_SECRET_NAME = re.compile(r"(AWS|AZURE|GOOGLE|GCS)_.*(KEY|TOKEN|SECRET|PASSWORD)")
_SIGNED = re.compile(r"\?[\w-]+=")
_FILE_URL = re.compile(r"(?i)file:(?://(?:localhost)?)?(/(?!/).*)", re.DOTALL)
_DENIAL = re.compile(r"(?i)access_?denied|permission denied|forbidden|\b403\b")
# A store that is busy or silent is asked this often, and waited for this many seconds each time.
_ATTEMPTS, _PATIENCE = 4, 8


def is_url(place: object) -> bool:
    return isinstance(place, str) and _URL.match(place) is not None


def canonical(place: str | os.PathLike[str]) -> str:
    """The one spelling of an address: a path for `file://`, and `s3://` for its aliases."""
    place = os.fspath(place)
    if local := _FILE_URL.fullmatch(place):
        decoded = unquote(local[1])
        is_literal = Path(local[1]).exists() and not Path(decoded).exists()
        return local[1] if is_literal else decoded
    if url := _URL.match(place):
        scheme = url[1].lower()
        return ("s3" if scheme in ("s3a", "s3n") else scheme) + place[len(scheme) :]
    return place


def is_denial(error: OSError) -> bool:
    return _DENIAL.search(str(error)) is not None


def locate(url: str) -> tuple[fs.FileSystem, str]:
    """A URL's file system, and its path there."""
    parts = _URL.match(url)
    assert parts is not None
    scheme, host, rest = parts.groups()
    if ":" in host.rpartition("@")[0] or _SIGNED.search(url):
        raise GpaError(
            f"A {scheme}:// address may not hold credentials or options. Set them in the "
            "environment."
        )
    settings = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    with reaching(url):
        system, root = _filesystem(scheme, host, settings, os.getpid())
    return system, f"{root.rstrip('/')}{rest}".rstrip("/")


@contextmanager
def reaching(url: str, doing: str = "read") -> Iterator[None]:
    """Turn a store's failure into one error."""
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise GpaError(
            f"Cannot {doing} {url}: {scrubbed(error)}. Check the address, that the store is "
            "running, and the credentials, region and endpoint in the environment."
        ) from None


def scrubbed(error: BaseException) -> str:
    """A server may quote the key that it refused."""
    text = " ".join(str(error).split()).rstrip(".")
    for name, value in os.environ.items():
        if _SECRET_NAME.match(name) and len(value) > 3:
            text = text.replace(value, "***")
    return text


@lru_cache(maxsize=32)
def _filesystem(
    scheme: str, host: str, settings: tuple[tuple[str, str], ...], process: int
) -> tuple[fs.FileSystem, str]:
    if scheme != "s3":
        system, root = fs.FileSystem.from_uri(f"{scheme}://{host}/")
        return system, str(root)
    given = dict(settings)
    endpoint = given.get("AWS_ENDPOINT_URL_S3") or given.get("AWS_ENDPOINT_URL")
    region = given.get("AWS_REGION") or given.get("AWS_DEFAULT_REGION")
    return fs.S3FileSystem(
        endpoint_override=endpoint,
        region=region or ("us-east-1" if endpoint else fs.resolve_s3_region(host)),
        connect_timeout=_PATIENCE,
        request_timeout=_PATIENCE,
        retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=_ATTEMPTS),
    ), host
