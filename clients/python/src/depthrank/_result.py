"""An answer."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._body import library_of
from ._errors import DepthRankError
from ._options import Id, Label

NON_FLOAT_COLUMNS = (
    "id",
    "label",
    "suggested_label",
    "rank",
    "outlier",
    "duplicate_of",
    "nearest",
    "covers",
    "exemplar",
    "cluster",
    "review",
    "label_next",
)


class Result(Mapping[str, Any]):
    """The service's answer as a mapping, and its rows in the order of the input."""

    def __init__(
        self,
        answer: dict[str, Any],
        data: Any = None,
        again: Callable[..., "Result"] | None = None,
        drop_outliers: bool = False,
    ) -> None:
        self._answer, self._again = answer, again
        self._index = data.index if library_of(data) == "pandas" else None
        if drop_outliers:
            self._drop_outliers()

    def _drop_outliers(self) -> None:
        """The server could do this, but would not tell which entries of a frame's index remain."""
        if "rows" not in self or self["weighting"] != "density":
            detail = "`drop_outliers` needs `order` input and `weighting` density"
            raise DepthRankError("invalid_option", detail, 422, ("drop_outliers",))
        kept = np.flatnonzero(~self.outlier).tolist()
        self._answer["rows"] = {name: [cells[row] for row in kept] for name, cells in self["rows"].items()}
        if self._index is not None:
            self._index = self._index[kept]

    def __getitem__(self, field: str) -> Any:
        return self._answer[field]

    def __iter__(self) -> Iterator[str]:
        return iter(self._answer)

    def __len__(self) -> int:
        return len(self._answer)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_again": None}

    def __repr__(self) -> str:
        return f"<Result: {len(self._own('id')):,} rows of {', '.join(self._columns())}>"

    @property
    def depth(self) -> NDArray[np.float64]:
        """1 for a ranking's median, and near 0 for its last point. NaN for a row that was not ranked."""
        return np.array(self._own("depth"), float)

    @property
    def outlyingness(self) -> NDArray[np.float64]:
        """1 for a ranking's middle point, and larger the farther out. Only under density weighting."""
        return np.array(self._own("outlyingness"), float)

    @property
    def outlier(self) -> NDArray[np.bool_]:
        """The verdict on each row; False for one that was not ranked. Only under density weighting."""
        return np.array(self._own("outlier"), bool)

    @property
    def p_value(self) -> NDArray[np.float64]:
        """For scored rows: the chance that a fresh row like the stored ones would lie so far out."""
        return np.array(self._own("p_value"), float)

    @property
    def reason(self) -> list[str | None]:
        """With `explain`, a line for each row that was explained."""
        return self._own("reason")

    @property
    def cluster(self) -> NDArray[np.int_]:
        """With `clusters`, each row's, from 0 for the largest; -1 for a row that was not ranked."""
        return np.array([-1 if cluster is None else cluster for cluster in self._own("cluster")])

    @property
    def review(self) -> list[Id]:
        """With `review`, the ids of the unjudged points that are likeliest to be outliers."""
        return [point["id"] for point in self["review"]]

    @property
    def suggested_label(self) -> list[Label | None]:
        """With `propagate`, the class suggested for each row; None for a row that has a given label."""
        return self._own_or_none("suggested_label")

    @property
    def confidence(self) -> NDArray[np.float64]:
        """With `propagate`, the estimated probability that each suggestion is right; NaN where there is none."""
        return np.array(self._own_or_none("confidence"), float)

    @property
    def propagated_label(self) -> list[Label | None]:
        """With `propagate`, each row's given label, or else the suggested one."""
        pairs = zip(self._own("label"), self.suggested_label, strict=True)
        return [suggested if given is None else given for given, suggested in pairs]

    @property
    def label_next(self) -> list[Id]:
        """With `label_next`, the ids of the unlabelled points whose labels would help most, the most useful first."""
        return [point["id"] for point in self["label_next"]]

    @property
    def nearest(self) -> list[list[dict[str, Any]]]:
        """For scored rows, with `nearest`: each one's nearest stored points."""
        return [point["nearest"] for point in self["points"]]

    @property
    def medians(self) -> dict[Any, Any]:
        """The id of each label's deepest point. Without labels, the key is None."""
        return {ranking["label"]: ranking["median"]["id"] for ranking in self["rankings"]}

    @property
    def exemplars(self) -> dict[Any, list[Any]]:
        """Each label's ids, if `exemplars` were asked for."""
        return {ranking["label"]: [point["id"] for point in ranking["exemplars"]] for ranking in self["rankings"]}

    def _own(self, name: str) -> list[Any]:
        """A column of the results, which has a prefix if a carried column took its name."""
        columns = self._columns()
        while f"depthrank_{name}" in columns:
            name = f"depthrank_{name}"
        return columns[name]

    def _own_or_none(self, name: str) -> list[Any]:
        """A column that only some points have. If none of the listed ones does, the answer lacks it."""
        if "rows" in self or name in self._columns():
            return self._own(name)
        return [None] * len(self._own("id"))

    def _has_layout(self) -> bool:
        # Carried columns come before the results.
        names = [name.removeprefix("depthrank_") for name in self._columns()]
        return "x" in names[len(names) - names[::-1].index("score") :]

    def _columns(self) -> dict[str, list[Any]]:
        """An answer without `rows` gives the points that it lists."""
        if "rows" in self:
            return dict(self["rows"])
        rankings = self["rankings"] if "rankings" in self else [{"label": None, "points": self["points"]}]
        points = [{"label": ranking["label"], **point} for ranking in rankings for point in ranking["points"]]
        points = points or self.get("review", [])
        names = dict.fromkeys(["id", "label", "score", "depth", *(name for point in points for name in point)])
        return {name: [point.get(name) for point in points] for name in names}

    def to_pandas(self) -> Any:
        """A row for each row of the input, on a pandas input's own index."""
        import pandas as pd

        def exact(name: str, values: list[Any]) -> Any:
            # Beside a missing value, integers would become floats.
            return (
                pd.array(values) if name.removeprefix("depthrank_") in NON_FLOAT_COLUMNS and None in values else values
            )

        frame = pd.DataFrame({name: exact(name, values) for name, values in self._columns().items()})
        return frame.set_axis(self._index) if self._index is not None and "rows" in self else frame

    def to_polars(self) -> Any:
        import polars as pl

        return pl.DataFrame(self._columns(), strict=False)

    def to_arrow(self) -> Any:
        import pyarrow as pa

        return pa.table(self._columns())

    def plot(self, color: str = "depth", ax: Any = None) -> Any:
        """The points in their layout, coloured by a column, on Matplotlib axes. New points get a histogram."""
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots()[1]
        result = self if self._has_layout() or not self._again else self._again(layout=True)
        values = result.propagated_label if color == "propagated_label" else result._own(color)
        if not result._has_layout():
            ax.hist([value for value in values if value is not None], 30)
            ax.set(xlabel=color, ylabel="points")
            return ax
        x, y = np.array([result._own("x"), result._own("y")], float)
        size = float(np.clip(2e4 / len(x), 0.5, 25))
        if color.endswith("label"):
            labels = np.array(list(map(str, values)))
            for label in np.unique(labels):
                ax.scatter(x[labels == label], y[labels == label], size, linewidths=0, label=label)
            ax.legend(title=color, markerscale=(25 / size) ** 0.5)
        else:
            ax.figure.colorbar(ax.scatter(x, y, size, np.array(values, float), linewidths=0), label=color)
        return ax


def by_row(ask: Callable[[Mapping[str, Any]], dict[str, Any]], options: Mapping[str, Any]) -> dict[str, Any]:
    """Asks for `rows`, and lists no point a second time unless the options do."""
    if options.get("order") == "rank":
        return ask(options)
    lists_points = any(options.get(name) is not None for name in ("top", "bottom", "min_outlyingness", "vectors"))
    try:
        return ask({**options, "order": "input", **({} if lists_points else {"top": 0})})
    except DepthRankError as error:
        # Each of several labels then ranks all points, so a row has no single rank.
        if options.get("scope") != "all" or "order" not in error.options:
            raise
    return ask(options)
