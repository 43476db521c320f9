"""The paper's experiments, against the running service: `bench/run paper [torus|peer|continuum|alpha]`."""

import sys
import time
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy import pi

from . import data
from .server import ROOT, Array, Reply, Server, arrays, by_row
from .speed import row

SIZES = [10_000, 20_000, 40_000, 80_000]
# The radius, the constant in α = C h², and the authors' mean errors.
SCALINGS: dict[str, tuple[Callable[[int], float], int, list[float]]] = {
    "log(n)/√n": (lambda n: np.log(n) / np.sqrt(n), 30, [0.324, 0.242, 0.183, 0.136]),
    "2n^(-1/3)": (lambda n: 2 * n ** (-1 / 3), 20, [0.259, 0.199, 0.147, 0.114]),
    "n^(-1/4)": (lambda n: n**-0.25, 10, [0.185, 0.134, 0.104, 0.079]),
}
TRIALS = 20


class Torus:
    """Uniform points on the unit torus, on which u = 2 − wave solves the continuum equation."""

    def __init__(self, count: int, radius: float, alpha: float, seed: int) -> None:
        self.points = np.random.default_rng([count, seed]).random((count, 2))
        self.radius, self.alpha = radius, alpha
        self.wave = np.cos(2 * pi * self.points).sum(1)
        self.decay = 1 + (1 - alpha) * radius**2 / alpha * pi**2 / 2
        self.source = 2 - self.decay * self.wave

    def solve(
        self, server: Server, source: Array, drift: float = 0, initial: Array | None = None, **options: Any
    ) -> Reply:
        body = arrays(points=self.points, source=source, period=[1, 1], drift=[drift, 0], initial=initial)
        return server.call(
            "POST", "/v1/solve", body, radius=self.radius, kernel="uniform", teleport_probability=self.alpha, **options
        )

    def steady_error(self, server: Server, drift: float = 0, diffuses: bool = True) -> Array:
        advection = (1 - self.alpha) * drift / self.alpha * 2 * pi * np.sin(2 * pi * self.points[:, 0])
        source = (self.source if diffuses else 2 - self.wave) + advection
        return np.abs(self.solve(server, source, drift).json()["normalized"] - (2 - self.wave))

    def time_error(self, server: Server) -> Array:
        steps = round(1 / self.alpha)
        u = self.solve(server, np.full(len(self.wave), 2), initial=2 + self.wave, steps=steps).json()["normalized"]
        return np.abs(u - (2 + np.exp(-self.decay * self.alpha * steps) * self.wave))


def save(name: str, x_label: str, y_label: str) -> None:
    plt.gca().set(xlabel=x_label, ylabel=y_label)
    plt.grid(which="both", alpha=0.2)
    plt.legend(fontsize=8)
    plt.savefig(ROOT / f"docs/images/{name}.png", dpi=110, bbox_inches="tight")
    plt.close()


def torus(server: Server) -> None:
    for name, (radius, constant, published) in SCALINGS.items():
        means = [
            np.mean(
                [
                    Torus(n, radius(n), constant * radius(n) ** 2, seed).steady_error(server).max()
                    for seed in range(TRIALS)
                ]
            )
            for n in SIZES
        ]
        row(
            f"{name}, {constant}h²",
            *(f"{mean:.3f} ({mean / paper - 1:+.0%})" for mean, paper in zip(means, published, strict=True)),
        )
        [line] = plt.loglog([radius(n) for n in SIZES], means, "o-", label=f"h = {name}")
        plt.loglog([radius(n) for n in SIZES], published, "x:", color=line.get_color(), label="the authors")
    print(f"Peak memory: {server.megabytes():.0f} MB")
    save("torus", "radius h", "mean of the largest error")


