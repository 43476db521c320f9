"""Exemplars, duplicates and the layout: `bench/run discovery [exemplars|duplicates|layout]`."""

import sys
import time

import numpy as np
from sklearn.cluster import KMeans
from sklearn.neighbors import KNeighborsClassifier

from . import data
from .classes import changed
from .server import Array, Server, arrays
from .speed import row

COUNT = 11


def medoids(points: Array, labels: Array) -> list[int]:
    """For each class, the point nearest each of k-means' centres."""
    found = []
    for rows in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        found += rows[KMeans(COUNT, random_state=0).fit_transform(points[rows]).argmin(0)].tolist()
    return found


def exemplars(server: Server) -> None:
    row("Eleven a class", "Accuracy", "Medoids", "Mislabelled picks", "Medoids", "Added time")
    row(*["---"] * 6)
    for name, (points, true) in (("Fashion-MNIST", data.fashion()), ("Glosses", data.glosses())):
        assert true is not None
        for share in (0, 0.05):
            given, floats = changed(true, share), points.astype(np.float32)
            body = arrays(points=points, labels=given)
            plain, reply = server.rank(body, top=0), server.rank(body, top=0, exemplars=COUNT)
            ours = [point["id"] for ranking in reply.json()["rankings"] for point in ranking["exemplars"]]
            picks = ours, medoids(floats, given)
            accuracies = [KNeighborsClassifier(1).fit(floats[own], given[own]).score(floats, true) for own in picks]
            # By the stage that it is part of, which is steadier than the whole request.
            added = (reply.steps["solve"] - plain.steps["solve"]) / plain.seconds
            wrong = [np.sum(given[own] != true[own]) for own in picks]
            row(
                f"{name}, {share:.0%} of labels changed",
                *(f"{value:.3f}" for value in accuracies),
                *wrong,
                f"{added:.0%}",
            )


def duplicates(server: Server) -> None:
    """200 images get a copy with noise of 1 to 6 grey levels, and one gets 40."""
    (images, labels), random = data.fashion(), np.random.default_rng(0)
    originals = np.concatenate([random.choice(len(images), 200, replace=False), [0] * 40])
    noise = random.standard_normal((len(originals), 784)) * random.uniform(1, 6, (len(originals), 1))
    copies = np.clip(np.round(images[originals] + noise), 0, 255).astype(np.uint8)
    body = arrays(points=np.vstack([images, copies]), labels=np.concatenate([labels, labels[originals]]))
    answer = server.rank(body, top=0, duplicates=10**5).json()
    group_of = {id: at for at, group in enumerate(answer["duplicates"]) for id in group["ids"]}
    found = sum(group_of.get(len(images) + at, -1) == group_of.get(own) for at, own in enumerate(originals))
    others = sum(max(group["ids"]) < len(images) for group in answer["duplicates"])
    print(f"{found} of {len(originals)} planted copies found; {others} other groups")


def vote(places: Array, labels: Array) -> float:
    return float(KNeighborsClassifier(10).fit(places[:60_000], labels[:60_000]).score(places[60_000:], labels[60_000:]))


def layout(server: Server) -> None:
    from umap.umap_ import UMAP

    images, labels = data.fashion()
    reply = server.rank(arrays(points=images), top=0, layout=True, order="input")
    ours = np.array([reply.json()["rows"][axis] for axis in "xy"]).T
    # Large enough to compile the same code as the real run.
    UMAP(n_epochs=20).fit_transform(images[:5000].astype(np.float32))
    started = time.perf_counter()
    theirs = UMAP().fit_transform(images.astype(np.float32))
    seconds = time.perf_counter() - started
    print(f"A 10-neighbour vote: {vote(ours, labels):.3f} in {reply.seconds:.1f} s, the whole request;")
    print(f"umap-learn {vote(theirs, labels):.3f} in {seconds:.1f} s: {seconds / reply.seconds:.1f}×")


def main() -> None:
    parts = {part.__name__: part for part in (exemplars, duplicates, layout)}
    with Server() as server:
        for name in sys.argv[1:] or parts:
            parts[name](server)


if __name__ == "__main__":
    main()
