"""A semi-supervised scikit-learn classifier."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import assert_all_finite, check_consistent_length, check_is_fitted, column_or_1d

from ._body import is_nan
from ._result import Result
from ._served import ServedEstimator

UNLABELLED = -1


class DepthRankClassifier(ClassifierMixin, ServedEstimator):  # type: ignore[misc]
    """Labels all points from a few examples, by a PageRank from each class's examples.

    As in `LabelSpreading`, -1 in `y` marks an unlabelled point. Among strings or other objects, so do "-1", None and
    NaN, as does a missing value of a pandas series. Unlike there, given labels are never changed.

    The options are those of a stored dataset, such as `metric` and `standardize`. The input, `url`, `api_key` and
    `stored()` are as in `DepthRank`.

    After `fit`, it has:

    - `classes_`: the distinct labels, sorted.
    - `transduction_`: each training point's label, given or suggested.
    - `confidences_`: the estimated probability that each of those is right, or 1 for a given label.
    """

    def __init__(self, url: str | None = None, api_key: str | None = None, **options: Any) -> None:
        self.url = url
        self.api_key = api_key
        self._options = options

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        points = self._checked(X, is_training=True)
        classes, given = encode_labels(y)
        check_consistent_length(points, given)
        self.points_, self.classes_, self._given = points, classes, given
        self._forget_model()
        model = self._model()
        result = model.dataset.rank(propagate=True, weighting=self._options.get("weighting"))
        check_no_row_skipped(result, len(given))
        self.transduction_ = classes[np.array(result.propagated_label)]
        self.confidences_ = np.where(given == UNLABELLED, result.confidence, 1.0)
        return self

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """The class of each new point. For the training points, see `transduction_`."""
        return self.predict_with_confidence(X)[0]

    def predict_with_confidence(self, X: ArrayLike) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """The class of each new point, and the estimated probability that it is right."""
        check_is_fitted(self)
        points = self._checked(X, is_training=False)
        model = self._model()
        result = model.dataset.score(points, propagate=True, **self._scoring_options(points))
        check_no_row_skipped(result, len(points))
        return self.classes_[np.array(result.suggested_label)], result.confidence

    def label_next(self, count: int = 10) -> NDArray[np.intp]:
        """The positions of the unlabelled training points whose labels would help most, the most useful first."""
        check_is_fitted(self)
        model = self._model()
        return np.array(model.dataset.label_next(count), np.intp)

    def _dataset_options(self) -> dict[str, Any]:
        # The server sees only the classes' indices, so labels may be of any type.
        labels = [None if index == UNLABELLED else index for index in self._given.tolist()]
        return {**super()._dataset_options(), "labels": labels}


def encode_labels(y: Any) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """The sorted classes, and each point's index among them or `UNLABELLED`."""
    if hasattr(y, "isna") and np.any(y.isna()):
        y = y.astype(object).where(y.notna(), None)
    labels = column_or_1d(np.asarray(y), warn=True)
    is_labelled = np.array([not is_unlabelled(label, labels.dtype) for label in labels.tolist()], bool)
    if not is_labelled.any():
        advice = "`Client.rank(X, label_next=10)` suggests which points to label first"
        raise ValueError(f"y has no class, since every sample is unlabelled; {advice}")
    given = labels[is_labelled]
    if given.dtype.kind == "O":
        are_strings = {isinstance(label, str) for label in given}
        if len(are_strings) > 1:
            raise ValueError("y mixes strings with other labels; only the mark for no label, such as -1, may differ")
        if are_strings == {False}:
            given = np.array(given.tolist())
    if given.dtype.kind == "f":
        assert_all_finite(given, input_name="y")
        if np.any(given != np.round(given)):
            raise ValueError("Unknown label type: y has continuous values, but a classifier needs discrete classes")
    indices = np.full(len(labels), UNLABELLED, np.intp)
    classes, indices[is_labelled] = np.unique(given, return_inverse=True)
    return classes, indices


def is_unlabelled(label: object, dtype: np.dtype[Any]) -> bool:
    # NumPy turns the list ["cat", -1] into strings.
    return label in (None, UNLABELLED, str(UNLABELLED)) or dtype.kind == "O" and is_nan(label)


def check_no_row_skipped(result: Result, count: int) -> None:
    labelled_count = sum(label is not None for label in result.propagated_label)
    if labelled_count < count:
        advice = "drop the rows that have missing values, or set missing='keep'"
        raise ValueError(f"{count - labelled_count} of {count} rows were skipped, so they have no class; {advice}")
