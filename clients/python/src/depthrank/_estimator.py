"""A scikit-learn outlier detector."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import OutlierMixin
from sklearn.utils.validation import check_is_fitted

from ._errors import DepthRankWarning
from ._served import ServedEstimator

# The service flags an outlyingness of 5 or more, and scikit-learn what is strictly beyond an offset.
AUTO_OFFSET = float(np.nextafter(-5.0, 0))


class DepthRank(OutlierMixin, ServedEstimator):  # type: ignore[misc]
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
        self._forget_model()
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

    def _dataset_options(self) -> dict[str, Any]:
        return {"k": self.n_neighbors, **super()._dataset_options()}

    def _score(self, points: Any) -> tuple[NDArray[np.float64], bool]:
        options = self._scoring_options(points)
        if self.n_neighbors is not None:
            options["weighting"] = options["weighting"] or "density"
        model = self._model()
        result = model.dataset.score(points, **options)
        has_outlyingness = result["weighting"] == "density"
        return -result.outlyingness if has_outlyingness else result.depth, has_outlyingness
