"""Reading and writing Parquet."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import optional_module
from .table import Refusal, Row, Table

_ROWS_AT_ONCE = 2048


def read_parquet(path: Path, refusal: Refusal) -> Table:
    arrow, parquet = optional_module("pyarrow", "files"), optional_module("pyarrow.parquet", "files")

    def header_then_rows() -> Iterator[Sequence[Any]]:
        try:
            with parquet.ParquetFile(path) as file:
                yield file.schema_arrow.names
                for batch in file.iter_batches(_ROWS_AT_ONCE):
                    yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
        except (arrow.ArrowException, OSError, ValueError) as error:
            raise refusal(f"is not a readable Parquet file ({error})") from None

    def rows() -> Iterator[Row]:
        return zip(count(1), islice(header_then_rows(), 1, None), strict=False)

    return Table(next(header_then_rows()), rows)


def write_parquet(
    file: BinaryIO, header: Sequence[str], rows: Callable[[], Iterator[Sequence[Any]]], numeric: set[str]
) -> None:
    """A column keeps its type if it has one, and else is text. An empty one is float if `numeric`."""
    arrow, parquet = optional_module("pyarrow", "files"), optional_module("pyarrow.parquet", "files")

    def batches() -> Iterator[Iterator[tuple[Any, ...]]]:
        remaining = rows()
        while batch := list(islice(remaining, _ROWS_AT_ONCE)):
            yield zip(*batch, strict=True)

    found: list[set[Any]] = [set() for _ in header]
    for columns in batches():
        for types, column in zip(found, columns, strict=True):
            try:
                types.add(arrow.array(column).type)
            except (arrow.ArrowException, OverflowError):
                types.add(arrow.string())
    fields = []
    for name, types in zip(header, found, strict=True):
        types.discard(arrow.null())
        if types == {arrow.int64(), arrow.float64()} or (not types and name in numeric):
            types = {arrow.float64()}
        fields.append((name, types.pop() if len(types) == 1 else arrow.string()))
    with parquet.ParquetWriter(file, schema := arrow.schema(fields)) as writer:
        for columns in batches():
            arrays = [
                arrow.array(
                    [None if cell is None else str(cell) for cell in column] if kind == arrow.string() else column, kind
                )
                for (_, kind), column in zip(fields, columns, strict=True)
            ]
            writer.write_batch(arrow.record_batch(arrays, schema=schema))