def peer(server: Server) -> None:
    import graphlearning
    from scipy import sparse
    from scipy.spatial import cKDTree

    def by_peer(case: Torus) -> tuple[float, Array]:
        started, count = time.perf_counter(), len(case.points)
        pairs = cKDTree(case.points, boxsize=1).query_pairs(case.radius, output_type="ndarray")
        upper = sparse.coo_matrix((np.ones(len(pairs)), pairs.T), (count, count)).tocsr()
        scores = graphlearning.graph(upper + upper.T + sparse.identity(count)).page_rank(1 - case.alpha, case.source)
        return time.perf_counter() - started, scores

    for name, (radius, constant, _) in SCALINGS.items():
        case = Torus(20_000, radius(20_000), constant * radius(20_000) ** 2, 0)
        ours, theirs = [case.solve(server, case.source) for _ in range(3)], [by_peer(case) for _ in range(3)]
        seconds, peer_seconds = np.median([reply.seconds for reply in ours]), np.median([run[0] for run in theirs])
        difference = np.abs(ours[0].json()["pagerank"] - theirs[0][1]).max()
        row(
            name,
            f"{seconds:.2f} s",
            f"{peer_seconds:.2f} s",
            f"{peer_seconds / seconds:.1f}×",
            f"differ by {difference:.0e}",
            ours[0].steps,
        )


def continuum(server: Server) -> None:
    sizes = [2500, 10_000, 40_000]
    cases: dict[str, Callable[[int, int], Array]] = {
        "drift, γ_ε ≈ 0.2": lambda n, seed: Torus(n, n**-0.25, 10 * n**-0.5, seed).steady_error(server, 2 * n**-0.5),
        "time, α·steps ≈ 1": lambda n, seed: Torus(n, n**-0.25, 10 * n**-0.5, seed).time_error(server),
        # With α = 3h, γ_h is about h/3 and vanishes, so the source has no diffusion term.
        "first order, γ_h → 0": lambda n, seed: Torus(n, n**-0.25, 3 * n**-0.25, seed).steady_error(
            server, 0.3 * n**-0.25, False
        ),
    }
    for name, error in cases.items():
        errors = [np.array([error(n, seed) for seed in range(5)]) for n in sizes]
        row(name, *(f"{trials.mean():.3f} ({trials.max(1).mean():.2f})" for trials in errors))
        plt.loglog(sizes, [trials.mean() for trials in errors], "o-", label=name)
    save("continuum", "points", "mean error")

    points, shape = np.random.default_rng(0).random((10_000, 2)), np.array([[2, 1], [0, 0.5]])
    bodies = arrays(points=points, shape=shape), arrays(points=points @ shape.T)
    shaped, moved = (by_row(server.rank(body, radius=0.05).json()["rankings"][0], 10_000) for body in bodies)
    print(f"A constant shape against transformed points: L1 distance {np.abs(shaped - moved).sum():.0e}")


def alpha(server: Server) -> None:
    body, alphas = arrays(points=data.fashion()[0]), np.geomspace(0.01, 0.5, 8)
    for k in (10, 20, 30):
        server.call("PUT", "/v1/datasets/fashion", body, k=k).json()
        distances = []
        for value in alphas:
            answer = server.call(
                "POST", "/v1/datasets/fashion/rank", teleport_probability=value, top=1, bottom=1
            ).json()
            distances.append(max(abs(70_000 * point["score"] - 1) for point in answer["rankings"][0]["points"]))
        power, upper = (-np.polyfit(np.log(alphas[first:]), np.log(distances[first:]), 1)[0] for first in (0, 4))
        row(k, f"{power:.2f}", f"{upper:.2f} from α = {alphas[4]:.2f}")
        plt.loglog(alphas, distances, "o-", label=f"k = {k}, power {power:.2f}")
    save("alpha", "teleport probability α", "largest |r − v| / v")


def main() -> None:
    experiments = {experiment.__name__: experiment for experiment in (torus, peer, continuum, alpha)}
    for name in sys.argv[1:] or experiments:
        print(f"\n{name}")
        with Server() as server:
            experiments[name](server)


if __name__ == "__main__":
    main()
