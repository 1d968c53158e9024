"""Small charts made of text."""

import numpy as np

from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.variables import Variable
from gpasql._model.text import words

WIDTH, HEIGHT = 60, 8
_BARS = " ▁▂▃▄▅▆▇█"
_SHADES = " ·░▒▓█"
# The bit of each dot in a Braille character, by row and column.
_DOTS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]])


def line(curve: Curve, x: Variable) -> list[str]:
    """The curve in Braille dots, with the range of each axis."""
    values = _thinned(curve.values["estimate"], curve.values["weight"], 2 * WIDTH)
    if np.isnan(values).all():
        return []
    height_of = _steps(values, 4 * HEIGHT) - 1
    previous = np.append(height_of[0], height_of[:-1])
    previous = np.where(previous < 0, height_of, previous)
    height = np.arange(4 * HEIGHT)[::-1, None]
    lit = (
        (height_of >= 0)
        & (height >= np.minimum(height_of, previous))
        & (height <= np.maximum(height_of, previous))
    )
    codes = (lit.reshape(HEIGHT, 4, WIDTH, 2) * _DOTS[:, None, :]).sum(axis=(1, 3))
    rows = [
        "".join(chr(0x2800 + code) if code else " " for code in height_of) for height_of in codes
    ]
    sides = words.ends(np.nanmin(values), np.nanmax(values), Variable("y"))
    lines = _framed(rows, sides, words.ends(curve.low[0], curve.high[0], x))
    return _marked(lines, curve, x) if curve.warps else lines


def _marked(lines: list[str], curve: Curve, x: Variable) -> list[str]:
    """Label places between the ends of an axis that is not linear."""
    warp, ends = curve.warp(0), np.array([curve.low[0], curve.high[0]])
    *above, axis, labels = lines
    for tick in words.ticks(warp, ends[0], ends[1], 5):
        column = (
            len(axis)
            - WIDTH
            + int(np.interp(warp(np.array([tick])), warp(ends), [0, WIDTH - 1])[0])
        )
        text = words.ends(tick, ends[1], x)[0] if x.is_time else words.number(tick)
        start = column - len(text) // 2
        if labels[start - 2 : start + len(text) + 2] == " " * (len(text) + 4):
            axis = f"{axis[:column]}┬{axis[column + 1 :]}"
            labels = labels[:start] + text + labels[start + len(text) :]
    return [*above, axis, labels]


def shades(curve: Curve, x: tuple[Variable, ...]) -> list[str]:
    """A surface from above: the first covariate across, the second upwards, darker for higher."""
    across, up = (
        np.linspace(0, n, size).round().astype(int)
        for n, size in zip(curve.intervals, (WIDTH, HEIGHT), strict=True)
    )
    values = curve.values["estimate"].reshape(curve.shape)[np.ix_(across, up[::-1])].T
    if np.isnan(values).all():
        return []
    rows = ["".join(_SHADES[i] for i in row) for row in _steps(values, len(_SHADES) - 1)]
    bottom, sides = (words.ends(*axis) for axis in zip(curve.low, curve.high, x, strict=True))
    low, high = words.ends(np.nanmin(values), np.nanmax(values), Variable("y"))
    return [*_framed(rows, sides, bottom), f"  {_SHADES[1]} {low}  to  {_SHADES[-1]} {high}"]


def spark(curve: Curve) -> str:
    """The curve's shape on one line."""
    values = _thinned(curve.values["estimate"], curve.values["weight"], WIDTH // 2)
    return "" if np.isnan(values).all() else "".join(_BARS[i] for i in _steps(values, 8))


def _thinned(values: Floats, weights: Floats, count: int) -> Floats:
    """Weighted means over equal ranges or, if the grid is coarser than those, interpolation."""
    if len(values) <= count:
        return np.interp(np.linspace(0, len(values) - 1, count), np.arange(len(values)), values)
    starts = np.arange(count) * len(values) // count
    weights = np.where(np.isnan(values), 0, weights)
    mass = np.add.reduceat(weights, starts)
    return np.add.reduceat(np.nan_to_num(values) * weights, starts) / np.where(
        mass > 0, mass, np.nan
    )


def _steps(values: Floats, count: int) -> Ints:
    """Steps 1 to `count` from the least value to the greatest, and 0 where undefined."""
    low, high = np.nanmin(values), np.nanmax(values)
    flat = high - low <= 1e-13 * max(abs(low), abs(high))
    share = values * 0 + 0.5 if flat else (values - low) / (high - low)
    return np.nan_to_num(1 + np.round(share * (count - 1))).astype(np.int64)


def _framed(rows: list[str], sides: tuple[str, str], bottom: tuple[str, str]) -> list[str]:
    margin = max(map(len, sides)) + 2
    labels = [sides[1], *[""] * (len(rows) - 2), sides[0]]
    return [
        *(
            f"{label:>{margin}} {'┤' if label else '│'}{row}".rstrip()
            for label, row in zip(labels, rows, strict=True)
        ),
        f"{'':{margin}} └{'─' * WIDTH}",
        f"{'':{margin}}  {bottom[0]} {bottom[1]:>{max(1, WIDTH - len(bottom[0]) - 1)}}",
    ]
