"""A source's own columns, untouched: Arrow's types as stored, and text as typed."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing

import pyarrow as pa

from gpasql._core.errors import GpaError
from gpasql._io import hive
from gpasql._io.arrow import BATCH_ROWS
from gpasql._io.parquet import File


class Passthrough:
    """Hands out rows in order, in batches of whatever size is asked for."""

    def __init__(self, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        self._schema, self._batches = schema, iter(batches)
        self._held = schema.empty_table()

    def take(self, count: int) -> pa.Table:
        while self._held.num_rows < count:
            batch = next(self._batches, None)
            if batch is None:
                raise GpaError(
                    "The source changed while it was being read. Rerun once it is written."
                )
            self._held = pa.concat_tables(
                [self._held, pa.Table.from_batches([batch], self._schema)]
            )
        taken, self._held = self._held.slice(0, count), self._held.slice(count)
        return taken


def of_files(
    files: Sequence[File], keys: hive.Parsed, typed: bool
) -> tuple[pa.Schema, Generator[pa.RecordBatch]]:
    """Every column of any file, and the Hive keys. `typed` parses the text that a model uses."""
    schemas = [
        pa.schema(
            [*_own(file, typed), *(pa.field(key, keys[key][0]) for key, _ in file.added_keys)],
            file.schema.metadata,
        )
        for file in files
    ]
    schema = (
        schemas[0]
        if all(file_schema.equals(schemas[0]) for file_schema in schemas)
        else _union(schemas)
    )

    def batches() -> Generator[pa.RecordBatch]:
        for file, file_schema in zip(files, schemas, strict=True):
            constants = [
                pa.scalar(keys[key][1][text], keys[key][0]) for key, text in file.added_keys
            ]
            for columns, count in _columns(file, typed):
                columns += [pa.repeat(value, count) for value in constants]
                if not file_schema.equals(schema):
                    named = dict(zip(map(str.casefold, file_schema.names), columns, strict=True))
                    columns = [
                        named.get(f.name.casefold(), pa.nulls(count)).cast(f.type, safe=False)
                        for f in schema
                    ]
                yield pa.record_batch(columns, schema=schema)

    return schema, batches()


def _parsed(file: File, typed: bool) -> list[str]:
    """The columns of a text file that are taken from its conversion."""
    return [
        name
        for name in file.schema.names
        if file.cells and name in (file.cells.names if typed else file.cells.respelt)
    ]


def _own(file: File, typed: bool) -> list[pa.Field]:
    if not file.cells:
        return list(file.schema)
    parsed = _parsed(file, typed)
    return [
        file.schema.field(name) if name in parsed else pa.field(name, pa.string())
        for name in file.cells.names
    ]


def _columns(file: File, typed: bool) -> Iterator[tuple[list[pa.Array], int]]:
    with file.reader() as reader:
        if not file.cells:
            # Reading a row group at a time keeps Arrow from buffering the whole file.
            for group in range(reader.num_row_groups):
                for batch in reader.iter_batches(BATCH_ROWS, [group]):
                    yield (
                        [
                            c if c.type == f.type else c.cast(f.type)
                            for c, f in zip(batch.columns, file.schema, strict=True)
                        ],
                        batch.num_rows,
                    )
            return
        names = _parsed(file, typed)
        parsed = Passthrough(
            pa.schema(map(file.schema.field, names)), reader.iter_batches(BATCH_ROWS, columns=names)
        )
        with closing(file.cells.batches(BATCH_ROWS)) as cells:
            for batch in cells:
                taken = parsed.take(batch.num_rows if names else 0)
                yield (
                    [
                        taken[n].combine_chunks() if n in names else c
                        for n, c in zip(file.cells.names, batch.columns, strict=True)
                    ],
                    batch.num_rows,
                )


def _union(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """Columns match in any case. One whose types have none in common becomes text."""
    fields: dict[str, pa.Field] = {}
    for column in (column for schema in schemas for column in schema):
        known = fields.setdefault(column.name.casefold(), column.with_nullable(True))
        try:
            pair = [pa.schema([known]), pa.schema([column.with_name(known.name)])]
            fields[column.name.casefold()] = pa.unify_schemas(pair, promote_options="permissive")[0]
        except pa.ArrowException:
            fields[column.name.casefold()] = known.with_type(pa.large_string())
    return pa.schema(fields.values())
