"""Any array, frame or list, read as named NumPy columns.

A frame's library is looked up among the modules already loaded: whoever has such a frame has
imported it, and nobody else pays for it.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from autoconj.data.limits import check_array


@dataclass(frozen=True)
class Table:
    """Columns of equal length, whose values are not yet checked."""

    shape: tuple[int, ...]  # as the user gave it, for messages
    names: tuple[str, ...] | None
    source: np.ndarray | Sequence[Any]  # a (rows, width) array, or the frame's own columns

    @property
    def rows(self) -> int:
        return self.shape[0]

    @property
    def width(self) -> int:
        return self.shape[1] if len(self.shape) > 1 else 1

    def column(self, index: int) -> np.ndarray:
        """One column, (rows,). Gaps are NaN, NaT, None or pandas' NA; times are in UTC."""
        if isinstance(self.source, np.ndarray):
            return self.source[:, index]
        return _to_array(self.source[index])

    def take(self, rows: slice | np.ndarray) -> "Table":
        """Some rows, with the same names and categories."""
        source: np.ndarray | list[Any]
        if isinstance(self.source, np.ndarray):
            source = self.source[rows]
        else:
            source = [take_rows(column, rows) for column in self.source]
        count = len(range(self.rows)[rows] if isinstance(rows, slice) else rows)
        return Table((count, *self.shape[1:]), self.names, source)

    def categories(self, index: int = 0) -> tuple[list[Any], bool] | None:
        """The categories that a column declares, and whether they are ordered."""
        dtype = None if isinstance(self.source, np.ndarray) else self.source[index].dtype
        if is_instance(dtype, "pandas", "CategoricalDtype"):
            return dtype.categories.tolist(), bool(dtype.ordered)  # type: ignore[union-attr]
        if is_instance(dtype, "polars", "Enum"):
            return dtype.categories.to_list(), True  # type: ignore[union-attr]
        if is_instance(dtype, "polars", "Categorical"):
            return self.source[index].drop_nulls().unique().to_list(), False
        return None


def read_table(values: Any, what: str) -> Table:
    """Read `values`, which messages call `what`."""
    if isinstance(values, Table):
        return values
    if is_instance(values, "polars", "LazyFrame"):
        raise TypeError(f"{what} is a LazyFrame. Pass {what}.collect().")
    if hasattr(type(values), "__dask_graph__"):
        values = values.compute()
    if is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        values = _from_arrow(values)
    if is_instance(values, "pandas", "DataFrame"):
        return _frame(list(values.items()), values.shape, what)
    if is_instance(values, "polars", "DataFrame"):
        return _frame(list(values.to_dict().items()), values.shape, what)
    if is_instance(values, "pyarrow", "Table", "RecordBatch"):
        columns = zip(values.column_names, values.columns, strict=True)
        return _frame(list(columns), values.shape, what)
    if isinstance(values, np.ndarray) and values.dtype.names:
        values = {name: values[name] for name in values.dtype.names}
    if isinstance(values, Mapping):
        return _from_mapping(values, what)
    if is_series(values):
        name = getattr(values, "name", None)
        names = (name,) if name and isinstance(name, str) else None
        return Table((len(values),), names, [_from_arrow(values)])
    return _from_array(values, what)


def read_vector(values: Any, what: str, inputs_shape: tuple[int, ...] | None = None) -> Table:
    """Read one value a row, for the rows of an X of `inputs_shape`. Nothing is broadcast."""
    table = read_table(values, what)
    rows = table.rows if inputs_shape is None else inputs_shape[0]
    if table.shape not in [(rows,), (rows, 1)] or rows == 0:
        raise shape_error(what, table.shape, inputs_shape)
    return table


def shape_error(
    what: str, shape: tuple[int, ...], inputs_shape: tuple[int, ...] | None
) -> Exception:
    """The error for values that are not one for each row of X."""
    rows = (inputs_shape or shape)[0]
    beside = "" if inputs_shape is None else f"X has shape {inputs_shape} and "
    wanted = f"shape ({rows},)" if rows else "and there must be at least one row"
    return ValueError(
        f"{beside}{what} has shape {shape}. {what} must have one value for each row of X, {wanted}."
    )


def concatenate(tables: Sequence[Table]) -> Table:
    """The rows of tables that were cut from one, with its names and categories."""
    first = tables[0]
    if len(tables) == 1:
        return first
    shape = (sum(table.rows for table in tables), *first.shape[1:])
    if isinstance(first.source, np.ndarray):
        return Table(shape, first.names, np.concatenate([table.source for table in tables]))
    columns = zip(*(table.source for table in tables), strict=True)
    return Table(shape, first.names, [_joined(pieces) for pieces in columns])


