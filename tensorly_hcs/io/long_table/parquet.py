"""A Parquet file, or a folder of them, as a DataFrame."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from ..limits import FormatError
from ..spelling.numerals import is_number


def is_parquet(path: Path) -> bool:
    """Whether `path` is a folder, or starts or is named like a Parquet file."""
    if path.is_dir():
        return True
    with open(path, "rb") as file:
        return file.read(5) == b"PAR1\x15" or path.suffix.lower() == ".parquet"


def read_parquet(path: Path, keys: list[Any]) -> Any:
    """A DataFrame with at least the columns `keys`. Folders such as ``month=1`` give a column."""
    if any((path / log).is_dir() for log in ("_delta_log", ".hoodie")):
        raise FormatError(
            "it is a Delta Lake or Hudi table, whose files also hold deleted rows. Read it with "
            "that format's library, such as deltalake, and pass the DataFrame."
        )
    try:
        table, folders = _read_files(path, keys)
    except PermissionError:
        raise
    except (pa.ArrowInvalid, pa.ArrowTypeError, OSError) as error:
        raise FormatError(
            f"it is damaged, is no Parquet, or has files that disagree ({error}). Restore it."
        ) from error
    for place, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        if name in folders:
            with suppress(pa.ArrowInvalid):
                if len((numbers := column.cast(pa.int32())).unique()) == len(column.unique()):
                    table = table.set_column(place, name, numbers)
        elif _encodes_numbers(column) and not table.schema.pandas_metadata:
            table = table.set_column(place, name, column.cast(column.type.value_type))
    return table.to_pandas()


def _read_files(path: Path, keys: list[Any]) -> tuple[Any, list[str]]:
    """The Arrow table, and the names of the columns that folders give."""
    dataset = pyarrow.dataset.dataset(path, format="parquet")
    schemas = {part.path: part.physical_schema for part in dataset.get_fragments()}
    stored = {name for schema in schemas.values() for name in schema.names}
    parts = (part for file in schemas for part in Path(os.path.relpath(file, path)).parent.parts)
    given = dict.fromkeys(unquote(part.partition("=")[0]) for part in parts if "=" in part)
    folders = [name for name in given if name not in stored]
    needed = list(dict.fromkeys(keys)) if {*keys} <= {*stored, *folders} else None
    # As text, since Arrow would take both 007 and 7 for the number 7.
    as_text = pa.schema(dict.fromkeys(folders, pa.string()))
    schema = pa.schema([*dataset.schema, *as_text], dataset.schema.metadata)
    for name in stored.intersection(needed or ()) if len(schemas) > 1 else ():
        for file in (file for file, found in schemas.items() if name not in found.names):
            raise FormatError(
                f"its file {file} has no column {name!r}. Move it out of the folder, or join the "
                "files with pandas and pass the DataFrame."
            )
        # Arrow would give every file the types of the first, and round to them.
        fields = [pa.schema([found.field(name)]) for found in schemas.values()]
        widest = pa.unify_schemas(fields, promote_options="permissive").field(0)
        schema = schema.set(schema.get_field_index(name), widest)
    table = pyarrow.parquet.read_table(
        path,
        columns=needed,
        schema=schema,
        partitioning=pyarrow.dataset.HivePartitioning(as_text),
        use_pandas_metadata=True,
    )
    return table, folders


def _encodes_numbers(column: Any) -> bool:
    """Whether it is a dictionary of numerals in no chosen order."""
    if not pa.types.is_dictionary(column.type) or column.type.ordered:
        return False
    return all(is_number(str(word)) for chunk in column.chunks for word in chunk.dictionary)
