"""Sparse points against scikit-learn and pynndescent: `bench/run sparse [ROWS]`.

The rows are TF-IDF weights of 100,000 words and word pairs. Short documents are single WordNet definitions without
stop words, and long ones are four consecutive definitions with them. Our time is the whole request, under cosine.
"""

import io
import sys
import time

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.neighbors import NearestNeighbors

from .sentences import wordnet_glosses
from .server import Array, Server, multipart
from .speed import row

TERMS = 100_000
TIMED_QUERIES = 5000
"""scikit-learn's time is extrapolated from this number of rows. Recall is measured on them too."""


def tfidf(count: int, is_long: bool) -> sparse.csr_matrix:
    texts, _ = wordnet_glosses()
    if is_long:
        texts = [" ".join(texts[first : first + 4]) for first in range(len(texts) - 3)]
    vectorizer = TfidfVectorizer(
        max_features=TERMS, ngram_range=(1, 2), stop_words=None if is_long else "english", dtype=np.float32
    )
    points = vectorizer.fit_transform(texts)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(points.getnnz(axis=1)))
    return points[rows[:count]]


def recall(found_distances: Array, true_distances: Array) -> float:
    return float(np.mean(found_distances <= true_distances[:, -1:] + 1e-5))


def compare(title: str, points: sparse.csr_matrix) -> None:
    from pynndescent import NNDescent

    file = io.BytesIO()
    sparse.save_npz(file, points, compressed=False)
    body = multipart(points=file.getvalue())
    with Server() as server:
        ours = server.rank(body, metric="cosine", k=10, top=10)
        megabytes = server.megabytes()
        default = server.rank(body, metric="cosine", top=10)
        server.call("PUT", "/v1/datasets/d", body, metric="cosine").json()
        graph = sparse.load_npz(io.BytesIO(server.call("GET", "/v1/datasets/d/graph").content))

    started = time.perf_counter()
    search = NearestNeighbors(n_neighbors=11, metric="cosine", n_jobs=-1).fit(points)
    true_distances = search.kneighbors(points[:TIMED_QUERIES])[0][:, 1:]
    brute_force = (time.perf_counter() - started) * points.shape[0] / TIMED_QUERIES
    # We report √(2 − 2 cos θ), and the peers 1 − cos θ.
    our_recall = recall(graph[:TIMED_QUERIES].data.reshape(-1, 10) ** 2 / 2, true_distances)

    NNDescent(points[:500], metric="cosine")
    started = time.perf_counter()
    descent = NNDescent(points, metric="cosine", n_neighbors=30, random_state=0).neighbor_graph[1]
    descent_seconds = time.perf_counter() - started
    descent_recall = recall(descent[:TIMED_QUERIES, 1:11], true_distances)
    row(
        f"{title}, {points.nnz / points.shape[0]:.0f} terms each",
        f"{ours.seconds:.1f} s, {megabytes:.0f} MB, recall {our_recall:.3f}",
        f"{default.seconds:.1f} s",
        f"{brute_force:.0f} s",
        f"{descent_seconds:.0f} s, recall {descent_recall:.3f}",
    )


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    row("Documents", "k = 10", "Default options", "scikit-learn", "pynndescent")
    row(*["---"] * 5)
    compare("Short", tfidf(count, is_long=False))
    compare("Long", tfidf(count, is_long=True))


if __name__ == "__main__":
    main()