def take_rows(values: Any, rows: slice | np.ndarray) -> Any:
    """Rows of an array, a frame or a column, by position."""
    return getattr(values, "iloc", values)[rows]


def is_instance(value: object, module: str, *names: str) -> bool:
    """isinstance, for classes of a library that may not be installed."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, name, ())) for name in names)


def is_scalar(values: Any) -> bool:
    shape = getattr(values, "shape", None)  # a delayed value's shape is delayed too
    return np.isscalar(values) or (isinstance(shape, tuple) and not shape)


def is_series(values: object) -> bool:
    """Whether `values` is one column of a frame library, which may have a name and categories."""
    return is_instance(values, "polars", "Series") or (
        is_instance(values, "pandas", "Series", "Index", "Categorical")
        or is_instance(values, "pandas.api.extensions", "ExtensionArray")
    )


def _joined(pieces: Sequence[Any]) -> Any:
    if is_instance(pieces[0], "polars", "Series"):
        return sys.modules["polars"].concat(pieces)
    if is_series(pieces[0]):
        pandas = sys.modules["pandas"]
        return pandas.concat(map(pandas.Series, pieces))
    return np.concatenate(pieces)


def _frame(columns: list[tuple[Any, Any]], shape: tuple[int, ...], what: str) -> Table:
    names = tuple(str(name) for name, _ in columns)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{what} has more than one column named {repeated!r}. Rename or drop one.")
    return Table(tuple(shape), names, [_from_arrow(column) for _, column in columns])


def _from_mapping(values: Mapping[Any, Any], what: str) -> Table:
    tables = {name: read_table(values[name], f"{what} column {name!r}") for name in values}
    shapes = {name: table.shape for name, table in tables.items()}
    if len({(table.rows, table.width) for table in tables.values()}) != 1 or any(
        table.width != 1 for table in tables.values()
    ):
        raise ValueError(f"{what} must hold 1-D columns of one length, not shapes {shapes}.")
    columns = [
        (name, table.column(0) if isinstance(table.source, np.ndarray) else table.source[0])
        for name, table in tables.items()
    ]
    return _frame(columns, (len(columns[0][1]), len(columns)), what)


def _from_array(values: Any, what: str) -> Table:
    if is_instance(values, "scipy.sparse", "sparray", "spmatrix"):
        size = int(np.prod(values.shape, dtype=object))
        check_array(size, f"The sparse {what}, made dense,", "Reduce its columns first.")
        values = values.toarray()
    try:
        array = _to_array(values)
    except ValueError as error:
        raise ValueError(f"The rows of {what} differ in length. Pass a rectangle.") from error
    if array.ndim == 0:
        raise TypeError(
            f"{what} must be an array, a list or a data frame, not {type(values).__name__}. "
            "Put a single value in a list."
        )
    if array.ndim > 2:
        raise ValueError(
            f"{what} has shape {array.shape}, but may have only rows and columns. Reshape it."
        )
    return Table(array.shape, None, array[:, None] if array.ndim == 1 else array)


def _from_arrow(column: Any) -> Any:
    """An Arrow column as an array, or as a pandas column if it has categories. Others pass."""
    arrow_type = getattr(getattr(column, "dtype", None), "pyarrow_dtype", None)
    if is_instance(arrow_type, "pyarrow", "DictionaryType"):
        column = sys.modules["pyarrow"].array(column)
    if not is_instance(column, "pyarrow", "Array", "ChunkedArray"):
        return column
    return column.to_pandas() if getattr(column.type, "ordered", False) else np.asarray(column)


def _to_array(values: Any) -> np.ndarray:
    if is_instance(values, "polars", "Series"):
        if str(values.dtype).endswith("Int128"):  # NumPy has no such type
            return np.array(values.to_list())
        return values.to_numpy()
    if is_series(values):
        return _from_pandas(sys.modules["pandas"].Series(values))
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), np.asarray(values, object))
    array = np.asarray(values)
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)  # NumPy would spell the numbers and NaN as text
    return array


def _from_pandas(series: Any) -> np.ndarray:
    if is_instance(series.dtype, "pandas", "PeriodDtype"):
        series = series.dt.to_timestamp()
    if is_instance(series.dtype, "pandas", "DatetimeTZDtype"):
        series = series.dt.tz_convert(None)
    return series.to_numpy()
