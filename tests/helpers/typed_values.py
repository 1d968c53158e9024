"""Keys and covariates of every Arrow type, with the values at their edges."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pyarrow as pa

NANS = np.array([0x7FF8 << 48, 0xFFF8 << 48], np.uint64).view(np.float64).tolist()
TEXTS = ["", "null", "it's", "a\r\nb", "Ω", None]


def ticks(values, kind):
    physical = pa.int32() if kind.bit_width == 32 else pa.int64()
    return pa.array(values, physical).view(kind)


def decimals(texts, kind):
    return pa.array([text and Decimal(text) for text in texts], kind)


#: Each has its values and, if some of them are the same key, the number of each one's key.
KEYS = {
    "boolean": pa.array([True, False, None]),
    "byte": pa.array([-128, 127, 0, None], pa.int8()),
    "integer": pa.array([-(2**63) + 1, 2**63 - 1, 2**63 - 2, None]),
    "many integers": pa.array(range(-9, 9)),
    "unsigned": pa.array([0, 2**64 - 1, 2**64 - 2], pa.uint64()),
    "double": (pa.array([-0.0, 0.0, *NANS, np.inf, 0.1, 5e-324, None]), [0, 0, 1, 1, 2, 3, 4, 5]),
    "single": (pa.array([-0.0, 0.0, 0.1, 3e38], pa.float32()), [0, 0, 1, 2]),
    "half": pa.array(np.array([0.1, 65504, -1], np.float16)),
    "price": decimals(["0.57", "0.10", "-99999999.99", None], pa.decimal128(10, 2)),
    "wide price": decimals(["0.57", "1.1", "123456.789", "1e-18"], pa.decimal128(38, 18)),
    "long id": decimals([str(10**18 + k) for k in range(3)], pa.decimal128(38, 0)),
    "huge id": decimals([str(10**30 + k) for k in range(3)], pa.decimal128(38, 0)),
    "long fraction": decimals(["1.000000000000000001", "1"], pa.decimal128(38, 18)),
    "text": pa.array(TEXTS),
    "large text": pa.array([*map(str, range(14)), *TEXTS], pa.large_string()),
    "text view": pa.array(TEXTS, pa.string_view()),
    "categorical": pa.array(TEXTS).dictionary_encode(),
    "date": pa.array([dt.date.min, dt.date.max, dt.date(1969, 12, 31), None]),
    "many dates": ticks(range(-9, 9), pa.date32()),
    "date in ms": ticks([0, 86_400_000], pa.date64()),
    "endless date": ticks([0, 2**31 - 1], pa.date32()),
    "timestamp in s": ticks([-1, 0, 253_402_300_799, None], pa.timestamp("s")),
    "timestamp in ns": (
        ticks([1000, 1400, 2600, 3000, -1600], pa.timestamp("ns")),
        [0, 0, 1, 1, 2],
    ),
    "zoned timestamp": ticks([0, 1, 1_699_164_000_000], pa.timestamp("ms", "America/New_York")),
    "time of day": ticks([0, 1], pa.time64("us")),
    "duration in s": ticks([-1, 0, 86_400 * 400], pa.duration("s")),
    "duration in ms": ticks([90_000, 1, -1, None], pa.duration("ms")),
    "duration in ns": (ticks([1000, 1900, -1500, 10**15], pa.duration("ns")), [0, 0, 1, 2]),
    "binary": pa.array([b"\0", b"a"]),
    "list": pa.array([[1], [2]]),
}

STEPS = np.arange(10, 58)
PLACES = {
    "double": pa.array((STEPS - 10) / 47),
    "single": pa.array(STEPS / 100, pa.float32()),
    "byte": pa.array(STEPS * 2, pa.int8()),
    "unsigned": pa.array(STEPS.astype(np.uint64) << np.uint64(58)),
    "price": decimals([f"0.{step}" for step in STEPS], pa.decimal128(10, 2)),
    "wide price": decimals([f"{step}.{step}7" for step in STEPS], pa.decimal128(38, 18)),
    "date": ticks(STEPS - 30, pa.date32()),
    "timestamp in s": ticks(STEPS * 10**7, pa.timestamp("s")),
    "timestamp in ns": ticks(STEPS * 1_000_000_777 + 10**18, pa.timestamp("ns")),
    "zoned timestamp": ticks(STEPS * 10**9, pa.timestamp("ms", "Asia/Tokyo")),
    "time of day": ticks(STEPS * 1000, pa.time32("s")),
    "duration in ms": ticks(STEPS * 7 - 100, pa.duration("ms")),
    "duration in ns": ticks(STEPS * 777_000, pa.duration("ns")),  # DuckDB's have no nanoseconds
}


def rows_of(key, place, cluster=None, as_factor=False):
    """Every key at every x. y is the key's number, plus a line from 0 to 1."""
    values, numbers = KEYS[key] if isinstance(KEYS[key], tuple) else (KEYS[key], None)
    which, step = np.divmod(np.arange(len(values) * len(STEPS)), len(STEPS))
    number = np.array(numbers or range(len(values)))[which]
    noise = np.random.default_rng(0).normal(0, 0.01, len(step))
    columns = {"x": PLACES[place].take(step), "y": number + step / step.max() + noise}
    columns |= {"k": _taken(values, which), "key_number": number}
    if as_factor and not pa.types.is_dictionary(values.type):
        columns["k"] = pa.DictionaryArray.from_arrays(pa.array(which, pa.int32()), values)
    is_known = _taken(values, which).is_valid() if as_factor else pa.array([True] * len(step))
    if cluster:
        ids = KEYS[cluster][0] if isinstance(KEYS[cluster], tuple) else KEYS[cluster]
        usable = np.flatnonzero(~np.asarray(ids.is_null(nan_is_null=True)))
        columns["c"] = _taken(ids, np.resize(usable, len(step)))
    return pa.table(columns).slice(0, np.count_nonzero(is_known))  # a null comes last


def _taken(values, places):
    return pa.concat_arrays([values.slice(place, 1) for place in places])
