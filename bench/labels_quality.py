"""The accuracy of `propagate` on the rows without a label, and how well `confidence` predicts it."""

import json
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances_argmin

from . import labels_peers as peers
from .server import Array, Body, Server, arrays, as_json, multipart, npy
from .similar_quality import header, load_labelled
from .speed import row

PATH = "/v1/datasets/d"
DRAWS = 3
ROUNDS = 3
WRONG_FRACTION = 0.2
SIZE_RATIO = 100
"""A thinned set's classes shrink geometrically, from the largest to this fraction of it."""
MIN_THINNED_SIZE = 8
HELD_OUT_FRACTION = 0.1

Figures = Iterator[tuple[str, float]]


@dataclass
class Suggestions:
    classes: Array
    confidences: Array


def label_draws(classes: Array, each: int) -> list[Array]:
    random = np.random.default_rng(each)
    members = [np.flatnonzero(classes == c) for c in np.unique(classes)]
    return [np.concatenate([random.choice(rows, each, replace=False) for rows in members]) for _ in range(DRAWS)]


def accuracy(predicted: Array, classes: Array, known: Array) -> float:
    return float(np.delete(predicted == classes, known).mean())


def mean_recall(predicted: Array, classes: Array, known: Array) -> float:
    """The accuracy if every class counts the same."""
    predicted, classes = np.delete(predicted, known), np.delete(classes, known)
    return float(np.mean([np.mean(predicted[classes == c] == c) for c in np.unique(classes)]))


def with_few_labels(points: Array, known: Array, labels: Array) -> Body:
    given = dict(zip(known.tolist(), labels.tolist(), strict=True))
    return multipart(points=npy(points), labels=json.dumps([given.get(row) for row in range(len(points))]).encode())


class StoredSet:
    """Points that are stored once, and then relabelled."""

    def __init__(self, server: Server, points: Array) -> None:
        self.server = server
        self.count = len(points)
        server.call("PUT", PATH, arrays(points=points)).json()

    def relabel(self, known: Array, labels: Array) -> None:
        given = dict(zip(known.tolist(), labels.tolist(), strict=True))
        rows = range(self.count)
        self.server.call("POST", f"{PATH}/points", as_json(ids=list(rows), labels=list(map(given.get, rows)))).json()

    def propagate(self, known: Array, labels: Array) -> Suggestions:
        self.relabel(known, labels)
        rows = self.server.call("POST", f"{PATH}/rank", propagate="true", order="input", top=1).json()["rows"]
        return Suggestions(np.array(rows["suggested_label"], float), np.array(rows["confidence"], float))

    def pick(self, classes: Array) -> Array:
        """Starts without labels, and in each round labels as many rows as there are classes."""
        known = np.empty(0, int)
        for _ in range(ROUNDS):
            self.relabel(known, classes[known])
            answer = self.server.call("POST", f"{PATH}/rank", label_next=classes.max() + 1, top=1).json()
            known = np.append(known, [point["id"] for point in answer["label_next"]])
        return known


def calibration(name: str, suggested: Suggestions, classes: Array, known: Array) -> Figures:
    is_right = np.delete(suggested.classes == classes, known)
    confidences = np.delete(suggested.confidences, known)
    less_sure, surer = np.array_split(is_right[confidences.argsort(kind="stable")], 2)
    yield f"{name}: depthrank", is_right.mean()
    yield f"{name}: its mean confidence", confidences.mean()
    yield f"{name}: its more confident half", surer.mean()
    yield f"{name}: its less confident half", less_sure.mean()


def by_peers(name: str, points: Array, classes: Array, draws: list[Array]) -> Figures:
    graph = peers.poisson_graph(points, exact=True)
    for known in draws:
        labels = classes[known]
        yield f"{name}: Poisson", accuracy(peers.poisson(graph, known, labels), classes, known)
        yield f"{name}: PoissonMBO", accuracy(peers.poisson_mbo(graph, known, labels, classes), classes, known)
        yield f"{name}: LabelSpreading", accuracy(peers.label_spreading(points, known, labels), classes, known)


