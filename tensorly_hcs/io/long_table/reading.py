"""``read_table``: checks its arguments, and loads the libraries that the other modules import."""

import codecs
import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

from ..._checks import check_choice, is_instance, is_integer, require
from ..limits import FormatError


def read_table(
    table: Any,
    modes: Iterable[Hashable] | str | int,
    values: Hashable | None = None,
    *,
    absent: str = "zero",
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Turn a long table, with labels and a value in each row, into a labelled sparse tensor.

    It needs pandas, pyarrow and xarray. See :doc:`tables` for the rules.

    Parameters
    ----------
    table : path or pandas.DataFrame
        The file may be Parquet, or plain or gzipped text such as CSV.
    modes : sequence of str or int
        The names or positions of the columns that hold the labels of each mode.
    values : str or int, optional
        The column of values. Without one, the rows of each cell are counted.
    absent : "zero" or "missing"
        What a cell without a row is. The values of one cell add up under "zero", and are
        averaged under "missing". Only "missing" allows a row without a value.
    header : bool, optional
        Whether the first row of a text file names the columns, if they are chosen by position.
    separator : str, optional
        What stands between the fields of a text file. A space means any run of spaces and tabs.
    decimal : "." or ",", optional
        The decimal mark of values and labels that are given as text.
    encoding : str, optional
        The encoding of a text file which is not Unicode. Like the three before it, this is needed
        only where the file leaves it open.

    Returns
    -------
    xarray.DataArray
        Its coordinates are the labels, and its data is a ``sparse.COO`` with the fill value 0 or
        NaN. The decompositions take it as it is.

    Examples
    --------
    >>> import pandas as pd
    >>> import tensorly_hcs as hcs
    >>> visits = pd.DataFrame({"who": ["Ana", "Bo", "Ana"], "year": [2001, 2003, 2001]})
    >>> hcs.read_table(visits, ["who", "year"]).data.todense()
    array([[2., 0.],
           [0., 1.]])
    """
    if isinstance(table, str | os.PathLike):
        table = Path(table).expanduser()
    elif not is_instance(table, "pandas", "DataFrame"):
        library = type(table).__module__.partition(".")[0]
        kind = f"{library}.{type(table).__name__}".removeprefix("builtins.")
        raise TypeError(
            f"table is a {kind}; expected a path or a pandas DataFrame. "
            "Convert it: from Polars or Arrow with .to_pandas(), after .collect() if it is lazy; "
            "from Dask with .compute(); and a Series with .to_frame('value')."
        )
    keys = _check_keys(modes, values)
    check_choice(absent, "absent", ("zero", "missing"))
    check_choice(decimal, "decimal", (None, ".", ","))
    _check_text_options([*keys, values], header, separator, encoding)
    for module in "pandas", "pyarrow", "xarray":
        require(module, "tables", "Reading a table")
    from .assembly import assemble
    from .delimited import TextOptions

    options = TextOptions(header, separator, decimal, encoding)
    try:
        return assemble(table, keys, values, absent == "missing", options)
    except FormatError as error:
        what = table if isinstance(table, Path) else "the DataFrame"
        raise ValueError(f"Cannot read {what}: {error}") from error.__cause__


def _check_keys(modes: Any, values: Any) -> list[Any]:
    modes = [modes] if isinstance(modes, str) or is_integer(modes) else modes
    if isinstance(modes, set | frozenset) or not isinstance(modes, Iterable):
        raise TypeError(f"modes is {modes!r}; expected columns in an order. Pass a list.")
    keys = list(modes)
    if not keys:
        raise ValueError("modes is empty; expected at least one column. Pass one for each mode.")
    for key in *keys, values:
        if isinstance(key, bool) or not isinstance(key, Hashable):
            raise TypeError(
                f"modes or values holds {key!r}; expected the name or position of one column. "
                "To make a mode of several columns of values, stack them with pandas.melt."
            )
    return keys


def _check_text_options(keys: list[Any], header: Any, separator: Any, encoding: Any) -> None:
    if not isinstance(header, bool | None):
        raise TypeError(f"header is {header!r}. Pass True, False or None.")
    if header is False and any(isinstance(key, str) for key in keys):
        raise ValueError("header is False, so the columns have no names. Pass their positions.")
    if separator is not None and (
        not isinstance(separator, str) or not separator or {*separator} & {*'"\r\n\0'}
    ):
        raise ValueError(f"separator is {separator!r}. Pass the text between fields, such as ';'.")
    try:
        codecs.lookup("utf-8" if encoding is None else encoding)
    except (LookupError, TypeError):
        raise ValueError(f"encoding is {encoding!r}. Pass a name such as 'cp1252'.") from None
