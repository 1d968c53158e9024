"""Hive keys: folders named `key=value`, which become columns. This is their one parser."""

import re
from collections.abc import Collection, Iterable, Mapping
from datetime import date
from pathlib import PurePath
from urllib.parse import unquote

import pyarrow as pa

Keys = tuple[tuple[str, str | None], ...]
_NO_VALUE, NULL = "__HIVE_DEFAULT_PARTITION__", "NULL"
# A zero before a longer run of digits marks a code, such as a postcode, and not a number.
_TYPES = (
    (pa.int64(), re.compile(r"-?(0|[1-9]\d{0,17})|0\d"), int),
    (pa.float64(), re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?"), float),
    (pa.date32(), re.compile(r"\d{4}-\d\d-\d\d"), date.fromisoformat),
)
#: For each key, its type and the value that each spelling stands for.
Parsed = Mapping[str, tuple[pa.DataType, Mapping[str | None, object]]]


def keys_of(place: str) -> Keys:
    """Of folders with the same key, the innermost wins."""
    pairs = (part.split("=") for part in PurePath(place).parent.parts if part.count("=") == 1)
    keys = {
        unquote(key): None if text == _NO_VALUE else unquote(text) for key, text in pairs if key
    }
    return tuple(keys.items())


def parse(keys: Iterable[Keys], as_text: Collection[str] = ()) -> Parsed:
    """Give each key the narrowest type that keeps all its values apart."""
    seen: dict[str, set[str | None]] = {}
    for own in keys:
        for key, text in own:
            seen.setdefault(key, set()).add(text)
    return {key: _typed(texts, key.casefold() in as_text) for key, texts in seen.items()}


def _typed(texts: set[str | None], as_text: bool) -> tuple[pa.DataType, dict[str | None, object]]:
    # Some writers spell a missing value NULL. Beside the usual spelling, that is a value.
    missing = None if None in texts else NULL
    present = [text for text in texts if text is not None and text != missing]
    values: dict[str | None, object] = {text: text for text in present}
    kind = pa.string() if present else pa.null()
    for own, form, read in _TYPES if present and not as_text else ():
        try:
            parsed: dict[str | None, object] = {
                text: read(text) for text in present if form.fullmatch(text)
            }
        except ValueError:
            continue
        if len(set(parsed.values())) == len(present):
            kind, values = own, parsed
            break
    return kind, {missing: None, **values}
