"""Other libraries' ways to label all points from the `known` rows. Each returns a class for every row."""

from typing import Any

import numpy as np
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors
from sklearn.semi_supervised import LabelSpreading

from .server import Array

NEIGHBORS = 10


def poisson_graph(points: Array, *, exact: bool) -> Any:
    """graphlearning's default graph. Its own search is approximate, and `exact` replaces it with scikit-learn's."""
    import graphlearning

    if not exact:
        return graphlearning.weightmatrix.knn(points, NEIGHBORS)
    distances, indices = NearestNeighbors(n_neighbors=NEIGHBORS + 1).fit(points).kneighbors(points)
    # Its weights divide by the last distance, which is 0 among enough copies.
    return graphlearning.weightmatrix.knn(None, NEIGHBORS, knn_data=(indices, distances.clip(1e-6)))


def poisson(graph: Any, known: Array, labels: Array) -> Array:
    import graphlearning

    return np.asarray(graphlearning.ssl.poisson(graph).fit_predict(known, labels))


def poisson_mbo(graph: Any, known: Array, labels: Array, classes: Array) -> Array:
    """It is told the true sizes of the `classes`, which no other method is."""
    import graphlearning

    priors = graphlearning.utils.class_priors(classes)
    return np.asarray(graphlearning.ssl.poisson_mbo(graph, priors).fit_predict(known, labels))


def label_spreading(points: Array, known: Array, labels: Array) -> Array:
    """With its kNN kernel. The default α of 0.2 leaves most points unreached from few labels."""
    targets = np.full(len(points), -1)
    targets[known] = labels
    model = LabelSpreading(kernel="knn", n_neighbors=NEIGHBORS, alpha=0.99, max_iter=100)
    return np.asarray(model.fit(points, targets).transduction_)


def neighbor_vote(points: Array, known: Array, labels: Array) -> Array:
    return np.asarray(KNeighborsClassifier(NEIGHBORS).fit(points[known], labels).predict(points))
