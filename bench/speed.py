"""depthrank against the best Python pairing: `bench/run speed [WORK|threads|growth]...`.

`BENCH_RUNS` sets how many runs each median is taken from.
"""

import os
import statistics
import sys
import tempfile
import timeit
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import data, peers
from .server import Array, Body, Reply, Server, arrays, npy

RUNS = int(os.environ.get("BENCH_RUNS", 3))
PATIENCE = 120
"""Seconds that a peer gets for one run."""
Ladders = dict[str, list[list[int]]]


@dataclass
class Work:
    title: str
    load: Callable[[], data.Labelled]
    searches: Ladders
    """Each peer's settings in rising order of cost. It gets the first that reaches recall 0.99."""
    others: tuple[str, ...] = ("hnsw",)
    """Our other searches that are timed beside `auto`."""
    has_exact: bool = True
    """Whether an independent exact search is quick enough to compare the top 11 with."""


IMAGES: Ladders = {
    "pynndescent": [[16], [18], [20], [24]],
    "Faiss IVF": [[128, 12, 40], [128, 16, 60], [128, 24, 80]],
    "rabitqlib": [[32, 256, 7], [32, 256, 8], [32, 256, 10], [32, 256, 14]],
    "Faiss HNSW": [[16, 64, 32], [16, 64, 40], [16, 100, 64]],
}
WORK = {
    "fashion": Work("Fashion-MNIST as bytes", data.fashion, IMAGES),
    "rotated": Work("Fashion-MNIST rotated, float32", data.rotated_fashion, IMAGES),
    "glosses": Work(
        "Glosses, 45 classes",
        data.glosses,
        {
            "pynndescent": [[36], [40], [45], [60]],
            "Faiss IVF": [[0, 160, 40], [0, 224, 60], [0, 320, 60]],
            "rabitqlib": [[32, 512, 160], [32, 512, 200], [32, 512, 256]],
            "Faiss HNSW": [[24, 100, 100], [24, 100, 160], [32, 200, 200]],
        },
    ),
    "clusters": Work(
        "Clusters, 500 classes",
        data.clusters,
        {
            "pynndescent": [[20], [24], [30], [40]],
            "Faiss IVF": [[64, 48, 30], [64, 96, 30], [64, 160, 30]],
            "rabitqlib": [[32, 512, 32], [32, 512, 48], [32, 512, 80]],
            "Faiss HNSW": [[16, 64, 40], [16, 100, 64], [24, 100, 100]],
        },
    ),
    "gaussian3": Work("1,000,000 Gaussian points, 3-D", lambda: data.gaussian(10**6, 3), {"SciPy k-d tree": [[]]}, ()),
    "gaussian64": Work("50,000 Gaussian points, 64-D", lambda: data.gaussian(50_000, 64), {}, ("exact",), False),
    "million": Work("1,000,000 clustered points, 128-D", lambda: data.clustered(10**6), {}, (), False),
}


@dataclass
class Measured:
    reply: Reply
    megabytes: float

    def tops(self) -> list[list[int]]:
        return [[point["id"] for point in ranking["points"][:11]] for ranking in self.reply.json()["rankings"]]


def measure(
    body: Body, runs: int = RUNS, threads: int = peers.THREADS, env: Mapping[str, str] | None = None, **options: Any
) -> Measured:
    """The median of some requests, each to a new server."""
    results = []
    for _ in range(runs):
        with Server("--threads", threads, env=env) as server:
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
        ""
        if exact is None
        else f"{np.mean([len(set(a) & set(b)) / 11 for a, b in zip(tops, exact, strict=False)]):.0%}"
    )


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def search_seconds(reply: Reply) -> float:
    return sum(reply.steps.get(step, 0) for step in ("sample", "index", "route", "search"))


def describe(name: str, measured: Measured, recall: float | None = None, exact: list[list[int]] | None = None) -> None:
    reply, graph = measured.reply, measured.reply.json()["graph"]
    steps = {"transfer": reply.seconds - sum(reply.steps.values()), **reply.steps}
    notes = ", ".join(f"{step} {seconds:.2f}" for step, seconds in steps.items() if seconds >= 0.005)
    recalls = (f"{recall:.4f} " if recall else "") + f"(reported {graph['recall']:.4f})"
    top = agreement(measured.tops(), exact)
    row(
        f"depthrank {name} ({graph['search']})",
        f"{reply.seconds:.2f}",
        recalls,
        top,
        f"{measured.megabytes:.0f}",
        notes,
    )


def run_peers(folder: Path, ladders: Mapping[str, Any], exact: list[list[int]] | None) -> dict[str, float]:
    """Runs and prints each peer, and returns the seconds of those that reached the recall."""
    seconds: dict[str, float] = {}
    for name, settings in ladders.items():
        # Faiss HNSW is the measure of our own HNSW, so it runs to its end.
        best = min(seconds.values(), default=PATIENCE) if name != "Faiss HNSW" else PATIENCE
        result = peers.run(peers.Task(str(folder), name, min(1.25 * best, PATIENCE), best, settings, RUNS))
        if result is None:
            row(name, f"over {min(1.25 * best, PATIENCE):.0f}", "", "", "", "stopped")
            continue
        notes = f"error {result['error']:.0e}" if settings is None else f"setting {result['setting']}"
        quality = ("", agreement(result["tops"], exact)) if settings is None else (f"{result['recall']:.4f}", "")
        row(name, f"{result['seconds']:.2f}", *quality, f"{result['megabytes']:.0f}", notes)
        if result.get("recall", 1) >= 0.99:
            seconds[name] = result["seconds"]
    return seconds


