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


CASES: dict[str, tuple[Callable[[int, Random], Body], dict[str, Any]]] = {
    "Twenty vectors repeated with noise of 1e-6": (near_copies, {}),
    "Six categories of 12 levels, one-hot": (one_hot, {}),
    "The same as a table": (categories, {}),
    "100 random bits, of which 5% are set": (sparse_binary, {}),
    "k = 10, with a class for every 15 rows, overlapping in a plane": (small_classes, {"k": 10}),
}


def main() -> None:
    row("Seconds", *(f"{count:,} rows" for count in SIZES), "Ratio")
    row(*["---"] * 4)
    for name, (make, options) in CASES.items():
        bodies = (make(count, np.random.default_rng(0)) for count in SIZES)
        small, large = (measure(body, top=1, **options).reply.seconds for body in bodies)
        row(name, f"{small:.2f}", f"{large:.2f}", f"{large / small:.0f}×")


if __name__ == "__main__":
    main()
