"""How many results of a query for similar points have the class of its seeds. The server is given no labels."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .server import Array, Server, arrays, as_json
from .speed import row

PATH = "/v1/datasets/d"
PAGE_SIZES = (10, 100, 1000)
"""For the two precisions and the average precision. Each has its own request, as the walk's accuracy follows `top`."""
NEGATIVE_SEEDS = 5
ROCCHIO_WEIGHT = 0.3
"""Rocchio's query is the nearest neighbours of p + 0.3 (p − n), for the means p and n of the two kinds of seeds."""


@dataclass
class Seeds:
    """The rows that one query starts from."""

    positive: Array
    negative: Array

    @property
    def rows(self) -> Array:
        return np.concatenate([self.positive, self.negative])

    def as_ids(self) -> dict[str, Any]:
        return {"positive": self.positive, "negative": self.negative}

    def as_vectors(self, points: Array) -> dict[str, Any]:
        vectors = {field: [{"point": point} for point in points[rows]] for field, rows in self.as_ids().items()}
        return {**vectors, "exclude": self.rows}


def load_labelled(path: Path) -> tuple[Array, Array]:
    with np.load(path) as file:
        return file["X"].astype(np.float32), file["y"].astype(int)


def header(*cells: object) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def similar_ids(server: Server, path: str, queries: list[dict[str, Any]], top: int) -> list[Array]:
    """The ids that each query of a batch lists."""
    results = server.call("POST", f"{path}/similar", as_json(queries=queries, top=top)).json()["results"]
    for result in results:
        assert "error" not in result, result
    return [np.array([point["id"] for point in result["points"]], int) for result in results]


def squared_distances(points: Array, targets: Array) -> Array:
    """A row for each point and a column for each target."""
    return np.sum(points**2, axis=1, keepdims=True) - 2 * points @ targets.T + np.sum(targets**2, axis=1)


def draw_positive(classes: Array, size: int, count: int) -> list[Seeds]:
    """Each query has `size` seeds of one class, which is drawn in proportion to its size."""
    random = np.random.default_rng(size)
    queries = []
    for label in random.choice(classes, count):
        members = np.flatnonzero(classes == label)
        queries.append(Seeds(random.choice(members, size, replace=False), np.empty(0, int)))
    return queries


def add_negative(centred: Array, classes: Array, queries: list[Seeds]) -> list[Seeds]:
    """The negative seeds are those that a user would give: the first wrong results near the mean of the seeds."""
    means = np.array([centred[seeds.positive].mean(0) for seeds in queries])
    extended = []
    for seeds, distances in zip(queries, squared_distances(centred, means).T, strict=True):
        order = np.argsort(distances)
        wrong = order[classes[order] != classes[seeds.positive[0]]]
        extended.append(Seeds(seeds.positive, wrong[:NEGATIVE_SEEDS]))
    return extended


def neighbor_queries(centred: Array, queries: list[Seeds]) -> Iterator[Array]:
    """What a vector database offers: the points nearest to the seeds' mean, to any seed, and to Rocchio's target.

    Each is given as a row of exact squared distances for each query.
    """
    means = np.array([centred[seeds.positive].mean(0) for seeds in queries])
    yield squared_distances(centred, means).T

    to_each = squared_distances(centred, centred[np.concatenate([seeds.positive for seeds in queries])])
    yield to_each.reshape(len(centred), len(queries), -1).min(2).T

    if len(queries[0].negative):
        negative_means = np.array([centred[seeds.negative].mean(0) for seeds in queries])
        yield squared_distances(centred, means + ROCCHIO_WEIGHT * (means - negative_means)).T


