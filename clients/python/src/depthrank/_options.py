"""The types of options that are more than a number or a name."""

from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

Id = str | int
Label = str | int | bool
Columns = str | Iterable[str | int]
Where = Mapping[str, Any]


class Feedback(TypedDict, total=False):
    outliers: Iterable[Id]
    inliers: Iterable[Id]
