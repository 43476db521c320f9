"""Data and options into a multipart body of binary parts."""

import io
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

Pieces = list[bytes | memoryview]
COLUMN_LISTS = ("columns", "ignore_columns", "categorical_columns", "label_column", "include", "duplicate_columns")
DENSE_OPTIONS = ("standardize", "radius", "surface", "columns", "categorical_columns", "include")
MIN_VECTOR_WIDTH = 32
"""The service ranks fewer columns as a table."""
MAX_DENSE_BYTES = 1 << 30
"""A server's default limit on a body."""
KEY_NAME = re.compile(r"(?i:(^|[-_ .])(ids?|key|[ug]uid|pk)|^(index|idx|rowid))$|[a-z]I[dD]$")


@dataclass
class Body:
    pieces: Pieces
    content_type: str


def library_of(value: object) -> str:
    """Tells a frame's kind without importing its library."""
    libraries = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((name for name in libraries if name in ("pandas", "polars", "pyarrow", "scipy")), "")


def npy(array: Any) -> Pieces:
    """Without a copy, if the array is in C order."""
    array = np.ascontiguousarray(array, float if np.asarray(array).dtype.kind == "O" else None)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    return [header.getvalue(), array.reshape(-1).view(np.uint8).data]


def arrow_stream(table: Any) -> Pieces:
    import pyarrow as pa

    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return [memoryview(sink.getvalue()).cast("B")]


def arrow_table(frame: Any) -> Any:
    """A pandas frame without its index. Intervals, and columns that mix types, become text."""
    import pyarrow as pa

    def as_text(column: Any) -> Any:
        return column.astype(object).map(str).where(column.notna(), None)

    def convertible(column: Any) -> Any:
        values = getattr(column.dtype, "categories", column)
        if values.dtype.name.startswith("interval"):
            return as_text(column)
        if values.dtype == object:
            try:
                pa.array(values, from_pandas=True)
            except (pa.ArrowException, OverflowError):
                return as_text(column)
        return column

    names = [str(name) for name in frame.columns]
    # pyarrow takes only distinct names from pandas, but a table may repeat them.
    distinct = frame.set_axis(names if len(set(names)) == len(names) else [*map(str, range(len(names)))], axis=1)
    converted = {name: new for name, column in distinct.items() if (new := convertible(column)) is not column}
    table = pa.Table.from_pandas(distinct.assign(**converted), preserve_index=False)
    return table if table.column_names == names else table.rename_columns(names)


def records(frame: Any) -> list[dict[str, Any]]:
    """The rows of a pandas frame for JSON. `to_json` would round floats to 15 decimals, so those are taken apart."""
    rows: list[dict[str, Any]] = json.loads(frame.to_json(orient="records", date_format="iso", double_precision=15))
    for name, column in frame.items():
        if column.dtype.kind in "fO":
            for row, value in zip(rows, column, strict=True):
                if isinstance(value, float | np.floating) and np.isfinite(value):
                    row[str(name)] = float(value)
    return rows


def points(data: Any) -> Pieces:
    if isinstance(data, str | os.PathLike):
        return [Path(data).expanduser().read_bytes()]
    library = library_of(data)
    if library in ("pandas", "polars") and hasattr(data, "to_frame"):
        data = data.to_frame()
    if library == "polars":
        return [(data.collect() if hasattr(data, "collect") else data).write_ipc_stream(None).getbuffer()]
    if library == "pyarrow":
        return arrow_stream(data)
    if library == "pandas" and find_spec("pyarrow"):
        return arrow_stream(arrow_table(data))
    if library == "pandas":
        with np.printoptions(threshold=2**62, floatmode="unique"):
            return [data.to_csv(index=False).encode()]
    if library == "scipy":
        return npz(data)
    return npy(data)


def npz(matrix: Any) -> Pieces:
    from scipy.sparse import save_npz

    file = io.BytesIO()
    save_npz(file, matrix.tocsr(), compressed=False)
    return [file.getbuffer()]


def needs_every_coordinate(fields: Mapping[str, Any]) -> bool:
    """Whether sparse points are so narrow that they are a table, or an option applies only to dense ones."""
    return (
        fields["points"].shape[-1] < MIN_VECTOR_WIDTH
        or fields.get("scale") == "columns"
        or any(fields.get(name, False) is not False for name in DENSE_OPTIONS)
    )