@dataclass
class Trial:
    """Queries of one kind on one labelled set, of which some rows are stored under their row numbers."""

    points: Array
    classes: Array
    queries: list[Seeds]
    stored: Array

    def figures(self, pages: list[list[Array]]) -> Array:
        """The means of the three figures, given every query's results for each of the `PAGE_SIZES`."""
        figures = []
        for seeds, *results in zip(self.queries, *pages, strict=True):
            assert not np.isin(np.concatenate(results), seeds.rows).any(), "a seed was listed"
            is_relevant = self.classes == self.classes[seeds.positive[0]]
            short, medium, long = (is_relevant[ids] for ids in results)
            # Negative seeds are subtracted too, as in the protocol that the targets were set by.
            relevant_count = is_relevant[self.stored].sum() - np.isin(seeds.rows, self.stored).sum()
            precisions_at_hits = np.arange(1, long.sum() + 1) / (np.flatnonzero(long) + 1)
            average_precision = precisions_at_hits.sum() / np.clip(relevant_count, 1, PAGE_SIZES[2])
            figures.append([short.sum() / PAGE_SIZES[0], medium.sum() / PAGE_SIZES[1], average_precision])
        return np.mean(figures, axis=0)

    def by_server(self, server: Server, path: str, bodies: list[dict[str, Any]]) -> Array:
        return self.figures([similar_ids(server, path, bodies, top) for top in PAGE_SIZES])

    def by_neighbors(self) -> Array:
        """The figures of the nearest-neighbour query that has the highest average precision on this set."""
        candidates = []
        for distances in neighbor_queries(self.points - self.points.mean(0), self.queries):
            orders = []
            for seeds, to_points in zip(self.queries, distances, strict=True):
                rows = np.setdiff1d(self.stored, seeds.rows, assume_unique=True)
                orders.append(rows[np.argsort(to_points[rows])])
            candidates.append(self.figures([[order[:top] for order in orders] for top in PAGE_SIZES]))
        return max(candidates, key=lambda figures: figures[-1])


def measure(server: Server, points: Array, classes: Array, queries: list[Seeds]) -> dict[str, Array]:
    """The figures for each column of the table. The dataset at `PATH` holds all the points."""
    every_row = np.arange(len(points))
    other_rows = np.setdiff1d(every_row, np.concatenate([seeds.rows for seeds in queries]))
    whole, held_out = Trial(points, classes, queries, every_row), Trial(points, classes, queries, other_rows)
    held_out_path = f"{PATH}-held-out"
    server.call("PUT", held_out_path, arrays(points=points[other_rows], ids=other_rows)).json()
    vectors = [seeds.as_vectors(points) for seeds in queries]
    return {
        "Best neighbour query": whole.by_neighbors(),
        "Ids": whole.by_server(server, PATH, [seeds.as_ids() for seeds in queries]),
        "Vectors": whole.by_server(server, PATH, vectors),
        "Held out: best neighbour query": held_out.by_neighbors(),
        "Held out: vectors": held_out.by_server(server, held_out_path, vectors),
    }


def formatted(figures: Array) -> str:
    return ", ".join(f"{figure:.3f}" for figure in figures)


def quality(folder: Path, queries: int) -> None:
    paths = sorted(folder.glob("*.npz"))
    if not paths:
        raise SystemExit(f"{folder} has no .npz file")
    print("Precision at 10, precision at 100, and average precision over the first 1,000 results.")
    print("The best neighbour query is chosen for each set. Held out: no seed of any query of that kind is stored.")
    by_kind: dict[str, list[list[Array]]] = defaultdict(list)
    for path in paths:
        points, classes = load_labelled(path)
        five = draw_positive(classes, 5, queries)
        kinds = {
            "One": draw_positive(classes, 1, queries),
            "Five": five,
            "Five, and five negative": add_negative(points - points.mean(0), classes, five),
        }
        with Server() as server:
            server.call("PUT", PATH, arrays(points=points)).json()
            for kind, seeds in kinds.items():
                columns = measure(server, points, classes, seeds)
                if not by_kind:
                    header("Set", "Seeds", *columns)
                by_kind[kind].append(list(columns.values()))
                row(path.stem, kind, *map(formatted, columns.values()))
    for kind, sets in by_kind.items():
        row("**Mean**", kind, *map(formatted, np.mean(sets, axis=0)))