def compare(key: str, work: Work, folder: Path) -> None:
    points, labels = work.load()
    body = arrays(points=points, labels=labels) if labels is not None else Body(npy(points), "application/x-npy")
    labels = np.zeros(len(points)) if labels is None else labels
    print(f"\n### {work.title} ({len(body.content) / 1e6:.0f} MB)\n")
    row("", "Seconds", "True recall", "Top 11", "Peak MB", "Notes")
    row(*["---"] * 6)

    def exact_tops() -> Array:
        starts = peers.teleports(labels)
        return np.array(peers.top_eleven(starts, peers.scipy_solve(peers.exact_search(points), starts)))

    # A rotation keeps the neighbours.
    exact = data.cached(f"{key.replace('rotated', 'fashion')}-exact", exact_tops).tolist() if work.has_exact else None
    rows = np.sort(np.random.default_rng(4).choice(len(points), 1000 if len(points) < 10**6 else 200, replace=False))
    reach2 = data.exact_reach2(points, rows)
    ours = measure(body, k=10, top=11)
    describe("k = 10", ours, data.true_recall(points, rows, reach2, found_neighbors(points, rows, k=10)), exact)
    describe("default", measure(body, top=11))
    # These differ in the search or the suspects, so 500 solves are not waited for again.
    same: dict[str, Any] = {"k": 10, "top": 11, **({"teleport": '{"label": 0}'} if key == "clusters" else {})}
    describe("k = 10, AVX2", measure(body, 1, env={"DEPTHRANK_SIMD": "avx2"}, **same), None, exact)
    if key == "clusters":
        describe("k = 10, suspects", measure(body, 1, suspects=100, **same))
    others = {search: measure(body, 1, search=search, **same) for search in work.others}
    for search, measured in others.items():
        describe(search, measured, None, exact)

    np.save(folder / "points.npy", points)
    np.save(folder / "labels.npy", labels)
    np.savez(folder / "truth.npz", rows=rows, reach2=reach2)
    if not (searches := run_peers(folder, work.searches, exact)):
        return
    search = min(searches, key=lambda name: searches[name])
    (folder / f"{search}.npz").rename(folder / "lists.npz")
    solvers = run_peers(folder, dict.fromkeys(peers.SOLVERS), exact)
    solver = min(solvers, key=lambda name: solvers[name])
    total = searches[search] + solvers[solver]
    print(f"\n{search} + {solver}: {total:.2f} s, **{total / ours.reply.seconds:.1f}×** depthrank's time.")
    print(f"The search alone: **{searches[search] / search_seconds(ours.reply):.1f}×**.")
    if "Faiss HNSW" in searches:
        print(f"`hnsw` against Faiss HNSW: **{searches['Faiss HNSW'] / search_seconds(others['hnsw'].reply):.1f}×**.")


def threads() -> None:
    """One thread against two. They take turns, as the machine's own speed drifts."""
    for work in (WORK["fashion"], WORK["glosses"], WORK["gaussian3"]):
        points, labels = work.load()
        body = arrays(points=points, labels=labels)
        pairs = [[measure(body, 1, count, k=10, top=11).reply.seconds for count in (1, 2)] for _ in range(RUNS)]
        one, two = np.median(pairs, axis=0)
        print(f"{work.title}: {one:.2f} s on one thread, {two:.2f} s on two, **{one / two:.2f}×**")


def growth() -> None:
    """From 100,000 to 1,000,000 of the clusters, without their labels."""
    seconds = []
    for count in (10**5, 10**6):
        body = Body(npy(data.clusters(count)[0]), "application/x-npy")
        with Server("--max-body-bytes", 2 * len(body.content)) as server:
            measured = Measured(server.rank(body, k=10, top=11), server.megabytes())
        describe(f"{count:,} points, {measured.megabytes * 1e6 / len(body.content):.1f}× the upload", measured)
        seconds.append(measured.reply.seconds)
    print(f"Time grows as n^{np.log10(seconds[1] / seconds[0]):.2f}")


def machine_limits() -> None:
    """What NumPy reaches on all cores: a large float32 product, and a copy far larger than the caches."""
    square, blocks = np.ones((3000, 3000), np.float32), [np.ones((2, 20_000_000)) for _ in range(peers.THREADS)]
    product = min(timeit.repeat(lambda: square @ square, number=1, repeat=5))
    alone = min(timeit.repeat(lambda: np.copyto(*blocks[0]), number=1, repeat=5))
    with ThreadPoolExecutor(peers.THREADS) as pool:
        copy = min(timeit.repeat(lambda: list(pool.map(lambda block: np.copyto(*block), blocks)), number=1, repeat=5))
    print(f"{2 * 3000**3 / product / 1e9:.0f} GFLOP/s, {sum(block.nbytes for block in blocks) / copy / 1e9:.1f} GB/s")
    print(f"{peers.THREADS} threads copy {peers.THREADS * alone / copy:.2f}× as fast as one")


STUDIES = {"threads": threads, "growth": growth}


def main() -> None:
    machine_limits()
    for key in sys.argv[1:] or [*WORK, *STUDIES]:
        if key in STUDIES:
            STUDIES[key]()
            continue
        with tempfile.TemporaryDirectory() as folder:
            compare(key, WORK[key], Path(folder))


if __name__ == "__main__":
    main()