def dense(matrix: Any) -> Any:
    """A sparse matrix as an array, in the narrowest type that holds its numbers."""
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    values = matrix.data
    with np.errstate(invalid="ignore", over="ignore"):
        kind = next((kind for kind in (np.uint8, np.float32) if np.array_equal(values.astype(kind), values)), float)
    if (size := matrix.shape[0] * matrix.shape[1] * np.dtype(kind).itemsize) > MAX_DENSE_BYTES:
        raise ValueError(
            f"the sparse matrix would take {size / 2**30:.1f} GiB as an array, and at most 1 GiB is sent; "
            f"it is sent as it is without scale='columns' and {', '.join(DENSE_OPTIONS)}"
        )
    return matrix.astype(kind).toarray()


def plain(value: Any) -> Any:
    """NumPy's and the frames' own types, for JSON."""
    if isinstance(value, np.ndarray | np.datetime64) and value.dtype.kind == "M":
        # `tolist` would turn times with nanosecond precision into integers.
        return np.where(np.isnat(value), np.array(None), np.datetime_as_string(value)).tolist()
    for method in ("to_pylist", "tolist", "to_list"):
        if hasattr(value, method):
            return getattr(value, method)()
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return list(value)
    # pandas' missing values, and else dates and the like.
    return None if type(value).__name__ in ("NAType", "NaTType") else str(value)


def is_nan(value: Any) -> bool:
    return isinstance(value, float | np.floating) and bool(np.isnan(value))


def reiterable(value: Any) -> Any:
    return list(value) if isinstance(value, Iterator) else value


def as_json(value: Any) -> Pieces:
    return [json.dumps(value, default=plain).encode()]


def names(values: Any) -> Pieces:
    listed = values if isinstance(values, list | tuple) else plain(values)
    if not isinstance(listed, list | tuple):
        raise TypeError(f"ids and labels must be collections, and {values!r} is not one")
    return as_json([None if is_nan(name) else name for name in listed])


def part(name: str, value: Any) -> Pieces:
    if name == "points" or isinstance(value, os.PathLike):
        return points(value)
    if library_of(value) == "scipy":
        return npz(value)
    if isinstance(value, str):
        return [value.encode()]
    if name in ("ids", "labels"):
        return names(value)
    if name == "metadata" and library_of(value) == "pandas":
        return as_json(records(value))
    if name == "metadata":
        return as_json(value.to_dicts() if library_of(value) == "polars" else plain(value))
    if name in COLUMN_LISTS and isinstance(value, Iterable):
        return [",".join(map(str, value)).encode()]
    return npy(value) if isinstance(value, np.ndarray) else as_json(value)


def multipart(fields: Mapping[str, Any]) -> Body:
    """Fields that are None are left out. Labels or ids that are a string name a column."""
    fields = {name: value for name, value in fields.items() if value is not None}
    for name, column in (("labels", "label_column"), ("ids", "id_column")):
        if isinstance(fields.get(name), str):
            fields[column] = fields.pop(name)
    if isinstance(fields.get("neighbors"), Mapping):
        fields |= fields.pop("neighbors")
    if library_of(fields.get("points")) == "scipy" and needs_every_coordinate(fields):
        fields["points"] = dense(fields["points"])
    boundary = uuid.uuid4().hex
    pieces: Pieces = []
    for name, value in fields.items():
        head = f'--{boundary}\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n'
        pieces += [head.encode(), *part(name, value), b"\r\n"]
    return Body([*pieces, f"--{boundary}--\r\n".encode()], f"multipart/form-data; boundary={boundary}")


def is_key(name: str, column: Any) -> bool:
    """Whether the service would take it for the ids, as it does `customer_id` and `PassengerId`."""
    return (
        bool(KEY_NAME.search(name))
        and column.dtype.kind in "iuO"
        and np.ndim(column.iloc[:1].tolist()) == 1
        and column.is_unique
    )


def index_as_ids(data: Any, options: Mapping[str, Any], only_if_meant: bool = False) -> dict[str, Any]:
    """A pandas index as `ids`, where it can be those. An unnamed one of numbers may be left over from a filter."""
    if library_of(data) != "pandas" or options.get("ids") is not None or "id_column" in options:
        return {}
    index, columns = data.index, getattr(data, "columns", [])
    is_text = index.inferred_type == "string"
    is_meant = is_text or index.name is not None
    is_useful = is_meant or not only_if_meant and not np.array_equal(index, np.arange(len(index)))
    has_own = any(
        str(name).lower() == "id" or not is_meant and is_key(str(name), data.iloc[:, at])
        for at, name in enumerate(columns)
    )
    can_be = (is_text or index.inferred_type == "integer") and index.is_unique and not index.hasnans
    return {"ids": index} if can_be and is_useful and not has_own else {}
