"""Ranks a Dask frame over several replicas, with no process holding all of it.

Classes that fit a replica are packed into groups, and each group is ranked whole. A larger class, or a frame
without labels, is stood for by a sample that every replica stores, and each partition is scored against that.
"""

import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask import dataframe as dd
from dask.base import compute
from dask.delayed import delayed
from numpy.typing import NDArray

from ._body import Body, points
from ._client import Client
from ._replicas import Replicas
from ._result import Result

Array = NDArray[Any]
MEASURES = {"depth": "float64", "outlyingness": "float64", "outlier": "boolean"}
"""The results' columns, and their types."""
FOR_SCORING = ("weighting", "contamination", "explain")
UNLABELLED = 0
HEAD_ROWS = 10_000
"""Enough to tell a category of many levels from free text."""
GROUP_BYTES = 64 << 20
"""Of features in one request, by default."""


@dataclass
class Job:
    replicas: Replicas
    features: list[Hashable]
    label_column: Hashable | None
    options: dict[str, Any]
    max_rows: int = 0
    dropped: list[Hashable] = field(default_factory=list)
    labels: list[Any] = field(default_factory=lambda: [UNLABELLED])
    group_of: dict[int, int] = field(default_factory=dict)
    """By class, for those that are ranked whole."""
    sampled: dict[int, tuple[str, float]] = field(default_factory=dict)
    """By class, for the rest: its dataset's name, and the share of its rows in that."""

    @property
    def measures(self) -> dict[str, str]:
        return MEASURES | ({"reason": "string"} if self.options.get("explain") else {})

    def with_measures(self, rest: pd.DataFrame, found: Array) -> pd.DataFrame:
        return rest.assign(**dict(zip(self.measures, found.T, strict=True))).astype(self.measures)

    def measures_in(self, result: Result) -> Array:
        return np.array([result["rows"].get(name, [None] * len(result.depth)) for name in self.measures], object).T

    def classes(self, part: pd.DataFrame) -> Array:
        """-1 for a row without a label."""
        if self.label_column is None:
            return np.zeros(len(part), int)
        return pd.Index(self.labels).get_indexer(part[self.label_column])

    def table(self, part: pd.DataFrame) -> pd.DataFrame:
        """The features alone, as they are sent."""
        return part[self.features].reset_index(drop=True).rename(columns=sent_name)

    def measured(self, part: pd.DataFrame) -> list[Hashable]:
        """The features that the result leaves out: all but text and times, which tell rows apart to a reader."""
        return [column for column in self.features if not is_text_or_time(part[column])]

    def with_company(self, table: pd.DataFrame, classes: Array) -> tuple[pd.DataFrame, Array | None]:
        """A lone class is ranked with a term that classes among others lack, so it gets a second of one point."""
        if len(self.labels) == 1:
            return table, None
        return pd.concat([table, table[:1]], ignore_index=True), np.append(classes, len(self.labels))


def is_text_or_time(column: "pd.Series[Any]") -> bool:
    if isinstance(column.dtype, pd.StringDtype):
        # `from_pandas` turns a column of arrays into strings, which the service reads as vectors.
        return not column.dropna().head(1).str.fullmatch(r"\[[-+\d.,e\s]+\]").any()
    return isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM"


def is_uniform(options: dict[str, Any]) -> bool:
    default = "uniform" if options.get("k") or options.get("radius") else "density"
    return (options.get("weighting") or default) == "uniform"


def sent_name(column: Hashable) -> str:
    """Options list their columns between commas."""
    return str(column).replace(",", ";")


