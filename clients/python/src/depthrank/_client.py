"""The way to a server."""

import os
from functools import partial
from typing import Any, Self

from ._body import index_as_ids, multipart, reiterable
from ._dataset import Dataset
from ._options import Columns, Feedback
from ._program import Program
from ._result import Result, by_row
from ._transport import Transport


class Client:
    """Without a `url`, it starts the `depthrank` program on loopback, and ends it on exit.

    That program keeps datasets in the folder `store`, or else only until it ends. `progress` forces the
    progress bar on or off. A busy server is asked again for `patience` seconds.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        store: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        patience: float = 300,
    ) -> None:
        self._program = None
        if url is None:
            self._program = Program(store)
            url, api_key = self._program.url, self._program.api_key
        self._transport = Transport(url, api_key, progress, patience)
        self.url = self._transport.url

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.pool.clear()
        if self._program:
            self._program.stop()

    def rank(
        self,
        data: Any = None,
        labels: Any = None,
        *,
        explain: bool | None = None,
        include: Columns | None = None,
        clusters: bool | int | None = None,
        min_cluster_size: int | None = None,
        feedback: Feedback | None = None,
        review: int | None = None,
        **options: Any,
    ) -> Result:
        """Ranks an array, a sparse matrix, a pandas, Polars or Arrow table, or a file at a path.

        `labels` has one for each row, or is a column's name. The options are those of `/v1/rank`.
        """
        if feedback is not None:
            options["feedback"] = {verdict: reiterable(ids) for verdict, ids in feedback.items()}
        options |= {"explain": explain, "include": include, "review": review}
        options |= {"clusters": clusters, "min_cluster_size": min_cluster_size}
        # A result may ask again, and an iterator gives its values only once.
        labels, options = reiterable(labels), {name: reiterable(value) for name, value in options.items()}
        fields = {"points": data, "labels": labels, **options, **index_as_ids(data, options)}
        answer = by_row(lambda own: self._transport.call("POST", "/v1/rank", multipart(own)), fields)
        return Result(answer, data, partial(self.rank, data, labels, **options))

    def put(self, name: str, data: Any = None, labels: Any = None, **options: Any) -> Dataset:
        """Stores a dataset, in place of any with that name. Without data, it starts empty."""
        dataset = self.dataset(name)
        dataset._put(data, labels, options)
        return dataset

    def dataset(self, name: str) -> Dataset:
        return Dataset(name, self._transport, self)

    def datasets(self) -> list[str]:
        return [dataset["name"] for dataset in self._transport.call("GET", "/v1/datasets")["datasets"]]