def whole_set(server: Server, points: Array, classes: Array, with_peers: bool) -> Figures:
    stored = StoredSet(server, points)
    random = np.random.default_rng(0)
    for each in (1, 5):
        draws = label_draws(classes, each)
        for known in draws:
            yield from calibration(f"{each} a class", stored.propagate(known, classes[known]), classes, known)
        if with_peers:
            yield from by_peers(f"{each} a class", points, classes, draws)

    for known in label_draws(classes, 5):
        others = (classes[known] + random.integers(1, classes.max() + 1, len(known))) % (classes.max() + 1)
        labels = np.where(random.random(len(known)) < WRONG_FRACTION, others, classes[known])
        yield "5 a class, a fifth wrong: depthrank", accuracy(stored.propagate(known, labels).classes, classes, known)

    known = random.permutation(len(points))[: len(points) // 2]
    yield from calibration("Half", stored.propagate(known, classes[known]), classes, known)
    yield "Half: 10-neighbour vote", accuracy(peers.neighbor_vote(points, known, classes[known]), classes, known)

    budget = ROUNDS * (classes.max() + 1)
    centres = KMeans(budget, n_init=1, max_iter=20, random_state=0).fit(points).cluster_centers_
    picks = {
        "label_next": stored.pick(classes),
        "k-means": np.unique(pairwise_distances_argmin(centres, points)),
        "chance": random.choice(len(points), budget, replace=False),
    }
    for name, known in picks.items():
        suggested = stored.propagate(known, classes[known])
        yield f"3 a class, picked by {name}", accuracy(suggested.classes, classes, known)


def new_points(server: Server, points: Array, classes: Array) -> Figures:
    is_new = np.random.default_rng(0).random(len(points)) < HELD_OUT_FRACTION
    known = label_draws(classes[~is_new], 5)[0]
    server.call("PUT", PATH, with_few_labels(points[~is_new], known, classes[~is_new][known])).json()
    scored = server.call("POST", f"{PATH}/score", arrays(points=points[is_new]), propagate="true").json()["points"]
    yield "New points, 5 a class: depthrank", np.mean(classes[is_new] == [point["suggested_label"] for point in scored])
    yield "New points, 5 a class: its mean confidence", np.mean([point["confidence"] for point in scored])


def thinned(classes: Array) -> Array:
    random = np.random.default_rng(0)
    sizes = np.bincount(classes)
    quotas = np.geomspace(sizes.max(), sizes.max() / SIZE_RATIO, len(sizes)).astype(int).clip(MIN_THINNED_SIZE)
    by_size = zip(np.argsort(-sizes, kind="stable"), quotas, strict=True)
    return np.concatenate([random.permutation(np.flatnonzero(classes == c))[:quota] for c, quota in by_size])


def thinned_set(server: Server, points: Array, classes: Array, with_peers: bool) -> Figures:
    stored = StoredSet(server, points)
    name = "Thinned, 5 a class"
    draws = label_draws(classes, 5)
    for known in draws:
        suggested = stored.propagate(known, classes[known]).classes
        yield f"{name}: depthrank", accuracy(suggested, classes, known)
        yield f"{name}: its mean recall", mean_recall(suggested, classes, known)
    if with_peers:
        yield from by_peers(name, points, classes, draws)
    budget = ROUNDS * (classes.max() + 1)
    at_random = np.random.default_rng(0).choice(len(points), budget, replace=False)
    for picker, known in (("label_next", stored.pick(classes)), ("chance", at_random)):
        yield f"Thinned, classes found by {picker}", len(np.unique(classes[known])) / (classes.max() + 1)


def quality(folder: Path, with_peers: bool) -> None:
    warnings.simplefilter("ignore")
    paths = sorted(folder.glob("*.npz"))
    results: dict[str, dict[Path, list[float]]] = defaultdict(lambda: defaultdict(list))
    with Server() as server:
        for path in paths:
            points, classes = load_labelled(path)
            classes = np.unique(classes, return_inverse=True)[1]
            kept = thinned(classes)
            for name, figure in (
                *whole_set(server, points, classes, with_peers),
                *new_points(server, points, classes),
                *thinned_set(server, points[kept], classes[kept], with_peers),
            ):
                results[name][path].append(figure)
    header("Labels", "Mean", *(path.stem for path in paths))
    for name, by_set in results.items():
        means = [np.mean(by_set[path]) for path in paths]
        row(name, *(f"{mean:.3f}" for mean in [np.mean(means), *means]))
