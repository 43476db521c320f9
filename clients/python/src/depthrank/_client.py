"""The way to a server."""

from functools import partial
from typing import Any, Self

from ._body import index_as_ids, multipart, reiterable
from ._dataset import Dataset
from ._files import SCAN_MEDIA_TYPES, TABLE_MEDIA_TYPES, FilePath, media_type_of, write_atomically
from ._options import Columns, Feedback
from ._program import Program
from ._result import Result, by_row
from ._transport import Transport


class Client:
    """Without a `url`, it starts the `depthrank` program on loopback, and ends it on exit.

    That program keeps datasets in the folder `store`, or else only until it ends. `progress` forces the
    progress bar on or off. A busy server is asked again for `patience` seconds.

    On the server at a `url`, work that takes over a second becomes a background job, so that no proxy's timeout
    can end it. `jobs=False` keeps every request on its own connection.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        store: FilePath | None = None,
        progress: bool | None = None,
        patience: float = 300,
        jobs: bool = True,
    ) -> None:
        self._program = None
        if url is None:
            self._program = Program(store)
            url, api_key = self._program.url, self._program.api_key
        self._transport = Transport(url, api_key, progress, patience, jobs and self._program is None)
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
        propagate: bool | None = None,
        label_next: int | None = None,
        surface: bool | None = None,
        drop_outliers: bool = False,
        **options: Any,
    ) -> Result:
        """Ranks an array, a sparse matrix, a pandas, Polars or Arrow table, or a file at a path.

        `labels` has one for each row, or is a column's name. The options are those of `/v1/rank`.
        With `drop_outliers`, the result's rows are those that are not flagged.

        `propagate` suggests a label for each row whose own is None or NaN, and ranks the row in that class.
        `label_next` lists that many rows whose labels would help most, and needs no labels.
        """
        if feedback is not None:
            options["feedback"] = {verdict: reiterable(ids) for verdict, ids in feedback.items()}
        options |= {"explain": explain, "include": include, "review": review, "surface": surface}
        options |= {"clusters": clusters, "min_cluster_size": min_cluster_size}
        options |= {"propagate": propagate, "label_next": label_next}
        # A result may ask again, and an iterator gives its values only once.
        labels, options = reiterable(labels), {name: reiterable(value) for name, value in options.items()}
        fields = {"points": data, "labels": labels, **options, **index_as_ids(data, options)}
        answer = by_row(lambda own: self._transport.call("POST", "/v1/rank", multipart(own)), fields)
        again = partial(self.rank, data, labels, drop_outliers=drop_outliers, **options)
        return Result(answer, data, again, drop_outliers)

    def rank_to_file(self, data: Any, output: FilePath, labels: Any = None, **options: Any) -> None:
        """Writes a row for each input row to `output`, in the format of its extension.

        A scan comes back as .las, .laz or .ply, and any input as a table. The options are those of `/v1/rank`.
        """
        media_type = media_type_of(output, SCAN_MEDIA_TYPES | TABLE_MEDIA_TYPES)
        fields = {"points": data, "labels": labels, "order": "input", **options, **index_as_ids(data, options)}
        answer = self._transport.call("POST", "/v1/rank", multipart(fields), file_type=media_type)
        write_atomically(output, [answer["content"]])

    def put(self, name: str, data: Any = None, labels: Any = None, **options: Any) -> Dataset:
        """Stores a dataset, in place of any with that name. Without data, it starts empty."""
        dataset = self.dataset(name)
        dataset._put(data, labels, options)
        return dataset

    def restore(self, name: str, path: FilePath) -> Dataset:
        """Stores a file from `Dataset.snapshot`, in place of any dataset with that name. A damaged file is refused."""
        dataset = self.dataset(name)
        dataset._restore(path)
        return dataset

    def dataset(self, name: str) -> Dataset:
        return Dataset(name, self._transport, self)

    def datasets(self) -> list[str]:
        return [dataset["name"] for dataset in self._transport.call("GET", "/v1/datasets")["datasets"]]
