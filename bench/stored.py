"""Stored datasets: `bench/run stored [speed|suspects|full_disk]`."""

import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from . import data, peers
from .server import Array, Body, Client, Server, arrays
from .speed import row


def scoring(client: Client, route: str, images: Array, labels: Array) -> None:
    first = client.call("POST", route, arrays(points=images[:1]))
    batches = [client.call("POST", route, arrays(points=batch)) for batch in np.split(images, 10)]
    guesses = [point["label"] for batch in batches for point in batch.json()["points"]]
    depths = [
        point["depth"] for point in client.call("POST", route, arrays(points=images, labels=labels)).json()["points"]
    ]
    print(
        f"score, {first.json().get('weighting')}:",
        f"{len(images) / sum(batch.seconds for batch in batches):.0f} points a second,",
        f"after {first.seconds:.1f} s for the first; mean depth of unseen members {np.mean(depths):.3f};",
        f"accuracy {np.mean(guesses == labels):.2%}",
    )


def speed() -> None:
    from sklearn.neighbors import KNeighborsClassifier

    images, labels = data.fashion()
    train, test, path = slice(60_000), slice(60_000, None), "/v1/datasets/fashion"
    with Server() as server, closing(Client(server.port)) as client:
        client.call("PUT", path, arrays(points=images[train], labels=labels[train])).json()
        client.call("GET", f"{path}/medians").json()
        pairs = [
            [client.call("GET", target).seconds for target in ("/healthz", f"{path}/medians")] for _ in range(2000)
        ]
        health, medians = np.median(pairs, axis=0) * 1e3
        print(f"medians {medians:.2f} ms, /healthz {health:.2f} ms: {medians / health:.1f}×")

        for options in ({}, {"k": 10}):
            client.call("PUT", path, arrays(points=images[train], labels=labels[train]), **options).json()
            scoring(client, f"{path}/score", images[test], labels[test])
        vote = KNeighborsClassifier(10).fit(images[train].astype(np.float32), labels[train])
        voted = vote.score(images[test].astype(np.float32), labels[test])
        print(f"accuracy of a 10-neighbour vote {voted:.2%}")

        lists = peers.without_self(peers.faiss_search(images[train].astype(np.float32), [16, 40, 40]))
        # The server has dropped the idle connection by now; the next call opens a new one.
        client.close()
        client.call("PUT", path, arrays(indices=lists[0], distances=lists[1])).json()
        graph, weights = peers.igraph_graph(lists)
        ours, theirs = [], []
        for seed in range(0, 60_000, 6000):
            started = time.perf_counter()
            scores = graph.personalized_pagerank(damping=1 - peers.ALPHA, reset_vertices=[seed], weights=weights)
            theirs.append(time.perf_counter() - started)
            error = max(peers.error_bound(lists, (np.arange(60_000) == seed).astype(float), np.array(scores)), 1e-13)
            reply = client.call("POST", f"{path}/rank", teleport=f'{{"ids": [{seed}]}}', top=100, tolerance=error)
            assert reply.json()["solver"]["converged"]
            ours.append(reply.seconds)
        seconds, peer = np.median(ours), np.median(theirs)
        print(f"one seed, to igraph's error: {seconds:.3f} s, igraph {peer:.3f} s: {peer / seconds:.1f}×")


def suspects() -> None:
    """With 5% of Fashion-MNIST's labels changed at random."""
    from cleanlab import Datalab
    from sklearn.metrics import average_precision_score

    (images, labels), random = data.fashion(), np.random.default_rng(0)
    flipped = random.permutation(len(labels)) < len(labels) // 20
    noisy = np.where(flipped, (labels + random.integers(1, 10, len(labels))) % 10, labels)
    with Server() as server:
        reply = server.rank(arrays(points=images, labels=noisy), top=0, suspects=len(labels))
    support = np.ones(len(labels))
    for suspect in reply.json()["suspects"]:
        support[suspect["id"]] = suspect["label_support"]
    row("depthrank", f"{average_precision_score(flipped, -support):.3f}", f"{reply.seconds:.1f} s")

    features, started = images.astype(np.float32), time.perf_counter()
    lab = Datalab({"label": noisy}, label_name="label", verbosity=0)
    lab.find_issues(features=features, issue_types={"label": {}})
    precision = average_precision_score(flipped, -lab.get_issues("label")["label_score"])
    row("cleanlab", f"{precision:.3f}", f"{time.perf_counter() - started:.1f} s")


def version(number: int, count: int = 400) -> Body:
    """Wide, so that writing takes much of a PUT's time. Its label is its number."""
    points: Array = np.random.default_rng(0).random((20, 2000))[np.arange(count) % 20]
    return arrays(points=points, labels=np.full(count, number))


def full_disk() -> None:
    """Needs root, to mount a file system of 10 MB."""
    with tempfile.TemporaryDirectory() as store:
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=10m", "tmpfs", store], check=True)
        try:
            with Server("--store", store) as server:
                statuses = [server.call("PUT", "/v1/datasets/a", version(number)).status for number in (1, 2)]
                assert statuses == [201, 507] and server.call("GET", "/v1/datasets/a").json()["labels"][0]["label"] == 1
                assert [path.name for path in Path(store).iterdir()] == ["a.depthrank"]
        finally:
            subprocess.run(["umount", store], check=True)
    print("A full disk gives 507, keeps the old version and leaves nothing behind")


def main() -> None:
    parts = {part.__name__: part for part in (speed, suspects, full_disk)}
    for name in sys.argv[1:] or parts:
        print(f"\n{name}", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
