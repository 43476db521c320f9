"""A stored dataset."""

import io
import uuid
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from ._body import Body, as_json, index_as_ids, multipart
from ._files import SNAPSHOT_MEDIA_TYPE, TABLE_MEDIA_TYPES, FilePath, media_type_of, write_atomically
from ._options import Id, Where
from ._result import Result, by_row
from ._similar import SimilarResult, similar_request
from ._transport import Transport, warn


class Dataset:
    """Get one from `Client.put` or `Client.dataset`. Options are the service's."""

    def __init__(self, name: str, transport: Transport, owner: object) -> None:
        # The owner may be what keeps the server running.
        self.name, self._transport, self._owner = name, transport, owner
        self._path = f"/v1/datasets/{quote(name, safe='')}"

    def __repr__(self) -> str:
        return f"<Dataset {self.name!r} at {self._transport.url}>"

    def describe(self) -> dict[str, Any]:
        return self._transport.call("GET", self._path)

    def medians(
        self,
        *,
        where: Where | None = None,
        group_by: str | None = None,
        clusters: bool | int | None = None,
        min_cluster_size: int | None = None,
        propagate: bool | None = None,
        label_next: int | None = None,
        max_age: float | None = None,
        **options: Any,
    ) -> Result:
        """The most typical point of each class, group or cluster, among the rows that match `where`.

        With `propagate`, unlabelled points count in the class that is suggested for them. `label_next` lists that many
        points whose labels would help most.

        With `max_age`, a model that lacks the changes of up to that many seconds may answer, instead of a refit.
        """
        query = {**options, "where": where, "group_by": group_by, "max_age": max_age}
        query |= {"propagate": propagate, "label_next": label_next}
        query |= {"clusters": clusters, "min_cluster_size": min_cluster_size}
        return Result(self._transport.call("GET", f"{self._path}/medians", query=query))

    def rank(
        self,
        *,
        where: Where | None = None,
        group_by: str | None = None,
        clusters: bool | int | None = None,
        min_cluster_size: int | None = None,
        explain: bool | None = None,
        propagate: bool | None = None,
        label_next: int | None = None,
        max_age: float | None = None,
        **options: Any,
    ) -> Result:
        """Ranks the stored points that match `where`. `propagate`, `label_next` and `max_age` are as in `medians`."""
        options |= {"where": where, "group_by": group_by, "explain": explain, "max_age": max_age}
        options |= {"propagate": propagate, "label_next": label_next}
        options |= {"clusters": clusters, "min_cluster_size": min_cluster_size}
        answer = by_row(lambda own: self._transport.call("POST", f"{self._path}/rank", multipart(own)), options)
        return Result(answer, again=partial(self.rank, **options))

    def review(self, count: int = 10, **options: Any) -> Result:
        """The unjudged points that are likeliest to be outliers, the likeliest first."""
        answer = self._transport.call("POST", f"{self._path}/rank", multipart({**options, "review": count, "top": 0}))
        return Result(answer)

    def label_next(self, count: int = 10, **options: Any) -> list[Id]:
        """The ids of the unlabelled points whose labels would help most, the most useful first. See `relabel`."""
        fields = {**options, "label_next": count, "top": 0}
        return Result(self._transport.call("POST", f"{self._path}/rank", multipart(fields))).label_next

    def judge(self, outliers: Iterable[Id] = (), inliers: Iterable[Id] = (), forget: Iterable[Id] = ()) -> int:
        """Stores verdicts, or takes them back, and returns how many changed. Later rankings and scores use them."""
        lists = {"outliers": outliers, "inliers": inliers, "forget": forget}
        fields = {name: [ids] if isinstance(ids, str) else list(ids) for name, ids in lists.items()}
        return self._change("feedback", fields)["judged"]

    def feedback(self) -> dict[str, list[Id]]:
        """The ids of the judged `outliers` and `inliers`."""
        return self._transport.call("GET", f"{self._path}/feedback")

    def score(
        self,
        data: Any,
        labels: Any = None,
        *,
        false_alarm_rate: float | None = None,
        explain: bool | None = None,
        nearest: int | None = None,
        where: Where | None = None,
        clusters: bool | int | None = None,
        min_cluster_size: int | None = None,
        propagate: bool | None = None,
        **options: Any,
    ) -> Result:
        """The depth of new points, each within its label's class or else the one that fits best.

        `where` filters the `nearest` stored points, and does not change the scores. `propagate` gives each point a
        `suggested_label` and a `confidence`, for which a few stored labels are enough.
        """
        options |= {"false_alarm_rate": false_alarm_rate, "explain": explain}
        options |= {"clusters": clusters, "min_cluster_size": min_cluster_size}
        options |= {"nearest": nearest, "where": where, "propagate": propagate}
        fields = {"points": data, "labels": labels, "order": "input", **options, **index_as_ids(data, options)}
        return Result(self._transport.call("POST", f"{self._path}/score", multipart(fields)), data)

    def similar(
        self,
        positive: Any = None,
        negative: Any = None,
        *,
        queries: Any = None,
        top: int | None = None,
        offset: int | None = None,
        where: Where | None = None,
        exclude: Id | Iterable[Id] | None = None,
        diversity: float | None = None,
        teleport_probability: float | None = None,
    ) -> Result:
        """The stored points that are most like the `positive` seeds and unlike the `negative` ones, best first.

        A seed is an id, a vector, a record (a dict or a pandas row), or `{"id" or "point": ..., "weight": ...}`.
        Give one, a list of them, a 2-D array or a table. A 1-D array of integers is a vector if its length is the
        dataset's number of dimensions, and otherwise ids; a list of integers is always ids.

        `queries` runs a batch in place of `positive`. Each item is a query's positive seeds, or a dict of `positive`
        and any other arguments, for which those of this call are the defaults. The answer then has `results` in place
        of `points`. A query that fails has an `error` there, and raises a warning.
        """
        fields = {"positive": positive, "negative": negative, "queries": queries, "where": where, "exclude": exclude}
        fields |= {"top": top, "offset": offset, "diversity": diversity, "teleport_probability": teleport_probability}
        request = similar_request(fields, cache(lambda: self.describe()["graph"]["dimensions"]))
        answer = self._transport.call("POST", f"{self._path}/similar", Body(as_json(request), "application/json"))
        for index, result in enumerate(answer.get("results", [])):
            for problem in [result["error"]] if "error" in result else result["warnings"]:
                warn(problem["code"], f"query {index}: {problem['message']}")
        return SimilarResult(answer)

    def compare(self, data: Any, labels: Any = None, **options: Any) -> dict[str, Any]:
        """How a batch differs from the stored rows: its `drift`, `duplicates`, `novel` rows and `labels`."""
        fields = {"points": data, "labels": labels, **options, **index_as_ids(data, options)}
        return self._transport.call("POST", f"{self._path}/compare", multipart(fields))

    def points(
        self, where: Where | None = None, page_size: int = 1000, *, vectors: bool = False
    ) -> Iterator[dict[str, Any]]:
        """Each point's id, label and metadata, in the order of the ids.

        `vectors` adds its `vector`, in the units of distances, and its `features` as they were sent if those have
        names or are transformed.
        """
        query: dict[str, Any] = {"where": where, "limit": page_size, "vectors": vectors or None}
        while True:
            page = self._transport.call("GET", f"{self._path}/points", query=query)
            yield from page["points"]
            if page["next"] is None:
                return
            query["cursor"] = page["next"]

    def point(self, id: str | int, *, max_age: float | None = None) -> dict[str, Any]:
        """One point, with its depth and its neighbours. `max_age` is as in `medians`."""
        path = f"{self._path}/points/{quote(str(id), safe='')}"
        return self._transport.call("GET", path, query={"max_age": max_age})

    def export(self, path: FilePath, *, where: Where | None = None, escape_formulas: bool | None = None) -> None:
        """Saves the points that match `where` as a table, with their ids, labels, features and metadata.

        The extension gives the format: .csv, .parquet, .arrow, .feather, .arrows or .xlsx. In CSV, text that a
        spreadsheet would run as a formula gets a leading apostrophe, unless `escape_formulas` is False.
        """
        query = {"vectors": True, "where": where, "escape_formulas": escape_formulas}
        self._save(path, "points", media_type_of(path, TABLE_MEDIA_TYPES), query)

    def snapshot(self, path: FilePath) -> None:
        """Saves the dataset with every acknowledged change, as a file for `Client.restore`.

        The path never holds a partial file. If the download fails, an earlier file there is kept.
        """
        self._save(path, "snapshot", SNAPSHOT_MEDIA_TYPE)

    def add(self, data: Any, labels: Any = None, **options: Any) -> dict[str, Any]:
        """A point whose id is there already is replaced. A pandas index is the ids if it has a name or holds text."""
        ids = index_as_ids(data, options, only_if_meant=True)
        return self._change("points", {"points": data, "labels": labels, **options, **ids})

    def relabel(self, ids: Any, labels: Any) -> dict[str, Any]:
        return self._change("points", {"ids": ids, "labels": labels})

    def remove(self, ids: Any = None, *, where: Where | None = None) -> dict[str, Any]:
        """Deletes the points that have these ids, or those that match `where`."""
        return self._change("points/delete", {"ids": [ids] if np.isscalar(ids) else ids, "where": where})

    def graph(self, k: int | None = None, include_self: bool = False) -> tuple[Any, list[Id]]:
        """The distances to each point's `k` nearest others as SciPy's CSR matrix, and the id of each of its rows."""
        from scipy.sparse import load_npz

        query = {"k": k, "include_self": include_self}
        answer = self._transport.call("GET", f"{self._path}/graph", query=query, file_type="application/octet-stream")
        content = answer["content"]
        return load_npz(io.BytesIO(content)), np.load(io.BytesIO(content))["ids"].tolist()

    def delete(self) -> None:
        """Deletes the whole dataset."""
        self._transport.call("DELETE", self._path)

    def _change(self, route: str, fields: dict[str, Any]) -> dict[str, Any]:
        headers = {"Idempotency-Key": uuid.uuid4().hex}
        return self._transport.call("POST", f"{self._path}/{route}", multipart(fields), headers=headers)

    def _save(self, path: FilePath, route: str, media_type: str, query: dict[str, Any] | None = None) -> None:
        with closing(self._transport.download(f"{self._path}/{route}", media_type, query)) as chunks:
            write_atomically(path, chunks)

    def _restore(self, path: FilePath) -> None:
        body = Body([Path(path).expanduser().read_bytes()], SNAPSHOT_MEDIA_TYPE)
        self._transport.call("PUT", f"{self._path}/snapshot", body)

    def _put(self, data: Any, labels: Any, options: dict[str, Any]) -> None:
        if data is None and not options.keys() & {"points", "neighbors", "indices", "distances"}:
            data = []
        fields = {"points": data, "labels": labels, **options, **index_as_ids(data, options)}
        self._transport.call("PUT", self._path, multipart(fields))
