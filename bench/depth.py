"""Whether default options find the true centre-outward order: `bench/run depth [SIZE...]`."""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.stats import spearmanr

from .data import rotation
from .server import Array, Server, arrays, by_row
from .speed import measure, row

Cloud = tuple[Array, Array]
"""Points, and how far out each truly is."""


def gaussian(dimensions: int, bend: Callable[[Array], Array] = lambda z: z) -> Callable[[Generator, int], Cloud]:
    def draw(random: Generator, count: int) -> Cloud:
        z = random.standard_normal((count, dimensions))
        return bend(z), np.linalg.norm(z, axis=1)

    return draw


def student(dimensions: int) -> Callable[[Generator, int], Cloud]:
    def draw(random: Generator, count: int) -> Cloud:
        points = random.standard_normal((count, dimensions)) / np.sqrt(random.chisquare(3, (count, 1)) / 3)
        return points, np.linalg.norm(points, axis=1)

    return draw


def disc(random: Generator, count: int) -> Cloud:
    radius, angle = np.sqrt(random.random(count)), 2 * np.pi * random.random(count)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), radius


def banana(z: Array) -> Array:
    return np.column_stack([z[:, 0], z[:, 1] + 0.5 * z[:, 0] ** 2, z[:, 2:]])


def in_64(z: Array) -> Array:
    return (z @ rotation(64)[: z.shape[1]]).astype(np.float32)


CLOUDS = {
    **{f"Gaussian {d}-D": gaussian(d) for d in (1, 2, 3, 4, 5, 10, 50)},
    "stretched 3:1, 2-D": gaussian(2, lambda z: z * [3, 1]),
    "stretched 10:1, 2-D": gaussian(2, lambda z: z * [10, 1]),
    "stretched 5:1, 5-D": gaussian(5, lambda z: z * [5, 4, 3, 2, 1]),
    "Student t₃ 2-D": student(2),
    "Student t₃ 5-D": student(5),
    "bent 2-D": gaussian(2, banana),
    "bent 5-D": gaussian(5, banana),
    "2-D in 64-D": gaussian(2, in_64),
    "5-D in 64-D": gaussian(5, in_64),
    "uniform disc": disc,
}


def quality(ranking: dict[str, object], outward: Array) -> tuple[float, float]:
    """The rank correlation with the true order, and the share of points truly deeper than the median."""
    ranks = by_row(ranking, len(outward), "rank")
    listed = ~np.isnan(ranks)
    return float(spearmanr(ranks[listed], outward[listed])[0]), float(
        np.mean(outward[listed] < outward[np.nanargmin(ranks)])
    )


def one_cloud(server: Server, name: str, count: int) -> str:
    if name == "Gaussian 50-D" and count > 200_000:
        # Without structure the search is exact, and quadratic.
        return "not run"
    points, outward = CLOUDS[name](np.random.default_rng(count), count)
    correlation, median = quality(server.rank(arrays(points=points)).json()["rankings"][0], outward)
    return f"{correlation:.3f} ({median:.1%})"


def clusters(server: Server, count: int, dimensions: int) -> str:
    """The mean and the worst of 20 classes, whose sizes and spreads differ up to fivefold and tenfold."""
    random = np.random.default_rng(count)
    shares = np.geomspace(1, 5, 20)
    labels = random.choice(20, count, p=shares / shares.sum())
    z = random.standard_normal((count, dimensions))
    centres = np.pad(np.column_stack(np.divmod(np.arange(20), 5)), ((0, 0), (0, dimensions - 2))) * 50
    points = z * random.permutation(np.geomspace(0.3, 3, 20))[labels, None] + centres[labels]
    rankings = server.rank(arrays(points=points, labels=labels)).json()["rankings"]
    correlations = [quality(ranking, np.linalg.norm(z, axis=1))[0] for ranking in rankings]
    return f"{np.mean(correlations):.3f}, worst {min(correlations):.3f}"


def cost(name: str, count: int) -> str:
    body = arrays(points=CLOUDS[name](np.random.default_rng(count), count)[0])
    default, paper = measure(body, 1, top=100), measure(body, 1, top=100, k=10)
    return f"{default.reply.seconds / paper.reply.seconds:.1f}× time, {default.megabytes / paper.megabytes:.1f}× memory"


def clump(server: Server, size: int, k: int | None) -> str:
    """Where a tight clump far from 5,000 Gaussian points ends up."""
    random = np.random.default_rng(5)
    points = np.vstack([random.normal(20, 0.01, (size, 2)), random.standard_normal((5000, 2))])
    ranking = server.rank(arrays(points=points), **({"k": k} if k else {})).json()["rankings"][0]
    rest = spearmanr(by_row(ranking, len(points), "rank")[size:], np.linalg.norm(points[size:], axis=1))[0]
    return f"depth {by_row(ranking, len(points), 'depth')[:size].mean():.2f}, rest {rest:.2f}"


def table(title: str, columns: list[int], cells: dict[str, Callable[[int], str]]) -> None:
    print()
    row(title, *(f"{column:,}" for column in columns))
    row(*["---"] * (len(columns) + 1))
    for name, cell in cells.items():
        row(name, *map(cell, columns))


def main() -> None:
    sizes = [int(size) for size in sys.argv[1:]] or [2000, 20_000, 100_000, 1_000_000]
    with Server() as server:
        cells: dict[str, Callable[[int], str]] = {name: partial(one_cloud, server, name) for name in CLOUDS}
        cells |= {f"20 classes, {d}-D": partial(clusters, server, dimensions=d) for d in (2, 5)}
        table("Correlation (truly deeper than the median)", sizes, cells)
        table(
            "A far clump of",
            [1, 5, 20, 200, 1000],
            {f"k = {k or 'default'}": partial(clump, server, k=k) for k in (None, 10)},
        )
    costly = ["Gaussian 1-D", "Gaussian 2-D", "Gaussian 3-D", "Gaussian 5-D", "Gaussian 10-D", "2-D in 64-D"]
    table(
        "Default against k = 10",
        [size for size in sizes if size >= 100_000],
        {name: partial(cost, name) for name in costly},
    )


if __name__ == "__main__":
    main()
