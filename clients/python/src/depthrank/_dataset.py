"""A stored dataset."""

import uuid
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any
from urllib.parse import quote

import numpy as np

from ._body import index_as_ids, multipart
from ._result import Result, by_row
from ._transport import Transport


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

    def medians(self, **options: Any) -> Result:
        return Result(self._transport.call("GET", f"{self._path}/medians", query=options))

    def rank(self, **options: Any) -> Result:
        answer = by_row(lambda own: self._transport.call("POST", f"{self._path}/rank", multipart(own)), options)
        return Result(answer, again=partial(self.rank, **options))

    def score(self, data: Any, labels: Any = None, **options: Any) -> Result:
        """The depth of new points, each within its label's class or else the one that fits best."""
        fields = {"points": data, "labels": labels, "order": "input", **options, **index_as_ids(data, options)}
        return Result(self._transport.call("POST", f"{self._path}/score", multipart(fields)), data)

    def compare(self, data: Any, labels: Any = None, **options: Any) -> dict[str, Any]:
        """How a batch differs from the stored rows: its `drift`, `duplicates`, `novel` rows and `labels`."""
        fields = {"points": data, "labels": labels, **options, **index_as_ids(data, options)}
        return self._transport.call("POST", f"{self._path}/compare", multipart(fields))

    def points(self, where: Mapping[str, Any] | None = None, page_size: int = 1000) -> Iterator[dict[str, Any]]:
        """Each point's id, label and metadata, in the order of the ids."""
        query: dict[str, Any] = {"where": where, "limit": page_size}
        while True:
            page = self._transport.call("GET", f"{self._path}/points", query=query)
            yield from page["points"]
            if page["next"] is None:
                return
            query["cursor"] = page["next"]

    def point(self, id: str | int) -> dict[str, Any]:
        """One point, with its depth and its neighbours."""
        return self._transport.call("GET", f"{self._path}/points/{quote(str(id), safe='')}")

    def add(self, data: Any, labels: Any = None, **options: Any) -> dict[str, Any]:
        """A point whose id is there already is replaced. A pandas index is the ids if it has a name or holds text."""
        ids = index_as_ids(data, options, only_if_meant=True)
        return self._change("points", {"points": data, "labels": labels, **options, **ids})

    def relabel(self, ids: Any, labels: Any) -> dict[str, Any]:
        return self._change("points", {"ids": ids, "labels": labels})

    def remove(self, ids: Any) -> dict[str, Any]:
        return self._change("points/delete", {"ids": [ids] if np.isscalar(ids) else ids})

    def delete(self) -> None:
        """Deletes the whole dataset."""
        self._transport.call("DELETE", self._path)

    def _change(self, route: str, fields: dict[str, Any]) -> dict[str, Any]:
        headers = {"Idempotency-Key": uuid.uuid4().hex}
        return self._transport.call("POST", f"{self._path}/{route}", multipart(fields), headers=headers)

    def _put(self, data: Any, labels: Any, options: dict[str, Any]) -> None:
        if data is None and not options.keys() & {"points", "neighbors", "indices", "distances"}:
            data = []
        fields = {"points": data, "labels": labels, **options, **index_as_ids(data, options)}
        self._transport.call("PUT", self._path, multipart(fields))
