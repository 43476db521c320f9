"""Default depth against common outlier detectors: `bench/run outliers FOLDER`.

Each subfolder holds ADBench's .npz files, with the points in `X` and 1 in `y` for an outlier.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.stats import rankdata, skew
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors

from .server import Array, Server, arrays, by_row
from .speed import row

CUTS = (3, 5)
EMBEDDING_WIDTHS = (512, 768, 1000)


def prepared(file: Path) -> tuple[Array, Array]:
    """At most 10,000 rows, and a table's columns standardised."""
    data = np.load(file)
    points, outlying = data["X"].astype(float), data["y"].ravel() > 0
    kept = np.sort(np.random.default_rng(0).choice(len(points), min(len(points), 10_000), replace=False))
    points, outlying = points[kept], outlying[kept]
    if points.shape[1] not in EMBEDDING_WIDTHS:
        points = points[:, points.std(0) > 0]
        points = (points - points.mean(0)) / points.std(0)
    return points, outlying


def neighbor_distances(points: Array, k: int) -> Array:
    return NearestNeighbors(n_neighbors=min(k, len(points) - 1)).fit(points).kneighbors()[0]


def ecod(points: Array) -> Array:
    """Li and others (2022): the columns' tail probabilities, on the left, the right or the skewed side."""
    left, right = (-np.log(rankdata(sign * points, "max", axis=0) / len(points)) for sign in (1, -1))
    skewed = np.where(np.nan_to_num(skew(points)) < 0, left, right)
    return np.max([left.sum(1), right.sum(1), skewed.sum(1)], axis=0)


PEERS: dict[str, Callable[[Array], Array]] = {
    "Isolation forest": lambda points: -IsolationForest(random_state=0).fit(points).score_samples(points),
    "LOF": lambda points: -LocalOutlierFactor().fit(points).negative_outlier_factor_,
    "ECOD": ecod,
    "5th neighbour": lambda points: neighbor_distances(points, 5)[:, -1],
    "Mean of 50": lambda points: neighbor_distances(points, 50).mean(1),
    "To the mean": lambda points: np.linalg.norm(points - points.mean(0), axis=1),
}


def measure(server: Server, file: Path) -> list[float]:
    """Each method's ROC AUC, then for each cut the shares of outliers and of other points that it flags."""
    points, outlying = prepared(file)
    default, uniform = (
        server.rank(arrays(points=points), weighting=w).json()["rankings"][0] for w in ("density", "uniform")
    )
    scores = [-by_row(ranking, len(points), "depth") for ranking in (default, uniform)]
    far = by_row(default, len(points), "outlyingness")
    flagged = [float(np.mean(far[kind] >= cut)) for cut in CUTS for kind in (outlying, ~outlying)]
    return [roc_auc_score(outlying, score) for score in scores + [peer(points) for peer in PEERS.values()]] + flagged


def clean_data(server: Server) -> None:
    random = np.random.default_rng(0)
    row("Flagged of 20,000 clean points", *(f"Cut {cut}" for cut in CUTS))
    row(*["---"] * (1 + len(CUTS)))
    for name, draw in (("Gaussian", random.standard_normal), ("Uniform", random.random)):
        for columns in (1, 2, 3, 5, 10, 50):
            ranking = server.rank(arrays(points=draw((20_000, columns))), min_outlyingness=min(CUTS)).json()[
                "rankings"
            ][0]
            row(
                f"{name} {columns}-D",
                *(sum(point["outlyingness"] >= cut for point in ranking["points"]) for cut in CUTS),
            )


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with Server() as server:
        for folder in sorted({file.parent for file in Path(sys.argv[1]).rglob("*.npz")}):
            cuts = [f"Cut {cut}: {kind}" for cut in CUTS for kind in ("outliers", "others")]
            header = [folder.name, "depthrank", "uniform", *PEERS, *cuts]
            row(*header)
            row(*["---"] * len(header))
            results = []
            for file in sorted(folder.glob("*.npz")):
                results.append(measure(server, file))
                row(file.stem, *(f"{value:.3f}" for value in results[-1]))
            for name, part in (("Every other", results[::2]), ("The rest", results[1::2]), ("All", results)):
                row(f"**{name}**", *(f"{value:.3f}" for value in np.mean(part, axis=0)))
            print()
        clean_data(server)


if __name__ == "__main__":
    main()
