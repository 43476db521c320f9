"""The times of Faiss HNSW and of igraph's personalised PageRank, for comparison with queries for similar points."""

import time
import timeit
from functools import partial
from typing import Any

import numpy as np

from . import data
from .peers import THREADS
from .server import Array

TOP = 10
GRAPH_NEIGHBORS = 20
TELEPORT_PROBABILITY = 0.01
"""These two are the server's defaults."""
MIN_RECALL = 0.95
SEARCH_WIDTHS = (16, 32, 64, 128, 256, 512)


def hnsw_index(points: Array) -> Any:
    """Faiss's default efConstruction, with half its default number of links so that it is built sooner."""
    import faiss

    faiss.omp_set_num_threads(THREADS)
    index: Any = faiss.IndexHNSWFlat(points.shape[1], 16)
    index.add(points)
    return index


def hnsw_batch(index: Any, points: Array, batches: Array) -> tuple[float, float]:
    """The median seconds for a batch of stored rows, and the recall, at the first efSearch that has `MIN_RECALL`."""
    rows = batches[0]
    reach2 = data.exact_reach2(points, rows, TOP)
    for width in SEARCH_WIDTHS:
        index.hnsw.efSearch = width
        # The first result is the query itself.
        recall = data.true_recall(points, rows, reach2, index.search(points[rows], TOP + 1)[1][:, 1:])
        if recall >= MIN_RECALL:
            break
    seconds = [timeit.timeit(partial(index.search, points[rows], TOP + 1), number=1) for rows in batches]
    return float(np.median(seconds)), recall


def igraph_seconds(index: Any, points: Array) -> float:
    """One solve from one seed, on the undirected graph of each point's approximate nearest neighbours.

    The edges have no weights, which favours igraph. Building the graph is not timed. At this damping, ARPACK is
    several times as fast as PRPACK, igraph's default.
    """
    import igraph
    from scipy import sparse

    count = len(points)
    index.hnsw.efSearch = GRAPH_NEIGHBORS + 1
    targets = index.search(points, GRAPH_NEIGHBORS + 1)[1].ravel()
    sources = np.repeat(np.arange(count), GRAPH_NEIGHBORS + 1)
    is_found = targets >= 0
    directed = sparse.csr_matrix((is_found[is_found], (sources[is_found], targets[is_found])), (count, count))
    edges = sparse.triu(directed + directed.T, k=1)
    graph = igraph.Graph(n=count, edges=np.column_stack([edges.row, edges.col]))

    started = time.perf_counter()
    graph.personalized_pagerank(damping=1 - TELEPORT_PROBABILITY, reset_vertices=[0], implementation="arpack")
    return time.perf_counter() - started
