"""depthrank against the best Python pairing: `bench/run speed [WORK|threads]...`."""

import statistics
import sys
import tempfile
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from . import data, peers
from .server import Array, Body, Reply, Server, arrays, npy

RUNS = 3
Ladders = dict[str, list[list[int]]]

# Settings in rising order of cost. A peer gets the first that reaches recall 0.99.
PYNNDESCENT = [[14], [16], [18], [20], [24], [30], [40], [60]]
HNSW = [[16, 64, 32], [16, 64, 40], [16, 100, 40], [16, 100, 64], [24, 100, 100], [32, 200, 200]]
BRUTE: Ladders = {"scikit-learn brute force": [[]]}


@dataclass
class Work:
    title: str
    load: Callable[[], data.Labelled]
    searches: Ladders
    solvers: list[str] = field(default_factory=lambda: ["igraph"])
    options: dict[str, Any] = field(default_factory=dict)
    patience: float = 120
    """Seconds that a peer gets for one run."""
    runs: int = RUNS
    has_exact: bool = True
    """Whether exact search is quick enough to compare the top 11 with."""


WORK = {
    "fashion": Work(
        "Fashion-MNIST as bytes",
        data.fashion,
        {"pynndescent": PYNNDESCENT[1:], "Faiss HNSW": HNSW[1:], "GraphLearning": [[]]},
        ["igraph", "GraphLearning"],
    ),
    "hnsw": Work(
        "Fashion-MNIST with `search: hnsw`", data.fashion, {"hnswlib": HNSW[1:]}, [], {"search": "hnsw"}, runs=1
    ),
    "rotated": Work("Fashion-MNIST rotated, float32", data.rotated_fashion, {"pynndescent": PYNNDESCENT[1:]}),
    "gaussian3": Work(
        "1,000,000 Gaussian points, 3-D",
        lambda: data.gaussian(10**6, 3),
        {"SciPy k-d tree": [[]]},
        options={"top": 100},
    ),
    "clustered-small": Work("100,000 clustered points, 128-D", lambda: data.clustered(10**5), {}, []),
    "clustered": Work(
        "1,000,000 clustered points, 128-D",
        lambda: data.clustered(10**6),
        {"pynndescent": PYNNDESCENT, "Faiss HNSW": HNSW},
        [],
        patience=60,
        has_exact=False,
    ),
    "gaussian64": Work("50,000 Gaussian points, 64-D", lambda: data.gaussian(50_000, 64), {}, []),
    "sentences": Work(
        "30,000 sentence embeddings, cosine",
        data.sentences,
        {**BRUTE, "pynndescent": PYNNDESCENT[4:], "Faiss HNSW": HNSW[3:]},
        options={"metric": "cosine"},
    ),
}


@dataclass
class Measured:
    reply: Reply
    megabytes: float

    def tops(self) -> list[list[int]]:
        return [[point["id"] for point in ranking["points"][:11]] for ranking in self.reply.json()["rankings"]]


def measure(body: Body, runs: int = RUNS, threads: int = peers.THREADS, **options: Any) -> Measured:
    """The median of some requests, each to a new server."""
    results = []
    for _ in range(runs):
        with Server("--threads", threads) as server:
            results.append(Measured(server.rank(body, **options), server.megabytes()))
    middle = statistics.median_low(result.reply.seconds for result in results)
    reply = next(result.reply for result in results if result.reply.seconds == middle)
    return Measured(reply, max(result.megabytes for result in results))


def found_neighbors(points: Array, rows: Array, **options: Any) -> Array:
    """The service's own neighbours of `rows`. A walker that nearly always restarts at one point gets
    no farther than its neighbours, so they are the rest of its top 11."""
    labels = np.full(len(points), np.nan)
    labels[rows] = np.arange(len(rows))
    options = {**options, "top": 11, "scope": "all", "teleport_probability": 0.999999}
    return np.array(measure(arrays(points=points, labels=labels), 1, **options).tops())[:, 1:]


def agreement(tops: list[list[int]], exact: list[list[int]] | None) -> str:
    return (
        "" if exact is None else f"{np.mean([len(set(a) & set(b)) / 11 for a, b in zip(tops, exact, strict=True)]):.0%}"
    )


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def describe(name: str, measured: Measured, recall: float, exact: list[list[int]] | None) -> None:
    reply, graph = measured.reply, measured.reply.json()["graph"]
    steps = {"transfer": reply.seconds - sum(reply.steps.values()), **reply.steps}
    notes = ", ".join(f"{step} {seconds:.2f}" for step, seconds in steps.items() if seconds >= 0.005)
    recalls = f"{recall:.4f} (reported {graph['recall']:.4f})"
    row(
        f"depthrank {name} ({graph['search']})",
        f"{reply.seconds:.2f}",
        recalls,
        agreement(measured.tops(), exact),
        f"{measured.megabytes:.0f}",
        notes,
    )


