"""Builds queries for similar points from ids, arrays and tables, and presents their results."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._body import is_nan, library_of, plain
from ._result import Result

SEED_FIELDS = {"id", "point", "weight"}
POINT_FIELDS = ("id", "label", "rank", "score", "distance")


class SimilarResult(Result):
    """As a table, it has a row for each similar point: its stored columns, and then the results."""

    def _columns(self) -> dict[str, list[Any]]:
        if "results" in self:
            pages = [result.get("points", []) for result in self["results"]]
            points = [{"query": index, **point} for index, page in enumerate(pages) for point in page]
            fields: Iterable[str] = ("query", *POINT_FIELDS)
        else:
            points, fields = self["points"], POINT_FIELDS
        stored_names = dict.fromkeys(name for point in points for name in point.get("metadata", {}))
        columns = {name: [point["metadata"].get(name) for point in points] for name in stored_names}
        for field in fields:
            name = field
            while name in columns:
                name = f"depthrank_{name}"
            columns[name] = [point[field] for point in points]
        return columns


def similar_request(fields: Mapping[str, Any], dimensions: Callable[[], int | None]) -> dict[str, Any]:
    """Converts a request, or one query of a batch, to the API's form. `dimensions` fetches the dataset's."""
    request = {name: value for name, value in fields.items() if value is not None}
    for name in request.keys() & {"positive", "negative"}:
        request[name] = seed_list(request[name], dimensions)
    if "exclude" in request and is_scalar(request["exclude"]):
        request["exclude"] = [request["exclude"]]
    if "queries" in request:
        request["queries"] = [
            similar_request(query if is_query(query) else {"positive": query}, dimensions)
            for query in query_list(request["queries"])
        ]
    return request


def is_query(value: Any) -> bool:
    return isinstance(value, Mapping) and "positive" in value


def query_list(queries: Any) -> list[Any]:
    if is_scalar(queries) or isinstance(queries, Mapping):
        raise TypeError(f"`queries` must be a collection of queries, and {queries!r} is not one")
    # Each row of a matrix or a table is one point, even if it holds integers.
    return [seed_object(row) for row in items_of(queries)] if is_table(queries) else items_of(queries)


def seed_list(seeds: Any, dimensions: Callable[[], int | None]) -> list[Any]:
    if is_scalar(seeds) or is_record(seeds):
        return [seed_object(seeds)]
    items = items_of(seeds)
    if items and all(isinstance(item, Real) for item in items):
        has_floats = not all(isinstance(item, Integral) for item in items)
        # An array of integers may hold ids or pixels. A list of integers, or a pandas index, always holds ids.
        is_array = isinstance(seeds, np.ndarray) or hasattr(seeds, "iloc")
        if has_floats or is_array and len(items) == dimensions():
            return [seed_object(items)]
    return [seed_object(item) for item in items]


def seed_object(seed: Any) -> Any:
    """An id stays as it is, and a vector or a record becomes `{"point": ...}`."""
    if is_scalar(seed):
        return seed
    if isinstance(seed, Mapping) and seed.keys() <= SEED_FIELDS and seed.keys() & {"id", "point"}:
        return {name: point_value(value) if name == "point" else value for name, value in seed.items()}
    return {"point": point_value(seed)}


def point_value(point: Any) -> Any:
    """A vector or a record for JSON, in which a missing value is null and not NaN."""
    if library_of(point) == "scipy":
        (point,) = items_of(point.reshape(1, -1))
    if is_record(point):
        return {str(column): None if is_nan(cell) else cell for column, cell in point.items()}
    return point if is_scalar(point) else [None if is_nan(number) else number for number in items_of(point)]


def items_of(collection: Any) -> list[Any]:
    """The items of a collection, or the rows of a matrix or a table."""
    library = library_of(collection)
    if library == "scipy":
        rows = collection.tocsr(copy=True)
        rows.sum_duplicates()
        spans = map(slice, rows.indptr[:-1], rows.indptr[1:])
        return [{"indices": rows.indices[span], "values": rows.data[span].astype(float)} for span in spans]
    if library == "pandas" and is_table(collection):
        return collection.to_dict("records")
    if library == "polars" and is_table(collection):
        return collection.to_dicts()
    return plain(collection)


def is_scalar(value: Any) -> bool:
    if hasattr(value, "shape"):
        return len(value.shape) == 0
    return isinstance(value, str | bytes) or not isinstance(value, Iterable)


def is_table(value: Any) -> bool:
    return len(getattr(value, "shape", ())) == 2


def is_record(value: Any) -> bool:
    """A pandas series is a row if it is indexed by column names, and otherwise a column of ids or a vector."""
    is_series = library_of(value) == "pandas" and hasattr(value, "iloc") and not is_table(value)
    return isinstance(value, Mapping) or is_series and value.index.inferred_type == "string"
