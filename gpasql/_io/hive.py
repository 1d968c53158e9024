"""Hive keys: folders named `key=value`, which become columns. This is their one parser."""

import re
from collections.abc import Collection, Iterable, Mapping
from datetime import date
from pathlib import PurePath
from typing import Self
from urllib.parse import unquote

import pyarrow as pa

HiveKeys = tuple[tuple[str, str | None], ...]
NO_VALUE, NULL = "__HIVE_DEFAULT_PARTITION__", "NULL"
# A zero before a longer run of digits marks a code, such as a postcode, and not a number.
_TYPES = (
    (pa.int64(), re.compile(r"-?(0|[1-9]\d{0,17})|0\d"), int),
    (pa.float64(), re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?"), float),
    (pa.date32(), re.compile(r"\d{4}-\d\d-\d\d"), date.fromisoformat),
)
#: For each key, its type and the value that each spelling stands for.
Parsed = Mapping[str, tuple[pa.DataType, Mapping[str | None, object]]]


class Declared(str):
    """The name of a key whose type a table's log gives, so that it need not be guessed."""

    kind: pa.DataType

    @classmethod
    def of(cls, column: pa.Field) -> Self:
        key = cls(column.name)
        key.kind = pa.string() if "binary" in str(column.type) else column.type
        return key


def keys_of(place: str) -> HiveKeys:
    """Of folders with the same key, the innermost wins."""
    pairs = (part.split("=") for part in PurePath(place).parent.parts if part.count("=") == 1)
    keys = {unquote(key): None if text == NO_VALUE else unquote(text) for key, text in pairs if key}
    return tuple(keys.items())


def parse(keys: Iterable[HiveKeys], as_text: Collection[str] = ()) -> Parsed:
    """Give each key its declared type, or else the narrowest that keeps all its values apart."""
    seen: dict[str, set[str | None]] = {}
    declared: dict[str, set[pa.DataType | None]] = {}
    for file_keys in keys:
        for key, text in file_keys:
            seen.setdefault(key, set()).add(text)
            declared.setdefault(key, set()).add(key.kind if isinstance(key, Declared) else None)
    parsed = {}
    for key, texts in seen.items():
        kind, *others = declared[key]
        if kind is None or others:
            parsed[str(key)] = _typed(texts, key.casefold() in as_text)
        else:
            values = {text: pa.scalar(text, pa.string()).cast(kind).as_py() for text in texts}
            parsed[str(key)] = kind, values
    return parsed


def _typed(texts: set[str | None], as_text: bool) -> tuple[pa.DataType, dict[str | None, object]]:
    # Some writers spell a missing value NULL. Beside the usual spelling, that is a value.
    missing = None if None in texts else NULL
    present = [text for text in texts if text is not None and text != missing]
    values: dict[str | None, object] = {text: text for text in present}
    kind = pa.string() if present else pa.null()
    for candidate, form, read in _TYPES if present and not as_text else ():
        try:
            parsed: dict[str | None, object] = {
                text: read(text) for text in present if form.fullmatch(text)
            }
        except ValueError:
            continue
        if len(set(parsed.values())) == len(present):
            kind, values = candidate, parsed
            break
    return kind, {missing: None, **values}
