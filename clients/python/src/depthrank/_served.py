"""What the scikit-learn estimators share: their parameters, their input, and their training points on a server."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Self
from weakref import WeakKeyDictionary, finalize

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ._body import library_of
from ._client import Client
from ._dataset import Dataset
from ._errors import DepthRankError

TYPES = [np.float64, np.float32, np.uint8]
FOR_SCORING = ("weighting",)


class StoredModel:
    """Training points on a server. They are deleted there once nothing refers to this."""

    def __init__(self, client: Client, points: Any, options: dict[str, Any]) -> None:
        self.dataset = client.dataset(f"estimator-{uuid.uuid4().hex}")
        self.process = os.getpid()
        self.delete = finalize(self, delete, self.dataset, self.process)
        client.put(self.dataset.name, points, **options)


def delete(dataset: Dataset, owner: int) -> None:
    # It may never have been stored, and a forked process leaves it to its parent.
    if os.getpid() == owner:
        with suppress(DepthRankError):
            dataset.delete()


# Outside the estimators, so that it is neither pickled nor cloned.
KEPT: WeakKeyDictionary["ServedEstimator", StoredModel] = WeakKeyDictionary()


class Secret(str):
    """An API key that shows in no repr or notebook view, and is empty after pickling. A clone keeps it."""

    def __repr__(self) -> str:
        return "'***'"

    def __reduce__(self) -> tuple[type[str], tuple[()]]:
        return str, ()

    def __deepcopy__(self, memo: object) -> Self:
        return self


@cache
def local_client(process: int) -> Client:
    """One program serves all estimators of a process."""
    return Client()


class ServedEstimator(BaseEstimator):  # type: ignore[misc]
    """An estimator whose model is a stored dataset. Options that its constructor does not name are the dataset's."""

    url: str | None
    api_key: str | None
    points_: Any
    _options: dict[str, Any]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setattr__(self, name: str, value: Any) -> None:
        is_bare_key = name == "api_key" and type(value) is str and value
        super().__setattr__(name, Secret(value) if is_bare_key else value)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {**super().get_params(deep), **self._options}

    def set_params(self, **params: Any) -> Self:
        own = {name: params.pop(name) for name in self._get_param_names() if name in params}
        super().set_params(**own)
        self._options = {**self._options, **params}
        return self

    @contextmanager
    def stored(self) -> Iterator[Dataset]:
        """Keeps the training points on the server, so that many calls send and link them once."""
        was_kept = self in KEPT
        model = KEPT[self] = self._model()
        try:
            yield model.dataset
        finally:
            if self.url and not was_kept:
                KEPT.pop(self, None)
                model.delete()

    def _model(self) -> StoredModel:
        model = KEPT.get(self)
        if model is None or model.process != os.getpid():
            api_key = self.api_key or os.environ.get("DEPTHRANK_API_KEY")
            client = Client(self.url, api_key) if self.url else local_client(os.getpid())
            options = self._dataset_options()
            if is_frame(self.points_):
                # Every column is a feature, even one that would pass for the ids or the labels.
                options.setdefault("columns", feature_names(self.points_, options.get("ignore_columns")))
            model = StoredModel(client, self.points_, options)
            if not self.url:
                KEPT[self] = model
        return model

    def _dataset_options(self) -> dict[str, Any]:
        """What the training points are stored with."""
        return {name: value for name, value in self._options.items() if name not in FOR_SCORING}

    def _scoring_options(self, points: Any) -> dict[str, Any]:
        options = {name: self._options.get(name) for name in FOR_SCORING}
        if not is_finite(points):
            options["missing"] = self._options.get("missing", "keep")
        return options

    def _forget_model(self) -> None:
        KEPT.pop(self, None)

    def _checked(self, X: Any, is_training: bool) -> Any:
        """A copy of the rows: as a frame if the training rows are more than plain numbers, and else as an array."""
        if is_frame(X) and (is_raw_table(X) if is_training else is_frame(self.points_)):
            validate_data(self, X, reset=is_training, skip_check_array=True)
            names = [str(name).replace(",", ";") for name in X.columns]
            if library_of(X) == "polars":
                return X.rename(dict(zip(X.columns, names, strict=True)))
            return X.reset_index(drop=True).set_axis(names, axis=1)
        # A frame's gaps count as in any table.
        finite = not is_frame(X)
        points = validate_data(self, X, reset=is_training, dtype=TYPES, accept_sparse="csr", ensure_all_finite=finite)
        return points.copy() if is_training else points


def is_frame(data: Any) -> bool:
    return library_of(data) in ("pandas", "polars") and len(getattr(data, "shape", ())) == 2


def is_raw_table(frame: Any) -> bool:
    """Whether a frame has other columns than numbers, or has missing values."""
    if library_of(frame) == "polars":
        return not all(column.dtype.is_numeric() and column.is_not_nan().all(ignore_nulls=False) for column in frame)
    return any(kind.kind not in "iuf" for kind in frame.dtypes) or bool(frame.isna().any(axis=None))


def is_finite(points: Any) -> bool:
    return not isinstance(points, np.ndarray) or bool(np.isfinite(points).all())


def feature_names(frame: Any, ignored: Any) -> list[str]:
    ignored = ignored.split(",") if isinstance(ignored, str) else ignored or []
    return [name for name in frame.columns if name not in ignored]
