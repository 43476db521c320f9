"""How well `score` finds points of classes that were never stored: `bench/run novelty FOLDER [SET...]`.

The folder has .npz files with the points `X` and the classes `y`. A fifth of the classes and a fifth of the rows are
held out, and the rest is stored. The figure is the ROC AUC of finding the held-out classes among the held-out rows.
"""

import sys
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

from .server import Array, Server, arrays
from .speed import row

DRAWS = 5
SETS = ["banking77", "glosses", "mnist", "fashion", "digits"]


def one_draw(server: Server, points: Array, classes: Array, seed: int) -> list[float]:
    random = np.random.default_rng(seed)
    names = np.unique(classes)
    is_novel = np.isin(classes, random.choice(names, len(names) // 5, replace=False))
    is_new = random.random(len(points)) < 0.2
    is_stored = ~is_novel & ~is_new
    scores = []
    for labels in (None, classes[is_stored]):
        server.call("PUT", "/v1/datasets/d", arrays(points=points[is_stored], labels=labels)).json()
        scored = server.call("POST", "/v1/datasets/d/score", arrays(points=points[is_new])).json()["points"]
        scores.append([point["outlyingness"] for point in scored])
    scores.append(NearestNeighbors(n_neighbors=1).fit(points[is_stored]).kneighbors(points[is_new])[0][:, 0])
    return [roc_auc_score(is_novel[is_new], score) for score in scores]


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    row("", "Without labels", "With labels", "Distance to the nearest stored point")
    row(*["---"] * 4)
    with Server() as server:
        for name in sys.argv[2:] or SETS:
            data = np.load(Path(sys.argv[1]) / f"{name}.npz")
            points, classes = data["X"].astype(np.float32), data["y"]
            results = [one_draw(server, points, classes, seed) for seed in range(DRAWS)]
            row(name, *(f"{value:.3f}" for value in np.mean(results, axis=0)))


if __name__ == "__main__":
    main()
