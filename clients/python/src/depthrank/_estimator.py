"""A scikit-learn outlier detector."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ._client import Client
from ._dataset import Dataset
from ._errors import DepthRankError

# The service flags an outlyingness of 5 or more, and scikit-learn what is strictly beyond an offset.
AUTO_OFFSET = float(np.nextafter(-5.0, 0))
TYPES = [np.float64, np.float32, np.uint8]
FOR_SCORING = ("weighting",)

# Outside the estimators, so that it is neither pickled nor cloned.
STORED: WeakKeyDictionary["DepthRank", Dataset] = WeakKeyDictionary()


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


class DepthRank(OutlierMixin, BaseEstimator):  # type: ignore[misc]
    """Flags the points whose outlyingness is highest.

    `contamination` is the share of the training points that are flagged, or "auto" for those that the
    service calls outliers. The other options are those of a stored dataset, such as `metric` and `standardize`.

    It keeps its training points, and has them on the server only during a call, or within `stored()`. A pickle has no
    `api_key`; without one, it uses the environment's DEPTHRANK_API_KEY.
    """

    def __init__(
        self, url: str | None = None, api_key: str | None = None, contamination: float | str = 0.1, **options: Any
    ) -> None:
        self.url, self.api_key, self.contamination = url, api_key, contamination
        self._options = options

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

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        share = self.contamination
        if share != "auto" and not (isinstance(share, float) and 0 < share <= 0.5):
            raise ValueError(f"contamination is {share!r}; it must be 'auto', or above 0 and at most 0.5")
        self.points_ = validate_data(self, X, dtype=TYPES, copy=True)
        STORED.pop(self, None)
        self.training_scores_, has_outlyingness = self._score(self.points_)
        if share == "auto" and not has_outlyingness:
            raise ValueError("contamination 'auto' needs weighting 'density'")
        self.offset_ = AUTO_OFFSET if share == "auto" else float(np.quantile(self.training_scores_, float(share)))
        return self

    def fit_predict(self, X: ArrayLike, y: object = None) -> NDArray[np.int_]:
        return np.where(self.fit(X).training_scores_ < self.offset_, -1, 1)

    def score_samples(self, X: ArrayLike) -> NDArray[np.float64]:
        """Lower is more outlying: minus the outlyingness, or under uniform weighting the depth."""
        check_is_fitted(self)
        return self._score(validate_data(self, X, dtype=TYPES, reset=False))[0]

    def decision_function(self, X: ArrayLike) -> NDArray[np.float64]:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> NDArray[np.int_]:
        """-1 for outliers, and 1 for the rest."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    @contextmanager
    def stored(self) -> Iterator[Dataset]:
        """Keeps the training points on the server, so that many calls send and link them once."""
        if self in STORED:
            yield STORED[self]
            return
        with self._on_server() as dataset:
            STORED[self] = dataset
            try:
                yield dataset
            finally:
                STORED.pop(self, None)

    @contextmanager
    def _on_server(self) -> Iterator[Dataset]:
        api_key = self.api_key or os.environ.get("DEPTHRANK_API_KEY")
        client = Client(self.url, api_key) if self.url else local_client(os.getpid())
        dataset = client.dataset(f"estimator-{uuid.uuid4().hex}")
        try:
            options = {name: value for name, value in self._options.items() if name not in FOR_SCORING}
            yield client.put(dataset.name, self.points_, **options)
        finally:
            # It may never have been stored.
            with suppress(DepthRankError):
                dataset.delete()

    def _score(self, points: NDArray[Any]) -> tuple[NDArray[np.float64], bool]:
        # Not through `stored`, or another thread could borrow a dataset that this call then deletes.
        with nullcontext(STORED[self]) if self in STORED else self._on_server() as dataset:
            result = dataset.score(points, **{name: self._options.get(name) for name in FOR_SCORING})
        has_outlyingness = result["weighting"] == "density"
        return -result.outlyingness if has_outlyingness else result.depth, has_outlyingness
