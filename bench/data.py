"""The benchmarks' data sets. Those that are slow to make are kept under target/."""

import gzip
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .sentences import unit_rows, wordllama, wordnet_glosses
from .server import ROOT, Array

CACHE = ROOT / "target/bench"
Labelled = tuple[Array, Array | None]


def cached(name: str, make: Callable[[], Array]) -> Array:
    path = CACHE / f"{name}.npy"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, make())
    return np.load(path)


def fashion() -> tuple[Array, Array]:
    """The training images, then the test images, from Debian's dataset-fashion-mnist."""

    def read(kind: str, header: int) -> Array:
        paths = [Path(f"/usr/share/datasets/fashion-mnist/{part}-{kind}-ubyte.gz") for part in ("train", "t10k")]
        return np.concatenate([np.frombuffer(gzip.decompress(path.read_bytes())[header:], np.uint8) for path in paths])

    return read("images-idx3", 16).reshape(-1, 784), read("labels-idx1", 8)


def rotation(size: int, seed: int = 0) -> Array:
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]


def rotated_fashion() -> Labelled:
    images, labels = fashion()
    return (images @ rotation(784)).astype(np.float32), labels


def gaussian(count: int, dimensions: int) -> Labelled:
    return np.random.default_rng(1).standard_normal((count, dimensions), np.float32), None


def clustered(count: int) -> Labelled:
    """1,000 Gaussian clusters of unequal size and spread in 128 dimensions, ten to a class."""
    random = np.random.default_rng(2)
    centres = random.standard_normal((1000, 128), np.float32)
    spreads = random.uniform(0.2, 0.5, 1000).astype(np.float32)
    shares = random.uniform(0.5, 1.5, 1000)
    cluster = random.choice(1000, count, p=shares / shares.sum())
    points = random.standard_normal((count, 128), np.float32) * spreads[cluster, None] + centres[cluster]
    return points, cluster % 100


def clusters(count: int = 50_000) -> Labelled:
    """500 classes of unit vectors in 384 dimensions, which overlap and share their directions of spread."""
    random = np.random.default_rng(3)

    def normal(shape: tuple[int, int]) -> Array:
        return random.standard_normal(shape, np.float32)

    labels = np.random.default_rng(4).integers(500, size=count)
    points = (normal((500, 32)) @ normal((32, 384)) / 5)[labels]
    points += normal((count, 24)) @ (normal((24, 384)) / 4)
    points += 0.3 * normal((count, 384))
    return unit_rows(points), labels


def glosses() -> Labelled:
    texts, labels = wordnet_glosses()
    return cached("glosses", lambda: wordllama(texts)), labels


def exact_reach2(points: Array, rows: Array, k: int = 10) -> Array:
    """The squared distance from each of `rows` to its k-th nearest other point, in float64."""
    queries, best = points[rows].astype(float), np.empty((len(rows), 0))
    for first in range(0, len(points), 20_000):
        block = points[first : first + 20_000].astype(float)
        scores = np.hstack([best, (block * block).sum(1) - 2 * queries @ block.T])
        best = np.partition(scores, k, axis=1)[:, : k + 1]
    return best.max(1) + (queries * queries).sum(1)


def true_recall(points: Array, rows: Array, reach2: Array, found: Array) -> float:
    """A found neighbour is right if it is no farther than the true last one."""
    distances2 = ((points[found].astype(float) - points[rows, None]) ** 2).sum(2)
    return float(np.mean((distances2 <= reach2[:, None] * (1 + 1e-6)) & (found >= 0) & (found != rows[:, None])))
