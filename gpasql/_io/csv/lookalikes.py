"""Warns of cells in a text file that read as numbers but may mean something else."""

import itertools
import re

from gpasql._core.errors import warn
from gpasql._io.csv import dialect as dialects
from gpasql._io.csv.splitting import TextCells

_TOTAL = re.compile(rb'(?im)(^|[,;|\t])"?((grand |sub)?totals?|sum)"?:?[,;|\t][^\n]*[\s,;|]*\Z')
#: Numbers that are likely to be dates, and the format that would read them.
_LOOKALIKES = {
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])": (
        "dates written as YYYYMMDD",
        "strptime(column::VARCHAR, '%Y%m%d')",
    ),
    r"(0?[1-9]|1[0-2])\.(19|20)\d\d": (
        "dates written as month.year",
        "strptime(printf('%.4f', column), '%m.%Y')",
    ),
}


def warn_of_lookalikes(origin: str, cells: TextCells, heads: dict[str, list[str]]) -> None:
    """`heads` has the first cells of each column that must hold numbers."""
    for (name, head), (form, (meaning, sql)) in itertools.product(
        heads.items(), _LOOKALIKES.items()
    ):
        if any(head) and all(re.fullmatch(form, cell) for cell in head if cell):
            warn(
                f"Column {name!r} of {origin} was read as numbers, but looks like {meaning}. If "
                f"so, use the SQL expression {sql}."
            )
    with dialects.unpacked(cells.path) as stream:
        if stream.seekable():
            stream.seek(max(0, stream.size() - 2**16))
        tail = b""
        while block := stream.read(2**20):
            tail = tail[-4096:] + block
    if heads and _TOTAL.search(tail[-4096:]):
        warn(
            f"The last row of {origin} looks like a row of totals, and was read as data. If so, "
            "remove it or leave it out with where."
        )
