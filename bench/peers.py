"""The Python tools that depthrank is compared with. Each runs in a process of its own, so that its
peak memory is its own; loading data and compiling are not timed.
"""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .data import true_recall
from .server import ROOT, Array, resident_megabytes

T = TypeVar("T")

K = 10
ALPHA = 0.05
MAX_SOLVES = 50
"""With more classes, a solver's time is worked out from this many."""
THREADS = len(os.sched_getaffinity(0))

Lists = tuple[Array, Array]
"""Each point's nearest points, usually itself first, and their distances."""


def pynndescent_search(points: Array, setting: list[int]) -> Lists:
    from pynndescent import NNDescent

    return NNDescent(points, n_neighbors=setting[0], n_jobs=THREADS, random_state=0, low_memory=False).neighbor_graph


def faiss_search(points: Array, setting: list[int]) -> Lists:
    import faiss

    faiss.omp_set_num_threads(THREADS)
    index: Any = faiss.IndexHNSWFlat(points.shape[1], setting[0])
    index.hnsw.efConstruction, index.hnsw.efSearch = setting[1:]
    index.add(points)
    squared, indices = index.search(points, K + 1)
    return indices, np.sqrt(np.maximum(squared, 0))


def faiss_ivf_search(points: Array, setting: list[int]) -> Lists:
    """Bytes on some principal axes, or with none 4-bit product codes, propose; the whole vectors decide."""
    import faiss

    faiss.omp_set_num_threads(THREADS)
    axes, probes, candidates = setting
    codes = f"PCA{axes},IVF512,SQ8" if axes else f"IVF512,PQ{points.shape[1] // 2}x4fs"
    index: Any = faiss.index_factory(points.shape[1], f"{codes},RFlat")
    faiss.extract_index_ivf(index).nprobe, index.k_factor = probes, candidates / K
    # Its advice on the size of the training set would fill the screen.
    faiss.extract_index_ivf(index).cp.min_points_per_centroid = 1
    if not axes:
        base: Any = faiss.downcast_index(index.base_index)
        base.pq.cp.min_points_per_centroid = 1
    index.train(points[:: max(1, len(points) // 20_000)].copy())
    index.add(points)
    squared, indices = index.search(points, K + 1)
    return indices, np.sqrt(np.maximum(squared, 0))


def rabitq_search(points: Array, setting: list[int]) -> Lists:
    """An inverted file that screens with 1-bit codes, and decides with this many bits, or with 32 on the floats."""
    from rabitqlib import IvfIndex

    bits, cells, probes = setting
    index = IvfIndex(points.shape[1], min(cells, len(points) // 40), nbits=bits, seed=0)
    index.train(points[:: max(1, len(points) // 20_000)].copy(), num_threads=THREADS)
    index.add(points, num_threads=THREADS)
    indices, squared = index.search(points, K + 1, probes, num_threads=THREADS)
    return indices, np.sqrt(np.maximum(squared, 0))


def kdtree_search(points: Array, _: list[int]) -> Lists:
    from scipy.spatial import cKDTree

    tree = cKDTree(points, balanced_tree=False)
    # Asking in the tree's own order keeps the queries in the cache.
    distances, indices = tree.query(points[tree.indices], K + 1, workers=THREADS)
    back = np.argsort(tree.indices)
    return indices[back], distances[back]


def exact_search(points: Array) -> Lists:
    import faiss

    if points.shape[1] <= 6:
        return without_self(kdtree_search(points, []))
    centred = (points - points.mean(0)).astype(np.float32)
    squared, indices = faiss.knn(centred, centred, K + 1)
    return without_self((indices, np.sqrt(np.maximum(squared, 0))))


def without_self(lists: Lists) -> Lists:
    indices, distances = lists
    order = np.argsort(indices == np.arange(len(indices))[:, None], axis=1, kind="stable")[:, :K]
    return np.take_along_axis(indices, order, 1), np.take_along_axis(distances, order, 1).astype(float)


def weight_matrix(lists: Lists) -> Any:
    from scipy import sparse

    indices, distances = lists
    weights = np.exp(-4 * (distances / np.maximum(distances[:, -1:], 1e-30)) ** 2)
    count = len(indices)
    return sparse.csr_matrix((weights.ravel(), indices.ravel(), np.arange(count + 1) * K), (count, count))


def teleports(labels: Array) -> list[Array]:
    return [(labels == label) / np.sum(labels == label) for label in np.unique(labels)[:MAX_SOLVES]]


def igraph_graph(lists: Lists) -> tuple[Any, list[float]]:
    import igraph

    matrix = weight_matrix(lists).tocoo()
    graph = igraph.Graph(n=matrix.shape[0], edges=np.column_stack([matrix.row, matrix.col]), directed=True)
    return graph, matrix.data.tolist()


def igraph_solve(lists: Lists, starts: list[Array]) -> list[Array]:
    graph, weights = igraph_graph(lists)
    return [np.array(graph.personalized_pagerank(damping=1 - ALPHA, reset=v.tolist(), weights=weights)) for v in starts]


def scipy_solve(lists: Lists, starts: list[Array]) -> list[Array]:
    from scipy import sparse
    from scipy.sparse.linalg import bicgstab

    weights = weight_matrix(lists)
    count = weights.shape[0]
    system = (sparse.identity(count) - (1 - ALPHA) * weights.multiply(1 / weights.sum(1)).T).tocsr()
    # From zero, BiCGSTAB breaks down on a teleport that covers few points.
    first = np.random.default_rng(0).random(count) / count
    return [bicgstab(system, ALPHA * start, first, rtol=1e-9)[0] for start in starts]


def top_eleven(starts: list[Array], scores: list[Array]) -> list[list[int]]:
    return [np.argsort(-score * (start > 0))[:11].tolist() for start, score in zip(starts, scores, strict=True)]


def error_bound(lists: Lists, start: Array, scores: Array) -> float:
    """The true residual divided by α, as depthrank reports it."""
    matrix = weight_matrix(lists)
    inflow = matrix.T @ (scores / np.asarray(matrix.sum(1)).ravel())
    return float(np.abs(ALPHA * start + (1 - ALPHA) * inflow - scores).sum() / ALPHA)


SEARCHES: dict[str, Callable[[Array, list[int]], Lists]] = {
    "pynndescent": pynndescent_search,
    "Faiss HNSW": faiss_search,
    "Faiss IVF": faiss_ivf_search,
    "rabitqlib": rabitq_search,
    "SciPy k-d tree": kdtree_search,
}
SOLVERS = {"SciPy": scipy_solve, "igraph": igraph_solve}


@dataclass
class Task:
    folder: str
    """Holds points.npy, labels.npy and truth.npz; a search leaves its lists there."""
    name: str
    patience: float
    """Seconds after which a run is stopped."""
    to_beat: float = float("inf")
    """A peer whose first run is clearly slower than this is not run again."""
    settings: list[list[int]] | None = None
    """For a search: what to try, cheapest first, until the recall is reached."""
    runs: int = 1


def timed(task: Task, work: Callable[[], T]) -> tuple[float, T]:
    # The alarm's default action ends the process, even inside compiled code.
    signal.alarm(int(task.patience) + 1)
    started = time.perf_counter()
    result = work()
    signal.alarm(0)
    return time.perf_counter() - started, result


def report(task: Task, first: float, work: Callable[[], Any], factor: float = 1, **facts: Any) -> None:
    runs = [first] + [timed(task, work)[0] for _ in range(task.runs - 1 if factor * first < 1.25 * task.to_beat else 0)]
    megabytes = resident_megabytes(os.getpid())
    print(
        json.dumps({"seconds": factor * float(np.median(runs)), "runs": len(runs), "megabytes": megabytes, **facts}),
        flush=True,
    )


def search(task: Task, settings: list[list[int]]) -> None:
    folder = Path(task.folder)
    points, truth = np.load(folder / "points.npy").astype(np.float32, copy=False), np.load(folder / "truth.npz")
    SEARCHES[task.name](points[: 2000 if task.name == "pynndescent" else 600].copy(), settings[0])
    for setting in settings:
        work = partial(SEARCHES[task.name], points, setting)
        seconds, lists = timed(task, work)
        indices, distances = without_self(lists)
        recall = true_recall(points, truth["rows"], truth["reach2"], indices[truth["rows"]])
        np.savez(folder / f"{task.name}.npz", indices=indices, distances=distances)
        if recall >= 0.99:
            return report(task, seconds, work, recall=recall, setting=setting)
        report(replace(task, to_beat=0), seconds, work, recall=recall, setting=setting)
        if seconds > task.to_beat > 0:
            return


def solve(task: Task) -> None:
    saved, labels = np.load(f"{task.folder}/lists.npz"), np.load(f"{task.folder}/labels.npy")
    lists, starts = (saved["indices"], saved["distances"]), teleports(labels)
    SOLVERS[task.name](((np.arange(20)[:, None] + np.arange(1, K + 1)) % 20, np.ones((20, K))), [np.full(20, 0.05)])
    work = partial(SOLVERS[task.name], lists, starts)
    seconds, scores = timed(task, work)
    error = max(error_bound(lists, start, score) for start, score in zip(starts, scores, strict=True))
    report(task, seconds, work, len(np.unique(labels)) / len(starts), tops=top_eleven(starts, scores), error=error)


def run(task: Task) -> dict[str, Any] | None:
    """The peer's last result; None if it was stopped before it had one that counts."""
    command = [sys.executable, "-m", "bench.peers", json.dumps(asdict(task))]
    process = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=False)
    if process.returncode == -signal.SIGALRM:
        return None
    process.check_returncode()
    return json.loads(process.stdout.splitlines()[-1])


if __name__ == "__main__":
    given = Task(**json.loads(sys.argv[1]))
    if given.settings is None:
        solve(given)
    else:
        search(given, given.settings)
