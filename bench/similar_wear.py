"""Whether a dataset's neighbour graph stays as good as a new one while its points are replaced many times over."""

from pathlib import Path

import numpy as np

from . import data
from .server import Array, Server, arrays, as_json
from .similar_quality import PATH, header, load_labelled, similar_ids
from .speed import row

BATCH_SIZE = 100
TOP = 10
ADDED_NOISE = 0.05
NEAR_COPY_NOISE = 0.005
"""The lengths of the noise, as fractions of the median distance between nearest neighbours."""


class ChangingDataset:
    """Half of a labelled set on a server, with a copy of what the server should hold.

    A deleted row is held out again and may return under a new id, so no row of the set is stored twice.
    """

    def __init__(self, server: Server, points: Array, classes: Array) -> None:
        self.server, self.source_points, self.source_classes = server, points, classes
        self.random = np.random.default_rng(0)
        self.source_rows = self.random.permutation(len(points))[: len(points) // 2]
        self.points = points[self.source_rows]
        self.ids = np.arange(len(self.points))
        self.next_id = len(self.ids)
        self.spacing = float(np.median(self.nearest_distances(self.sample(200))))
        self.put(PATH)

    def put(self, path: str) -> None:
        self.server.call("PUT", path, arrays(points=self.points, ids=self.ids), scale="none").json()

    def sample(self, count: int) -> Array:
        return self.random.choice(len(self.ids), min(count, len(self.ids)), replace=False)

    def nearest_distances(self, rows: Array) -> Array:
        return np.sqrt(np.maximum(data.exact_reach2(self.points, rows, k=1), 0))

    def with_noise(self, points: Array, fraction: float) -> Array:
        deviation = fraction * self.spacing / np.sqrt(points.shape[1])
        return (points + self.random.normal(0, deviation, points.shape)).astype(np.float32)

    def send_points(self, points: Array) -> Array:
        """Adds the points on the server, and returns their new ids."""
        ids = self.next_id + np.arange(len(points))
        self.next_id += len(points)
        assert self.server.call("POST", f"{PATH}/points", arrays(points=points, ids=ids)).json()["added"] == len(ids)
        return ids

    def send_deletion(self, ids: Array) -> None:
        assert self.server.call("POST", f"{PATH}/points/delete", as_json(ids=ids)).json()["deleted"] == len(ids)

    def add_batch(self) -> None:
        held_out = np.setdiff1d(np.arange(len(self.source_points)), self.source_rows)
        source_rows = self.random.choice(held_out, BATCH_SIZE, replace=False)
        points = self.with_noise(self.source_points[source_rows], ADDED_NOISE)
        self.ids = np.concatenate([self.ids, self.send_points(points)])
        self.points = np.concatenate([self.points, points])
        self.source_rows = np.concatenate([self.source_rows, source_rows])

    def delete_batch(self) -> None:
        """Also searches where some of the points were, since a stale graph would list them first."""
        rows = self.sample(BATCH_SIZE)
        queries = [{"positive": [{"point": point}]} for point in self.points[rows[:5]]]
        self.send_deletion(self.ids[rows])
        self.ids = np.delete(self.ids, rows)
        self.points = np.delete(self.points, rows, axis=0)
        self.source_rows = np.delete(self.source_rows, rows)
        for ids in similar_ids(self.server, PATH, queries, TOP):
            assert len(self.rows_of(ids)) == TOP, "a page was not full"

    def rows_of(self, ids: Array) -> Array:
        """Every listed id passes through here, so this is where a deleted one is caught."""
        deleted = ids[~np.isin(ids, self.ids)]
        assert len(deleted) == 0, f"the deleted ids {deleted} were listed"
        return np.searchsorted(self.ids, ids)

    def lists_near_copy_first(self) -> bool:
        """Adds a near-copy of a stored point that has none yet, queries by the original, and deletes the copy."""
        rows = self.sample(10)
        rows = rows[self.nearest_distances(rows) > 2 * ADDED_NOISE * self.spacing][:1]
        copy = self.send_points(self.with_noise(self.points[rows], NEAR_COPY_NOISE))
        [results] = similar_ids(self.server, PATH, [{"positive": self.ids[rows]}], TOP)
        self.send_deletion(copy)
        return results[0] == copy[0]

    def recall(self, path: str, rows: Array) -> float:
        look_ups = [self.server.call("GET", f"{path}/points/{id}").json() for id in self.ids[rows]]
        found = self.rows_of(np.array([[neighbor["id"] for neighbor in point["neighbors"]] for point in look_ups]))
        return data.true_recall(self.points, rows, data.exact_reach2(self.points, rows, found.shape[1]), found)

    def precision(self, path: str, rows: Array) -> float:
        results = similar_ids(self.server, path, [{"positive": [id]} for id in self.ids[rows].tolist()], TOP)
        classes = self.source_classes[self.source_rows]
        return float(np.mean(classes[self.rows_of(np.array(results))] == classes[rows, None]))

    def compare_with_fresh(self, queries: int) -> list[str]:
        """The recall of look-ups and the precision at 10, each followed by that of a fresh `PUT` of the same rows."""
        paths, rows = (PATH, f"{PATH}-fresh"), self.sample(queries)
        self.put(paths[1])
        # Precision comes first, to see the graph as the changes left it: a look-up fits the model again.
        precisions = [f"{self.precision(path, rows):.3f}" for path in paths]
        return [f"{self.recall(path, rows):.4f}" for path in paths] + precisions


def wear(path: Path, changes: int, reports: int, queries: int) -> None:
    rounds_per_report = max(1, changes // (2 * BATCH_SIZE * reports))
    near_copies_first: list[bool] = []
    header("Changes", "Recall", "After a fresh PUT", "Precision at 10", "After a fresh PUT", "Near-copies listed first")
    with Server() as server:
        dataset = ChangingDataset(server, *load_labelled(path))
        row(0, *dataset.compare_with_fresh(queries), "")
        for _ in range(reports):
            for _ in range(rounds_per_report):
                dataset.add_batch()
                near_copies_first.append(dataset.lists_near_copy_first())
                dataset.delete_batch()
            rounds = len(near_copies_first)
            figures = dataset.compare_with_fresh(queries)
            row(f"{2 * BATCH_SIZE * rounds:,}", *figures, f"{sum(near_copies_first)} of {rounds}")
    print("\nNo deleted id was listed.")
    assert all(near_copies_first), "a near-copy was not the first result of its original"
