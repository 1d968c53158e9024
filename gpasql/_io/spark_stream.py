"""The log of a folder that a Spark stream wrote. A replayed batch leaves unlisted files."""

import json
from urllib.parse import unquote

from gpasql._core.errors import GpaError
from gpasql._core.storage import open_input

LOG = "_spark_metadata"


def committed(root: str, entries: set[str]) -> set[str]:
    """The names of the live files, given those in the log's folder.

    Names are unique, and unlike the logged paths they survive a move of the folder.
    """
    batches = {int(n.removesuffix(".compact")): n for n in sorted(entries) if _is_batch(n)}
    # A compacted batch repeats all before it.
    first = max((number for number, n in batches.items() if n.endswith(".compact")), default=0)
    names = set()
    try:
        for number in range(first, max(batches, default=-1) + 1):
            with open_input(f"{root}/{LOG}/{batches[number]}") as stream:
                _, *lines = stream.read().decode().splitlines()
            names |= {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines}
    except (OSError, ValueError, LookupError) as error:
        raise GpaError(
            f"Cannot read the log of the stream that wrote {root}: {error!r}. "
            "Pass spark.read.parquet(...) of the folder instead."
        ) from None
    return names


def _is_batch(name: str) -> bool:
    return name.removesuffix(".compact").isdigit()
