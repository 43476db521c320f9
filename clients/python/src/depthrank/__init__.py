"""Ranks points from typical to outlying. `Client().rank(data).to_pandas()` is the short way in."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._client import Client
from ._dataset import Dataset
from ._errors import DepthRankError, DepthRankWarning
from ._result import Result

if TYPE_CHECKING:
    from ._classifier import DepthRankClassifier as DepthRankClassifier
    from ._estimator import DepthRank as DepthRank

__all__ = ["Client", "Dataset", "DepthRankError", "DepthRankWarning", "Result"]


def __getattr__(name: str) -> Any:
    # These need the extras.
    if name == "DepthRank":
        return import_module("._estimator", __name__).DepthRank
    if name == "DepthRankClassifier":
        return import_module("._classifier", __name__).DepthRankClassifier
    if name == "dask":
        return import_module(".dask", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