def best_peer(
    folder: Path, work: Work, ladders: dict[str, Any], exact: list[list[int]] | None
) -> tuple[str, dict[str, Any]] | None:
    """Runs and prints each peer, and returns the fastest that reached the recall."""
    best: tuple[str, dict[str, Any]] | None = None
    for name, settings in ladders.items():
        result = peers.run(
            peers.Task(
                str(folder), name, work.patience, best[1]["seconds"] if best else 1e9 * (work.runs > 1), settings
            )
        )
        if result is None:
            row(name, f"over {work.patience:.0f}", "", "", "", "stopped")
            continue
        notes = f"{result['runs']} runs, " + (
            f"error {result['error']:.0e}" if settings is None else f"setting {result['setting']}"
        )
        quality = ("", agreement(result["tops"], exact)) if settings is None else (f"{result['recall']:.4f}", "")
        row(
            name + (" solves" if settings is None else " search"),
            f"{result['seconds']:.2f}",
            *quality,
            f"{result['megabytes']:.0f}",
            notes,
        )
        if result.get("recall", 1) >= 0.99 and (best is None or result["seconds"] < best[1]["seconds"]):
            best = (name, result)
    return best


def compare(key: str, work: Work, folder: Path) -> None:
    points, labels = work.load()
    body = arrays(points=points, labels=labels) if labels is not None else Body(npy(points), "application/x-npy")
    options = {"k": 10, "top": 11, **work.options}
    print(f"\n### {work.title} ({len(body.content) / 1e6:.0f} MB)\n")
    row("", "Seconds", "True recall", "Top 11", "Peak MB", "Notes")
    row(*["---"] * 6)

    seen = points / np.linalg.norm(points, axis=1, keepdims=True) if "metric" in options else points
    rows = np.sort(np.random.default_rng(4).choice(len(points), 1500 if len(points) <= 10**5 else 300, replace=False))
    reach2 = data.exact_reach2(seen, rows)
    ours = measure(body, work.runs, **options)
    exact = None
    if ours.reply.json()["graph"]["search"] == "exact" and key != "gaussian64":
        exact = ours.tops()
    elif key in ("rotated", "hnsw"):
        # A rotation keeps the neighbours, and exact search is slow.
        exact = data.cached(
            "fashion-top11", lambda: np.array(measure(body, 1, **options | {"search": "exact"}).tops())
        ).tolist()
    elif work.has_exact:
        slow = measure(body, RUNS if key == "gaussian64" else 1, search="exact", **options)
        exact = data.cached(f"{key}-top11", lambda: np.array(slow.tops())).tolist()
        describe("exact", slow, 1.0, exact)
    describe(
        options.get("search", "auto"),
        ours,
        data.true_recall(seen, rows, reach2, found_neighbors(points, rows, **options)),
        exact,
    )

    np.save(folder / "points.npy", seen)
    np.save(folder / "labels.npy", np.zeros(len(points)) if labels is None else labels)
    np.savez(folder / "truth.npz", rows=rows, reach2=reach2)
    search = best_peer(folder, work, work.searches, exact)
    if search is None:
        if work.searches:
            print(f"\nNo search reached the recall in time: more than {work.patience / ours.reply.seconds:.1f}×.")
        return
    (folder / f"{search[0]}.npz").rename(folder / "lists.npz")
    if solver := best_peer(folder, work, dict.fromkeys(work.solvers), exact):
        total = search[1]["seconds"] + solver[1]["seconds"]
        print(f"\n{search[0]} + {solver[0]}: {total:.2f} s, **{total / ours.reply.seconds:.1f}×** depthrank's time.")
        # On the peer's own graph, to the error that it reached.
        given = measure(
            arrays(labels=labels, **np.load(folder / "lists.npz")), top=11, tolerance=solver[1]["error"]
        ).reply
        seconds, error = given.steps["link"] + given.steps["solve"], given.json()["solver"]["error_bound"]
        ratio = solver[1]["seconds"] / seconds
        print(f"Solves alone, matrix included: {seconds:.2f} s to error {error:.0e}, **{ratio:.1f}×**.")


def threads() -> None:
    """One thread against two. They take turns, as the machine's own speed drifts."""
    for work in (WORK["fashion"], WORK["gaussian3"]):
        points, labels = work.load()
        body, options = arrays(points=points, labels=labels), {"k": 10, "top": 11, **work.options}
        pairs = [[measure(body, 1, count, **options).reply.seconds for count in (1, 2)] for _ in range(5)]
        one, two = np.median(pairs, axis=0)
        print(f"{work.title}: {one:.2f} s on one thread, {two:.2f} s on two, **{one / two:.2f}×**")


def machine_limits() -> None:
    """What NumPy reaches on all cores: a large float32 product, and a copy far larger than the caches."""
    square, blocks = np.ones((3000, 3000), np.float32), [np.ones((2, 20_000_000)) for _ in range(peers.THREADS)]
    product = min(timeit.repeat(lambda: square @ square, number=1, repeat=5))
    alone = min(timeit.repeat(lambda: np.copyto(*blocks[0]), number=1, repeat=5))
    with ThreadPoolExecutor(peers.THREADS) as pool:
        copy = min(timeit.repeat(lambda: list(pool.map(lambda block: np.copyto(*block), blocks)), number=1, repeat=5))
    print(f"{2 * 3000**3 / product / 1e9:.0f} GFLOP/s, {sum(block.nbytes for block in blocks) / copy / 1e9:.1f} GB/s")
    print(f"{peers.THREADS} threads copy {peers.THREADS * alone / copy:.2f}× as fast as one")


def main() -> None:
    machine_limits()
    for key in sys.argv[1:] or [*WORK, "threads"]:
        if key == "threads":
            threads()
            continue
        with tempfile.TemporaryDirectory() as folder:
            compare(key, WORK[key], Path(folder))


if __name__ == "__main__":
    main()
