"""The time and the memory of `propagate` and `label_next`."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from . import labels_peers as peers
from .data import fashion
from .labels_quality import PATH, accuracy, label_draws, with_few_labels
from .server import Array, Server, arrays, as_json
from .similar_quality import header
from .speed import row

ROUNDS = 6


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def one_request(images: Array, classes: Array, with_peers: bool) -> None:
    """From the images and one label a class to a class for every image."""
    known = label_draws(classes, 1)[0]
    labels = classes[known]
    with Server() as server:
        reply = server.rank(with_few_labels(images, known, labels), propagate="true", order="input", top=1)
    header("Fashion-MNIST, one label a class", "Seconds", "Times ours", "Accuracy")

    def report(name: str, predicted: Array, seconds: float) -> None:
        row(name, f"{seconds:.1f}", f"{seconds / reply.seconds:.1f}", f"{accuracy(predicted, classes, known):.3f}")

    report("depthrank, with every depth", np.array(reply.json()["rows"]["suggested_label"], float), reply.seconds)
    if not with_peers:
        return
    points = images.astype(np.float32)
    graph, graph_seconds = timed(lambda: peers.poisson_graph(points, exact=False))
    predicted, seconds = timed(lambda: peers.poisson(graph, known, labels))
    report(f"graphlearning's Poisson, {graph_seconds:.1f} s of it for the graph", predicted, graph_seconds + seconds)
    predicted, seconds = timed(lambda: peers.poisson_mbo(graph, known, labels, classes))
    report("graphlearning's PoissonMBO", predicted, graph_seconds + seconds)
    report("scikit-learn's LabelSpreading", *timed(lambda: peers.label_spreading(points, known, labels)))


def rounds(images: Array, classes: Array) -> None:
    """A round sends ten labels, and asks for the medians of the propagated classes and the next ten points."""
    with Server() as server:
        put = server.call("PUT", PATH, arrays(points=images))
        put.json()
        reply = server.call("GET", f"{PATH}/medians", label_next=10)
        header("Stored Fashion-MNIST", "Seconds", "Of the PUT")
        row("PUT without labels", f"{put.seconds:.2f}", 1)
        row("The first `label_next`, with the graph", f"{reply.seconds:.2f}", f"{reply.seconds / put.seconds:.2f}")
        for number in range(1, ROUNDS + 1):
            ids = [point["id"] for point in reply.json()["label_next"]]
            change = server.call("POST", f"{PATH}/points", as_json(ids=ids, labels=classes[ids]))
            change.json()
            reply = server.call("GET", f"{PATH}/medians", propagate="true", label_next=10)
            seconds = change.seconds + reply.seconds
            row(f"Round {number}", f"{seconds:.2f}", f"{seconds / put.seconds:.2f}")


def speed(with_peers: bool) -> None:
    warnings.simplefilter("ignore")
    images, classes = fashion()
    classes = classes.astype(int)
    one_request(images, classes, with_peers)
    rounds(images, classes)


def memory(count: int) -> None:
    """Overlapping Gaussian classes in 16 dimensions, with one label each."""
    header("Classes", "Seconds", "Peak MB", "MB of points × classes in float32", "Accuracy")
    for class_count in (10, 1000):
        random = np.random.default_rng(0)
        classes = np.arange(count) % class_count
        points = (2 * random.normal(size=(class_count, 16))[classes] + random.normal(size=(count, 16))).astype("f4")
        known = np.arange(class_count)
        with Server() as server:
            reply = server.rank(with_few_labels(points, known, known), propagate="true", order="input", top=1)
            peak = server.megabytes()
        right = accuracy(np.array(reply.json()["rows"]["suggested_label"], float), classes, known)
        row(class_count, f"{reply.seconds:.1f}", f"{peak:.0f}", f"{4e-6 * count * class_count:.0f}", f"{right:.3f}")