def rank(
    frame: Any,
    urls: str | Sequence[str],
    label_column: Hashable | None = None,
    *,
    columns: Sequence[Hashable] | None = None,
    max_rows: int | None = None,
    api_key: str | None = None,
    **options: Any,
) -> Any:
    """The frame's rows, in their order and on their index, with `depth`, `outlyingness` and `outlier` for the numbers.

    The work is done before it returns, and the result is persisted. `columns` names the features; by default the
    service picks them from the first rows. `max_rows` is the most that a replica gets at once, and the size of a
    sample. The options are those of a stored dataset, such as `metric` and `missing`.
    """
    if is_uniform(options) and label_column is not None:
        raise ValueError("uniform weighting walks over all classes at once, which no replica holds; leave out `k`")
    replicas = Replicas([urls] if isinstance(urls, str) else list(urls), api_key)
    # Optimising may fuse partitions, so the parts and their divisions must both come from the optimised frame.
    frame = frame.optimize()
    parts = frame.to_delayed(optimize_graph=False)
    heads = (delayed(lambda part: part.head(HEAD_ROWS).copy())(part).compute() for part in parts)
    head = next((head for head in heads if len(head)), None)
    if head is None:
        raise ValueError("the frame has no rows")
    categorical = options.get("categorical_columns") or []
    categorical = categorical.split(",") if isinstance(categorical, str) else [sent_name(name) for name in categorical]
    features = choose_features(head, label_column, categorical, replicas) if columns is None else list(columns)
    # Naming the features keeps the service from guessing roles anew in each piece.
    options |= {"columns": [sent_name(column) for column in features], "categorical_columns": categorical or None}
    job = Job(replicas, features, label_column, options)
    row_bytes = sum(map(len, points(job.table(head)))) // len(head) + 1
    job.max_rows = max_rows or max(GROUP_BYTES // row_bytes, 1000)
    job.dropped = job.measured(head)
    plan(job, frame)
    try:
        shared = delayed(job, traverse=False)
        samples = [delayed(draw)(shared, part, at) for at, part in enumerate(parts)]
        compute(*(delayed(store)(shared, own, [sample[own] for sample in samples]) for own in job.sampled))

        splits = [delayed(split, nout=2)(shared, part, at) for at, part in enumerate(parts)]
        groups = sorted(set(job.group_of.values()))
        ranked = [delayed(rank_group)(shared, group, [pieces[group] for _, pieces in splits]) for group in groups]
        joined = [delayed(join)(shared, rest, [group[at] for group in ranked]) for at, (rest, _) in enumerate(splits)]
        with_no_rows = job.with_measures(head.drop(columns=job.dropped).iloc[:0], np.empty((0, len(job.measures))))
        result = dd.from_delayed(joined, with_no_rows, frame.divisions, verify_meta=False).persist()
        # Waits for every partition, and raises what went wrong.
        result.map_partitions(len).compute()
        return result
    finally:
        for name, _ in job.sampled.values():
            replicas.forget(name)


def choose_features(
    head: pd.DataFrame, label_column: Hashable | None, categorical: list[str], replicas: Replicas
) -> list[Hashable]:
    query = {
        "label_column": None if label_column is None else sent_name(label_column),
        "categorical_columns": ",".join(categorical) or None,
    }
    body = Body(points(head.rename(columns=sent_name)), "application/octet-stream")
    found = replicas.any(0, lambda client: client._transport.call("POST", "/v1/preview", body, query))["columns"]
    features = [column for column, own in zip(head, found, strict=True) if own["role"] == "feature"]
    if not features:
        raise ValueError("the features cannot be told from the other columns; name them in `columns`")
    return features


def plan(job: Job, frame: Any) -> None:
    if job.label_column is None:
        sizes = [len(frame)]
    else:
        counts = frame[job.label_column].value_counts().compute()
        job.labels, sizes = counts.index[counts > 0].tolist(), counts[counts > 0].tolist()
    # Enough groups to keep every replica at work.
    capacity, group, filled = min(job.max_rows, -(-sum(sizes) // len(job.replicas.urls))), -1, np.inf
    for own in sorted(range(len(sizes)), key=lambda own: -sizes[own]):
        if sizes[own] > job.max_rows:
            job.sampled[own] = f"dask-{uuid.uuid4().hex}", job.max_rows / sizes[own]
            continue
        if filled + sizes[own] > capacity:
            group, filled = group + 1, 0
        job.group_of[own], filled = group, filled + sizes[own]


def draw(job: Job, part: pd.DataFrame, at: int) -> dict[int, pd.DataFrame]:
    classes, chance = job.classes(part), np.random.default_rng(at).random(len(part))
    return {own: job.table(part[(classes == own) & (chance < share)]) for own, (_, share) in job.sampled.items()}


def store(job: Job, own: int, pieces: list[pd.DataFrame]) -> None:
    sample = pd.concat([piece for piece in pieces if len(piece)], ignore_index=True)
    table, labels = job.with_company(sample, np.full(len(sample), own))
    options = {name: value for name, value in job.options.items() if name not in FOR_SCORING}
    job.replicas.all(lambda client: client.put(job.sampled[own][0], table, labels, **options))


def score(job: Job, own: int, table: pd.DataFrame, client: Client) -> Array:
    labels = np.full(len(table), own) if len(job.labels) > 1 else None
    options = {name: job.options.get(name) for name in ("missing", *FOR_SCORING)}
    # The results are taken from `rows`, so no point need be listed a second time.
    options["min_outlyingness"] = None if is_uniform(job.options) else 1e308
    return job.measures_in(client.dataset(job.sampled[own][0]).score(table, labels, **options))


Piece = tuple[Array, Array, pd.DataFrame]
"""Some rows of a partition: their places, their classes and their features."""


def split(job: Job, part: pd.DataFrame, at: int) -> tuple[pd.DataFrame, dict[int, Piece]]:
    """The partition without its features, with the sampled classes scored; and each group's rows."""
    classes, found = job.classes(part), np.full((len(part), len(job.measures)), None)
    for own in job.sampled:
        rows, step = np.flatnonzero(classes == own), max(job.max_rows // 4, 1)
        for batch in (rows[first : first + step] for first in range(0, len(rows), step)):
            found[batch] = job.replicas.any(at + own, partial(score, job, own, job.table(part.iloc[batch])))
    groups = np.array([job.group_of.get(own, -1) for own in range(len(job.labels))] + [-1])[classes]
    places = {group: np.flatnonzero(groups == group) for group in set(job.group_of.values())}
    pieces = {group: (rows, classes[rows], job.table(part.iloc[rows])) for group, rows in places.items()}
    return job.with_measures(part.drop(columns=job.dropped), found), pieces


def rank_group(job: Job, group: int, pieces: list[Piece]) -> list[tuple[Array, Array]]:
    """For each partition, the places of the group's rows and their measures."""
    filled = [piece for piece in pieces if len(piece[0])]
    table = pd.concat([piece[2] for piece in filled], ignore_index=True)
    sent = job.with_company(table, np.concatenate([piece[1] for piece in filled]))
    found = job.measures_in(job.replicas.any(group, lambda client: client.rank(*sent, **job.options)))
    ends = np.cumsum([len(piece[0]) for piece in pieces])
    return [(piece[0], own) for piece, own in zip(pieces, np.split(found, ends), strict=False)]


def join(job: Job, rest: pd.DataFrame, ranked: list[tuple[Array, Array]]) -> pd.DataFrame:
    found = rest[list(job.measures)].to_numpy(object, na_value=None, copy=True)
    for rows, own in ranked:
        found[rows] = own
    return job.with_measures(rest, found)
