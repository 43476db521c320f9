"""A scikit-learn outlier detector."""

import os
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Self
from weakref import WeakKeyDictionary, finalize

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ._body import dense, library_of
from ._client import Client
from ._dataset import Dataset
from ._errors import DepthRankError, DepthRankWarning

# The service flags an outlyingness of 5 or more, and scikit-learn what is strictly beyond an offset.
AUTO_OFFSET = float(np.nextafter(-5.0, 0))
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
KEPT: WeakKeyDictionary["DepthRank", StoredModel] = WeakKeyDictionary()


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

    `n_neighbors` sets the neighbours of each point under the default method. It takes arrays, sparse matrices, and
    frames with categories, dates and gaps.

    Without a `url`, the fitted model stays on the local server until the estimator is collected. Another server has
    it only during a call, or within `stored()`. A pickle holds the training points and no `api_key`; without one, it
    uses the environment's DEPTHRANK_API_KEY.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        contamination: float | str = 0.1,
        n_neighbors: int | None = None,
        **options: Any,
    ) -> None:
        self.url = url
        self.api_key = api_key
        self.contamination = contamination
        self.n_neighbors = n_neighbors
        self._options = options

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

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        share = self.contamination
        if share != "auto" and not (isinstance(share, float) and 0 < share <= 0.5):
            raise ValueError(f"contamination is {share!r}; it must be 'auto', or above 0 and at most 0.5")
        if "k" in self._options and self.n_neighbors is not None:
            raise ValueError("n_neighbors and k both set the number of neighbours; give one")
        if "k" in self._options and "weighting" not in self._options:
            message = "k selects the paper's method, which finds outliers far less well; n_neighbors keeps the default"
            warnings.warn(DepthRankWarning("k_selects_uniform", message), stacklevel=2)
        self.points_ = self._checked(X, is_training=True)
        KEPT.pop(self, None)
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
        return self._score(self._checked(X, is_training=False))[0]

    def decision_function(self, X: ArrayLike) -> NDArray[np.float64]:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> NDArray[np.int_]:
        """-1 for outliers, and 1 for the rest."""
        return np.where(self.decision_function(X) < 0, -1, 1)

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
            options = {name: value for name, value in self._options.items() if name not in FOR_SCORING}
            options.setdefault("k", self.n_neighbors)
            if library_of(self.points_) == "pandas":
                # Every column is a feature, even one that would pass for the ids or the labels.
                options.setdefault("columns", feature_names(self.points_, options.get("ignore_columns")))
            model = StoredModel(client, self.points_, options)
            if not self.url:
                KEPT[self] = model
        return model

    def _checked(self, X: Any, is_training: bool) -> Any:
        """A copy of the rows: as a frame if the training rows are more than plain numbers, and else as an array."""
        is_frame = library_of(X) == "pandas" and X.ndim == 2
        if is_frame and (is_raw_table(X) if is_training else library_of(self.points_) == "pandas"):
            validate_data(self, X, reset=is_training, skip_check_array=True)
            return X.reset_index(drop=True).set_axis([str(name).replace(",", ";") for name in X.columns], axis=1)
        # A frame's gaps count as in any table.
        finite = not is_frame
        points = validate_data(self, X, reset=is_training, dtype=TYPES, accept_sparse="csr", ensure_all_finite=finite)
        return dense(points) if library_of(points) == "scipy" else points.copy() if is_training else points

    def _score(self, points: Any) -> tuple[NDArray[np.float64], bool]:
        options = {name: self._options.get(name) for name in FOR_SCORING}
        if self.n_neighbors is not None:
            options["weighting"] = options["weighting"] or "density"
        if not is_finite(points):
            options["missing"] = self._options.get("missing", "keep")
        model = self._model()
        result = model.dataset.score(points, **options)
        has_outlyingness = result["weighting"] == "density"
        return -result.outlyingness if has_outlyingness else result.depth, has_outlyingness


def is_raw_table(frame: Any) -> bool:
    return any(kind.kind not in "iuf" for kind in frame.dtypes) or bool(frame.isna().any(axis=None))


def is_finite(points: Any) -> bool:
    return not isinstance(points, np.ndarray) or bool(np.isfinite(points).all())


def feature_names(frame: Any, ignored: Any) -> list[str]:
    ignored = ignored.split(",") if isinstance(ignored, str) else ignored or []
    return [name for name in frame.columns if name not in ignored]
