"""The time of inputs that tempt a search or a solver into all pairs: `bench/run growth`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .outliers import of_table
from .server import Array, Body, arrays
from .speed import measure, row

SIZES = (15_000, 150_000)
Random = np.random.Generator
Cases = dict[str, tuple[Callable[[int, Random], Body], dict[str, Any]]]


def near_copies(count: int, random: Random) -> Body:
    originals = random.standard_normal((20, 128))
    points = originals[random.integers(20, size=count)] + 1e-6 * random.standard_normal((count, 128))
    return arrays(points=points.astype(np.float32))


def levels(count: int, random: Random) -> Array:
    return random.integers(12, size=(count, 6))


def one_hot(count: int, random: Random) -> Body:
    return arrays(points=np.eye(12, dtype=np.uint8)[levels(count, random)].reshape(count, -1))


def categories(count: int, random: Random) -> Body:
    table = pd.DataFrame(np.array(list("abcdefghijkl"))[levels(count, random)], columns=list("uvwxyz"))
    return of_table(table, np.empty(0)).body


def sparse_binary(count: int, random: Random) -> Body:
    return arrays(points=(random.random((count, 100)) < 0.05).astype(np.uint8))


def small_classes(count: int, random: Random) -> Body:
    labels = np.arange(count) // 15
    points = np.sqrt(count / 15) * random.random((count // 15, 2))[labels] + 0.3 * random.standard_normal((count, 2))
    return arrays(points=points.astype(np.float32), labels=labels)


def separate_classes(dimensions: int, spread: float) -> Callable[[int, Random], Body]:
    """Classes of unit variance, whose centres have the standard deviation `spread`."""

    def make(count: int, random: Random) -> Body:
        labels = np.arange(count) // 15
        centres = spread * random.standard_normal((count // 15, dimensions))
        points = centres[labels] + random.standard_normal((count, dimensions))
        return arrays(points=points.astype(np.float32), labels=labels)

    return make


CASES: Cases = {
    "Twenty vectors repeated with noise of 1e-6": (near_copies, {}),
    "Six categories of 12 levels, one-hot": (one_hot, {}),
    "The same as a table": (categories, {}),
    "100 random bits, of which 5% are set": (sparse_binary, {}),
    "k = 10, with a class for every 15 rows, overlapping in a plane": (small_classes, {"k": 10}),
}


CLASS_SIZES = (30_000, 120_000)
CLASS_CASES: Cases = {
    f"{dimensions} dimensions, centres spread by {spread}": (separate_classes(dimensions, spread), {"k": 10})
    for dimensions, spread in [(8, 20), (8, 10), (8, 6), (32, 10), (32, 3), (32, 2)]
}


def report(cases: Cases, sizes: tuple[int, int]) -> None:
    row("Seconds", *(f"{count:,} rows" for count in sizes), "Ratio")
    row(*["---"] * 4)
    for name, (make, options) in cases.items():
        bodies = (make(count, np.random.default_rng(0)) for count in sizes)
        small, large = (measure(body, top=1, **options).reply.seconds for body in bodies)
        row(name, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}×")


def main() -> None:
    report(CASES, SIZES)
    print()
    report(CLASS_CASES, CLASS_SIZES)


if __name__ == "__main__":
    main()
